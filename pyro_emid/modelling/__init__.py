"""What a model calls: observed sites, whole series and integrators."""
