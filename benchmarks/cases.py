"""The benchmark jobs: a survey-like footprint and tomographic or CMB-like spectra."""

from dataclasses import dataclass

import healpy as hp
import numpy as np

import tomoqml as tq


def footprint(nside, fsky=0.25):
    """Two caps at mid declination, away from the Galactic plane, holding `fsky` of the pixels.

    The demo's mask is the same but for ties, which it settles alike on every machine.
    """
    vec = np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))
    dec = np.degrees(np.arcsin(vec[2]))
    galactic_pole = hp.ang2vec(192.86, 27.13, lonlat=True)
    lat = np.degrees(np.arcsin(np.abs(galactic_pole @ vec)))
    depth = np.minimum(lat - 20, np.minimum(dec + 55, 35 - dec))
    mask = np.zeros(depth.size, bool)
    mask[np.argsort(-depth, kind="stable")[: round(fsky * depth.size)]] = True
    return mask


def ragged(nside, holes=0.12):
    """The footprint, less a random share of its pixels."""
    return footprint(nside) & (np.random.default_rng(0).random(12 * nside**2) > holes)


def depth(x):
    """A pattern of noise variance over the pixels' x, of mean about 1, that changes sevenfold."""
    return np.exp(x) / np.sinh(1)


def small_patch(nside, fsky=0.055):
    """One cap that holds `fsky` of the pixels."""
    height = hp.ang2vec(40, 25, lonlat=True) @ hp.pix2vec(nside, np.arange(12 * nside**2))
    return height >= np.sort(height)[-round(fsky * height.size)]


def tomography(nfield, lmax, groups=1):
    """Signal spectra (field, field, ell) and white noise levels N_ell (field,).

    Slopes differ by field and the correlation length changes with ell, so no one rotation of
    the fields decouples them. With `groups` > 1 the spectra are zero between groups.
    """
    ell, z, size = np.arange(lmax + 1), np.arange(nfield), nfield // groups
    auto = (1 + 0.1 * z[:, None]) * (ell + 1.0) ** -(1.0 + (z % size) / size)[:, None]
    corr = np.exp(-np.abs(z[:, None] - z)[..., None] / (0.6 + 3.0 / (1 + ell / 8)))
    corr *= (z[:, None] // size == z // size)[..., None]
    return corr * np.sqrt(auto[:, None] * auto), 1e-3 * (1 + 0.05 * z)


def temperature_and_polarisation(lmax):
    """Signal spectra over (T, E, B) and white noise levels for the T and the Q, U maps."""
    ell = np.arange(lmax + 1)
    auto = np.array([[1.0], [0.1], [0.01]]) * (ell + 1.0) ** -np.array([[2.0], [1.5], [1.0]])
    corr = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])[..., None]
    return corr * np.sqrt(auto[:, None] * auto) * (ell >= 2), np.array([1e-3, 2e-4])


@dataclass
class Job:
    """A job by name: "4x16" is 4 fields at nside 16, "tqu16" is T, Q, U, and "ksz" 40 fields."""

    name: str

    def __post_init__(self):
        ksz, polarised = self.name.startswith("ksz"), self.name.startswith("tqu")
        if polarised:
            self.nside, self.spins = int(self.name[3:]), [0, 2]
            self.cl, self.noise = temperature_and_polarisation(3 * self.nside - 1)
        else:
            count, self.nside = map(
                int, (self.name[3:] or "40x32" if ksz else self.name).split("x")
            )
            self.spins = [0] * count
            self.cl, self.noise = tomography(count, 3 * self.nside - 1, groups=2 if ksz else 1)
        self.lmax, self.mask, self.ksz = 3 * self.nside - 1, footprint(self.nside), ksz
        size = int(self.mask.sum()) * len(self.cl)
        #: The sizes of the matrices that the exact estimator inverts.
        self.groups = [size // 2] * 2 if ksz else [size]

    def arguments(self):
        """The arguments and keywords of `Estimator`."""
        fields = [
            tq.Field(f"f{i}", self.mask, spin=spin, noise=tq.WhiteNoise(level))
            for i, (spin, level) in enumerate(zip(self.spins, self.noise, strict=True))
        ]
        names = [name for field in fields for name in field.components]
        fiducial = _by_pair(names, self.cl)
        if not self.ksz:
            return (fields, fiducial, tq.Bins.linear(2, self.lmax)), {}
        return (fields, fiducial, tq.Bins.linear(6, self.lmax, 6)), _as_in_the_paper(names)

    def maps(self, n=None):
        """Simulated maps, the same in every process."""
        (fields, fiducial, _), _ = self.arguments()
        return tq.simulate(fields, fiducial, n, 2510)


class WindowedJob(Job):
    """A job of pixel averages: "windowed4x16" is 4 fields at nside 16, and "windowed3+3x16" adds 3 of shear.

    The pixel window and the signal go to 8 nside, and bands of 4 to 2 nside + 1.
    """

    def __post_init__(self):
        self.spins, self.nside = _spins_and_nside(self.name.removeprefix("windowed"))
        lmax, self.mask = 8 * self.nside, footprint(self.nside)
        self.cl, self.noise = tomography(len(self.spins), lmax)
        self.windows = {spin: tq.pixel_window(self.nside, lmax, spin) for spin in set(self.spins)}
        self.groups = [int(self.mask.sum()) * sum(2 if spin else 1 for spin in self.spins)]

    def arguments(self):
        fields = [
            tq.Field(
                f"f{i}", self.mask, spin=spin, noise=tq.WhiteNoise(level), beam=self.windows[spin]
            )
            for i, (spin, level) in enumerate(zip(self.spins, self.noise, strict=True))
        ]
        fiducial = _by_pair([field.components[0] for field in fields], self.cl)
        return (fields, fiducial, tq.Bins.linear(2, 2 * self.nside + 1, 4)), {}


class SurveyJob(Job):
    """A job from fine maps: "survey4x16" is 4 fields at nside 16, and "survey3+3x16" adds 3 of shear.

    The maps have 8 times that nside, their pixel window, a ragged mask and uneven noise.
    """

    def __post_init__(self):
        self.spins, self.nside = _spins_and_nside(self.name.removeprefix("survey"))
        fine = 8 * self.nside
        self.cl, self.noise = tomography(len(self.spins), 3 * fine - 1)
        self.mask = ragged(fine)
        self.variance = _unit_variance(fine)
        self.windows = {spin: tq.pixel_window(fine, 3 * fine - 1, spin) for spin in set(self.spins)}
        pixels = np.count_nonzero(hp.ud_grade(1.0 * self.mask, self.nside))
        self.groups = [pixels * sum(2 if spin else 1 for spin in self.spins)]

    def arguments(self):
        fields = [
            tq.Field(
                f"f{i}",
                self.mask,
                spin=spin,
                noise=tq.PixelNoise(level * self.variance),
                beam=self.windows[spin],
                nside=self.nside,
            )
            for i, (spin, level) in enumerate(zip(self.spins, self.noise, strict=True))
        ]
        fiducial = _by_pair([field.components[0] for field in fields], self.cl)
        return (fields, fiducial, tq.Bins.linear(2, 2 * self.nside + 1, 4)), {}


class SurveyKszJob(SurveyJob):
    """The 40-field job as a survey job, in bands of 6 to 2 nside + 1. "surveyksz8x32" has 8 fields."""

    def __post_init__(self):
        self.name = "survey" + (self.name.removeprefix("surveyksz") or "40x32")
        super().__post_init__()
        self.cl, _ = tomography(len(self.spins), self.cl.shape[-1] - 1, groups=2)
        self.groups = [self.groups[0] // 2] * 2

    def arguments(self):
        (fields, fiducial, _), _ = super().arguments()
        bins = tq.Bins.linear(6, 2 * self.nside + 1, 6)
        return (fields, fiducial, bins), _as_in_the_paper([field.name for field in fields])


class NativeJob(Job):
    """A job of the iterative solver: "native1x128" is one field at nside 128, and "native0+1x128" shear.

    The mask is ragged and the noise uneven. There is no beam, and 24 bands reach to 3 nside - 1.
    """

    def __post_init__(self):
        self.spins, self.nside = _spins_and_nside(self.name.removeprefix("native"))
        self.lmax, self.mask = 3 * self.nside - 1, ragged(self.nside)
        self.cl, noise = tomography(len(self.spins), self.lmax)
        self.noise, self.variance = noise * 32 / self.nside, _unit_variance(self.nside)
        self.edges = np.linspace(2, self.lmax + 1, 25).round()

    def arguments(self):
        fields = [
            tq.Field(f"f{i}", self.mask, spin=spin, noise=tq.PixelNoise(level * self.variance))
            for i, (spin, level) in enumerate(zip(self.spins, self.noise, strict=True))
        ]
        fiducial = _by_pair([field.components[0] for field in fields], self.cl)
        return (fields, fiducial, tq.Bins(self.edges)), {"solver": "iterative"}


class PatchJob:
    """Fields on a disc of radius 3.6 degrees, as in patch1+1x256, or averaged as in patch1x256from1024."""

    def __init__(self, name):
        name, _, fine = name.removeprefix("patch").partition("from")
        self.spins, self.nside = _spins_and_nside(name)
        self.fine = int(fine or self.nside)

    def arguments(self):
        mask = np.zeros(12 * self.fine**2, bool)
        mask[hp.query_disc(self.fine, hp.ang2vec(30, 10, lonlat=True), np.radians(3.6))] = True
        fields = [
            tq.Field(f"f{i}", mask, spin=spin, noise=tq.WhiteNoise(1e-6), nside=self.nside)
            for i, spin in enumerate(self.spins)
        ]
        names, cl = (
            [field.components[0] for field in fields],
            1 / (10 + np.arange(3.0 * self.fine)) ** 2,
        )
        fiducial = {(a, b): cl if a == b else cl / 2 for a in names for b in names}
        return (fields, fiducial, tq.Bins(np.array([50, 200, 350, 500]) * self.nside // 256)), {}

    def maps(self):
        return tq.simulate(*self.arguments()[0][:2], rng=1)


def _as_in_the_paper(names):
    return {"cross_only": _halves(names), "deproject_below": 6}


def _halves(names):
    return [names[: len(names) // 2], names[len(names) // 2 :]]


def _spins_and_nside(name):
    counts, nside = name.split("x")
    scalars, shears = map(int, [*counts.split("+"), 0][:2])
    return [0] * scalars + [2] * shears, int(nside)


def _unit_variance(nside):
    """The variance in each pixel of uneven noise whose N_ell is about one."""
    return depth(hp.pix2vec(nside, np.arange(12 * nside**2))[0]) / hp.nside2pixarea(nside)


def _by_pair(names, cl):
    return {
        (names[a], names[b]): cl[a, b] for a, b in zip(*np.triu_indices(len(names)), strict=True)
    }


def job_named(name):
    kinds = {
        "windowed": WindowedJob,
        "surveyksz": SurveyKszJob,
        "survey": SurveyJob,
        "native": NativeJob,
        "patch": PatchJob,
    }
    return next((kind for word, kind in kinds.items() if name.startswith(word)), Job)(name)


def finest_maps(nside=4096):
    """A ragged mask, a noise variance and a map of that noise, made without further large arrays."""
    npix, coarse, rng = 12 * nside**2, footprint(256), np.random.default_rng(0)
    mask, variance, values = np.empty(npix, bool), np.empty(npix), np.empty(npix)
    for first in range(0, npix, 2**20):
        some = np.arange(first, min(first + 2**20, npix))
        vectors = hp.pix2vec(nside, some)
        mask[some] = coarse[hp.vec2pix(256, *vectors)] & (rng.random(some.size) > 0.05)
        variance[some] = 1e-3 / hp.nside2pixarea(nside) * depth(vectors[0])
        values[some] = np.sqrt(variance[some]) * rng.standard_normal(some.size)
    return mask, variance, values
