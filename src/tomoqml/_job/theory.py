"""The fiducial spectra of a job: from a table, in the quantities and units of its fields, or from a cosmology."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._core.errors import InputError
from .._core.types import Array, Pair
from .._estimator.responses import last_multipole
from .._inference.ccl_model import NUMBERS, CCLModel, arguments_of
from .._io.spectra.redshift_table import read_nz
from .._io.spectra.spectra_table import names_with_autos
from .._io.spectra.theory import kelvin_of, read_theory_table, spectra_of
from .._model.field import component_names
from .._model.tracers import checked_nz
from .entries import Entry, Folder
from .files import LowMultipoles
from .observe import Observation
from .schema import Theory

log = logging.getLogger("tomoqml")
# The keys of a field that only a cosmology uses, and those of [theory] that only a table does.
_TRACER_KEYS = (*NUMBERS, "rsd")
_TABLE_KEYS = ("columns", "kind", "scale")


class JobTheory:
    """Reads the spectra of some fields. That comes before the maps, so that a mistake shows at once."""

    def __init__(
        self,
        path: Path,
        keys: Theory,
        listed: list[Entry],
        quantities: Mapping[str, str],
        low: LowMultipoles,
    ) -> None:
        #: What the result is to record of this theory.
        self.notes: dict[str, object] = {}
        self._table = table = read_theory_table(path, keys.columns, keys.kind)
        self._is_scaled = "scale" in keys.model_fields_set
        low.note(str(keys.file), table.first)
        self._names = _table_names(listed, names_with_autos(each.label for each in table.spectra))
        try:
            self._spectra = spectra_of(
                table, self._names, quantities, keys.scale, warn_of_any_potential=True
            )
        except InputError as error:
            hint = " (a field's key theory gives its name in the table)"
            raise InputError(f"{error}{hint * ('no auto-spectrum' in str(error))}") from None

    def fiducial(self, observations: Iterable[Observation]) -> dict[Pair, Array]:
        """Return the spectra, in the maps' units of temperature if both state one and there is no `scale`."""
        factors = {}
        for each in () if self._is_scaled else observations:
            for component in filter(self._names.__contains__, each.field.components):
                name, of_maps = self._names[component], each.side.kelvin
                stated = kelvin_of(name, self._table)
                if of_maps and stated and not math.isclose(of_maps, stated):
                    factors[component] = stated / of_maps
                    log.info(
                        f"{name} in {self._table.source} is converted to the unit of {each.field.name!r}"
                    )
        return {
            (a, b): cl * factors.get(a, 1) * factors.get(b, 1)
            for (a, b), cl in self._spectra.items()
        }


def _table_names(listed: list[Entry], autos: list[str]) -> dict[str, str]:
    """Return the table's name for each component. A B mode that the job does not name may be missing."""
    names: dict[str, str] = {}
    for entry in listed:
        components = component_names(entry.name, entry.keys.spin)
        if entry.theory is not None and not 0 < len(entry.theory) <= len(components):
            raise InputError(
                f"theory of field {entry.name!r} takes a name for E, and may add one for B"
            )
        default = [components[0], *(each for each in components[1:] if each in autos)]
        names |= dict(zip(components, entry.theory or default, strict=False))
    return names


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
