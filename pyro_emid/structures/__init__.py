"""Ready-made models, as Pyro modules."""
