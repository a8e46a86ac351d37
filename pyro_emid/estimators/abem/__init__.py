"""Approximate Bayesian EM, by the Laplace approximation."""
