"""The errors and warnings that users may want to catch."""


class DataError(ValueError):
    """The data cannot be used as given. The message names the row or column and the remedy."""


class ModelError(ValueError):
    """The model cannot be fitted as written. The message names the site and the remedy."""


class FitWarning(UserWarning):
    """There is a result, and a reason to look twice at it."""


class ConvergenceWarning(FitWarning):
    """The fit stopped before it converged."""
