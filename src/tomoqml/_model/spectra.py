"""Spectra by pairs of names, and as arrays over components."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._core.checks import float_array
from .._core.errors import InputError, listing, suggest
from .._core.types import Array, Pair, Spectra

#: C_ell from ell 0, by the ascending indices of two components.
Tables = dict[tuple[int, int], Array]

# Printed tables hold four or five digits, which can push a correlation this far past one.
_ROUNDING = 5e-4


def pair_of(pair: Any, components: Sequence[str], what: str) -> tuple[int, int]:
    """Return the indices of two named components, in the order given."""
    if isinstance(pair, str) or not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
        example = (components[0], components[-1])
        raise InputError(f"{what} names {pair!r}, but a pair is two components, as in {example}")
    for name in pair:
        if name not in components:
            spin = f"{name}.E" in components
            hint = f"use '{name}.E' or '{name}.B'" if spin else suggest(name, components)
            raise InputError(f"{what} names {name!r}, which is not a component: {hint}")
    return components.index(pair[0]), components.index(pair[1])


def all_pairs(components: Sequence[str]) -> list[Pair]:
    """List every pair of components, in row-major upper-triangular order."""
    return [(a, b) for i, a in enumerate(components) for b in components[i:]]


def chosen_pairs(pairs: Any, components: Sequence[str]) -> Array:
    """Check a user's list of pairs, and return their indices with axes (pair, 2)."""
    if isinstance(pairs, str) or not hasattr(pairs, "__iter__"):
        raise InputError(f"pairs must be a list of pairs of components, not {pairs!r}")
    indices = [pair_of(pair, components, "pairs") for pair in pairs]
    if not indices:
        raise InputError("pairs is empty: list at least one, or leave it out to get all")
    seen = set()
    for a, b in indices:
        if frozenset((a, b)) in seen:
            raise InputError(f"pairs lists {(components[a], components[b])} twice: remove one")
        seen.add(frozenset((a, b)))
    return np.array(indices)


def tables_of(spectra: Spectra, components: Sequence[str], what: str) -> Tables:
    """Return each given spectrum as a float array, by its ascending pair of indices."""
    if not isinstance(spectra, Mapping):
        example = (components[0], components[0])
        raise InputError(f"{what} must map pairs of components to C_ell, as in {{{example}: cl}}")
    out: Tables = {}
    for pair, cl in spectra.items():
        a, b = sorted(pair_of(pair, components, what))
        values = float_array(cl, f"{pair} in {what}")
        if values.ndim != 1:
            raise InputError(f"{pair} in {what} must be one row of C_ell from ell 0")
        other = out.setdefault((a, b), values)
        if other is values:
            continue
        if other.shape != values.shape or not np.allclose(other, values, 1e-10, 0, equal_nan=True):
            raise InputError(f"{what} gives {pair} in both orders, with different values: keep one")
    return out


def require_length(
    tables: Tables, components: Sequence[str], lmax: int, what: str, why: str
) -> None:
    """Refuse spectra that stop short of `lmax`."""
    for (a, b), values in tables.items():
        if values.size <= lmax:
            raise InputError(
                f"{(components[a], components[b])} in {what} has {values.size} values (to ell "
                f"{values.size - 1}), but {why} {lmax + 1} (to ell {lmax}): extend it"
            )


def as_array(tables: Tables, components: Sequence[str], used: Array, what: str) -> Array:
    """Lay spectra out with axes (component, component, ell), and zero outside `used` (component, ell)."""
    out = np.zeros((len(components), *used.shape))
    for (a, b), values in tables.items():
        stop = min(values.size, used.shape[1])
        out[a, b, :stop] = out[b, a, :stop] = np.where((used[a] & used[b])[:stop], values[:stop], 0)
    require_finite(out, components, what)
    return out


def require_finite(cl: Array, components: Sequence[str], what: str) -> None:
    """Refuse spectra (component, component, ell) with a NaN or an infinity."""
    if not np.isfinite(cl).all():
        a, b, ell = np.argwhere(~np.isfinite(cl))[0]
        pair = (components[a], components[b])
        raise InputError(f"{pair} in {what} is not finite at ell {ell}: give it a value there")


def possible(cl: Array, components: Sequence[str], what: str) -> Array:
    """Refuse spectra that are not positive semi-definite at some ell, and mend those that rounding spoilt."""
    auto = np.einsum("aal->la", cl)
    negative = auto < -1e-14 * np.abs(auto).max(axis=0)
    if negative.any():
        ell, a = np.argwhere(negative)[0]
        raise InputError(
            f"the auto-spectrum of {components[a]!r} in {what} is negative at ell {ell} "
            f"({auto[ell, a]:.4g}): it must be zero or more"
        )
    sigma = np.sqrt(np.maximum(auto, 0))
    scale, by_ell = sigma[:, :, None] * sigma[:, None], cl.transpose(2, 0, 1)
    cross = (by_ell != 0) & ~np.eye(len(cl), dtype=bool)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = np.where(cross, by_ell / scale, np.eye(len(cl)))
    if np.abs(correlation).max() > 1 + _ROUNDING:
        ell, a, b = np.argwhere(np.abs(correlation) > 1 + _ROUNDING)[0]
        raise InputError(
            f"in {what}, {components[a]!r} and {components[b]!r} have a correlation of "
            f"{correlation[ell, a, b]:.4g} at ell {ell}: the cross-spectrum can be at most the "
            "geometric mean of the auto-spectra"
        )
    out = cl.copy()
    for ell in np.flatnonzero(np.linalg.eigvalsh(correlation)[:, 0] < -1e-13):
        values, vectors = np.linalg.eigh(correlation[ell])
        if values[0] < -_ROUNDING * np.sqrt(len(cl)):
            culprits = [components[int(a)] for a in np.flatnonzero(np.abs(vectors[:, 0]) > 0.1)]
            raise InputError(
                f"in {what}, the spectra of {listing(culprits)} are not a covariance at ell {ell}, "
                "as a combination of them has negative power: check their cross-spectra, where an "
                "absent pair counts as zero"
            )
        labels = connected_components(cross[ell])[1]
        nearest = (vectors * np.maximum(values, 0)) @ vectors.T * (labels[:, None] == labels)
        out[:, :, ell] = nearest * scale[ell]
    return out
