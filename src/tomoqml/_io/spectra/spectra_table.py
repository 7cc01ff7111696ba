"""A file of theory spectra as labelled columns, each known to be C_ell or D_ell."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.checks import one_of
from ..._core.errors import InputError, listing, warn
from ..._core.types import Array, FilePath
from ..containers.parts import require_one_header
from ..containers.text_cells import Heading, heading
from .sheets import (
    Sheet,
    has_camb_header,
    has_ell,
    is_ell,
    mention_of_dl,
    read_sheets,
    rises_like_ell,
    split_kind,
    stated_kind,
)

# What may stand between the two names in the label of a pair.
_SEPARATORS = ("x", "X", "×", "-", "*", "_", ",", " x ", " × ", "_x_", "")
_NAME_THEM = 'name them all, as in columns = ["ell", "TT", "EE", "BB", "TE"]'
_SPELLINGS = {name.lower(): name for name in ("TT", "EE", "BB", "TE", "TB", "EB")}
# In HEALPix's files G, the gradient, is E, and C, the curl, is B.
_HEALPIX_LABELS = {"TEMPERATURE": "TT", "GRADIENT": "EE", "GRAD": "EE", "CURL": "BB"}
_HEALPIX_LABELS |= {"G-T": "TE", "TG": "TE", "C-T": "TB", "TC": "TB", "C-G": "EB", "GC": "EB"}
_HEALPIX_LABELS |= {"GT": "ET", "CT": "BT", "CG": "BE"}


class Spectrum(NamedTuple):
    """One column of a table, before any conversion."""

    label: str
    #: From ell 0.
    values: Array
    #: `"Cl"` or `"Dl"`.
    kind: str
    unit: str | None = None
    #: Its place among the file's columns other than ell, from 0.
    place: int = 0
    #: Why it cannot be used as it stands, and what to do, if that is so.
    problem: str | None = None


class SpectraTable(NamedTuple):
    """The spectra of a file, or of another code's arrays."""

    #: What messages call it.
    source: str
    spectra: list[Spectrum]
    remarks: str = ""
    #: The first multipole that it lists.
    first: int = 0


def read_spectra_table(
    path: FilePath, columns: Sequence[str] | None, kind: str | None
) -> SpectraTable:
    """Read a table. `columns` and `kind` are what the user says of it."""
    if kind is not None:
        one_of(kind, "kind", ("Cl", "Dl"))
    given = _given_names(columns)
    sheets = read_sheets(path, "a table of spectra", None if given is None else len(given))
    sheet = _sheet_of_spectra(path, sheets, given)
    headings = _file_headings(path, sheet) if given is None else _user_headings(path, sheet, given)
    ell_column = next((i for i, each in enumerate(headings) if is_ell(each.name)), None)
    values, first = sheet.from_ell_zero(ell_column)
    others = [i for i in range(len(headings)) if i != ell_column]
    places = [i for i in others if headings[i].name]
    labels = {i: _label(headings[i].name, sheet) for i in places}
    named = [split_kind(headings[i].name)[0] for i in places]
    kinds = _kinds(path, sheet, named, kind)
    spectra = [
        Spectrum(labels[i], values[:, i], column_kind, headings[i].unit, others.index(i))
        for i, column_kind in zip(places, kinds, strict=True)
    ]
    if given is None and _has_healpy_order(sheet):
        spectra = [_with_unknown_order(path, each) for each in spectra]
    return SpectraTable(str(path), spectra, "\n".join(sheet.part.remarks), first)


def labels_of(first: str, second: str) -> list[str]:
    """Return all labels of a pair, in either order."""
    orders = dict.fromkeys([(first, second), (second, first)])
    return [a + separator + b for a, b in orders for separator in _SEPARATORS]


def names_with_autos(labels: Iterable[str]) -> list[str]:
    """Return the names of the components whose auto-spectra are among some labels."""
    names = [
        label[:size]
        for label in labels
        for separator in _SEPARATORS
        for size in [(len(label) - len(separator)) // 2]
        if size > 0 and label == label[:size] + separator + label[:size]
    ]
    return list(dict.fromkeys(names))


def _given_names(columns: Sequence[str] | None) -> list[str] | None:
    if columns is None:
        return None
    names = list(columns) if np.iterable(columns) and not isinstance(columns, str) else [0]
    if not all(name is None or isinstance(name, str) for name in names):
        raise InputError(f"columns must be a list of names, not {columns!r}: {_NAME_THEM}")
    return [str(name or "").strip() for name in names]


def _label(name: str, sheet: Sheet) -> str:
    """Return a column's name without its Cl or Dl, in the usual spelling."""
    label = split_kind(name)[1]
    if _has_healpix_names(sheet):
        label = _HEALPIX_LABELS.get(label.upper(), label)
    return _SPELLINGS.get(label, label).replace("Phi", "phi")


def _has_healpix_names(sheet: Sheet) -> bool:
    return any(each.name.upper() == "TEMPERATURE" for each in sheet.headings)


def _sheet_of_spectra(path: FilePath, sheets: list[Sheet], given: list[str] | None) -> Sheet:
    """Return the first table that has an auto-spectrum, or the width that the user gave."""

    def is_fitting(sheet: Sheet) -> bool:
        if given is not None:
            return bool(sheet.values.shape[1] == len(given))
        labels = [_label(each.name, sheet) for each in sheet.headings]
        return bool(names_with_autos(labels))

    fitting = [sheet for sheet in sheets if is_fitting(sheet)]
    if len(fitting) > 1:
        warn(
            f"{path} has {len(fitting)} tables of spectra, and only the first is read: to use "
            "another, save it alone"
        )
    return (fitting or sheets)[0]


def _file_headings(path: FilePath, sheet: Sheet) -> list[Heading]:
    """Return the file's names. HEALPix's FITS files have no column of ell, as their rows count it."""
    if sheet.values.shape[1] == 1 and not sheet.part.header.is_fits:
        raise InputError(f"{path} has only one column of numbers: it needs ell and a spectrum")
    require_one_header(path, sheet.part.rival_headers, _NAME_THEM)
    headings, names_ell = sheet.headings, has_ell([each.name for each in sheet.headings])
    if not headings or not (names_ell or sheet.part.header.is_fits):
        raise InputError(
            f"{path} has no header that names ell and its other {sheet.values.shape[1] - 1} "
            f"columns: {_NAME_THEM}"
        )
    if not names_ell and not _has_healpix_names(sheet) and any(map(rises_like_ell, sheet.values.T)):
        raise InputError(f"no column of {path} is named ell, but one counts like it: {_NAME_THEM}")
    return headings


def _user_headings(path: FilePath, sheet: Sheet, given: list[str]) -> list[Heading]:
    """Return the user's names, with the unit and the Cl or Dl that the file states for each column."""
    width, ells = sheet.values.shape[1], sum(map(is_ell, given))
    if len(given) != width or not (ells == 1 or (sheet.part.header.is_fits and not ells)):
        raise InputError(
            f'{path} has {width} columns: name each one (or "" to skip it), and one of them "ell"; '
            f"you gave {given}"
        )
    is_named = sheet.part.header.is_fits or has_ell([each.name for each in sheet.headings])
    if not sheet.headings or not is_named or sheet.part.rival_headers:
        return [heading(name) for name in given]
    labels = [_label(each.name, sheet) for each in sheet.headings]
    out = []
    for in_file, label, (name, unit) in zip(
        sheet.headings, labels, map(heading, given), strict=True
    ):
        wanted = _label(name, sheet)
        may_be_swapped = _has_healpy_order(sheet) and {label, wanted} == {"TB", "EB"}
        if name and wanted != label and wanted in labels and not may_be_swapped:
            raise InputError(
                f"the header of {path} has {in_file.name!r} where columns has {name!r}: leave columns out"
            )
        stated, said = split_kind(in_file.name)[0], split_kind(name)[0]
        if stated and said and stated != said:
            raise InputError(
                f"the header of {path} has {in_file.name!r} where columns has {name!r}: leave out {said}"
            )
        is_plain = name and not is_ell(name) and not said
        out.append(
            Heading(f"{stated}_{name}" if stated and is_plain else name, unit or in_file.unit)
        )
    return out


def _kinds(path: FilePath, sheet: Sheet, named: list[str | None], given: str | None) -> list[str]:
    """Return "Cl" or "Dl" for each column.

    The columns' names and the remarks decide, or else the `given` kind, or else the layout of CAMB
    or HEALPix.
    """
    remarks = sheet.part.remarks
    in_names = {kind for kind in named if kind}
    if len(in_names) == 2 and (given or all(named)):
        return [kind or str(given) for kind in named]
    stated = in_names | set(filter(None, [stated_kind(remarks)]))
    if len(stated) == 1 and given not in (None, *stated):
        raise InputError(
            f"the header of {path} says {min(stated)}, but kind is {given!r}: leave kind out"
        )
    kind = min(stated) if len(stated) == 1 else given
    if kind is None and not stated and has_camb_header(remarks):
        kind = "Dl"
    # HEALPix defines its files to hold C_ell.
    is_healpix = (
        sheet.part.header.is_fits and _has_healpix_names(sheet) and not mention_of_dl(remarks)
    )
    if kind is None and not stated and is_healpix:
        kind = "Cl"
    if kind is None:
        raise InputError(
            f"{path} does not say whether it holds C_ell or D_ell = ell (ell + 1) C_ell / 2 pi: "
            'give kind = "Cl" or "Dl" (text files from CAMB and Planck hold D_ell)'
        )
    return [kind] * len(named)


def _has_healpy_order(sheet: Sheet) -> bool:
    """Return whether healpy wrote six spectra. It names the last TB, EB, but anafast gives EB, TB."""
    return (
        bool(re.match("HEALPY", sheet.part.header.word("CREATOR"))) and sheet.values.shape[1] == 6
    )


def _with_unknown_order(path: FilePath, spectrum: Spectrum) -> Spectrum:
    """Flag TB or EB of such a file as unusable, unless it is zero."""
    if spectrum.label not in ("TB", "EB") or not spectrum.values.any():
        return spectrum
    order = ["TT", "EE", "BB", "TE", "EB", "TB"]
    return spectrum._replace(
        problem=f"healpy names the last columns of {path} TB and EB whatever they hold: give "
        f"columns, which for the output of anafast are {listing(order)}"
    )
