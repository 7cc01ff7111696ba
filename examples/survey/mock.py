"""Lognormal catalogues of lenses and sources on a real footprint, made by GLASS.

python examples/survey/mock.py FOOTPRINT.fits FOLDER [SEED]

The footprint is an equatorial HEALPix mask. GLASS is by Tessore et al. (arXiv:2302.01942).
"""

import sys
from pathlib import Path

import glass
import h5py
import healpy as hp
import healsparse
import numpy as np
import pyarrow
import pyarrow.parquet
import pyccl

import tomoqml as tq

COSMOLOGY = {"Omega_c": 0.25, "Omega_b": 0.05, "h": 0.67, "n_s": 0.96, "sigma8": 0.81}
BIASES, SHEAR_BIASES = (1.4, 1.8), (-0.01, -0.03)
# Objects in a square arcminute, for each bin.
LENSES, RANDOMS, SOURCES = 0.03, 0.3, 0.3
NSIDE, LMAX = 256, 512
Z = np.linspace(0, 1.7, 341)


class Distances:
    """Gives GLASS what its lensing asks of a flat cosmology."""

    def __init__(self, cosmology):
        self._cosmology, self.Omega_m0 = cosmology, cosmology["Omega_m"]
        self.hubble_distance = 2997.92458 / cosmology["h"]

    def H_over_H0(self, z):
        return self._cosmology.h_over_h0(1 / (1 + z))

    def transverse_comoving_distance(self, z, z2=None):
        distance = self._cosmology.comoving_radial_distance(1 / (1 + np.asarray(z, float)))
        return distance if z2 is None else self.transverse_comoving_distance(z2) - distance


class Universe:
    """Holds shells of matter, and the share of each in the two bins of lenses and of sources."""

    def __init__(self):
        cosmology = pyccl.Cosmology(**COSMOLOGY)
        shells = glass.linear_windows(glass.redshift_grid(0, Z[-1], dz=0.07))
        profiles = np.array([np.interp(Z, each.za, each.wa, 0, 0) for each in shells])
        profiles /= profiles.sum(axis=1, keepdims=True)
        centres = np.array([each.zeff for each in shells])
        shares = np.exp(
            -(((centres - np.c_[[0.35, 0.6, 0.55, 1.0]]) / np.c_[[0.08, 0.09, 0.15, 0.2]]) ** 2) / 2
        )
        shares /= shares.sum(axis=1, keepdims=True)
        #: The n(z) of the lenses and then of the sources, at the redshifts Z.
        self.nz = shares @ profiles
        lensing = glass.multi_plane_weights(shares[2:].T, shells, Distances(cosmology))
        self._projection = np.vstack([shares[:2], lensing.T])

        tracers = {
            str(i): pyccl.NumberCountsTracer(
                cosmology, dndz=(Z, n), bias=(Z, 1 + 0 * Z), has_rsd=False
            )
            for i, n in enumerate(profiles)
        }
        cl = tq.from_ccl(cosmology, tracers, LMAX)
        # GLASS gives all objects in a pixel the value at its centre, which damps the spectra by its window.
        window = tq.pixel_window(NSIDE, LMAX)
        spectra = [cl[str(j), str(i)] / window**2 for i, j in glass.spectra_indices(len(shells))]
        self._fields = glass.lognormal_fields(shells)
        self._gaussian = glass.regularized_spectra(
            glass.solve_gaussian_spectra(self._fields, spectra)
        )

    def maps(self, rng):
        """Return the overdensity of matter for each bin of lenses, and the convergence for each of sources."""
        total = np.zeros((4, 12 * NSIDE**2))
        matter = glass.generate(self._fields, self._gaussian, NSIDE, rng=rng)
        for weights, delta in zip(self._projection.T, matter, strict=True):
            total += weights[:, None] * delta
        return total[:2], total[2:]


def visibility(footprint):
    """Return the share of objects found: the footprint, less holes around stars, with stripes of depth."""
    observed = hp.ud_grade(tq.read_map(footprint), NSIDE) > 0.5
    lon, lat = hp.pix2ang(NSIDE, np.arange(observed.size), lonlat=True)
    observed &= np.random.default_rng(0).uniform(size=observed.size) > 0.05
    return observed * (0.85 + 0.15 * np.sin(np.radians(9 * lon + 4 * lat)))


def positions(density, delta, bias, visible, rng):
    batches = glass.positions_from_delta(density, delta, bias, visible, rng=rng)
    return np.hstack([np.array([lon, lat]) for lon, lat, _ in batches])


def shear_of(kappa):
    """Return what glass.from_convergence does, without the download of healpy's pixel weights."""
    ell = np.arange(LMAX + 1.0)
    factor = -np.sqrt(np.maximum((ell + 2) * (ell - 1), 0) / np.maximum(ell * (ell + 1), 1))
    e_modes = hp.almxfl(hp.map2alm(kappa, LMAX, iter=1), factor)
    return hp.alm2map_spin([e_modes, 0 * e_modes], NSIDE, 2, LMAX)


def sources_of(kappa, number, visible, rng):
    """Return the columns of one bin. As in many surveys, e2 has the other sign than in HEALPix."""
    lon, lat = positions(SOURCES, 0 * kappa, None, visible, rng)
    half = lon.size // 2
    shapes = glass.ellipticity_intnorm(
        np.array([half, lon.size - half]), np.array([0.22, 0.3]), rng=rng
    )
    order = rng.permutation(lon.size)
    gamma = (1 + SHEAR_BIASES[number - 1]) * np.array(shear_of(kappa))
    measured = glass.galaxy_shear(lon, lat, shapes[order], kappa, *gamma, reduced_shear=False)
    flags = rng.uniform(size=lon.size) < 0.02
    return {
        "ra": lon,
        "dec": lat,
        "e1": np.where(flags, -9999, measured.real).astype(np.float32),
        "e2": np.where(flags, -9999, -measured.imag).astype(np.float32),
        "weight": np.where(order < half, 0.22**-2, 0.3**-2).astype(np.float32),
        "bin": np.full(lon.size, number, np.int8),
        "flags": flags.astype(np.int16),
    }


def write_survey(universe, footprint, folder, seed):
    """Write one sky's catalogues, their mask and their redshift distributions."""
    folder, rng, visible = Path(folder), np.random.default_rng(seed), visibility(footprint)
    folder.mkdir(parents=True, exist_ok=True)
    deltas, kappas = universe.maps(rng)

    lenses = [
        positions(LENSES, delta, bias, visible, rng)
        for delta, bias in zip(deltas, BIASES, strict=True)
    ]
    (ra, dec), labels = (
        np.hstack(lenses),
        np.repeat(["near", "far"], [each.shape[1] for each in lenses]),
    )
    pyarrow.parquet.write_table(
        pyarrow.table({"ra": ra, "dec": dec, "sample": labels}), folder / "lenses.parquet"
    )
    ra, dec = positions(RANDOMS, 0 * visible, None, visible, rng)
    pyarrow.parquet.write_table(pyarrow.table({"ra": ra, "dec": dec}), folder / "randoms.parquet")

    sources = [sources_of(kappa, number, visible, rng) for number, kappa in enumerate(kappas, 1)]
    with h5py.File(folder / "sources.h5", "w") as file:
        for name in sources[0]:
            file[f"shear/{name}"] = np.concatenate([each[name] for each in sources])

    mask = healsparse.HealSparseMap.make_empty(32, NSIDE, bool)
    mask[hp.ring2nest(NSIDE, np.flatnonzero(visible))] = True
    mask.write(folder / "mask.hs", clobber=True)
    np.savetxt(folder / "nz.txt", np.c_[Z, universe.nz.T], header="z lens1 lens2 source1 source2")


if __name__ == "__main__":
    write_survey(Universe(), *sys.argv[1:3], seed=int(sys.argv[3]) if len(sys.argv) > 3 else 0)
