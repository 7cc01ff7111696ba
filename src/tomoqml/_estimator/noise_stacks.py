"""What the realisations of a `SimulatedNoise` change in the moments of its smooth model.

Their mean q takes the place of what the model adds to the mean of q. That is a mean of n draws, so the
covariance of q gains 1 / n of that of the noise alone.
"""

from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import numpy as np

from .._core.errors import InputError, listing, warn
from .._core.types import Array
from .._model.simulated_noise import Stack, simulated_parts, stack_of
from .._qml.blocks import BlockDiagonal
from .._qml.covariance import Covariance
from .._qml.mixing import mixed
from .._qml.moments import Moments, QMoments
from .._qml.statistics import realisations_per_batch
from .._solvers.protocol import Built, Solver
from .setup import Setup
from .survey import Survey

#: By the place of each field, its part of some joint realisations.
Joint = dict[int, Stack]

# The user is told if the model puts an error bar off by this share, at so many sigmas of the maps' scatter.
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


def model_of(setup: Setup, joint: Joint) -> Covariance:
    """Return the covariance that the smooth models of some stacks give to the solver's fields."""
    survey = setup.survey
    noise = survey.noise_alone({a: stack.model for a, stack in joint.items()})
    return mixed(survey.sky, setup.problem.mixing, survey.covariance(0 * setup.signal, noise))


def _count(joint: Joint) -> int:
    return len(next(iter(joint.values())).values)


def with_stack_scatter(setup: Setup, solver: Built, covariance: BlockDiagonal) -> BlockDiagonal:
    """Add the scatter of every stack's mean to a covariance of q."""
    for joint in joint_stacks(setup.survey):
        of_noise = solver.q_moments(model_of(setup, joint)).covariance
        covariance = covariance.plus(of_noise, 1 / _count(joint))
    return covariance


def with_stacks(setup: Setup, solver: Solver) -> Solver:
    """Return the solver whose moments follow the realisations of any simulated noise."""
    for joint in joint_stacks(setup.survey):
        moments, model = solver.moments, solver.q_moments(model_of(setup, joint))
        q = _statistics(solver, joint)
        covariance = (moments.q_covariance or moments.fisher).plus(model.covariance, 1 / len(q))
        moments = replace(
            moments, q_mean=moments.q_mean + q.mean(axis=0) - model.mean, q_covariance=covariance
        )
        _check_model(setup, joint, moments, model, q)
        solver = solver.with_moments(moments)
    return solver


def _statistics(solver: Solver, joint: Joint) -> Array:
    """Return q of each realisation, with axes (realisation, amplitude)."""
    sky, count, batches = solver.problem.sky, _count(joint), []
    step = realisations_per_batch(sky.size)
    for first in range(0, count, step):
        data = np.zeros((sky.size, min(step, count - first)))
        for field, stack in joint.items():
            data[sky.values[field]] = stack.values[first : first + step].T
        batches.append(solver.statistics(data).q)
    return np.vstack(batches)


def _check_model(setup: Setup, joint: Joint, moments: Moments, model: QMoments, q: Array) -> None:
    """Warn if the power or the scatter of the realisations shows that the error bars are wrong."""
    index, count, of_noise = moments.index, len(q), model.covariance.diagonal()
    total = (moments.q_covariance or moments.fisher).diagonal()
    is_auto = np.zeros(len(index), bool)
    is_auto[index.of_pairs(np.flatnonzero(np.equal(*index.pairs.T)))] = True
    excess = q.mean(axis=0) - model.mean
    # The scatter of an auto-spectrum of few modes has a long tail, so a large excess is judged by its own.
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = np.maximum(q.mean(axis=0) / model.mean, 1) ** (4 / 3)
        is_real = is_auto & (excess**2 * count > _SIGNIFICANT**2 * of_noise * growth)
        ratio = np.where(is_real, moments.q_mean / (moments.q_mean - excess), 1)
        if count >= _LEAST_FOR_SCATTER:
            squares = (q - q.mean(axis=0)) ** 2
            more = squares.sum(axis=0) / (count - 1) - of_noise
            doubt = np.maximum(squares.var(axis=0), 2 * of_noise**2) / count
            ratio = np.where(
                more**2 > _SIGNIFICANT**2 * doubt, np.sqrt(np.abs(1 + more / total)), ratio
            )
    first = setup.problem.nbuffer
    ratio = np.nan_to_num(index.bandpowers(ratio)[:, first : first + len(setup.bins)], nan=1.0)
    place, band = np.unravel_index(np.abs(ratio - 1).argmax(), ratio.shape)
    if abs(ratio[place, band] - 1) > _OFF:
        warn(
            f"the SimulatedNoise of {listing([setup.survey.names[a] for a in joint], 4)} is unlike its "
            f"smooth model. The spectra are unbiased, but the error of {setup.pairs[int(place)]} from ell "
            f"{setup.bins.edges[band]} should be about {ratio[place, band]:.2g} times as large: give it a "
            "better model, or take the covariance from maps of signal and noise with with_mocks"
        )
