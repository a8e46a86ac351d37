"""From a Pyro program to a chain of batched densities."""
