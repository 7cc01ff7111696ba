"""Theory spectra from tables, and from other codes' arrays."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import float_array, one_of
from .._errors import InputError, listing, suggest, warn
from .._types import Array, FilePath, Pair
from .files import existing, reading
from .tables import from_ell_zero, is_ell, read_table

_SEPARATORS = ("x", "X", "×", "-", "*", "_", ",", " x ", " × ", "_x_", "")
_PREFIX = re.compile(r"([CD])(?:_?(?:ell|l)[_^ ]?|[_^])", re.I)
_SPELLINGS = {"tt": "TT", "ee": "EE", "bb": "BB", "te": "TE", "tb": "TB", "eb": "EB"}


def read_spectra(
    path: FilePath,
    components: Mapping[str, str] | None = None,
    *,
    columns: Sequence[str] | None = None,
    kind: str | None = None,
    scale: float = 1.0,
) -> dict[Pair, Array]:
    """C_ell from ell 0, by pair, from a table of CAMB, CLASS or Planck, plain columns, or .npz.

    Args:
        path: The file. Its columns have names such as `ell`, `TE`, `W1xW2` or `dens[1]-dens[2]`.
        components: For each of your components, its name in the table, as in `{"cmb": "T"}`.
            By default all that the table holds, under its own names.
        columns: The name of every column, for a table with no header; `""` skips one.
        kind: `"Cl"`, or `"Dl"` for ell (ell + 1) C_ell / 2 pi, where the header does not say.
        scale: A factor for all spectra.
    """
    return read_components(path, components, columns, kind, scale)


def read_components(
    path: FilePath,
    components: Mapping[str, str] | None,
    columns: Sequence[str] | None,
    kind: str | None,
    scale: float,
    dispensable: Collection[str] = (),
) -> dict[Pair, Array]:
    """`read_spectra`, with some components that count as zero if the table lacks them."""
    names, values, remarks = _load(path, columns)
    stated = {match[1].upper() + "l" for name in names if (match := _kind_in_name(name))}
    kind = _kind(path, stated, remarks, kind)
    labels = {_bare(name): i for i, name in enumerate(names) if name.strip() and not is_ell(name)}
    if len(labels) < sum(bool(name.strip()) for name in names) - 1:
        raise InputError(
            f"two columns of {path} have the same name, among {listing(names)}: rename one"
        )
    table, first = from_ell_zero(
        path, values[:, [is_ell(name) for name in names].index(True)], values
    )
    if first > 2:
        warn(f"{path} starts at ell {first}: its spectra count as zero below that")
    # CAMB has scaled the lensing potential in its PxP tables in more than one way.
    unsure = kind == "Dl" and "PxP" in labels
    if unsure and components and "P" in components.values():
        raise InputError(
            f"the ell scaling of PxP in {path} depends on the version of CAMB: use from_camb, or "
            "name those columns PP, PT... if PP is [ell (ell + 1)]^2 C_ell / 2 pi"
        )
    if components:
        autos = _auto_names(labels)
        components = {a: x for a, x in components.items() if x in autos or a not in dispensable}
    spectra = _select(
        {label: table[:, i] for label, i in labels.items()}, components, str(path), kind
    )
    dropped = "P" if unsure and not components else None
    return {pair: scale * cl for pair, cl in spectra.items() if dropped not in pair}


def _load(path: FilePath, columns: Sequence[str] | None) -> tuple[list[str], Array, str]:
    """The columns' names, their values (row, column), and the text above them."""
    if existing(path).suffix.lower() in (".npz", ".npy"):
        headers, values = _load_arrays(path)
        remarks = ""
    else:
        table = read_table(path, "a table of spectra")
        headers, values, remarks = table.headers(), table.values, "\n".join(table.preamble)
    header = next((names for names in headers if sum(map(is_ell, names)) == 1), None)
    if columns is None:
        if header is None:
            raise InputError(
                f"{path} has no header that names ell and its other {values.shape[1] - 1} columns: "
                'name them all, as in columns = ["ell", "TT", "EE", "BB", "TE"]'
            )
        return header, values, remarks
    names = [name or "" for name in columns]
    if isinstance(columns, str) or len(names) != values.shape[1] or sum(map(is_ell, names)) != 1:
        raise InputError(
            f'{path} has {values.shape[1]} columns: name each one (or "" to skip it), and one of '
            f'them "ell"; you gave {list(columns)}'
        )
    for own, given in zip(header or names, names, strict=True):
        if given and _bare(own) != _bare(given) and _bare(given) in map(_bare, header or []):
            raise InputError(
                f"the header of {path} has {own!r} where columns has {given!r}: leave columns out"
            )
    stated = [own for own, given in zip(header or names, names, strict=True) if given]
    prefixes = {match[1].upper() for own in stated if (match := _kind_in_name(own))}
    return names, values, remarks + "".join(f"\nkind = {prefix}l" for prefix in prefixes)


def _load_arrays(path: FilePath) -> tuple[list[list[str]], Array]:
    with reading(path, "NumPy arrays of spectra") as file:
        loaded = np.load(file)
        if isinstance(loaded, np.ndarray):
            return [], float_array(loaded, str(path)).reshape(len(loaded), -1)
        with loaded:
            rows = {name: loaded[name] for name in loaded.files if loaded[name].ndim == 1}
        if not any(map(is_ell, rows)) or len({row.size for row in rows.values()}) != 1:
            raise InputError(
                f"{path} must hold an array named ell, and one of the same length for each "
                f"spectrum, such as TT or g1xg2; it has {listing(rows) or 'no rows'}"
            )
        return [list(rows)], float_array(np.stack(list(rows.values()), axis=1), str(path))


def _kind_in_name(name: str) -> re.Match[str] | None:
    """The Cl or Dl of a name such as Dl_TT. A name like clxcl, or c_1xc_2, has none."""
    name = re.sub(r"^\d+:", "", name.strip())
    match = _PREFIX.match(name)
    if match is None or match[0].lower() in name[match.end() :].lower():
        return None
    rest = name[match.end() :]
    return match if not rest or match[0][-1] in "_^ " or rest.isupper() else None


def _bare(name: str) -> str:
    """A column's name without its number, its Cl or Dl, and its unit."""
    name = re.sub(r"^\d+:|\s+[\[(].*[\])]$", "", name.strip())
    match = _kind_in_name(name)
    name = (name[match.end() :] if match else name) or name
    return re.sub(r"Phi", "phi", _SPELLINGS.get(name, name))


def _kind(path: FilePath, stated: set[str], remarks: str, given: str | None) -> str:
    """Cl or Dl. A formula or a column's name is a statement; a mere mention yields to the user."""
    stated |= set(re.findall(r"^kind = ([CD]l)$", remarks, re.M))
    for line in remarks.lower().replace("ell", "l").replace("ℓ", "l").split("\n"):
        formula = re.search(r"l[ *]*\( *l *\+ *1 *\).*/[ (]*2[ *\\]*(pi|π)", line)
        if formula and not re.search(r"\b(no|not|without|multiply)\b", line):
            stated.add("Dl")
    mentioned = {f"{letter}l" for letter in re.findall(r"\b([CD])_?(?:l|ell)\b", remarks)}
    if given is not None:
        one_of(given, "kind", ("Cl", "Dl"))
    if len(stated) == 1 and given not in (None, *stated):
        raise InputError(
            f"the header of {path} says {min(stated)}, but kind is {given!r}: leave kind out"
        )
    for kinds in (stated, {given} - {None}, set() if stated else mentioned):
        if len(kinds) == 1:
            return str(next(iter(kinds)))
    raise InputError(
        f"{path} does not say whether it holds C_ell or D_ell = ell (ell + 1) C_ell / 2 pi: give "
        'kind = "Cl" or "Dl" (files from CAMB and Planck hold D_ell)'
    )


def _auto_names(labels: Collection[str]) -> list[str]:
    """The names whose auto-spectra are among some labels."""
    return [
        label[:size]
        for label in labels
        for separator in _SEPARATORS
        for size in [(len(label) - len(separator)) // 2]
        if size > 0 and label == label[:size] + separator + label[:size]
    ]


def _select(
    columns: Mapping[str, Array], components: Mapping[str, str] | None, source: str, kind: str
) -> dict[Pair, Array]:
    """C_ell of the wanted components, from columns whose labels are pairs of names."""
    autos = _auto_names(columns)
    wanted = {name: name for name in autos} if components is None else components
    if not autos:
        raise InputError(
            f"no column of {source} is an auto-spectrum, among {listing(columns)}: give columns "
            "names such as TT or g1xg1"
        )
    for name in wanted.values():
        if name not in autos:
            raise InputError(f"{source} has no auto-spectrum of {name!r}: {suggest(name, autos)}")
    out, items, absent = {}, list(wanted.items()), False
    for i, (a, x) in enumerate(items):
        for b, y in items[i:]:
            label = next((label for label in _labels(x, y) if label in columns), None)
            if label is None:
                absent = True
                continue
            out[a, b] = _as_cl(columns[label], kind, (x, y).count("P"))
            if not np.isfinite(out[a, b][2:]).all():
                ell = 2 + np.flatnonzero(~np.isfinite(out[a, b][2:]))[0]
                raise InputError(f"{label} in {source} is not finite at ell {ell}: correct it")
    # A misspelt cross-spectrum would otherwise count as zero.
    strays = set(columns).difference(*(_labels(x, y) for x in autos for y in autos))
    if strays and (components is None or absent):
        warn(f"columns of {source} that name no pair are left out: {listing(sorted(strays))}")
    return out


def _labels(x: str, y: str) -> list[str]:
    """The ways to name the spectrum of two components."""
    return [p + separator + q for p, q in ((x, y), (y, x)) for separator in _SEPARATORS]


def _as_cl(values: Array, kind: str, potentials: int) -> Array:
    """Each factor of the lensing potential P carries another sqrt(ell (ell + 1)) in D_ell."""
    if kind == "Cl":
        return values.copy()
    ell = np.arange(1.0, values.size)
    return np.append(0.0, values[1:] * (2 * np.pi / (ell * (ell + 1)) ** (1 + potentials / 2)))


def from_camb(
    spectra: Mapping[str, ArrayLike] | ArrayLike,
    components: Mapping[str, str] | None = None,
    *,
    kind: str,
) -> dict[Pair, Array]:
    """Convert what CAMB returns in memory.

    Args:
        spectra: The dictionary of `get_source_cls_dict`, or an array with the columns TT, EE, BB
            and TE, such as `get_total_cls()`.
        components: As for `read_spectra`.
        kind: `"Cl"` if CAMB was called with `raw_cl=True`, else `"Dl"`.
    """
    if isinstance(spectra, Mapping):
        columns = {label: float_array(cl, f"CAMB's {label}") for label, cl in spectra.items()}
    else:
        array = float_array(spectra, "CAMB's spectra")
        if array.ndim != 2 or array.shape[1] != 4:
            raise InputError(
                f"CAMB's array must have the columns TT, EE, BB, TE, not shape {array.shape}"
            )
        columns = dict(zip(("TT", "EE", "BB", "TE"), array.T, strict=True))
    if any(cl.ndim != 1 for cl in columns.values()):
        raise InputError("pass one entry of get_cmb_power_spectra, such as its 'total'")
    return _select(columns, components, "CAMB's output", one_of(kind, "kind", ("Cl", "Dl")))


def from_list(
    spectra: Sequence[Any], components: Sequence[str], *, order: str
) -> dict[Pair, Array]:
    """Convert a flat list of C_ell, in which `None` or an empty array is zero.

    Args:
        spectra: One entry for each pair of `components`. healpy's TT, EE, BB, TE also serves.
        components: Their names, in order.
        order: `"healpy"` by diagonal (11, 22, 33, 12, 23, 13), `"healpy-old"` by row
            (11, 12, 13, 22, 23, 33), or `"glass"` (11, 22, 21, 33, 32, 31).
    """
    n = len(components)
    indices = {
        "healpy": [(i, i + gap) for gap in range(n) for i in range(n - gap)],
        "healpy-old": [(i, j) for i in range(n) for j in range(i, n)],
        "glass": [(j, i) for i in range(n) for j in range(i, -1, -1)],
    }[one_of(order, "order", ("healpy", "healpy-old", "glass"))]
    if n == 3 and len(spectra) == 4 and order != "glass":
        indices = [pair for pair in indices if pair not in ((0, 2), (1, 2))]
    if len(spectra) != len(indices):
        raise InputError(
            f"{n} components have {len(indices)} spectra, but the list has {len(spectra)}"
        )
    return {
        (components[i], components[j]): float_array(cl, "a spectrum of the list")
        for (i, j), cl in zip(indices, spectra, strict=True)
        if cl is not None and len(cl)
    }
