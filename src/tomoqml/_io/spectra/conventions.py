"""The conventions of CAMB and CLASS: what their lensing columns hold, and their peculiar scalings.

With L = ell (ell + 1), the harmonics of a lensing potential phi give

    deflection = sqrt(L) phi,    convergence kappa = L phi / 2,
    shear E = -sqrt((ell + 2) (ell - 1) / L) kappa.

The sign of E is that of HEALPix's convention for (Q, U) = (gamma_1, gamma_2), if gamma_1 is
positive for an image that is stretched from east to west, as in GLASS and Heracles.
"""

import logging
import re

import numpy as np

from ..._core.errors import InputError, warn
from ..._core.types import Array
from ..containers.units import T_CMB
from .spectra_table import SpectraTable, Spectrum, labels_of

log = logging.getLogger("tomoqml")

# CAMB's window W is a density or a convergence, and its tables do not say which.
_MEANINGS = {
    r"P|phi|lens\[\d+\]": "potential",
    r"k|(kappa|κ)(_?\d+|\[\d+\]|_?cmb|_?gal)?": "convergence",
    r"W\d+": "window",
    r"dens\[\d+\]": "density",
}
# The potential of CAMB's scalCls is near 1e6, and that of its other files near 1e-7.
_LEAST_SCALED_POTENTIAL = 1e3


def meaning_of(name: str, table: SpectraTable) -> str | None:
    """Return whether a table's component is a potential, deflection, convergence, window or density."""
    if name == "d" and "for the deflection field" in table.remarks:
        return "deflection"
    return next((what for names, what in _MEANINGS.items() if re.fullmatch(names, name)), None)


def lensing_factor(
    table: SpectraTable, name: str, component: str, quantity: str | None, size: int
) -> Array:
    """Return the factor, from ell 0, that takes the harmonics of a table's `name` to a `component`'s."""
    meaning, ell = meaning_of(name, table), np.arange(float(size))
    measured = "shear" if component.endswith(".E") else (quantity or "_").split("_")[1]
    is_lensing = measured in ("shear", "convergence")
    if meaning is None or (component == name and not is_lensing):
        return np.ones(size)
    is_potential = meaning in ("potential", "deflection")
    is_other = is_potential and measured and not is_lensing
    if component.endswith(".B") or is_other or (meaning == "density" and is_lensing):
        raise InputError(
            f"{name} in {table.source} is a {meaning}, so it cannot be the theory of {component!r}"
            f"{f', a {measured}' if measured else ''}: name another column, or none for a B mode"
        )
    if not is_lensing:
        return np.ones(size)
    squared = ell * (ell + 1)
    factor = {"potential": squared / 2, "deflection": np.sqrt(squared) / 2}.get(meaning, ell**0)
    if measured == "shear":
        factor = -factor * np.sqrt(np.maximum(squared - 2, 0) / np.maximum(squared, 1))
    if measured == "shear" or is_potential:
        held = "convergence" if meaning == "window" else meaning
        log.info(f"{name} in {table.source} is converted from the {held} to the {measured}")
    return np.asarray(factor)


def warn_of_potential(table: SpectraTable, name: str, component: str) -> None:
    """Warn that a field which may well be a convergence gets the spectrum of a potential."""
    meaning = meaning_of(name, table)
    if meaning in ("potential", "deflection") and component != name and component[-2:] != ".E":
        warn(
            f"{name} in {table.source} is the lensing {meaning}, and {component!r} gets it as it "
            'is: for a convergence, give it the quantity "galaxy_convergence" or '
            f'"cmb_convergence"; to keep it, call the field {name!r}'
        )


@np.errstate(over="ignore", invalid="ignore")
def without_quirks(table: SpectraTable) -> SpectraTable:
    """Undo the scalings that only some files of CAMB and CLASS have."""
    return _with_one_temperature_unit(_with_deflection(_with_known_potential(table)))


def _with_known_potential(table: SpectraTable) -> SpectraTable:
    """Convert the potential of CAMB's scalCls to C_ell, and flag one whose scaling is unknown."""
    spectra = {each.label: each for each in table.spectra}
    if "PxP" in spectra and spectra["PxP"].kind == "Dl":
        return _with_problem(
            table,
            "PxP",
            f"the ell scaling of PxP in {table.source} depends on the version of CAMB: use "
            "from_camb, or name those columns PP, PT... if PP is [ell (ell + 1)]^2 C_ell / 2 pi",
        )
    if "PP" not in spectra or spectra["PP"].kind == "Cl":
        return table
    is_large = _peak(spectra["PP"]) > _LEAST_SCALED_POTENTIAL
    is_scalar_layout = spectra["PP"].place == 3 and not spectra.keys() & {"BB", "TB", "EB"}
    is_in_microkelvin = "TT" not in spectra or _peak(spectra["TT"]) > 1e-2
    if is_large and is_scalar_layout and is_in_microkelvin:
        return table._replace(spectra=[_from_scalcls(each) for each in table.spectra])
    if is_large or (is_scalar_layout and not is_in_microkelvin):
        return _with_problem(
            table,
            "PP",
            f"PP in {table.source} may be ell^4 C_ell in units of the CMB's temperature, as in "
            "CAMB's scalCls: read its lenspotentialCls file, or use from_camb",
        )
    return table


def _peak(spectrum: Spectrum) -> float:
    return float(np.nan_to_num(spectrum.values).max())


def _with_problem(table: SpectraTable, label: str, problem: str) -> SpectraTable:
    spectra = [
        each._replace(problem=problem) if each.label == label else each for each in table.spectra
    ]
    return table._replace(spectra=spectra)


def _from_scalcls(spectrum: Spectrum) -> Spectrum:
    """Return a column of scalCls, with any potential as C_ell.

    There PP is T^2 ell^4 C_ell and TP is T ell^3 C_ell, with T the CMB's temperature in
    microkelvin.
    """
    count = 2 if spectrum.label == "PP" else int(spectrum.label in ("TP", "PT", "EP", "PE"))
    if not count:
        return spectrum
    ell = np.maximum(np.arange(spectrum.values.size), 1.0)
    factor = ell**2 * (1e6 * T_CMB * ell) ** count
    return spectrum._replace(values=spectrum.values / factor, kind="Cl")


def _with_deflection(table: SpectraTable) -> SpectraTable:
    """Bring CLASS's format "camb" to one lensing quantity: it has the deflection d, but phi with densities."""
    if meaning_of("d", table) is None:
        return table
    spectra = []
    for each in table.spectra:
        if each.label.startswith("phi-"):
            ell = np.arange(each.values.size)
            values = each.values * np.sqrt(ell * (ell + 1.0))
            each = each._replace(label=labels_of("d", each.label[4:])[0], values=values)
        spectra.append(each)
    return table._replace(spectra=spectra)


def _with_one_temperature_unit(table: SpectraTable) -> SpectraTable:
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
