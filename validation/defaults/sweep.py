"""What default settings give on a survey, and the limits that it must keep."""

import warnings
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

import tomoqml as tq

from ..page import Section
from .brute_force import BestEstimator, Pixels
from .surveys import Survey

LEVELS = {"68%": (0.6827, 1.0, 0.04), "95%": (0.9545, 4.0, 0.025)}
# Intervals are judged if they tell the amplitude from zero, where they would end by force.
_WIDEST = 0.25
# A refusal is fair if even the best estimator's variance is inflated this many times.
_HOPELESS = 1e3


@dataclass
class Verdict:
    """The figures of one survey. Those that do not apply to it are NaN."""

    seed: int
    description: str
    refusal: str = ""
    inflation: float = np.nan
    bias: float = np.nan
    honesty: float = np.nan
    excess: float = np.nan
    coverage: tuple = (np.nan, np.nan)
    warnings: tuple = ()


def judge(seed, skies):
    """Run the survey of a seed, on that many skies where they are needed."""
    survey = Survey.at_random(seed)
    pixels, verdict = Pixels(survey), Verdict(seed, survey.description)
    assumed = pixels.signal(survey.fiducial) + pixels.noise
    best = BestEstimator(pixels, assumed)
    verdict.inflation = best.inflation
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            _measure(verdict, pixels, assumed, best, skies)
        except tq.InputError as error:
            verdict.refusal = str(error)
    verdict.warnings = tuple(dict.fromkeys(str(each.message) for each in caught))
    return verdict


def _measure(verdict, pixels, assumed, best, skies):
    survey = pixels.survey
    qml = tq.Estimator(_fields(survey), survey.fiducial, tq.Bins(survey.edges), progress=False)
    is_true = survey.truth is survey.fiducial
    covariance = assumed if is_true else pixels.signal(survey.truth) + pixels.noise
    root = np.linalg.cholesky(covariance)
    vectors = np.random.default_rng(verdict.seed).standard_normal((skies, len(root))) @ root.T
    result = qml.estimate(pixels.as_maps(vectors))
    estimates = np.stack([result[pair] for pair in pixels.pairs], axis=1)
    errors = np.array([result.error(*pair) for pair in pixels.pairs])
    verdict.excess = (errors / best.errors).max()
    scatter = estimates.std(axis=0)
    if is_true:
        scatter = np.sqrt(best.true_variances(vectors, estimates.reshape(skies, -1)))
        scatter = scatter.reshape(errors.shape)
        verdict.honesty = np.abs(errors / scatter - 1).max()
    verdict.bias = np.abs(_biases(qml, pixels, covariance) / scatter).max()
    verdict.coverage = _coverage(tq.WishartLikelihood(result), survey.truth)


def _fields(survey):
    return [
        tq.Field(
            each.name,
            each.mask,
            spin=each.spin,
            noise=tq.PixelNoise(each.variance),
            beam=each.beam,
            nside=survey.nside,
        )
        for each in survey.maps
    ]


def _biases(qml, pixels, covariance):
    """Return the exact mean less `predict`, and the exact response to more power in each band less that power."""

    def mean(covariance):
        # The mean outer product of these maps is the covariance.
        result = qml.estimate(
            pixels.as_maps(np.sqrt(pixels.size) * np.linalg.cholesky(covariance).T)
        )
        return result, np.array([result[pair].mean(axis=0) for pair in pixels.pairs])

    survey, (result, plain) = pixels.survey, mean(covariance)
    predicted, bands = result.predict(survey.truth), list(pairwise(survey.edges))
    steps = np.array([[survey.truth[p][lo:hi].min() for lo, hi in bands] for p in pixels.pairs])
    added = np.pad(np.repeat(steps, np.diff(survey.edges), axis=1), [(0, 0), (survey.edges[0], 0)])
    _, raised = mean(covariance + pixels.signal(dict(zip(pixels.pairs, added, strict=True))))
    return np.array([plain - [predicted[pair] for pair in pixels.pairs], raised - plain - steps])


def _coverage(likelihood, truth):
    """Return how often the likelihood-ratio intervals of a factor on all spectra hold the truth."""

    def at(logarithm):
        return likelihood({pair: np.exp(logarithm) * cl for pair, cl in truth.items()})

    centre = at(0)
    curvature = np.mean(2 * centre - at(0.02) - at(-0.02)) / 0.02**2
    if not curvature > _WIDEST**-2:
        return np.nan, np.nan
    grid = np.linspace(-2.5, 2.5, 11) / np.sqrt(curvature)
    values = CubicSpline(grid, [at(x) for x in grid])(np.linspace(grid[0], grid[-1], 201))
    drop = 2 * (values.max(axis=0) - centre)
    return tuple(float(np.mean(drop < limit)) for _, limit, _ in LEVELS.values())


def random_surveys(seeds=range(300), skies=3000):
    verdicts = []
    for seed in seeds:
        verdicts.append(verdict := judge(seed, skies))
        print(verdict, flush=True)
    return _summary(verdicts, skies)


def _summary(verdicts, skies):
    refused = [each for each in verdicts if each.refusal]
    measured = [each for each in verdicts if not each.refusal]
    coverages = np.array([each.coverage for each in measured])
    coverages = coverages[np.isfinite(coverages[:, 0])]
    honesty = [each.honesty for each in measured if np.isfinite(each.honesty)]
    section = Section(
        "Random surveys",
        f"""Of {len(verdicts)} surveys, {len(refused)} were refused. Each figure is that of a survey's worst
        bandpower, and the table gives its range over the others. Error bars are judged in the
        {len(honesty)} whose fiducial is the truth, and intervals in the {len(coverages)} that measure the
        amplitude to {_WIDEST:.0%} or better.""",
    )
    section.check("Bias, in σ", "0", [each.bias for each in measured], 0, 0.1)
    if honesty:
        section.check("Stated error over true scatter: distance from 1", "0", honesty, 0, 0.05)
    excess = [each.excess for each in measured]
    section.check("Stated error over the best, with a free band below", "1", excess, 0, 1.2)
    for found, (name, (level, _, allowed)) in zip(coverages.T, LEVELS.items(), strict=True):
        if found.size:
            slack = allowed + 3 * np.sqrt(level * (1 - level) / skies)
            what = f"Coverage of {name} intervals"
            section.check(what, f"{level:.3f}", found, level - slack, min(level + slack, 1))
    if refused:
        what = "Refused surveys: inflation of the best variance"
        section.check(what, "large", [each.inflation for each in refused], _HOPELESS, np.inf)
    return section
