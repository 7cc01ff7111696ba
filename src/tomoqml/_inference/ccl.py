"""Spectra from pyccl's tracers.

CCL gives the cosmology and the tracers' kernels. The integrals are in `ccl_integrals`, as CCL's own
extend a kernel past its table, and step over sharp edges.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._core.checks import whole_number
from .._core.errors import InputError, optional, warn
from .._core.types import Array, Pair
from .._model.tracers import finely_sampled, without_overshoot
from .ccl_integrals import (
    Kernel,
    exact_spectra,
    kernels_of,
    limber_spectra,
    series_length,
    sources_of,
)

# A kernel from pyccl may differ by this share from what its n(z) gives.
_KERNEL_ERROR = 0.005


def from_ccl(
    cosmology: Any, tracers: Mapping[str, Any], lmax: int, *, limber: bool = False
) -> dict[Pair, Array]:
    """Compute a fiducial from pyccl's tracers. It needs the extra `ccl`.

    Args:
        cosmology: A `pyccl.Cosmology`.
        tracers: A `pyccl.Tracer` for each component, such as `"g"` or `"s.E"`. CCL's shear is the
            convergence, so an E mode is negated, as in the manual's convention.
        lmax: The last multipole. Give three times the nside of the finest map.
        limber: Whether to use Limber's approximation throughout. At ell 2 it can miss half of the
            power, and for a thin shell it errs at high ell too.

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
    with using_ccl():
        kernels = [_kernels(ccl, cosmology, name, each) for name, each in tracers.items()]
        sources = sources_of(cosmology, list(tracers.values()), kernels)
    if limber:
        return by_pair(limber_spectra(sources, lmax), list(tracers))
    return by_pair(exact_spectra(sources, lmax, series_length(sources, lmax)), list(tracers))


def _kernels(ccl: Any, cosmology: Any, name: str, tracer: Any) -> list[Kernel]:
    """Return the kernels of a user's tracer, whose n(z) pyccl integrates badly if it is coarse or uneven.

    A kernel of counts holds the rows of the n(z), so it is made again. A lensing kernel can only be checked.
    """
    kernels, spins = kernels_of(tracer), tracer.get_angles_derivative()
    # A magnification alone cannot be checked, as its slope is unknown.
    if not isinstance(tracer, ccl.NzTracer) or spins[0] == 1:
        return kernels
    chi, first = kernels[0]
    area = without_overshoot(chi, first).integrate(chi[0], chi[-1], False)
    a = cosmology.scale_factor_of_chi(chi)
    error = abs(area - 1)
    if spins[0] == 0:
        nz = finely_sampled(1 / a - 1, first / cosmology.h_over_h0(a))
        fine = ccl.get_density_kernel(cosmology, dndz=nz)
        kernels = [fine if np.array_equal(each[1], first) else each for each in kernels]
    else:  # it is a shear, or an alignment alone
        z = np.linspace(0, 1 / a[-1] - 1, 20_000)
        chi, lensing = ccl.get_lensing_kernel(cosmology, dndz=(z, tracer.get_dndz(z)), n_chi=256)
        error = min(error, abs(area / np.trapezoid(lensing, chi) - 1))
    if spins.any() and error > _KERNEL_ERROR:
        warn(
            f"pyccl's kernel for {name!r} is {error:.1%} off its n(z), whose table is coarse or uneven: "
            "give pyccl some hundreds of even rows, or use a CCLModel"
        )
    return kernels


def checked_lmax(lmax: int) -> int:
    """Return the last multipole that is wanted of CCL."""
    return whole_number(lmax, "lmax", least=2, most=100_000)


@contextmanager
def using_ccl() -> Iterator[Any]:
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


def by_pair(cl: Array, components: Sequence[str]) -> dict[Pair, Array]:
    """Name CCL's spectra (component, component, ell), and give any E mode the sign of our convention."""
    signs = [-1 if name.endswith(".E") else 1 for name in components]
    return {
        (components[a], components[b]): signs[a] * signs[b] * cl[a, b]
        for a, b in combinations_with_replacement(range(len(components)), 2)
    }
