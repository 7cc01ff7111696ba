"""All that a solver is given: the ideas of this folder together, as plain arrays with no names."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._core.types import Array
from .._model.bins import Bins
from .amplitudes import AmplitudeIndex
from .blocks import BlockDiagonal
from .buffers import AboveBands
from .covariance import Covariance
from .deprojection import Deprojection
from .derivatives import Derivatives
from .failures import NothingLeftError, TooFewModesError
from .moments import Coupling, Moments
from .sky import Groups, Sky, linked_sets, on_values

# Raise this when a solver's steps or stored arrays change, or a preconditioner does: it shapes the
# simulations that stop early.
_CHECKPOINT_VERSION = 9


@dataclass(frozen=True)
class Problem:
    """Defines one estimator. Its two covariances are those of the mixed fields; see `mixing`."""

    sky: Sky
    #: C, the covariance of the data under the fiducial.
    truth: Covariance
    #: The covariance whose deprojected inverse is M, or None if that is `truth`.
    weighting: Covariance | None
    deprojection: Deprojection
    derivatives: Derivatives
    #: The fiducial spectra of the user's fields, with axes (all pairs, ell).
    fiducial: Array
    #: Axes (field, field): the solver's fields are these combinations of the user's.
    mixing: Array
    #: The precision in which M is held and applied.
    dtype: str
    #: For a solver that takes traces at random: how far they may move an estimate in sigmas, and their seed.
    accuracy: float = 0.1
    seed: int = 0
    #: If the last bands only serve to measure the power above the others, this says how.
    above: AboveBands | None = None
    #: If the power below the user's bands is free, this is the least width of its buffers.
    buffer_width: int | None = None
    #: The first so many bands are those buffers.
    nbuffer: int = 0

    @property
    def index(self) -> AmplitudeIndex:
        """This numbers the amplitudes that are estimated."""
        return self.derivatives.index

    @property
    def bands(self) -> Bins:
        """These are the bands of the bandpowers."""
        return self.index.bands

    @property
    def wanted_bands(self) -> Bins:
        """These are the user's bands: all but the buffer bands below and above them."""
        edges = self.bands.edges[self.nbuffer :]
        edges = edges if self.above is None else edges[edges <= self.above.edges[0]]
        return Bins(edges, shape=self.bands.shape)

    @property
    def inverted(self) -> Covariance:
        """This is the covariance that is inverted."""
        return self.truth if self.weighting is None else self.weighting

    @cached_property
    def groups(self) -> Groups:
        """These are the sets of fields that are inverted together."""
        return linked_sets(self.inverted.links(self.sky))

    @cached_property
    def joined_groups(self) -> Groups:
        """These are the sets of fields that M C M links."""
        return linked_sets(self.inverted.links(self.sky) | self.truth.links(self.sky))

    def group_sizes(self, groups: Groups | None = None) -> tuple[int, ...]:
        """Return the number of values in each of some groups, by default those that are inverted."""
        responses = self.sky.responses
        return tuple(sum(responses[f].size for f in group) for group in groups or self.groups)

    @cached_property
    def mixing_of_values(self) -> sparse.csr_array:
        """This sparse matrix takes the user's data vectors to the solver's."""
        return on_values(self.sky, self.mixing)

    def moments(
        self,
        fisher: BlockDiagonal,
        coupling: list[Coupling],
        q_mean: Array,
        q_covariance: BlockDiagonal | None,
    ) -> Moments:
        """Return the moments, given a solver's traces. It may change the `coupling` in place."""
        windows = None
        if (small_scales := self.sky.small_scales) is not None:
            windows = small_scales.windows
            for sources, matrix in coupling:
                small_scales.remove_overlap(matrix, sources)
        return Moments(self.index, fisher, coupling, q_mean, q_covariance, self.fiducial, windows)

    def with_truth(self, truth: Covariance) -> "Problem":
        """Return the problem that has the same M, for data of another covariance."""
        return replace(self, truth=truth, weighting=self.inverted)

    def require_solvable(self) -> None:
        """Raise now the failures that a solver would meet only after its work.

        This may have to find Z, so call it once the job is known to fit the memory.
        """
        sky, deprojection, covariance = self.sky, self.deprojection, self.inverted
        for field, response in enumerate(sky.responses):
            is_at_risk = deprojection.largest_rank(field) == response.size
            if is_at_risk and deprojection.degrees_of_freedom[field] == 0:
                raise NothingLeftError(field)
        variance, modes = (
            covariance.without_spectra().diagonal(sky),
            2 * np.arange(sky.lmax + 1) + 1,
        )
        with_power = (np.einsum("aal->al", covariance.spectra(sky)) != 0) @ modes
        for field, (values, components) in enumerate(zip(sky.values, sky.components, strict=True)):
            noiseless = np.count_nonzero(variance[values] == 0)
            if noiseless > with_power[components].sum():
                raise TooFewModesError([field])


def fingerprint(problem: Problem, *others: Array) -> str:
    """Return a hash of everything that a checkpoint depends on, and of any `others`."""
    digest = hashlib.sha256()

    def add(*values: Any) -> None:
        for value in values:
            if isinstance(value, np.ndarray):
                digest.update(f"{value.dtype}{value.shape}".encode())
                for row in np.atleast_2d(value):
                    digest.update(row.tobytes())
            else:
                digest.update(json.dumps(value).encode())

    add(_CHECKPOINT_VERSION, problem.dtype, problem.index.pairs, problem.mixing)
    add(problem.bands.edges, problem.bands.shape, problem.deprojection.below)
    add(
        *problem.deprojection.templates,
        *(f for band in problem.derivatives.basis or [] for f in band),
    )
    for response in problem.sky.responses:
        add(*response.identity())
    if problem.sky.small_scales is not None:
        add(problem.sky.small_scales.scale, problem.sky.small_scales.is_precise)
    for covariance in filter(None, (problem.truth, problem.weighting, *problem.derivatives.extras)):
        for term in covariance.terms:
            add(*term.identity())
    add(*others)
    return digest.hexdigest()[:24]
