"""Spectra from pyccl's tracers, with no Limber approximation where that would err.

CCL is asked at a few multipoles only. Its Limber spectra are smooth, and so is their error, which is
large below ell 20 or so and costs far more to find. Each is interpolated by itself.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy

from .._core.checks import whole_number
from .._core.errors import InputError, optional
from .._core.types import Array, Pair

# Limber spectra are found at this many multipoles for each factor of e, which resolves the baryon wiggles.
_NODES_PER_E_FOLD = 10
# Their error is found at multipoles this factor apart, until twice in a row it is below this share of
# the auto-spectra. It changes sign near ell 12, so that does not count below the third number.
_STEP, _NEGLIGIBLE, _LEAST_END = 1.5, 0.002, 30
# With these distances in Mpc, CCL's exact spectra agree with CAMB's down to ell 2.
_FKEM = {"fkem_chi_min": 0.01, "fkem_Nchi": 2048}


def from_ccl(
    cosmology: Any, tracers: Mapping[str, Any], lmax: int, *, limber: bool = False
) -> dict[Pair, Array]:
    """Compute a fiducial from pyccl's tracers. It needs the extra `ccl`.

    Args:
        cosmology: A `pyccl.Cosmology`.
        tracers: A `pyccl.Tracer` for each component, such as `"g"` or `"s.E"`. CCL's shear is the
            convergence, so an E mode is negated, as in the manual's convention.
        lmax: The last multipole. Give three times the nside of the finest map.
        limber: Whether to use Limber's approximation throughout. It is far quicker, but at ell 2 it
            can miss half of the power.

    Returns:
        C_ell from ell 0 for every pair. They are zero at ell 0, and for an E mode at ell 1.

    Examples:
        >>> import numpy as np, pyccl, tomoqml as tq
        >>> cosmology = pyccl.CosmologyVanillaLCDM(transfer_function="eisenstein_hu")
        >>> z = np.linspace(0, 2, 200)
        >>> nz = z, z**2 * np.exp(-((z / 0.5) ** 2))
        >>> galaxies = pyccl.NumberCountsTracer(cosmology, dndz=nz, bias=(z, 1 + z), has_rsd=False)
        >>> shear = pyccl.WeakLensingTracer(cosmology, dndz=nz)
        >>> fiducial = tq.from_ccl(cosmology, {"g": galaxies, "s.E": shear}, 95, limber=True)
        >>> bool(fiducial["g", "s.E"][10] < 0)
        True
    """
    ccl, lmax = optional("pyccl", "ccl"), checked_lmax(lmax)
    if not isinstance(cosmology, ccl.Cosmology):
        raise InputError(f"from_ccl takes a pyccl.Cosmology, not a {type(cosmology).__name__}")
    is_named = isinstance(tracers, Mapping) and all(isinstance(name, str) for name in tracers)
    if not (is_named and tracers and all(isinstance(t, ccl.Tracer) for t in tracers.values())):
        raise InputError('give pyccl tracers by component, as in {"g": galaxies, "s.E": shear}')
    for name in (name for name in tracers if name.endswith(".B")):
        raise InputError(f"CCL has no B modes: leave {name!r} out, which makes it zero")
    listed = list(tracers.values())
    cl = limber_spectra(cosmology, listed, lmax)
    if not limber:
        sizes = amplitudes(cl)
        cl += limber_errors(cosmology, listed, sizes) * sizes * sizes[:, None]
    return by_pair(cl, list(tracers))


def checked_lmax(lmax: int) -> int:
    """Return the last multipole that is wanted of CCL."""
    return whole_number(lmax, "lmax", least=2, most=100_000)


@contextmanager
def asking_ccl() -> Iterator[Any]:
    """Yield pyccl. What it refuses becomes an `InputError`."""
    ccl = optional("pyccl", "ccl")
    try:
        yield ccl
    except InputError:
        raise
    except (ccl.CCLError, ValueError, TypeError, KeyError, NotImplementedError) as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"CCL fails for this cosmology and these tracers ({cause}): check them"
        ) from error


def _matrices(cosmology: Any, tracers: Sequence[Any], ell: Array, **keywords: Any) -> Array:
    """Return CCL's spectra with axes (tracer, tracer, ell)."""
    out = np.empty((len(tracers), len(tracers), ell.size))
    with asking_ccl() as ccl:
        for a, b in combinations_with_replacement(range(len(tracers)), 2):
            out[a, b] = out[b, a] = ccl.angular_cl(
                cosmology, tracers[a], tracers[b], ell, **keywords
            )
    if not np.isfinite(out).all():
        raise InputError("CCL gives spectra that are not finite: check the cosmology and the n(z)")
    return out


def amplitudes(cl: Array) -> Array:
    """Return the roots (tracer, ell) of the auto-spectra."""
    return np.asarray(np.sqrt(np.maximum(np.einsum("aal->al", cl), 0)))


def limber_spectra(cosmology: Any, tracers: Sequence[Any], lmax: int) -> Array:
    """Return the spectra in Limber's approximation, with axes (tracer, tracer, ell from 0)."""
    count = int(_NODES_PER_E_FOLD * np.log(lmax)) + 2
    nodes = np.unique(np.geomspace(1, lmax, count).round())
    # The power of ell levels the spectra, which fall steeply.
    level = _matrices(cosmology, tracers, nodes) * nodes
    ell, out = np.arange(1, lmax + 1), np.zeros((len(tracers), len(tracers), lmax + 1))
    out[..., 1:] = scipy.interpolate.CubicSpline(np.log(nodes), level, axis=2)(np.log(ell)) / ell
    return out


def limber_errors(cosmology: Any, tracers: Sequence[Any], sizes: Array) -> Array:
    """Return what Limber's spectra lack, over the products of some `sizes` (tracer, ell)."""
    lmax, nodes, errors = sizes.shape[1] - 1, [1], list[Array]()
    while True:
        ell = np.array([float(nodes[-1])])
        exact = _matrices(cosmology, tracers, ell, l_limber=nodes[-1] + 1, **_FKEM)
        scale = np.outer(sizes[:, nodes[-1]], sizes[:, nodes[-1]])
        errors.append(
            (exact - _matrices(cosmology, tracers, ell))[..., 0] / np.where(scale, scale, np.inf)
        )
        if nodes[-1] == lmax or (
            nodes[-1] >= _LEAST_END and np.abs(errors[-2:]).max() < _NEGLIGIBLE
        ):
            break
        nodes.append(min(max(nodes[-1] + 1, round(nodes[-1] * _STEP)), lmax))
    out, last = np.zeros((len(tracers), *sizes.shape)), nodes[-1]
    out[..., 1], out[..., 2] = errors[:2]
    if last > 2:  # the dipole stands alone, as a shear has none
        spline = scipy.interpolate.CubicSpline(
            np.log(nodes[1:]), np.stack(errors[1:], axis=2), axis=2
        )
        out[..., 2 : last + 1] = spline(np.log(np.arange(2, last + 1)))
    out[..., last + 1 :] = errors[-1][..., None] * (last / np.arange(last + 1, lmax + 1)) ** 2
    return out


def by_pair(cl: Array, components: Sequence[str]) -> dict[Pair, Array]:
    """Name CCL's spectra (component, component, ell), and give any E mode the sign of our convention."""
    signs = [-1 if name.endswith(".E") else 1 for name in components]
    return {
        (components[a], components[b]): signs[a] * signs[b] * cl[a, b]
        for a, b in combinations_with_replacement(range(len(components)), 2)
    }
