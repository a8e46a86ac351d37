"""The one EM loop, and each estimator's E-step and M-step."""
