"""Kalman EM, for linear models."""
