"""The stages of a fit, and the plan that leads from one to the next."""
