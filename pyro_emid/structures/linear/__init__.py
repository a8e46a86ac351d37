"""The linear Gaussian model, and its start from data."""
