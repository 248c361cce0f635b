"""The errors and warnings that users can catch."""


class ModelError(ValueError):
    """A fault in a model, or a request that does not fit it."""


class NotMonotoneError(ModelError):
    """The operator was shown not to be monotone."""


class ConvergenceWarning(UserWarning):
    """A run stopped short of its tolerance, or its parameters break a theorem's condition."""
