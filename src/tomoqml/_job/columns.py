"""Which columns of its files a field takes, where the job leaves that to their names."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from .._core.errors import InputError, listing, warn
from .._io.maps.map_layouts import StoredMap
from .._io.maps.read_map import MapFile
from .._io.maps.stokes import Stokes, require_covariance
from .._io.spectra.ell_functions import EllFunction, find_function
from .._model.local_noise import ENTRIES
from .schema import File, NoiseFile

#: Some maps, and the Stokes letters that they stand for if the job says so.
Choice = tuple[list[StoredMap], Sequence[str] | None]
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
    chosen = file.find(source.column)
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


def noise_columns(
    path: Path, file: MapFile, source: NoiseFile, spin: int, map_unit: str | None
) -> list[StoredMap]:
    """Choose the columns of its noise. Each comes back with the two Stokes letters of its entry."""
    kind, is_listed = source.stated_kind, source.column is not None
    chosen = (
        _of_kind(file.maps, source, spin) if source.column is None else file.find(source.column)
    )
    if kind is None:
        for each in sorted(chosen, key=lambda each: each.stokes.kind == "signal"):
            require_covariance(path, each.column, each.unit, each.part, map_unit)
    named, count = tuple(each.stokes.covariance for each in chosen), len(chosen)
    names, letters = listing(each.name for each in chosen), [each.stokes.letters for each in chosen]
    counts = [1, *([2] if spin else []), *([] if kind == "deviation" else [3, 6] if spin else [6])]
    # healpy names any two maps Q and U, which is harmless, and any three T, Q and U, which is not.
    is_clear = count == 1 or (count < 6 and (all(named) or not any(letters) or letters == [*"QU"]))
    if count not in counts or not (is_listed or is_clear):
        wanted = "those of Q and U" if kind == "deviation" else "QQ, UU and QU"
        raise InputError(
            f"say which of the columns {names} in {source.file} "
            + (f"are {wanted}, or serves both Q and U" if spin else "is the noise of this field")
            + ", with column"
            + "; or list six as II, IQ, IU, QQ, QU and UU" * (6 in counts)
        )
    if count > 1 and all(named) and named != ENTRIES[count]:
        raise InputError(
            f"the columns {names} of {source.file} are given as {', '.join(ENTRIES[count])}: list "
            "them in that order, or leave column out"
        )
    entries = dict(zip(ENTRIES.get(count, [named[0] or "II"]), chosen, strict=True))
    if kind == "inverse" and all(named) and (count > 1 or not spin):
        entries = _with_coupled(entries, file.maps)
    elif kind != "inverse" and count == 6:
        entries = {key: entries[key] for key in (ENTRIES[3] if spin else ["II"])}
    return [replace(each, stokes=Stokes(key, "variance")) for key, each in entries.items()]


def _of_kind(maps: list[StoredMap], source: NoiseFile, spin: int) -> list[StoredMap]:
    """Return the columns whose names suit the stated kind of noise and the spin, or else all that might."""
    kind = source.stated_kind if source.stated_kind in ("inverse", "deviation") else "variance"
    kinds = [kind] if source.sigma_0 is None else [kind, "hits"]
    suited = [each for each in maps if each.stokes.kind in kinds]
    # A bare name such as QQ may be of any kind.
    bare = [each for each in maps if each.stokes.kind == "signal"]
    named = {each.stokes.covariance: each for each in reversed(suited + (bare if suited else maps))}
    if {*(ENTRIES[2] if spin else ["II"])} <= {*named}:
        return [named[key] for key in (ENTRIES[3] if spin else ["II"]) if key in named]
    general = [each for each in suited if not each.stokes.covariance]
    if spin and any(re.fullmatch(r"M\d\d", each.name) for each in maps):
        return maps  # numbered entries do not say which are of Q and U
    # WMAP repeats N_OBS in its table of weights.
    return general[:1] if {each.name for each in general} == {"N_OBS"} else general or maps


def _with_coupled(entries: dict[str, StoredMap], maps: list[StoredMap]) -> dict[str, StoredMap]:
    """Add the like entries of the same table, as a block of the inverse is not the inverse of a block."""
    first = next(iter(entries.values()))
    for each in maps:
        if each.header is first.header and each.stokes.kind in (first.stokes.kind, "signal"):
            entries.setdefault(each.stokes.covariance, each)
    entries.pop("", None)
    for key in entries:
        for missing in sorted({2 * letter for letter in key} - {*entries}):
            raise InputError(
                f"{first.header.path} has the weight {key} but no {missing}, and so cannot be "
                "inverted: list the columns II, IQ, IU, QQ, QU and UU, with column"
            )
    return entries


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
