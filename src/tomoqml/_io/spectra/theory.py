"""Theory spectra as a fiducial: C_ell by pair of components, from a table or another code's arrays."""

from __future__ import annotations

import logging
import math
import numbers
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import float_array, one_of
from ..._core.errors import InputError, listing, suggest, warn
from ..._core.types import Array, FilePath, Pair
from ..._model.tracers import check_quantities
from ..containers.units import T_CMB, is_power_of_a_thousand, kelvin_in, squared_units_in
from .conventions import lensing_factor, meaning_of, warn_of_potential, without_quirks
from .sheets import dl_to_cl
from .spectra_table import SpectraTable, Spectrum, labels_of, names_with_autos, read_spectra_table

log = logging.getLogger("tomoqml")

_CMB = ("T", "E", "B")
# Two columns of one pair may differ by this share of the largest possible cross-spectrum.
_ROUNDING = 1e-4


def read_spectra(
    path: FilePath,
    components: Mapping[str, str] | None = None,
    *,
    columns: Sequence[str] | None = None,
    kind: str | None = None,
    scale: float = 1.0,
    quantities: Mapping[str, str] | None = None,
) -> dict[Pair, Array]:
    """Read theory spectra from a table of CAMB, CLASS, Planck or HEALPix, or your own.

    Args:
        path: A text, FITS or NumPy file. Its columns have names such as `ell`, `TE`, `W1xW2` or
            `dens[1]-dens[2]`.
        components: For each of your components, its name in the table, as in `{"cmb": "T"}`.
            By default all that the table holds, under its own names. A lensing column becomes
            the shear for a component that ends in `.E`.
        columns: The name of every column, for a table with no header; `""` skips one.
        kind: `"Cl"`, or `"Dl"` for ell (ell + 1) C_ell / 2 pi, where the header does not say.
        scale: A factor for the spectra. One that changes the unit of temperature leaves lensing
            and densities as they are.
        quantities: What some components measure, as in `{"k": "cmb_convergence"}`. A lensing
            potential then becomes the convergence.

    Returns:
        C_ell from ell 0 by pair of components, ready to be a fiducial. Its unit is the file's,
        times `scale`.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> np.savetxt("theory.txt", [[2, 1000], [3, 1000], [4, 1000]], header="ell TT")
        >>> tq.read_spectra("theory.txt", {"cmb": "T"}, kind="Dl")["cmb", "cmb"].round().tolist()
        [0.0, 0.0, 1047.0, 524.0, 314.0]
    """
    table = read_theory_table(path, columns, kind)
    if table.first > 2:
        warn(
            f"{path} starts at ell {table.first}, and its spectra count as zero below that: start "
            f"the bands at {table.first} or above, or extend the table"
        )
    return spectra_of(table, components, quantities, scale)


def from_camb(
    spectra: Mapping[str, ArrayLike] | ArrayLike,
    components: Mapping[str, str] | None = None,
    *,
    kind: str,
    quantities: Mapping[str, str] | None = None,
) -> dict[Pair, Array]:
    """Convert what CAMB returns in memory.

    Args:
        spectra: The dictionary of `get_source_cls_dict`, or an array with the columns TT, EE, BB
            and TE, such as `get_total_cls()`.
        components: As for `read_spectra`.
        kind: `"Cl"` if CAMB was called with `raw_cl=True`, else `"Dl"`.
        quantities: As for `read_spectra`.

    Returns:
        C_ell from ell 0 by pair of components, ready to be a fiducial. Its unit is CAMB's.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> total = np.tile([1000, 0.04, 0.0, 3.0], (30, 1))  # as from get_total_cls(CMB_unit="muK")
        >>> list(tq.from_camb(total, {"t": "T", "p.E": "E"}, kind="Dl"))
        [('t', 't'), ('t', 'p.E'), ('p.E', 'p.E')]
    """
    if isinstance(spectra, Mapping):
        columns = {str(label): float_array(cl, f"CAMB's {label}") for label, cl in spectra.items()}
    else:
        array = float_array(spectra, "CAMB's spectra")
        if array.ndim != 2 or array.shape[1] != 4:
            raise InputError(
                f"CAMB's array must have the columns TT, EE, BB, TE, not shape {array.shape}"
            )
        columns = dict(zip(("TT", "EE", "BB", "TE"), array.T, strict=True))
    if not columns or any(cl.ndim != 1 or not cl.size for cl in columns.values()):
        raise InputError("pass one entry of get_cmb_power_spectra, such as its 'total'")
    one_of(kind, "kind", ("Cl", "Dl"))
    table = SpectraTable("CAMB's output", [Spectrum(*column, kind) for column in columns.items()])
    return spectra_of(table, components, quantities)


def from_list(
    spectra: Sequence[Any], components: Sequence[str], *, order: str
) -> dict[Pair, Array]:
    """Convert a flat list of C_ell, in which `None` or an empty array is zero.

    Args:
        spectra: One entry for each pair of `components`. healpy's TT, EE, BB, TE also serves.
        components: Their names, in order.
        order: `"healpy"` by diagonal (11, 22, 33, 12, 23, 13), `"healpy-old"` by row
            (11, 12, 13, 22, 23, 33), or `"glass"` (11, 22, 21, 33, 32, 31).

    Returns:
        C_ell from ell 0 by pair of components, ready to be a fiducial. Pairs that are zero
        are left out.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> cl = np.ones(24)
        >>> list(tq.from_list([cl, 2 * cl, None], ["a", "b"], order="healpy"))
        [('a', 'a'), ('b', 'b')]
    """
    if not isinstance(components, Collection) or not all(
        isinstance(name, str) for name in components
    ):
        raise InputError(f"components must be a list of names, not {components!r}")
    if not isinstance(spectra, Collection) or not all(
        cl is None or np.iterable(cl) for cl in spectra
    ):
        raise InputError("spectra must be a list with an array of C_ell, or None, for each pair")
    components = list(components)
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


def read_theory_table(
    path: FilePath, columns: Sequence[str] | None, kind: str | None
) -> SpectraTable:
    """Return a file's columns, with the peculiar scalings of CAMB and CLASS undone."""
    return without_quirks(read_spectra_table(path, columns, kind))


def spectra_of(
    table: SpectraTable,
    components: Mapping[str, str] | None,
    quantities: Mapping[str, str] | None = None,
    scale: float = 1.0,
    *,
    warn_of_any_potential: bool = False,
) -> dict[Pair, Array]:
    """Return the C_ell of each pair of `components`, converted to the quantities that they measure.

    A lensing potential that is left unconverted gets a warning if it is that of galaxies, of which
    nobody has a map, or with `warn_of_any_potential`.
    """
    if not isinstance(scale, numbers.Real) or not math.isfinite(scale):
        raise InputError(f"scale must be a finite number, not {scale!r}")
    by_label: dict[str, list[Spectrum]] = {}
    for each in table.spectra:
        by_label.setdefault(each.label, []).append(each)
    wanted = _names_in_table(table, components)
    quantities = _checked_quantities(quantities, wanted)
    size = max(each.values.size for each in table.spectra)
    factors = {a: lensing_factor(table, x, a, quantities.get(a), size) for a, x in wanted.items()}
    for a, x in wanted.items():
        if (warn_of_any_potential or x.startswith("lens[")) and a not in quantities:
            warn_of_potential(table, x, a)
    scaled = _scaled_names(table, set(wanted.values()), scale)

    def cl_of(x: str, y: str) -> list[tuple[str, Array]]:
        found = [each for label in labels_of(x, y) for each in by_label.get(label, ())]
        return [(each.label, _as_cl(table, each, (x, y).count("P"))) for each in found]

    autos = {x: cl_of(x, x)[0][1] for x in wanted.values()}
    out, items, absent = {}, list(wanted.items()), []
    for i, (a, x) in enumerate(items):
        for b, y in items[i:]:
            if not (found := cl_of(x, y)):
                absent.append((x, y))
                continue
            cl = _agreed_spectrum(table, found, autos[x], autos[y])
            count = (x in scaled) + (y in scaled)
            factor = scale if count == 2 else abs(scale) ** (count / 2)
            with np.errstate(over="ignore", invalid="ignore"):
                out[a, b] = factor * cl * (factors[a] * factors[b])[: cl.size]
    _report_what_is_left_out(table, absent, components is None)
    return out


def _names_in_table(table: SpectraTable, components: Mapping[str, str] | None) -> dict[str, str]:
    """Return the table's name for each component."""
    labels = [each.label for each in table.spectra]
    autos = names_with_autos(labels)
    if not autos:
        raise InputError(
            f"no column of {table.source} is an auto-spectrum, among {listing(labels)}: give "
            "columns names such as TT or g1xg1"
        )
    if components is None:
        unknown = [each for each in table.spectra if each.problem and each.label in ("PP", "PxP")]
        if unknown and len(autos) > 1:
            log.warning(f"P is left out, as {unknown[0].problem}")
            autos.remove("P")
        return {name: name for name in autos}
    if not _maps_text_to_text(components):
        raise InputError(
            f'components must give the table\'s name for each of yours, as in {{"cmb": "T"}}, not '
            f"{components!r}"
        )
    for name in components.values():
        if name not in autos:
            raise InputError(
                f"{table.source} has no auto-spectrum of {name!r}: {suggest(name, autos)}"
            )
    return dict(components)


def _maps_text_to_text(value: object) -> bool:
    return isinstance(value, Mapping) and all(
        isinstance(each, str) for each in (*value, *value.values())
    )


def _checked_quantities(
    quantities: Mapping[str, str] | None, components: Collection[str]
) -> dict[str, str]:
    """Return the quantity of each component that has one. That of a spin-2 field goes to its E and B."""
    if quantities is None:
        return {}
    fields = {each: re.sub(r"\.[EB]$", "", each) for each in components}
    check_quantities(quantities, dict.fromkeys([*fields, *fields.values()]))
    out = {each: quantities[field] for each, field in fields.items() if field in quantities}
    out |= {each: quantities[each] for each in fields if each in quantities}
    return out


def _as_cl(table: SpectraTable, spectrum: Spectrum, potentials: int) -> Array:
    """Return a column as C_ell, given how many of its two components are CAMB's potential P.

    In D_ell, each of those carries one more factor sqrt(ell (ell + 1)).
    """
    if spectrum.problem:
        raise InputError(spectrum.problem)
    if not np.isfinite(spectrum.values[2:]).all():
        ell = 2 + np.flatnonzero(~np.isfinite(spectrum.values[2:]))[0]
        raise InputError(
            f"{spectrum.label} in {table.source} is not finite at ell {ell}: correct it"
        )
    if spectrum.kind == "Cl":
        return spectrum.values
    ell = np.maximum(np.arange(spectrum.values.size), 1.0)
    return np.asarray(dl_to_cl(spectrum.values) / (ell * (ell + 1)) ** (potentials / 2))


def _agreed_spectrum(table: SpectraTable, found: list[tuple[str, Array]], *autos: Array) -> Array:
    """Return the spectrum of a pair, from one or more columns that must agree."""
    label, cl = found[0]
    for other_label, other in found[1:]:
        common = slice(2, min(each.size for each in (cl, other, *autos)))
        largest = np.sqrt(np.abs(autos[0][common])) * np.sqrt(np.abs(autos[1][common]))
        differs = np.abs(cl[common] / 2 - other[common] / 2) > _ROUNDING / 2 * largest
        if differs.any():
            columns = (
                "two columns of the same name," if label == other_label else f"{other_label} and"
            )
            raise InputError(
                f"{table.source} has {columns} {label}, which differ at ell {2 + differs.argmax()}, "
                'but a pair has one spectrum: leave one out (with "" in columns), or give two '
                "tracers different names"
            )
    return cl


def _report_what_is_left_out(table: SpectraTable, absent: list[Pair], is_all: bool) -> None:
    """Warn where a pair with no column may not be meant to be zero."""
    labels = {each.label for each in table.spectra}
    autos = names_with_autos(labels)
    strays = labels.difference(*(labels_of(x, y) for x in autos for y in autos))
    if strays and (is_all or absent):
        warn(f"columns of {table.source} that name no pair are left out: {listing(sorted(strays))}")
    # CLASS leaves out bins further apart than non_diagonal, and lens with phi, whatever their size.
    skipped = [
        f"{x}-{y}"
        for x, y in absent
        if "lens[" in x + y
        and all(name.startswith(("lens[", "dens[", "phi")) or name == "d" for name in (x, y))
    ]
    if skipped and not is_all:
        warn(
            f"{table.source} has no column {listing(skipped)}, and those spectra count as zero, "
            "though lensing correlates distant bins: raise CLASS's non_diagonal, or add them"
        )


def kelvin_of(name: str, table: SpectraTable) -> float | None:
    """Return the kelvins in a component's unit of temperature, if the table states it."""
    autos = [each for each in table.spectra if each.label in labels_of(name, name)]
    if autos and autos[0].unit:
        return kelvin_in(autos[0].unit, squared=True)
    if name not in _CMB:
        return None
    if re.search(r"^dimensionless .*\[l\(l\+1\)/2pi\]", table.remarks, re.M):  # from CLASS
        return T_CMB
    mentioned = squared_units_in(table.remarks)
    return mentioned.pop() if len(mentioned) == 1 else None


def _scaled_names(table: SpectraTable, names: Collection[str], scale: float) -> set[str]:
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
