"""The Monte Carlo error of each estimate and each error bar, by linear propagation from the samples.

An estimate is L (q - <q>) plus the fiducial through the windows, and its variance is L G L^T. With free
power outside the bands, L = (J F J^T)^-1 J, and else J is the identity. With K = (the covariance) J, small
changes in the moments give

    change of an estimate  = L (dR fiducial - d<q> - dF amplitudes),
    change of its variance = L dG L^T - 2 L dF K^T.

Each sample's difference from the mean of its kind goes through these, and their scatter is the error.
The amplitudes are those of skies that follow the fiducial, or those of the maps at hand.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._core.types import Array
from ..._qml.extensions.outside_bands import Marginalising
from ..._qml.moments import Moments
from ..._qml.problem import Problem
from ..._runtime.sweep import NotPositiveDefiniteError
from ..._runtime.threads import in_order
from .sampler import Arrays
from .tally import Stratum, Tally

# The part of the scatter that depends on the sky is a mean over this many skies.
_SKIES = 8


class Filters:
    """Holds the linear map L from q to the final amplitudes. It may raise `NotPositiveDefiniteError`."""

    def __init__(self, problem: Problem, moments: Moments) -> None:
        self._fisher, self.joining = moments.fisher.blocks[0].matrix, np.eye(len(moments.index))
        marginalising = Marginalising(problem, moments, problem.wanted_bands)
        final, self.joining = marginalising.moments, marginalising.vectors(self.joining).T
        self.final, self.covariance = final, final.covariance.blocks[0].matrix
        #: The bandpowers and the noise levels come first, and only they need be accurate.
        self.count = final.index.nbandpower + len(moments.index.extras)
        #: This is L.
        self.matrix = final.solve(self.joining.T).T
        if not self.covariance.diagonal().min() > 0:
            raise NotPositiveDefiniteError
        self.sigma = np.sqrt(self.covariance.diagonal())

    @cached_property
    def in_sigmas(self) -> Array:
        """This is L with each row in the sigmas of its amplitude."""
        return np.asarray(self.matrix / self.sigma[:, None])

    def as_q_covariance(self, covariance: Array) -> Array:
        """Return a G under which the final amplitudes have a given `covariance`."""
        lifting = self._fisher @ self.joining.T
        return np.asarray(lifting @ covariance @ lifting.T)

    def farthest(self, departures: Array) -> float:
        """Return the largest rms, in sigmas, of some `departures` (realisation, amplitude before J)."""
        sigmas = departures @ self._fisher @ self.in_sigmas.T
        return float(np.sqrt(np.mean(sigmas**2, axis=0)).max())

    def amplification(self) -> float:
        """Return the most that the coupling between bands, and with the free amplitudes, widens an error."""
        index, fisher = self.final.index, self.final.fisher.blocks[0].matrix
        assert self.final.inverse_fisher is not None
        variances = self.final.inverse_fisher.diagonal()
        sets = [
            *index.bandpowers(np.arange(len(index))).T,
            *np.arange(index.nbandpower, self.count)[:, None],
        ]
        ratios = [
            variances[each] / np.linalg.inv(fisher[np.ix_(each, each)]).diagonal() for each in sets
        ]
        return float(np.sqrt(np.concatenate(ratios).max()))


class Variances(NamedTuple):
    """Holds what one sample of each kind adds. The last axis runs over the final amplitudes.

    The axis before it holds the estimate in its sigmas, and then the error bar as a share of itself.
    """

    #: The first axis runs over the strata.
    probes: Array
    #: The first axis runs over the terms of the simulations.
    simulations: Array
    #: For each stratum, what all simulations together add by scaling its rows.
    controls: Array


def variances_of(
    tally: Tally, filters: Filters, binned: Array, departures: Array | None = None
) -> Variances:
    """Measure the variances. `binned` is the second thing that `Tally.moments` returns.

    They are those of maps with some `departures` (realisation, amplitude) from the fiducial, if given.
    """
    size, effects = len(tally.problem.index), _Effects(tally, filters, binned, departures)
    both = np.array(list(in_order(partial(_of_stratum, tally, effects), range(len(tally.strata)))))
    # The skies are averaged, and the error bar follows them.
    probes, controls = np.stack([both[:, :, :-1].mean(axis=2), both[:, :, -1]], axis=2).swapaxes(
        0, 1
    )
    simulations = np.zeros((len(tally.terms), *probes.shape[1:]))
    for out, term in zip(simulations, tally.terms, strict=True):
        out[0] = pooled_variance(term[:, :size] @ filters.in_sigmas.T)
    return Variances(probes, simulations, controls)


def _of_stratum(tally: Tally, effects: "_Effects", place: int) -> Array:
    """Return the variance of one probe's `effects`, and that of the scaling by the simulations' traces."""
    stratum, out = tally.strata[place], np.zeros((2, *effects.shape))
    if not stratum.variance_share:
        return out
    means = {name: stratum.all_of(name).mean(axis=0) for name in stratum.probes[0]}
    for probe in stratum.probes:
        change = {name: probe[name] - mean for name, mean in means.items()}
        if stratum.powers.any():
            scaling = _scaling(stratum, means, change["traces"], means["traces"])
            change = {name: change[name] - part for name, part in scaling.items()}
        out[0] += effects.of(stratum, change) ** 2 / (len(stratum.probes) - 1)
    if stratum.powers.any():
        traces = tally.traces_in(tally.statistics)[place]
        for error in _trace_errors(tally, place):
            out[1] += effects.of(stratum, _scaling(stratum, means, error, traces)) ** 2
    return out


def _scaling(stratum: Stratum, means: Arrays, change: Array, traces: Array) -> Arrays:
    """Return how the `means` of a stratum's rows follow a `change` in its `traces`."""
    shares = stratum.powers @ (change / np.where(traces > 0, traces, 1))
    return {
        name: (shares * means[name].T).T
        for name in ("fisher", "fiducial", "sandwich")
        if name in means
    }


def _trace_errors(tally: Tally, band: int) -> Array:
    """Return changes in the simulations' traces of a band, whose outer products add up to their covariance."""
    terms = [tally.traces_in(term)[:, band] for term in tally.terms]
    changes = [(term - term.mean(axis=0)) / np.sqrt(len(term) * (len(term) - 1)) for term in terms]
    return np.asarray(np.linalg.qr(np.vstack(changes), mode="r"))


def pooled_variance(samples: Array) -> Array:
    """Return the variance of each column, shrunk towards their mean as far as chance explains their spread.

    Else the largest of a thousand would be far too large. The weights are those of empirical Bayes.
    """
    variances, chance = samples.var(axis=0, ddof=1), 2 / (len(samples) - 1)
    mean, spread = variances.mean(), variances.var()
    real = (spread - chance * mean**2) / (1 + chance)
    return np.asarray(mean + (variances - mean) * (real / spread if real > 0 else 0))


def _fiducial_skies(filters: Filters) -> Array:
    """Return the departures (sky, amplitude) of some skies that follow the fiducial."""
    values, vectors = linalg.eigh(filters.covariance / np.outer(filters.sigma, filters.sigma))
    root = filters.sigma[:, None] * (vectors * np.sqrt(values.clip(min=0)) @ vectors.T)
    normal = np.random.default_rng(0).standard_normal((_SKIES, len(root)))
    return np.asarray(normal @ root.T @ filters.joining)


def _few_like(departures: Array) -> Array:
    """Return a few departures with about the mean and the covariance of many."""
    if len(departures) <= _SKIES:
        return departures
    mean = departures.mean(axis=0)
    normal = np.random.default_rng(0).standard_normal((_SKIES, len(departures)))
    return np.asarray(mean + normal @ (departures - mean) / np.sqrt(len(departures)))


class _Effects:
    """Propagates a change in a probe's rows to the estimates and error bars, by the formulas at the top."""

    def __init__(
        self, tally: Tally, filters: Filters, binned: Array, departures: Array | None
    ) -> None:
        self._filters = filters.in_sigmas
        self._duals = filters.covariance @ filters.joining / filters.sigma[:, None]
        self._binned = binned
        offset = filters.matrix @ (tally.rows("fiducial") - tally.rows("fisher") @ binned)
        skies = _fiducial_skies(filters) if departures is None else _few_like(departures)
        #: Axes (sky, amplitude): how far the estimates of each lie from `binned`.
        self._departures = skies + offset @ filters.joining
        self.shape = (len(skies) + 1, len(filters.sigma))

    def of(self, stratum: Stratum, change: Arrays) -> Array:
        """Return what a `change` in a probe does, with axes (the skies and then the error, amplitude)."""
        filters, duals, departures = self._filters, self._duals, self._departures
        own, own_duals = filters[:, stratum.rows].T, duals[:, stratum.rows].T
        rows = stratum.coloured(change["fisher"])
        filtered = rows @ filters.T
        estimates = (stratum.coloured(change["fiducial"]) - rows @ self._binned) @ own
        estimates = (
            estimates - (departures @ rows.T @ own + departures[:, stratum.rows] @ filtered) / 2
        )
        if "sandwich" in change:
            sandwich = stratum.coloured(change["sandwich"])
            variances = own * (sandwich @ filters.T - rows @ duals.T) - own_duals * filtered
        else:
            variances = -own * filtered
        return np.vstack([estimates, variances.sum(axis=0) / 2])
