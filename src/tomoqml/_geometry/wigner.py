"""Wigner's d functions, from which the harmonics of every spin are made."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from .._core.types import Array

MAX_ELL = 3072
# The recurrence starts from sin^m(theta), which underflows past ell 1,900 without this factor.
_BOOST = 1e250


def wigner_d(m: Array, n: int, theta: Array, lmax: int) -> Iterator[Array]:
    """Yield d^ell_{mn}(theta), with axes (m, theta), for ell from 0 to `lmax`. `m` ascends."""
    first = np.maximum(m, abs(n))
    a, b = np.abs(m - n)[:, None], np.abs(m + n)[:, None]
    log_start = (gammaln(a + b + 1) - gammaln(a + 1) - gammaln(b + 1)) / 2 + np.log(_BOOST)
    log_start = log_start + a * np.log(np.sin(theta / 2)) + b * np.log(np.cos(theta / 2))
    start = np.where(m > n, (-1.0) ** (m - n), 1.0)[:, None] * np.exp(log_start)

    x = np.cos(theta)
    previous, current = np.zeros_like(start), np.zeros_like(start)
    for ell in range(lmax + 1):
        live, born = np.searchsorted(first, [ell, ell + 1])
        if live:
            k, j = m[:live, None].astype(float), ell - 1
            shift = k * n / (j * ell) if j else 0.0
            back = np.sqrt((j**2 - k**2) * (j**2 - n**2)) / j if j else 0.0
            norm = ell / np.sqrt((ell**2 - k**2) * (ell**2 - n**2))
            previous[:live] = norm * (
                (2 * j + 1) * (x - shift) * current[:live] - back * previous[:live]
            )
        previous, current = current, previous
        current[live:born] = start[live:born]
        yield current / _BOOST


def legendre_table(spin: int, theta: Array, lmax: int) -> Array:
    """Return the harmonics of a given spin at phi = 0, with axes (m, ell, theta); zero where m > ell."""
    table = np.empty((lmax + 1, lmax + 1, theta.size))
    for ell, d in enumerate(wigner_d(np.arange(lmax + 1), -spin, theta, lmax)):
        d[np.abs(d) < 1e-18] = 0  # subnormal products are slow
        table[:, ell] = np.sqrt((2 * ell + 1) / (4 * np.pi)) * d
    return table


def polarised_tables(theta: Array, lmax: int) -> tuple[Array, Array]:
    """Return the tables W and X, through which an E mode gives Q and U, with axes (m, ell, theta)."""
    up, down = (legendre_table(spin, theta, lmax) for spin in (2, -2))
    return -(up + down) / 2, -(up - down) / 2
