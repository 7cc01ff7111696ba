"""The ways in which a well-formed problem can have no answer.

They name fields by number. The front door turns each into an `InputError` with names and a fix.
"""


class NothingLeftError(ArithmeticError):
    """Deprojection removes every value of the field that is the argument."""


class SingularCovarianceError(ArithmeticError):
    """The covariance of the fields that are the argument cannot be inverted."""


class TooFewModesError(SingularCovarianceError):
    """The covariance is singular in any precision: it has fewer modes with power than values."""


class DenseNoiseError(ArithmeticError):
    """The fields that are the argument have dense noise, which the solver cannot take."""


class NoConvergenceError(ArithmeticError):
    """An iterative solve for the fields of the first argument has not ended in the steps of the second."""


class UnresolvedError(ArithmeticError):
    """F is so nearly singular that random probes would have to number the argument; or None, if none would do."""


class TooFarError(ArithmeticError):
    """The maps lie so far from the fiducial that random probes would have to number the argument."""


class RoundingError(ArithmeticError):
    """Rounding may move the result by the argument, in sigmas."""
