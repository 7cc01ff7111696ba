"""Iteration with no theory, over many skies that healpy makes at a finer nside."""

from functools import partial
from itertools import islice
from typing import NamedTuple

import healpy as hp
import numpy as np

import tomoqml as tq

from .page import Section
from .paper import quietly
from .skies import draw_alm

NSIDE, FINE = 8, 32
BINS = tq.Bins.from_edges([1, 3, 6, 14, 19])
POLARISED_BINS = tq.Bins.from_edges([2, 6, 14, 19])
_ELL = np.arange(3.0 * FINE)


class Sky(NamedTuple):
    """A kind of sky: its spectra, and by name each field's spin and N_ell."""

    spectra: dict
    fields: dict
    description: str
    bins: tq.Bins = BINS
    fwhm_degrees: float = 0.0
    count: int = 200


def _cmb():
    """Smooth curves like the CMB's in μK², with its reionisation bump and lensing B modes."""
    ell = np.maximum(_ELL, 2)
    tt = 2 * np.pi * (850 + 0.19 * ell**2) / (ell * (ell + 1))
    ee = 0.045 / (1 + (ell / 3) ** 2) * np.exp(-((ell / 6) ** 2)) + 5e-5 * (1 + (ell / 30) ** 2)
    te = (0.5 - 0.8 * np.tanh(ell / 50) ** 2) * np.sqrt(tt * ee)
    spectra = {("t", "t"): tt, ("t", "p.E"): te, ("p.E", "p.E"): ee, ("p.B", "p.B"): 2e-6 + 0 * ell}
    return {pair: cl * (_ELL > 1) for pair, cl in spectra.items()}


_GALAXIES = 4e-5 / (1 + _ELL / 20) ** 1.2
SKIES = {
    "Galaxies": Sky(
        {("g", "g"): _GALAXIES},
        {"g": (0, 1e-6)},
        "C_ell goes as (1 + ell / 20)^-1.2, and is about 20 times the noise.",
    ),
    "A spectrum that rises and falls": Sky(
        {("g", "g"): 1e-4 * (_ELL / 10) ** 2 / (1 + (_ELL / 10) ** 2) ** 2},
        {"g": (0, 1e-6)},
        "C_ell rises as ell², peaks at ell 10, and falls as ell^-2.",
        count=400,  # over the first 200, even the true fiducial has a scatter of only 0.89
    ),
    "A large dipole and quadrupole": Sky(
        {("g", "g"): _GALAXIES * np.where(_ELL < 3, 1000, 1)},
        {"g": (0, 1e-6)},
        "The galaxies, with 1,000 times the power at ell 1 and 2.",
    ),
    "Low-noise T, Q, U": Sky(
        _cmb(),
        {"t": (0, 1e-2), "p": (2, 3.4e-7)},
        "Spectra like the CMB's, a 7° beam, and 2 μK arcmin of noise in Q and U.",
        POLARISED_BINS,
        7.0,
    ),
}


def survey(sky):
    """Fields on 75% of the sky, with a band cut out and holes smaller than their pixels."""
    npix = 12 * FINE**2
    height = np.array([0.3, 0.1, 0.95]) @ hp.pix2vec(FINE, np.arange(npix))
    mask = (np.abs(height) > 0.2) & (np.random.default_rng(0).random(npix) > 0.06)
    smoothing = hp.gauss_beam(np.radians(sky.fwhm_degrees), _ELL.size - 1)
    return [
        tq.Field(
            name,
            mask,
            spin=spin,
            noise=tq.WhiteNoise(n_ell),
            beam=smoothing * tq.pixel_window(FINE, _ELL.size - 1, spin),
            nside=NSIDE,
        )
        for name, (spin, n_ell) in sky.fields.items()
    ]


def fine_maps(sky, fields, rng):
    """Yield one set of maps after another."""
    components, top = [name for field in fields for name in field.components], _ELL.size - 1
    for alm in draw_alm(components, sky.spectra, top, rng):
        maps = {}
        for field in fields:
            own = [hp.almxfl(alm[components.index(name)], field.beam) for name in field.components]
            signal = (
                np.array(hp.alm2map_spin(own, FINE, 2, top))
                if field.spin
                else hp.alm2map(own[0], FINE, top)
            )
            sigma = np.sqrt(sky.fields[field.name][1] / hp.nside2pixarea(FINE))
            maps[field.name] = signal + sigma * rng.standard_normal(signal.shape)
        yield maps


def pulls_of(result, truth):
    """The truth counts within the bands only, so any power that is wrongly taken off above them shows."""
    inside = result.bins.lmax >= _ELL
    expected = result.predict(
        {pair: np.where(inside, truth.get(pair, 0), cl) for pair, cl in result.fiducial.items()}
    )
    return [(result[pair] - expected[pair]) / result.error(*pair) for pair in result.pairs]


def pulls(title):
    sky = SKIES[title]
    section = Section(title, f"{sky.count} skies. {sky.description}")
    fields, every, rounds, converged = survey(sky), [], [], []
    for maps in islice(fine_maps(sky, fields, np.random.default_rng(14)), sky.count):
        found = quietly(partial(tq.iterate, progress=False), fields, maps, sky.bins)
        every.append(pulls_of(found.result, sky.spectra))
        rounds.append(len(found.history))
        converged.append(found.converged)
    modes = found.result.provenance["sky"][fields[0].name]["used"] * np.diff(sky.bins.edges**2)
    mean, scatter, judged = np.mean(every, axis=0), np.std(every, axis=0), modes >= 100
    print(title, "modes", modes, "mean", mean, "scatter", scatter, sep="\n", flush=True)
    section.check("Mean pull in bands of 100 modes or more", "0", mean[:, judged], -0.25, 0.25)
    section.check("Their scatter", "1", scatter[:, judged], 0.85, 1.15)
    section.check("Share of skies that converged", "1", np.mean(converged), 0.95, 1)
    section.check("Median number of rounds", "not given", np.median(rounds), 1, 6)
    return section
