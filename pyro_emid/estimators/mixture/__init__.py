"""EM for mixtures of local ARX models."""
