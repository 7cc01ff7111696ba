"""How many samples of each kind an accuracy asks for, and how far each is solved."""

from itertools import pairwise

import numpy as np
from scipy.special import chdtri

from ..._core.types import Array
from ..._qml.problem import Problem
from .probes import mode_count, probes_for_exact

#: An error bar may move by this share of the accuracy.
ERROR_SHARE = 0.1
#: So many simulations are finished at least, and so many stop early.
LEAST_SIMULATIONS = 8
#: The numbers of steps after which the first simulations try stopping.
STAGES: tuple[int, ...] = (
    2,
    3,
    4,
    6,
    8,
    11,
    15,
    20,
    28,
    40,
    60,
    90,
    140,
    220,
    350,
    600,
    1000,
    3000,
)
#: Until it is known, a finished simulation is taken to need this many steps, and any other solve a quarter.
USUAL_STEPS = 28
#: Making a solve's vector and using its result cost about as much as this many steps.
OVERHEAD = 1.3

# Scaling the rows to the simulations' trace leaves about this share of the probes' variance.
_CONTROLLED = 0.15
_LEAST_PROBES = 2
# A measured variance is raised until the true one is larger with only this chance.
_CHANCE = 0.35
# More samples are planned for this share of the allowed variance, so that another round is seldom needed.
_AIM = 0.96


def probe_tolerance(problem: Problem) -> float:
    """Return the tolerance of probes. Their rows err by a few times its square, if F is well conditioned."""
    return 0.3 * min(problem.accuracy, 0.15)


def map_tolerance(problem: Problem) -> float:
    """Return the tolerance of maps, at which no estimate can be off by a fifth of the accuracy."""
    return float(problem.accuracy / (5 * np.sqrt(2 * problem.sky.size)))


def simulation_tolerance(problem: Problem) -> float:
    """Return the tolerance of finished simulations. It is looser, as most errors cancel in their mean."""
    return 3 * map_tolerance(problem)


def plain_counts(problem: Problem) -> Array:
    """Return about how many probes each stratum would need with no control variate.

    One probe of nu modes gives an error bar to 1 / sqrt(2 nu).
    """
    sky, edges = problem.sky, problem.bands.edges.tolist()
    seen = min(each.pixels.size * each.pixel_area / (4 * np.pi) for each in sky.responses)
    modes = [seen * mode_count(*ends) for ends in pairwise(edges)]
    modes += [sky.responses[field].size for field in problem.derivatives.noisy_fields]
    return np.asarray(
        _LEAST_PROBES + 1 / (2 * np.array(modes) * (ERROR_SHARE * problem.accuracy) ** 2)
    )


def populations(problem: Problem) -> Array:
    """Return after how many probes each stratum is exact."""
    exact = [probes_for_exact(*ends) for ends in pairwise(problem.bands.edges.tolist())]
    return np.array(exact + [np.inf] * len(problem.index.extras))


def first_counts(problem: Problem) -> Array:
    """Return the number of probes with which each stratum starts."""
    wanted, most = _CONTROLLED * plain_counts(problem), populations(problem)
    return np.minimum(
        np.maximum(np.ceil(wanted / (1 + wanted / most)), _LEAST_PROBES), most
    ).astype(int)


def caution(count: Array | int) -> Array:
    """Return the factor that raises a variance from `count` samples to an upper confidence limit."""
    freedom = np.maximum(np.subtract(count, 1), 1)
    return np.asarray(freedom / chdtri(freedom, 1 - _CHANCE))


def best_stage(variances: Array, steps: float, accuracy: float) -> int:
    """Return the place among `STAGES` at which simulations best stop.

    Args:
        variances: For each stage, the largest variance of what stopping there changes, in sigmas.
        steps: The number that finishes a simulation.
    """
    early, full = np.minimum(STAGES, steps) + OVERHEAD, steps + 2 * OVERHEAD
    ideal = np.sqrt(variances / full) * (np.sqrt(early) + np.sqrt(variances * full)) / accuracy**2
    finished = np.maximum(ideal, LEAST_SIMULATIONS)
    return int(np.argmin(early / (accuracy**2 - variances / finished) + full * finished))


def counts_needed(variances: Array, counts: Array, most: Array, costs: Array) -> Array:
    """Return cheap numbers of samples at which the variance of every quantity is within its allowance.

    Args:
        variances: That of one sample as a share of the allowance, with axes (kind of sample, quantity).
        counts: How many samples each kind has.
        most: With how many it is exact.
        costs: What one of them costs.
    """
    counts = counts.copy()

    def shares(counts: Array) -> Array:
        return np.asarray((1 / counts - 1 / most) * caution(counts))

    totals = shares(counts) @ variances
    if totals.max() <= 1:
        return counts
    while (is_over := totals > _AIM).any():
        variances, totals = variances[:, is_over], totals[is_over]
        more = np.minimum(counts + 1 + counts // 32, most)
        gains = (shares(counts) - shares(more))[:, None] * variances
        worth = np.minimum(gains, totals - _AIM).sum(axis=1) / (
            costs * np.maximum(more - counts, 1)
        )
        best = np.argmax(worth)
        if more[best] > 1e12:
            break
        counts[best], totals = more[best], totals - gains[best]
    return counts
