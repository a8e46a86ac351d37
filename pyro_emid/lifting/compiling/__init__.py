"""From templates to batched densities, and what the structure of those allows."""
