"""Maximising a function of a vector of parameters, with no knowledge of models."""
