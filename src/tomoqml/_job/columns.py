"""Which columns of its files a field takes, where the job leaves that to their names."""

import re
from collections.abc import Sequence
from pathlib import Path

from .._core.errors import InputError, listing, warn
from .._io.containers.units import kelvin_in
from .._io.maps.healpix_maps import MapFile
from .._io.maps.map_layouts import StoredMap
from .._io.spectra.ell_functions import EllFunction, find_function
from .schema import File

#: Some maps, and the Stokes letters that they stand for if the job says so.
Choice = tuple[list[StoredMap], Sequence[str] | None]
_COVARIANCES = ("QQ", "UU", "QU")
# The letters in names such as N_EE, Nl_BB, POL_BEAM or GRADIENT.
_MODES = {
    "T": r"T|TT|I|II|INT|TEMP|TEMPERATURE",
    "E": r"E|EE|GRAD|GRADIENT",
    "B": r"BB|CURL",
    "P": r"P|POL|POLARI[SZ]ATION",
}


def data_columns(file: MapFile, source: File, spin: int) -> Choice:
    """Choose the columns of a field's data: one map, or Q and U."""
    listed = len(source.column) if isinstance(source.column, list) else 1
    if listed != (2 if spin else 1):
        raise InputError(
            f"say which columns of {source.file} hold the spin-{spin} field, as in "
            f'{{file = "{source.file}", column = {"[1, 2]" if spin else "0"}}}, by number from 0 or '
            "by name"
        )
    primary = next((i for i, x in enumerate(file.maps) if x.sparse and x.sparse.is_primary), 0)
    chosen = file.find(primary if source.column is None else source.column)
    if not spin:
        return chosen, None
    letters = [each.stokes.letters for each in chosen]
    # healpy calls the columns of any file with two maps Q and U, and with three T, Q and U.
    if letters[1] == "Q" or letters[0] == "U" or chosen[0] is chosen[1]:
        warn(
            f"the columns {listing(each.name for each in chosen)} of {source.file} are read as Q "
            "and U, against their names: check column, which counts from 0"
        )
    return chosen, ("Q", "U")


def variance_columns(file: MapFile, source: File, spin: int) -> Choice:
    """Choose the columns of its noise: a map of variances, or for spin 2 the maps QQ, UU and QU."""
    chosen = (
        _variances(file.maps, source, spin) if source.column is None else file.find(source.column)
    )
    if len(chosen) not in ((1, 2, 3) if spin else (1,)):
        raise InputError(
            f"the variance of a spin-{spin} field is one column of {source.file}"
            f"{', or three (QQ, UU, QU)' if spin else ''}, not {len(chosen)}"
        )
    named = [each.stokes.covariance for each in chosen]
    if len(chosen) > 1 and all(named) and named != list(_COVARIANCES[: len(chosen)]):
        raise InputError(
            f"the columns {listing(each.name for each in chosen)} of {source.file} are given as "
            "QQ, UU and QU: list them in that order, or leave column out"
        )
    for each in chosen:
        if each.stokes.kind in ("weight", "deviation") or kelvin_in(each.unit):
            warn(
                f"{each.name!r} in {source.file} is read as a variance, though its name or unit says "
                "otherwise: if it is a standard deviation or a weight, save the variance"
            )
    return chosen, _COVARIANCES if len(chosen) > 1 else ("II",)


def _variances(maps: list[StoredMap], source: File, spin: int) -> list[StoredMap]:
    named = {each.stokes.covariance: each for each in reversed(maps)}
    if len(maps) == 1:
        return maps
    if spin and "QQ" in named and "UU" in named:
        return [named[key] for key in _COVARIANCES if key in named]
    if not spin and "II" in named:
        return [named["II"]]
    names = listing(each.name for each in maps)
    if not spin:
        warn(
            f"the first of the columns {names} in {source.file} is read as the variance: give column to say which it is"
        )
        return maps[:1]
    if len(maps) > 3:
        raise InputError(
            f"say which of the columns {names} in {source.file} are QQ, UU and QU, as in "
            f'{{file = "{source.file}", column = [0, 1, 2]}}'
        )
    if any(each.stokes.letters for each in maps) and len(maps) == 3:
        warn(
            f"the columns {names} of {source.file} are read as QQ, UU and QU: give column to say "
            "which they are"
        )
    return maps


def _mode(function: EllFunction) -> str | None:
    """Return the mode that a name means: T, E, B, or P for both E and B. A lone B must be the whole name."""
    words = re.findall(
        r"[A-Z]+", re.sub(r"^[NCD]_?(ELL|L)?_?(?=(TT|EE|BB)$)", "", function.name.upper())
    )
    found = {mode for mode, names in _MODES.items() for word in words if re.fullmatch(names, word)}
    return "B" if words == ["B"] else found.pop() if len(found) == 1 else None


def noise_spectra(
    path: Path, functions: list[EllFunction], source: File, spin: int
) -> list[EllFunction]:
    """Return N_ell, or for spin 2 those of E and of B."""
    if source.column is not None:
        listed = source.column if isinstance(source.column, list) else [source.column]
        return [find_function(path, functions, column) for column in listed]
    named = {_mode(each): each for each in reversed(functions)}
    if spin and "E" in named and "B" in named:
        return [named["E"], named["B"]]
    if spin and len(functions) == 2 and set(named) == {None}:
        return functions
    if spin and len(functions) > 2 and "P" not in named:
        raise InputError(
            f"say which of the columns {listing(each.name for each in functions)} in {source.file} "
            f'are EE and BB, as in {{file = "{source.file}", column = [1, 2]}}'
        )
    return [_for_spin(functions, source, spin)]


def beam_function(path: Path, functions: list[EllFunction], source: File, spin: int) -> EllFunction:
    """Return B_ell, which for spin 2 is that of the polarisation if the file has one."""
    if isinstance(source.column, list):
        raise InputError(f"a beam is one column of {source.file}, not {source.column}")
    if source.column is not None:
        return find_function(path, functions, source.column)
    # HEALPix writes a polarised beam as rows of T, E, B and TE, with no names.
    if len(functions) in (3, 4) and all(
        each.name.isdecimal() and each.is_fits for each in functions
    ):
        return functions[1 if spin else 0]
    return _for_spin(functions, source, spin)


def _for_spin(functions: list[EllFunction], source: File, spin: int) -> EllFunction:
    """Return the function whose name suits a spin, or else the first."""
    for mode in "PE" if spin else "T":
        for each in functions:
            if _mode(each) == mode:
                return each
    if len(functions) > 1:
        warn(
            f"the first of the columns {listing(each.name for each in functions)} in {source.file} "
            "is read: give column to say which one this field takes"
        )
    return functions[0]
