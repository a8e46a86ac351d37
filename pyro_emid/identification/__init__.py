"""`identify`: choosing a linear model's structure on rows that it was not fitted to."""
