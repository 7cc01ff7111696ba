"""What the realisations of a `SimulatedNoise` change in the moments of its smooth model.

Their mean q takes the place of what the model adds to the mean of q. That is a mean of n draws, so the
covariance of q gains 1 / n of that of the noise alone. Where the scatter of their q rejects the model, as for
stripes or for noise that fields share, that scatter is the covariance of the noise alone.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from .._core.errors import InputError, listing, warn
from .._core.types import Array
from .._model.simulated_noise import Stack, simulated_parts, stack_of
from .._qml.blocks import Block, BlockDiagonal
from .._qml.covariance import Covariance, observed_covariance
from .._qml.moments import Moments, QMoments
from .._qml.problem import Problem
from .._qml.sky import Sky
from .._qml.statistics import Statistics, realisations_per_batch
from .._solvers.protocol import Solver
from .survey import Survey

#: By the place of each field, its part of some joint realisations.
Joint = dict[int, Stack]

# A model is rejected if it puts an error bar off by this share, at so many sigmas of the maps' scatter.
_OFF, _SIGNIFICANT = 0.1, 4.5
# Fewer maps than this say too little of their own scatter.
_LEAST_FOR_SCATTER = 30


def joint_stacks(survey: Survey) -> list[Joint]:
    """Return the stacks of all fields. Those that were given with equally many maps go together."""
    out: dict[int, Joint] = defaultdict(dict)
    for place, (field, footprint) in enumerate(zip(survey.fields, survey.footprints, strict=True)):
        for number, part in enumerate(simulated_parts(field.noise)):
            if number:
                raise InputError(f"field {field.name!r} has two SimulatedNoise: add up their maps")
            stack = stack_of(part, footprint)
            out[stack.given][place] = stack
    for joint in out.values():
        count = min(len(stack.values) for stack in joint.values())
        joint.update(
            {a: stack._replace(values=stack.values[-count:]) for a, stack in joint.items()}
        )
        for a, b in combinations(joint, 2):
            if np.array_equal(joint[a].values, joint[b].values):
                raise InputError(
                    f"{survey.names[a]!r} and {survey.names[b]!r} have the same maps in their "
                    "SimulatedNoise, which says that they share all their noise: give each its own"
                )
    return list(out.values())


def model_of(survey: Survey, problem: Problem, joint: Joint) -> Covariance:
    """Return the covariance that the smooth models of some stacks give to the user's fields."""
    noise = survey.noise_alone({a: stack.model for a, stack in joint.items()})
    return observed_covariance(problem.sky, 0 * noise.spectra(problem.sky), noise, survey.below)


def _count(joint: Joint) -> int:
    return len(next(iter(joint.values())).values)


def with_stack_scatter(
    covariance: BlockDiagonal, modelled: BlockDiagonal, q: Array, has_own_noise: bool
) -> BlockDiagonal:
    """Add the scatter of a stack's mean to a `covariance` of q, for data with the stack's noise or another.

    `modelled` is the covariance of q for the stack's smooth model alone, and `q` that of each realisation.
    """
    of_noise = _noise_covariance(modelled, q)
    if has_own_noise:
        covariance = covariance.plus(of_noise.plus(modelled, -1), 1)
    return covariance.plus(of_noise, 1 / len(q))


def with_stacks(survey: Survey, stacks: list[Joint], problem: Problem, solver: Solver) -> Moments:
    """Return a solver's moments, changed to follow the realisations of any simulated noise."""
    moments = solver.moments
    for joint in stacks:
        model = solver.q_moments(
            model_of(survey, problem, joint).mixed(problem.sky, problem.mixing)
        )
        q = q_of_stack(problem.sky, solver.statistics, joint)
        of_noise = _noise_covariance(model.covariance, q)
        modelled = moments.q_covariance or moments.fisher
        covariance = modelled.plus(of_noise.plus(model.covariance, -1), 1)
        corrected = covariance.diagonal() / modelled.diagonal()
        moments = replace(
            moments,
            q_mean=moments.q_mean + q.mean(axis=0) - model.mean,
            q_covariance=covariance.plus(of_noise, 1 / len(q)),
        )
        _check_power(survey, problem, joint, moments, model, q, corrected)
    return moments


def _noise_covariance(modelled: BlockDiagonal, q: Array) -> BlockDiagonal:
    """Return the covariance of q for noise alone: the model's, unless the scatter of the realisations rejects it."""
    count, variances = len(q), modelled.diagonal()
    if count < _LEAST_FOR_SCATTER:
        return modelled
    deviations = q - q.mean(axis=0)
    found = np.sum(deviations**2, axis=0) / (count - 1)
    doubt = np.sqrt(np.maximum(np.var(deviations**2, axis=0), 2 * variances**2) / count)
    if np.all(np.abs(found - variances) <= np.maximum(_SIGNIFICANT * doubt, 2 * _OFF * variances)):
        return modelled
    scales, blocks = np.sqrt(found / np.where(variances > 0, variances, np.inf)), []
    for indices, matrix in modelled.blocks:
        # The correlations lean on the model's as far as the realisations are too few to give them.
        trust, own = count / (count + len(indices)), deviations[:, indices]
        scaled = matrix * np.outer(scales[indices], scales[indices])
        blocks.append(Block(indices, trust * own.T @ own / (count - 1) + (1 - trust) * scaled))
    return BlockDiagonal(blocks)


def q_of_stack(sky: Sky, statistics: Callable[[Array], Statistics], joint: Joint) -> Array:
    """Return q of each realisation, with axes (realisation, amplitude)."""
    count, batches = _count(joint), []
    step = realisations_per_batch(sky.size)
    for first in range(0, count, step):
        data = np.zeros((sky.size, min(step, count - first)))
        for field, stack in joint.items():
            data[sky.values[field]] = stack.values[first : first + step].T
        batches.append(statistics(data).q)
    return np.vstack(batches)


def _check_power(
    survey: Survey,
    problem: Problem,
    joint: Joint,
    moments: Moments,
    model: QMoments,
    q: Array,
    corrected: Array,
) -> None:
    """Warn if the power of the realisations shows wrong error bars, whose squares are `corrected` by some factors."""
    index, count, of_noise = moments.index, len(q), model.covariance.diagonal()
    is_auto = np.zeros(len(index), bool)
    is_auto[index.of_pairs(np.flatnonzero(np.equal(*index.pairs.T)))] = True
    excess = q.mean(axis=0) - model.mean
    # The scatter of an auto-spectrum of few modes has a long tail, so a large excess is judged by its own.
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = np.maximum(q.mean(axis=0) / model.mean, 1) ** (4 / 3)
        is_real = is_auto & (excess**2 * count > _SIGNIFICANT**2 * of_noise * growth)
        ratio = np.where(is_real, moments.q_mean / (moments.q_mean - excess), 1)
        # Noise in a few modes scatters more than its power says, so a correction may go further.
        ratio = np.clip(ratio / np.sqrt(corrected), np.minimum(ratio, 1), np.maximum(ratio, 1))
    first, bins = problem.nbuffer, problem.wanted_bands
    ratio = np.nan_to_num(index.bandpowers(ratio)[:, first : first + len(bins)], nan=1.0)
    place, band = np.unravel_index(np.abs(ratio - 1).argmax(), ratio.shape)
    if abs(ratio[place, band] - 1) > _OFF:
        pair = tuple(survey.components[each] for each in index.pairs[place])
        warn(
            f"the SimulatedNoise of {listing([survey.names[a] for a in joint], 4)} is unlike its "
            f"smooth model. The spectra are unbiased, but the error of {pair} from ell "
            f"{bins.edges[band]} should be about {ratio[place, band]:.2g} times as large: give it a "
            "better model, or take the covariance from maps of signal and noise with with_mocks"
        )
