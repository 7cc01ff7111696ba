"""The theory table of a job, in the quantities and the units of its fields."""

import logging
import math
from collections.abc import Iterable, Mapping
from pathlib import Path

from .._core.errors import InputError
from .._core.types import Array, Pair
from .._io.spectra.pair_names import names_with_autos
from .._io.spectra.theory import read_theory_table, spectra_of
from .._io.spectra.theory_units import kelvin_of
from .._model.field import component_names
from .entries import Entry
from .low_multipoles import LowMultipoles
from .observe import Observation
from .schema import Theory

log = logging.getLogger("tomoqml")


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
