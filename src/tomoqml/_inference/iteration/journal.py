"""The finished rounds of an iteration with no model, kept in its workdir.

A round's checkpoint is as large as the weights, and is removed when the round ends. What it found is
small, and lets a killed iteration go on from the round that it was in.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ..._core.types import Array, Maps, Spectra
from ..._core.version import __version__
from ..._estimator.options import Options
from ..._estimator.request import Setup
from ..._io.writing import replacing
from ..._model.bins import Bins
from ..._model.data import Data
from ..._model.field import Field
from ..._model.noise import Weights
from ..._qml.problem import fingerprint
from .smoothing import Guess


class Round(NamedTuple):
    """Holds what one round found."""

    update: Guess
    #: Each component's own fit at the lowest multipoles, for when this round is the last.
    own_autos: Array
    change: float
    reduced_chi2: float


class Journal:
    """Keeps the finished rounds in a folder. With no folder, nothing is kept."""

    def __init__(
        self, folder: Path | None, components: Sequence[str] = (), noisy: Sequence[str] = ()
    ) -> None:
        self._folder, self._components, self._noisy = folder, components, noisy

    @classmethod
    def of(
        cls,
        fields: Sequence[Field],
        start: Spectra,
        maps: Maps,
        bins: Bins,
        options: Options,
    ) -> Self:
        """Return the journal of the iteration whose first round has these arguments."""
        if options.workdir is None:
            return cls(None)
        setup = Setup(fields, start, bins, options)
        # The first problem does not show options that matter only once the fields are linked.
        weights = setup.options.weights
        kind = (
            f"own spectra: {weights.spectra is not None}"
            if isinstance(weights, Weights)
            else str(weights)
        )
        settings = options.solver, options.accuracy, options.seed
        later = np.array([kind, repr(setup.options.cross_only), repr(settings), __version__])
        name = fingerprint(
            setup.problem, setup.problem.fiducial, Data(fields, maps).vectors(), later
        )
        folder, survey = Path(options.workdir).expanduser() / f"rounds-{name}", setup.survey
        noisy = [survey.names[field] for field in setup.problem.derivatives.noisy_fields]
        return cls(folder, survey.components, noisy)

    def read(self, number: int) -> Round | None:
        """Return a round, if it was written and is whole: the file's format has checksums."""
        if self._folder is not None:
            with (
                suppress(Exception),  # damage shows in many ways, and the round is then done again
                np.load(self._folder / f"{number}.npz") as file,
            ):
                pairs = [(self._components[a], self._components[b]) for a, b in file["pairs"]]
                spectra = dict(zip(pairs, file["spectra"], strict=True))
                levels = dict(zip(self._noisy, file["levels"].tolist(), strict=True))
                return Round(Guess(spectra, levels), file["own_autos"], *file["figures"].tolist())
        return None

    def write(self, number: int, found: Round) -> None:
        """Keep a round."""
        if self._folder is not None:
            spectra, levels = found.update
            arrays: dict[str, Any] = {
                "pairs": [[self._components.index(name) for name in pair] for pair in spectra],
                "spectra": list(spectra.values()),
                "levels": [levels[name] for name in self._noisy],
                "own_autos": found.own_autos,
                "figures": [found.change, found.reduced_chi2],
            }
            with replacing(self._folder / f"{number}.npz") as draft:
                np.savez(draft, **arrays)
