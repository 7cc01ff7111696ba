"""Angular spectra as direct integrals over spherical Bessel functions.

It shares no code with the package, and uses none of pyccl's tracers. pyccl gives only the distances,
the growth and P(k, a) of a flat cosmology. A field is described as for `CCLModel`.
"""

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import spherical_jn

HUBBLE_DISTANCE = 2997.92458  # Mpc / h
ALIGNMENT = 5e-14 * 2.77536627e11  # C_1 times the critical density
LAST_K = 1000  # in 1 / Mpc, where CCL's own integrals end too
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
STEP = 0.02  # of the tables of Bessel functions, whose linear interpolation errs by STEP^2 / 8


def gauss(edges):
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + NODES)).ravel(), (half * WEIGHTS).ravel()


class Kernels:
    """The weights of one field on j_ell, on its second derivative and on j_ell / x^2."""

    def __init__(self, cosmology, field):
        self.cosmology, self.field = cosmology, field
        if "nz" in field:
            z = field["nz"][0]
            self.n = PchipInterpolator(*field["nz"], extrapolate=False)
            self.total = self.n.integrate(z[0], z[-1])
            cells = np.union1d(z, np.linspace(z[0], z[-1], 20_001))
            middles = (cells[1:] + cells[:-1]) / 2
            shares = np.diff(self.n.antiderivative()(cells)) / self.total
        else:
            z = middles = np.array([1100.0])
            shares = np.ones(1)
        self.breaks, self.sources = self.distance(z), self.distance(middles)
        self.behind = [
            np.append(np.cumsum((shares / self.sources**p)[::-1])[::-1], 0) for p in (0, 1)
        ]

    def distance(self, z):
        return self.cosmology.comoving_radial_distance(1 / (1 + z))

    def __call__(self, chi):
        """Axes (Bessel function, chi), less the factor that depends on ell."""
        cosmology, field = self.cosmology, self.field
        a, hubble = cosmology.scale_factor_of_chi(chi), cosmology["h"] / HUBBLE_DISTANCE
        first = np.searchsorted(self.sources, chi)
        efficiency = self.behind[0][first] - chi * self.behind[1][first]
        lensing = 1.5 * cosmology["Omega_m"] * hubble**2 * chi / a * efficiency
        if "nz" not in field:
            return np.array([0 * chi, 0 * chi, lensing])
        density = np.nan_to_num(self.n(1 / a - 1)) / self.total * hubble * cosmology.h_over_h0(a)
        if field["quantity"] == "galaxy_shear":
            aligned = ALIGNMENT * cosmology["Omega_m"] / cosmology.growth_factor(a) * density
            return np.array([0 * chi, 0 * chi, lensing - field.get("alignment", 0) * aligned])
        return np.array(
            [
                field["bias"] * density,
                -field.get("rsd", 0) * cosmology.growth_rate(a) * density,
                (5 * field.get("magnification", 0.4) - 2) * lensing,
            ]
        )

    def angular(self, ell):
        """The factors of the three kernels. The shear's is that of tomoqml's E mode."""
        if self.field["quantity"] == "galaxy_shear":
            return np.array([1, 1, -np.sqrt((ell + 2.0) * (ell + 1) * ell * (ell - 1))])
        return np.array([1, 1, ell * (ell + 1.0)])


def bessel_tables(ell, reach):
    """j_ell / x and the second derivative of j_ell."""
    x = np.maximum(np.arange(0, reach + 1, STEP), 1e-4)
    j, slope = spherical_jn(ell, x), spherical_jn(ell, x, derivative=True)
    return j / x, (ell * (ell + 1) / x**2 - 1) * j - 2 * slope / x


def root_of_power(cosmology, k, chi):
    """sqrt(P) with axes (k, chi)."""
    a = cosmology.scale_factor_of_chi(chi)
    times = np.linspace(a.min(), a.max(), 60)
    return CubicSpline(times, np.sqrt(cosmology.nonlin_matter_power(k, times)))(a).T


def exact(cosmology, fields, ells, reach):
    """Spectra with axes (field, field, ell): (2 / pi) int dk k^2 Delta_a Delta_b.

    Each octave of k has Gauss nodes that resolve the Bessel functions. These fade out between
    k chi = `reach` / 2 and `reach`, which leaves out ripples of the kernels finer than 10 chi / `reach`.
    """
    kernels = [Kernels(cosmology, field) for field in fields.values()]
    breaks = np.unique(np.concatenate([each.breaks for each in kernels]))
    tables = [bessel_tables(ell, 2 * reach) for ell in ells]
    out = np.zeros((len(kernels), len(kernels), len(ells)))
    for low in LAST_K / 2.0 ** np.arange(1, np.log2(LAST_K / 1e-5)):
        far = min(breaks[-1], reach / low)
        edges = np.r_[np.arange(0, far, 5 / low), np.geomspace(1e-6, 1, 40) * far]
        chi, dchi = gauss(np.union1d(edges, breaks[breaks < far]))
        weights = np.array([each(chi) * dchi for each in kernels])
        used = weights.any(axis=(0, 1))
        if not used.any():
            continue
        chi, weights = chi[used], weights[..., used]
        all_k, all_dk = gauss(np.linspace(low, 2 * low, int(low * far / 5) + 2))
        for part in np.array_split(np.arange(all_k.size), all_k.size * chi.size // 500_000 + 1):
            k, dk = all_k[part], all_dk[part]
            x = np.outer(k, chi)
            fading = np.sin(np.pi * np.clip(1 - x / reach, 0, 0.5)) ** 2
            root = root_of_power(cosmology, k, chi) * fading
            rest, row = np.modf(x / STEP)
            row = row.astype(int)
            for place, (ell, pair) in enumerate(zip(ells, tables, strict=True)):
                over_x, second = (root * (t[row] + rest * np.diff(t)[row]) for t in pair)
                factors = np.array([each.angular(ell) for each in kernels])
                delta = sum(
                    factors[:, [kind]] * (weights[:, kind] @ function.T)
                    for kind, function in enumerate([over_x * x, second, over_x / x])
                )
                out[..., place] += 2 / np.pi * (delta * k**2 * dk) @ delta.T
    return out


def limber(cosmology, fields, ells):
    """Limber's spectra with axes (field, field, ell), for fields with no RSD."""
    kernels = [Kernels(cosmology, field) for field in fields.values()]
    breaks = np.concatenate([each.breaks for each in kernels])
    chi, dchi = gauss(np.union1d(np.geomspace(1e-3, breaks.max(), 200), breaks[breaks > 0]))
    weights, nu = np.array([each(chi) for each in kernels]), np.add(ells, 0.5)
    times = cosmology.scale_factor_of_chi(chi)
    power = np.array(
        [cosmology.nonlin_matter_power(nu / x, a) for x, a in zip(chi, times, strict=True)]
    )
    power *= nu / chi[:, None] < LAST_K
    factors = np.array([[each.angular(ell) for ell in ells] for each in kernels])
    delta = weights[:, None, 0] + (factors[..., 2] / nu**2)[..., None] * weights[:, None, 2]
    return np.einsum("alx,blx,xl->abl", delta, delta, power * (dchi / chi**2)[:, None])


def as_matrices(spectra):
    """tomoqml's spectra by pair, with axes (field, field, ell)."""
    names = [a for a, b in spectra if a == b]
    return np.array([[spectra.get((a, b), spectra.get((b, a))) for b in names] for a in names])


def errors(matrices, truth):
    """The differences over the roots of the two auto-spectra, where those are not zero."""
    sizes = np.sqrt(np.einsum("aal->al", truth))
    scale = sizes * sizes[:, None]
    return np.abs(matrices - truth) / np.where(scale, scale, np.inf)
