"""Compare a lifted program with Pyro's own run, and check its data."""
