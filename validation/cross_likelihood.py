"""The likelihood of incomplete sets of pairs, under poor fiducials. The tests run some with fewer skies."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.interpolate import CubicSpline

import tomoqml as tq

from .inference import ONE_SIGMA, band_mask, cmb_polarisation
from .page import Section
from .paper import quietly
from .skies import healpy_maps

ELL = np.arange(24.0)
MATTER, RESPONSE = 1e-4 / (1 + ELL / 8), (1 + ELL) ** -1.5
CAP = np.arange(768) < 600


@dataclass
class Survey:
    """Its `model` has two parameters: the one that is judged, and a nuisance."""

    fields: list
    model: Callable
    bins: tq.Bins
    cross_only: object = True

    def estimator(self, fiducial):
        return quietly(
            lambda: tq.Estimator(self.fields, fiducial, self.bins, cross_only=self.cross_only)
        )

    def skies(self, estimator, truth, count, seed=1):
        """healpy makes the signal. The noise may be shared, which `simulate` knows."""
        bare = [tq.Field(f.name, f.mask, spin=f.spin, beam=f.beam) for f in self.fields]
        signal = healpy_maps(bare, self.model(*truth), count, seed)
        noise = tq.simulate(self.fields, {}, count, rng=seed + 1)
        return quietly(estimator.estimate, {name: signal[name] + noise[name] for name in signal})


def null(spectra, factor=1):
    """The paper's fiducial: no cross-spectra."""
    return {(a, b): factor * cl for (a, b), cl in spectra.items() if a == b}


def ksz(galaxies=10, velocities=5):
    """Overlapping shells of galaxies, and radial velocities that share noise. Its parameters are f_NL and b_v."""
    g, v = [f"g{i}" for i in range(galaxies)], [f"v{i}" for i in range(velocities)]
    shell, flow = np.arange(-2, galaxies + 2)[:, None], 3 / (1 + ELL / 3) ** 1.5

    def model(f_nl, b_v):
        kernels = {}
        for i, name in enumerate(g):
            bias = 1.2 + i / galaxies
            kernels[name] = np.exp(-((shell - i) ** 2) / 0.6) * (
                bias + f_nl * (bias - 1) * RESPONSE
            )
        for i, name in enumerate(v):
            offset = shell + 0.5 - (i + 0.5) * galaxies / velocities
            kernels[name] = b_v * np.sign(offset) * 0.6 ** np.abs(offset) * flow
        pairs = combinations_with_replacement(kernels, 2)
        return {(a, b): (kernels[a] * kernels[b]).sum(axis=0) * MATTER for a, b in pairs}

    fields = [tq.Field(name, CAP, noise=tq.WhiteNoise(1e-5)) for name in g]
    for i, name in enumerate(v):
        shared = dict.fromkeys(v[:i], tq.WhiteNoise(6e-6))
        fields.append(tq.Field(name, CAP, noise=tq.WhiteNoise(2e-5), cross_noise=shared))
    return Survey(fields, model, tq.Bins.linear(2, 19, 2), [g, v])


def one_pair():
    """One map of galaxies and one of velocities, correlated at 0.8, with the same parameters."""

    def model(f_nl, b_v):
        bias = 1 + f_nl * RESPONSE
        factors = {("g", "g"): bias**2, ("g", "v"): 0.8 * b_v * bias, ("v", "v"): b_v**2}
        return {pair: factor * MATTER for pair, factor in factors.items()}

    fields = [tq.Field(name, CAP, noise=tq.WhiteNoise(n)) for name, n in (("g", 3e-6), ("v", 2e-5))]
    return Survey(fields, model, tq.Bins.linear(2, 19, 2))


def splits(noise, names="ab"):
    """Splits of CMB polarisation. The parameters are ln(tau / 0.055), which scales EE below ell 12, and ln(r / 0.2)."""
    ee, bb, beam = cmb_polarisation()

    def model(log_tau, log_r):
        spectra = {
            "E": ee * np.where(ELL < 12, np.exp(2 * log_tau), 1),
            "B": 0.2 * np.exp(log_r) * bb + 2e-6 * (ELL > 1),
        }
        pairs = combinations_with_replacement(names, 2)
        return {(f"{a}.{x}", f"{b}.{x}"): cl for a, b in pairs for x, cl in spectra.items()}

    fields = [
        tq.Field(name, band_mask(8), spin=2, noise=tq.WhiteNoise(noise), beam=beam)
        for name in names
    ]
    return Survey(fields, model, tq.Bins.linear(2, 16))


def bias_and_spread(likelihood, model, truth, steps):
    """The mean and the scatter of Newton's step from the truth, in σ, and the covariance that the curvature gives.

    A true likelihood has 0 and 1, however few its modes.
    """
    (a, b), truth = np.diag(steps), np.array(truth)

    def both(step):
        return np.array([likelihood(model(*truth + sign * step)) for sign in (1, -1)])

    middle, sides = likelihood(model(*truth)), np.array([both(a), both(b), both(a + b)])
    aa, bb, diagonal = (2 * middle - sides.sum(axis=1)).mean(axis=1)
    ab = (diagonal - aa - bb) / 2
    covariance = np.linalg.inv([[aa, ab], [ab, bb]])
    newton = (
        covariance @ (sides[:2, 0] - sides[:2, 1]) / 2 / np.sqrt(covariance.diagonal())[:, None]
    )
    return newton.mean(axis=1), newton.std(axis=1), covariance * np.outer(steps, steps)


def profiles(likelihood, model, truth, grids):
    """For the first parameter: each sky's best fit, and its Δχ² at the truth, with the second fitted too."""
    values = np.array([[likelihood(model(x, y)) for y in grids[1]] for x in grids[0]])
    x, y = (np.linspace(grid[0], grid[-1], 200) for grid in grids)
    across = CubicSpline(grids[0], values)(np.append(x, truth[0]))
    profile = np.array([CubicSpline(grids[1], row)(y).max(axis=0) for row in across])
    return x[profile[:-1].argmax(axis=0)], 2 * (profile.max(axis=0) - profile[-1])


def check(section, what, survey, result, truth, grids):
    likelihood = tq.WishartLikelihood(result)
    steps = [np.ptp(grid) / 1000 for grid in grids]
    bias, *_ = bias_and_spread(likelihood, survey.model, truth, steps)
    _, chi2 = profiles(likelihood, survey.model, truth, grids)
    section.check(f"{what}: bias of both parameters, in σ", "not given", bias, -0.15, 0.15)
    for level, limit, slack in ((ONE_SIGMA, 1, 0.04), (0.95, 3.841, 0.025)):
        title, covered = f"Coverage of its {level:.0%} intervals", np.mean(chi2 < limit)
        section.check(title, "not given", covered, level - slack, level + slack)


def f_nl(count=2000):
    section = Section(
        "f_NL from cross-spectra, under a null fiducial",
        f"""{count:,} skies at nside 8 on 78% of the sky, in bands of 2 from ell 2 to 19. The fiducial has no
        cross-spectra, and the auto-spectra of f_NL = 0 times a factor. The velocity bias is fitted too. The bias is
        the distance of the peak of the mean ln L from the truth, and the intervals are those of f_NL's
        profile likelihood. At f_NL = 20 the galaxies' quadrupole is 3 to 23 times as strong as at 0. The
        mocks are 2,000 other skies with f_NL = 0, and come with their spectra.""",
    )
    # ln L changes quickly at negative f_NL, where a galaxy bias passes through zero.
    grids = np.r_[-16:4, 4 * 1.3 ** np.arange(15)], np.geomspace(0.3, 2, 10)
    for name, survey in (("One pair", one_pair()), ("10 × 5 bins", ksz())):
        for factor in (1, 3, 1 / 3):
            qml = survey.estimator(null(survey.model(0, 1), factor))
            for truth in ((0, 1), (20, 1)):
                what = f"{name}, autos × {factor:.2g}, f_NL = {truth[0]}"
                result = survey.skies(qml, truth, count)
                check(section, what, survey, result, truth, grids)
        result = result.with_mocks(survey.skies(qml, (0, 1), 2000, seed=3), survey.model(0, 1))
        check(section, f"{what}, with mocks", survey, result, truth, grids)
    return section


def tau(count=2000):
    section = Section(
        "The optical depth from the cross-spectra of splits",
        f"""{count:,} skies at nside 8 on 65% of the sky, in single multipoles to 16, with τ = 0.055 and r = 0.2.
        All of EE, BB, EB and BE between the splits are used, and r is fitted too. The fiducial is the
        truth times a factor, or null.""",
    )
    grids = np.linspace(-0.8, 0.7, 16), np.linspace(-2.5, 2.5, 16)
    for noise, names in ((2e-3, "ab"), (2e-5, "ab"), (2e-3, "abc")):
        survey = splits(noise, names)
        true = survey.model(0, 0)
        fiducials = {f"× {x:.2g}": {pair: x * cl for pair, cl in true.items()} for x in (3, 1 / 3)}
        for name, fiducial in (fiducials | {"null": null(true)}).items():
            what = f"{len(names)} splits of {np.sqrt(noise) * 3438:.0f} μK arcmin, fiducial {name}"
            result = survey.skies(survey.estimator(fiducial), (0, 0), count)
            check(section, what, survey, result, (0, 0), grids)
    return section
