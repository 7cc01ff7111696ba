"""`CCLModel` and `from_ccl` against direct Bessel integrals.

The limit on an error, over the roots of the two auto-spectra, is the sum of what each step may lose:
0.05% for the kernels' finest ripples, 0.05% for interpolation in ell, 0.1% for pyccl's lensing kernels
of 256 samples, and 0.1% for the ripples that the direct integrals leave out.
"""

import numpy as np

import tomoqml as tq

from . import bessel
from .page import Section

LIMIT = 0.003
COSMOLOGY = {"Omega_c": 0.25, "Omega_b": 0.05, "h": 0.67, "n_s": 0.96, "sigma8": 0.8}
COSMOLOGY |= {"transfer_function": "eisenstein_hu"}


def flat(low, high, rows=3):
    return np.linspace(low, high, rows), np.ones(rows)


def bell(z, mean, width):
    return z, np.exp(-0.5 * ((z - mean) / width) ** 2)


def staircase(edges, heights):
    """A histogram, as two rows for each bin."""
    return np.column_stack([edges[:-1] + 1e-6, edges[1:] - 1e-6]).ravel(), np.repeat(heights, 2)


def counts(nz, bias=1.0, **effects):
    return {"quantity": "galaxy_density", "nz": nz, "bias": bias} | effects


def shear(nz, **effects):
    return {"quantity": "galaxy_shear", "nz": nz} | effects


def distributions(seed=1):
    """Tables (z, n) of each kind that a spline or a fixed grid gets wrong."""
    random, padded = np.random.default_rng(seed), np.linspace(0, 3, 301)
    edges, uneven = np.linspace(0.2, 0.7, 11), np.sort(random.uniform(0.2, 0.8, 25))
    return {
        "Sharp: flat from z 0.4 to 0.6, in 41 rows": flat(0.4, 0.6, 41),
        "Thin: 0.005 wide at z 0.5": flat(0.5, 0.505),
        "One row of a table to z 3": (padded, 1.0 * (np.arange(301) == 10)),
        "Stepped: a noisy histogram of 10 bins": staircase(edges, random.uniform(0.2, 1, 10)),
        "Short: a peak in 4 rows": bell(np.linspace(0.3, 0.6, 4), 0.42, 0.1),
        "Shifted: a peak cut at z 0.43 and 0.7": bell(np.linspace(0.43, 0.7, 55), 0.54, 0.08),
        "Uneven: 25 random redshifts": bell(uneven, 0.5, 0.15),
        "Above zero at z 0": flat(0, 0.3),
    }


def model_error(fields, ells, reach):
    """The model's errors (field, field, ell) against the direct integrals, or with no `reach` Limber's."""
    import pyccl

    model = tq.CCLModel(COSMOLOGY, fields, max(ells) + 5, limber=not reach)
    given = pyccl.Cosmology(**COSMOLOGY), fields, ells
    truth = bessel.exact(*given, reach) if reach else bessel.limber(*given)
    return bessel.errors(bessel.as_matrices(model())[..., ells], truth)


def redshift_distributions():
    section = Section(
        "Redshift distributions",
        """Each n(z) serves for counts, for counts with RSD and magnification, and for a shear with intrinsic
        alignment. A row is the largest error of their six spectra, at ell 1, 2, 10, 47 and 200. Limber's
        spectra leave out RSD, and go on to ell 3,000.""",
    )
    for name, nz in distributions().items():
        fields = {
            "g": counts(nz),
            "m": counts(nz, 1.5, magnification=1.0),
            "s": shear(nz, alignment=1.0),
        }
        in_limber = model_error(fields, [2, 10, 47, 200, 1111, 3000], None)
        fields["m"]["rsd"] = True
        exact = model_error(fields, [1, 2, 10, 47, 200], 4000 if name.startswith("Thin") else 2000)
        section.check(name, "not given", exact.max(), 0, LIMIT)
        section.check("The same, in Limber's approximation", "not given", in_limber.max(), 0, LIMIT)
    return section


def thin_shells():
    section = Section(
        "Thin shells",
        """Three flat shells from z 1: the second touches the first, and the third overlaps the second by a
        tenth. A row is the largest error of their six spectra with RSD, at ell 2, 30, 333 and 1,500.""",
    )
    for width, reach in (0.05, 10_000), (0.01, 20_000), (0.002, 40_000):
        starts = 1 + width * np.array([0, 1, 1.9])
        fields = {f"g{i}": counts(flat(z, z + width), rsd=True) for i, z in enumerate(starts)}
        error = model_error(fields, [2, 30, 333, 1500], reach).max()
        section.check(f"Each {width} wide", "not given", error, 0, LIMIT)
    return section


def six_by_two():
    section = Section(
        "A 6x2pt set",
        """Five bins of lenses have sharp edges, RSD and magnification. Four of sources are noisy histograms,
        with intrinsic alignment. With the CMB's convergence they have 55 spectra. A row is the largest
        error at ell 2, 5, 17, 60, 150 and 400.""",
    )
    random, edges = np.random.default_rng(2), np.linspace(0, 2, 41)
    fields = {
        f"g{i}": counts(
            bell(np.linspace(z, z + 0.15, 16), z + 0.08, 0.07),
            1.2 + z,
            magnification=0.2 + z,
            rsd=True,
        )
        for i, z in enumerate(0.2 + 0.15 * np.arange(5))
    }
    for i, mean in enumerate([0.35, 0.55, 0.8, 1.1]):
        heights = edges[1:] * bell(edges[1:], mean, 0.2)[1] * random.uniform(0.8, 1.2, 40)
        fields[f"s{i}"] = shear(staircase(edges, heights), alignment=0.7)
    fields["k"] = {"quantity": "cmb_convergence"}
    errors = model_error(fields, [2, 5, 17, 60, 150, 400], 3000)
    kinds = {"counts": slice(5), "shear": slice(5, 9), "CMB lensing": slice(9, 10)}
    for place, (a, rows) in enumerate(kinds.items()):
        for b, columns in list(kinds.items())[place:]:
            section.check(
                f"{a[0].upper()}{a[1:]} × {b}", "not given", errors[rows, columns].max(), 0, LIMIT
            )
    cl = bessel.as_matrices(tq.CCLModel(COSMOLOGY, fields, 3000)())[..., 2:]
    sizes = np.sqrt(np.einsum("aal->al", cl))
    least = np.linalg.eigvalsh((cl / sizes / sizes[:, None]).T).min()
    section.check("Least eigenvalue of the correlations, to ell 3,000", "not given", least, 0, 1)
    return section


EXPERIMENTS = [redshift_distributions, thin_shells, six_by_two]
