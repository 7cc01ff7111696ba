"""A job's fiducial from a cosmology, and the redshift distributions of its fields."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .._core.errors import InputError
from .._core.types import Array, Pair
from .._estimator.responses import last_multipole
from .._inference.ccl_model import CCLModel, arguments_of
from .._inference.ccl_tracers import NUMBERS
from .._io.spectra.redshift_table import read_nz
from .._model.redshifts import checked_nz
from .entries import Entry, Folder
from .observe import Observation
from .schema import Theory

_TRACER_KEYS = (*NUMBERS, "rsd")
_TABLE_KEYS = ("columns", "kind", "scale")


def redshift_distributions(listed: Sequence[Entry], folder: Folder) -> dict[str, Array]:
    """Return (z, n) for each field that has an `nz`."""
    return {
        entry.name: checked_nz(
            read_nz(folder.path(nz.file), nz.column, nz.z, nz.z_at, nz.table), entry.name
        )
        for entry in listed
        if (nz := entry.keys.nz) is not None
    }


def refuse_tracer_keys(theory: Theory | None, listed: Sequence[Entry]) -> None:
    """Refuse the keys that only a cosmology uses, in a job that has none."""
    given = [
        key for entry in listed for key in _TRACER_KEYS if getattr(entry.keys, key) is not None
    ]
    for key in given + ["limber"] * (theory is not None and "limber" in theory.model_fields_set):
        raise InputError(
            f"{key!r} has no effect without a cosmology under [theory]: give one, or leave it out"
        )


class JobCosmology:
    """Checks a cosmology and the fields' tracers. That comes before the maps, so that a mistake shows at once."""

    def __init__(
        self,
        keys: Theory,
        listed: Sequence[Entry],
        quantities: Mapping[str, str],
        nz: Mapping[str, Array],
        lmax: int | None,
    ) -> None:
        of_tables = [key for key in _TABLE_KEYS if key in keys.model_fields_set]
        for key in of_tables + ["theory" for entry in listed if entry.theory]:
            raise InputError(
                f"{key!r} describes a theory table, but the job has a cosmology: leave it out"
            )
        self._tracers: dict[str, dict[str, Any]] = {}
        for entry in listed:
            given = {key: getattr(entry.keys, key) for key in _TRACER_KEYS}
            given["quantity"] = quantities.get(entry.name)
            # firecrown wants an n(z) even of the CMB, where it means nothing.
            given["nz"] = None if given["quantity"] == "cmb_convergence" else nz.get(entry.name)
            self._tracers[entry.name] = {
                key: each for key, each in given.items() if each is not None
            }
        self._keys, self._lmax = keys, lmax
        #: What the result is to record of this theory.
        self.notes: dict[str, object] = {}
        self._model(2)

    def _model(self, lmax: int) -> CCLModel:
        return CCLModel(self._keys.cosmology or {}, self._tracers, lmax, limber=self._keys.limber)

    def fiducial(self, observations: Iterable[Observation]) -> dict[Pair, Array]:
        """Return the spectra, as far as the signal of any field goes."""
        model = self._model(self._lmax or max(last_multipole(each.field) for each in observations))
        self.notes["ccl"] = arguments_of(model)
        return model()
