"""Choosing a linear model's structure from the data."""
