"""The ways in which a well-formed problem can have no answer.

They name fields by number. The front door turns each into an `InputError` with names and a fix.
"""


class NothingLeftError(ArithmeticError):
    """Deprojection removes every value of the field that is the argument."""


class SingularCovarianceError(ArithmeticError):
    """The covariance of the fields that are the argument cannot be inverted."""


class TooFewModesError(SingularCovarianceError):
    """The covariance is singular in any precision: it has fewer modes with power than values."""


class RoundingError(ArithmeticError):
    """Rounding may move the result by the argument, in sigmas."""
