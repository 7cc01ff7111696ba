"""The likelihoods of a result's bandpowers, as functions of theory spectra."""

from collections.abc import Callable, Sequence

from .._core.errors import InputError
from .._core.types import Array, Pair, Spectra
from .._results.result import Result, measurement_of
from .selection import Selection
from .wishart import CutSkyWishart


class GaussianLikelihood:
    """ln L = -chi^2 / 2 of the bandpowers, with the result's covariance. Call it with spectra.

    It returns a number, or one for each realisation. Below ell of about 20 an auto-spectrum is
    skewed: use `WishartLikelihood` there.

    Args:
        result: Estimated or loaded.
        lmin: Bands that start below this are left out.
        lmax: Bands that end above this are left out.
        pairs: The spectra to use; by default all that were estimated.
    """

    def __init__(
        self,
        result: Result,
        *,
        lmin: int | None = None,
        lmax: int | None = None,
        pairs: Sequence[Pair] | None = None,
    ) -> None:
        if not isinstance(result, Result):
            raise InputError("a likelihood takes a Result, from estimate or load")
        self._selection = Selection(measurement_of(result), lmin, lmax, pairs)
        self._evaluate = self._form(self._selection)

    @staticmethod
    def _form(selection: Selection) -> Callable[[Spectra], Array]:
        """Return the function that gives ln L. It is all that differs between kinds of likelihood."""
        return selection.gaussian

    def __call__(self, spectra: Spectra) -> float | Array:
        """ln L of theory spectra, given like a fiducial."""
        value = self._evaluate(spectra)
        return value if value.ndim else float(value)

    def __repr__(self) -> str:
        pairs, bands = self._selection.pairs, self._selection.bands
        return f"<{type(self).__name__}: {len(pairs)} pairs in {len(bands)} bands>"


class WishartLikelihood(GaussianLikelihood):
    """The likelihood for low multipoles: the Wishart on the full sky, and its cut-sky extension."""

    @staticmethod
    def _form(selection: Selection) -> Callable[[Spectra], Array]:
        return CutSkyWishart(selection)


def selection_of(likelihood: GaussianLikelihood) -> Selection:
    """Return the bandpowers that a likelihood uses."""
    return likelihood._selection
