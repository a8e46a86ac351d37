"""Particle, Kalman and Laplace passes. Tensors only: no Pyro handlers, no pandas."""
