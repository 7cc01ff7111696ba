"""The units of theory spectra: which components are temperatures, and what a `scale` applies to."""

import math
import re
from collections.abc import Collection

from ..._core.errors import listing, warn
from ..containers.units import T_CMB, is_power_of_a_thousand, kelvin_in, squared_units_in
from .lensing import meaning_of
from .pair_names import labels_of, names_with_autos
from .spectra_table import SpectraTable

_CMB = ("T", "E", "B")


def kelvin_of(name: str, table: SpectraTable) -> float | None:
    """Return the size of a component's unit of temperature, if the table states it."""
    autos = [each for each in table.spectra if each.label in labels_of(name, name)]
    if autos and autos[0].unit:
        return kelvin_in(autos[0].unit, squared=True)
    if name not in _CMB:
        return None
    if re.search(r"^dimensionless .*\[l\(l\+1\)/2pi\]", table.remarks, re.M):  # from CLASS
        return T_CMB
    mentioned = squared_units_in(table.remarks)
    return mentioned.pop() if len(mentioned) == 1 else None


def with_one_temperature_unit(table: SpectraTable) -> SpectraTable:
    """Bring CLASS's format "camb" to one unit: it has T in microkelvin, but not in its spectra with galaxies."""
    if "(units: [microK]^2)" not in table.remarks:
        return table
    spectra = [
        each._replace(values=each.values * 1e6 * T_CMB)
        if re.fullmatch(r"T-(dens|lens)\[\d+\]", each.label)
        else each
        for each in table.spectra
    ]
    return table._replace(spectra=spectra)


def scaled_names(table: SpectraTable, names: Collection[str], scale: float) -> set[str]:
    """Return the `names` that `scale` applies to: a change of the temperature's unit spares lensing and counts."""
    is_temperature = {
        name: name in _CMB or kelvin_of(name, table) is not None
        for name in names_with_autos(each.label for each in table.spectra)
    }
    if scale == 1 or not any(is_temperature.values()):
        return set(names)
    temperatures = {name for name in names if is_temperature[name]}
    dimensionless = {name for name in set(names) - temperatures if meaning_of(name, table)}
    unknown = set(names) - temperatures - dimensionless
    root = math.sqrt(abs(scale))
    has_t_cmb = is_power_of_a_thousand(root / T_CMB) or is_power_of_a_thousand(root * T_CMB)
    is_unit_change = has_t_cmb or (
        bool(temperatures) and root != 1 and is_power_of_a_thousand(root)
    )
    scaled = set(names) - dimensionless if is_unit_change else set(names)
    if temperatures and (unknown or (dimensionless and not has_t_cmb)):
        spared = f", and not to {listing(sorted(dimensionless))}" * (len(scaled) < len(set(names)))
        warn(
            f"{table.source} holds temperatures and other quantities, and scale = {scale:g} is "
            f"applied to {listing(sorted(scaled))}{spared}: for anything else, scale the maps or "
            "the spectra yourself"
        )
    return scaled
