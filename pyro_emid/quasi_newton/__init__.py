"""Acceleration of any EM whose E-step gives the exact log-likelihood."""
