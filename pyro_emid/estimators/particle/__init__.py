"""Particle EM, for any program."""
