"""The radial basis model, its start and its M-step."""
