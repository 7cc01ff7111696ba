"""Refining the model of averaged fields until it is as accurate as a job needs.

Most jobs pass with the quickest model, and are solved once. `_qml.model_error` is the test.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._core.errors import InputError, listing
from .._geometry.averaging.mean_response import QUICKEST, Fidelity, MeanResponse
from .._geometry.wigner import MAX_ELL
from .._qml.failures import RoundingError, SingularCovarianceError, TooFewModesError
from .._qml.model_error import MOST_BIAS, Biases
from .._qml.problem import Problem
from .._qml.sky import Sky

log = logging.getLogger("tomoqml")

# One more node lowers their error by about this factor.
_GAIN_PER_NODE = 3.0
# Longer transforms get at least so many more nodes, which by then cost little.
_LEAST_NODES = 4
# If the exact model's tables take no more than this, the steps towards it cost more than they save.
_SMALL_TABLES = 2**28
_REMEDY = (
    "Give the fields a larger nside, so that less power lies below their pixels, or add noise to "
    "the maps and the same to the model"
)


class FidelityLadder:
    """Leads a job through finer and finer models. Each is tried within `trying`, until it `accepts` one."""

    def __init__(self, first: Fidelity = QUICKEST) -> None:
        #: The model to try next.
        self.fidelity = first
        #: What was wrong with the last one.
        self._fault = ""

    @contextmanager
    def trying(self, names: Sequence[str], problem: Problem) -> Iterator[None]:
        """Swallow a failure that a finer model may cure, and explain a refusal that is due to one."""
        sky = problem.sky
        try:
            if self._fault and sky.responses[0].is_tabulated and sky.last_harmonic > MAX_ELL:
                raise InputError(f"the dense solver's tables end at ell {MAX_ELL}.")
            yield
        except (SingularCovarianceError, RoundingError) as error:
            # Only Gaussians can leave a covariance with negative variances.
            is_of_single = isinstance(error, RoundingError) and problem.dtype != "float64"
            if sky.small_scales is None or is_of_single or isinstance(error, TooFewModesError):
                raise
            fault = "cannot be inverted, as happens if there is too little noise"
            self._climb(names, sky, Biases(0.0, math.inf), fault)
        except InputError as error:
            if not self._fault:
                raise
            raise type(error)(
                f"{self._fault}. {_REMEDY}. A finer model, with transforms to ell "
                f"{sky.last_harmonic}, is out of reach: {error}"
            ) from None

    def accepts(self, names: Sequence[str], sky: Sky, biases: Biases) -> bool:
        """Return whether a model with these biases will do. If not, choose the next."""
        if sum(biases) <= MOST_BIAS:
            return True
        self._climb(names, sky, biases, f"could bias the result by up to {sum(biases):.2g} sigma")
        return False

    def _climb(self, names: Sequence[str], sky: Sky, biases: Biases, fault: str) -> None:
        averaged, both = _averaged(sky), zip(names, sky.bare.responses, strict=True)
        listed = listing(name for name, response in both if response in averaged)
        self._fault = f"the approximate covariance of the averaged pixels of {listed} {fault}"
        is_exact = all(response.has_all_nodes for response in averaged)
        if is_exact and self.fidelity.nodes and biases.gaussians <= MOST_BIAS / 2:
            raise RoundingError(biases.nodes)
        log.info(f"{self._fault}, so a finer one is taken")
        self.fidelity = _finer(self.fidelity, sky, biases)


def _averaged(sky: Sky) -> set[MeanResponse]:
    return {each for each in sky.bare.responses if isinstance(each, MeanResponse)}


def _finer(fidelity: Fidelity, sky: Sky, biases: Biases) -> Fidelity:
    """Return the next model, given what each approximation of the present one does."""
    doublings, nodes = fidelity
    if biases.gaussians <= MOST_BIAS / 2:
        return Fidelity(
            doublings, nodes + 1 + math.ceil(math.log(2 * biases.nodes / MOST_BIAS, _GAIN_PER_NODE))
        )
    # Tables grow as the square of the last multipole, and with the number of nodes.
    growth = (sky.lmax + 1) / (sky.last_harmonic + 1)
    is_small = growth**3 * sum(each.rings.table_bytes() for each in _averaged(sky)) <= _SMALL_TABLES
    steps = math.ceil(math.log2(sky.lmax / sky.last_harmonic)) if is_small else 1
    return Fidelity(doublings + steps, max(nodes, _LEAST_NODES))
