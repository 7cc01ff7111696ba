"""The finished rounds of an iteration with no model, kept in its workdir.

A round's checkpoint is as large as the weights, and is removed when the round ends. What it found is
small, and lets a killed iteration go on from the round that it was in.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._core.types import Array, Maps, Spectra
from ..._core.version import __version__
from ..._estimator.options import Options
from ..._estimator.request import Choice, Request
from ..._model.bins import Bins
from ..._model.data import Data
from ..._model.field import Field
from ..._model.noise import Weights
from ..._qml.problem import fingerprint
from ..._runtime.atomic import flush
from ..._runtime.checkpoint import CheckpointFolder
from .smoothing import Guess


class Round(NamedTuple):
    """What one round found."""

    update: Guess
    #: Each component's own fit at the lowest multipoles, for when this round is the last.
    own_autos: Array
    change: float
    reduced_chi2: float


class Journal:
    """Keeps the finished rounds in a folder. With no folder, nothing is kept.

    The files hold no names: spectra refer to their places among the `components`, and noise levels are in
    the order of the `noisy` fields.
    """

    def __init__(
        self, folder: Path | None, components: Sequence[str] = (), noisy: Sequence[str] = ()
    ) -> None:
        self._folder = None if folder is None else CheckpointFolder(folder)
        self._components, self._noisy = components, noisy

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
        request = Request(fields, start, bins, options)
        problem = request.problem(Choice("iterative" if options.is_iterative else "dense"))
        # The first problem does not show options that matter only once the fields are linked.
        weights = request.options.weights
        kind = (
            f"own spectra: {weights.spectra is not None}"
            if isinstance(weights, Weights)
            else str(weights)
        )
        settings = options.solver, options.accuracy, options.seed
        later = np.array([kind, repr(request.options.cross_only), repr(settings), __version__])
        name = fingerprint(problem, problem.fiducial, Data(fields, maps).vectors(), later)
        folder, survey = Path(options.workdir).expanduser() / f"rounds-{name}", request.survey
        noisy = [survey.names[field] for field in problem.derivatives.noisy_fields]
        return cls(folder, survey.components, noisy)

    def read(self, number: int) -> Round | None:
        """Return a round, or None if it was not kept or its file is damaged."""
        if self._folder is None or (kept := self._folder.read_arrays(f"round-{number}")) is None:
            return None
        pairs = [(self._components[a], self._components[b]) for a, b in kept["pairs"]]
        spectra = dict(zip(pairs, kept["spectra"], strict=True))
        levels = dict(zip(self._noisy, kept["levels"].tolist(), strict=True))
        change, reduced_chi2 = float(kept["change"]), float(kept["reduced_chi2"])
        return Round(Guess(spectra, levels), kept["own_autos"], change, reduced_chi2)

    def write(self, number: int, found: Round) -> None:
        """Keep a round."""
        if self._folder is None:
            return
        spectra, levels = found.update
        arrays: dict[str, ArrayLike] = {
            "pairs": [[self._components.index(name) for name in pair] for pair in spectra],
            "spectra": np.array(list(spectra.values())),
            "levels": [levels[name] for name in self._noisy],
            "own_autos": found.own_autos,
            "change": found.change,
            "reduced_chi2": found.reduced_chi2,
        }
        with self._folder.explaining_errors():
            # The round's own checkpoint is removed next, so this must be on the disk first.
            flush(self._folder.write_arrays(f"round-{number}", arrays))
