"""The ways in which a well-formed problem can have no answer.

They name fields by number. `_estimator` turns each into an `InputError` with names and a fix.
"""


class NothingLeftError(ArithmeticError):
    """Deprojection removes every value of a field. The argument is that field."""


class SingularCovarianceError(ArithmeticError):
    """The covariance of some fields cannot be inverted. The argument lists them."""


class TooFewModesError(SingularCovarianceError):
    """The covariance is singular in any precision: it has fewer modes with power than values."""


class DenseNoiseError(ArithmeticError):
    """Some fields have dense noise, which the solver cannot take. The argument lists them."""


class NoConvergenceError(ArithmeticError):
    """Conjugate gradients did not converge. The arguments are the fields, and the number of steps."""


class UnresolvedError(ArithmeticError):
    """F is too nearly singular for random probes. The argument is how many it needs; None if none would do."""


class TooFarError(ArithmeticError):
    """The maps lie too far from the fiducial for random probes. The argument is how many they need."""


class RoundingError(ArithmeticError):
    """Rounding may move the result too far. The argument is how far, in sigmas."""
