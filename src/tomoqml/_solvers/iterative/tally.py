"""The moments that all samples so far give.

The mean of q takes many simulations, and nearly all of them stop after a few steps. The few that are
finished measure what stopping early changes, on average, and that is added back.

A band's probes give its rows of F and R. Most of their noise is one factor for each solve, which also
shows in its trace. The simulations are a control variate for that trace, so the rows are scaled to match it.
"""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from ..._core.types import Array
from ..._model.bins import band_matrix
from ..._qml.blocks import symmetric
from ..._qml.moments import Coupling, Moments
from ..._qml.problem import Problem
from .probes import BandProbes
from .sampler import ALONE, Arrays
from .schedule import populations


@dataclass
class Stratum:
    """Holds the probes of one band or one free noise level."""

    #: The amplitudes of its rows.
    rows: Array
    #: With this many probes it is exact.
    population: float
    #: As for `BandProbes`. A probe's rows run over these `pairs`.
    pairs: Array
    colouring: Array
    #: Each of those rows is scaled by the ratios of the solves' traces, to `powers` with axes (pair, solve).
    powers: Array = field(default_factory=lambda: np.zeros((1, 0)))
    factors: Array | float = 1.0
    #: The sum of its probes' rows of R.
    coupling: Array | float = 0.0
    #: What else each probe gave, and under "fiducial" its R times the fiducial that the bands cover.
    probes: list[Arrays] = field(default_factory=list)

    @property
    def variance_share(self) -> float:
        """This is 1/n - 1/N: the variance of a mean of n probes out of N, over that of one probe."""
        return 1 / len(self.probes) - 1 / self.population

    def coloured(self, rows: Array) -> Array:
        """Scale a probe's `rows`, and turn them into those of the amplitudes."""
        return np.tensordot(self.colouring * self.factors, rows, 1)

    def all_of(self, name: str) -> Array:
        """Return one array of every probe, along a new first axis."""
        return np.array([probe[name] for probe in self.probes])


class Tally:
    """Gathers the simulations and the probes of one problem."""

    def __init__(self, problem: Problem, bands: list[BandProbes]) -> None:
        self.problem, index = problem, problem.index
        places, most = index.bandpowers(np.arange(len(index))), populations(problem)
        self.strata = [
            Stratum(places[:, place], most[place], band.pairs, band.colouring)
            for place, band in enumerate(bands)
        ]
        for row, population in enumerate(most[len(bands) :], index.nbandpower):
            self.strata.append(Stratum(np.array([row]), population, ALONE, np.eye(1)))
        #: The statistics of each finished simulation at its stages, and of each that stopped early.
        self.finished: list[Array] = []
        self.stopped: list[Array] = []
        covered = np.zeros(problem.fiducial.shape)
        # Buffer bands measure differences from the fiducial, so there it passes through no window.
        where = index.spectra, slice(problem.wanted_bands.lmin, problem.wanted_bands.lmax + 1)
        covered[where] = problem.fiducial[where]
        # The bands end below the fit of the Gaussians, so those have no part in this.
        self._covered = covered[:, : index.bands.lmax + 1]

    def add_probe(self, stratum: int, probe: Arrays) -> None:
        """Count one more probe."""
        own, coupling = self.strata[stratum], probe.pop("coupling")
        own.coupling = own.coupling + coupling
        fiducial = np.tensordot(coupling[..., : self._covered.shape[1]], self._covered)
        own.probes.append(probe | {"fiducial": fiducial})

    def copy(self) -> "Tally":
        """Return a tally of the same samples, to which more can be added."""
        out = copy.copy(self)
        out.strata = [replace(each, probes=list(each.probes)) for each in self.strata]
        out.finished, out.stopped = list(self.finished), list(self.stopped)
        return out

    def forget_probes(self) -> None:
        """Start the probes afresh."""
        self.strata = [replace(each, coupling=0.0, probes=[]) for each in self.strata]

    @property
    def terms(self) -> list[Array]:
        """The means over the first axes of these add up to the mean statistics."""
        if not self.stopped:
            return [np.array([stages[-1] for stages in self.finished])]
        return [np.array([last - early for early, last in self.finished]), np.array(self.stopped)]

    @property
    def statistics(self) -> Array:
        """These are the means of what a `Simulation` gives."""
        return np.asarray(sum(term.mean(axis=0) for term in self.terms))

    def traces_in(self, statistics: Array) -> Array:
        """Pick the traces from some `statistics`, and give them axes (..., band, solve)."""
        traces = statistics[..., len(self.problem.index) : -2]
        return traces.reshape(*traces.shape[:-1], len(self.problem.bands), -1)

    def _scale_rows(self) -> None:
        """Set the `powers` and the `factors` of each band."""
        simulated = self.traces_in(self.statistics) if self.stopped else ()
        for stratum, traces in zip(self.strata, simulated, strict=False):
            probed, share = stratum.all_of("traces").mean(axis=0), stratum.variance_share
            is_usable = (probed > 0) & (traces > 0)
            # One simulation and one probe know a trace about equally well.
            powers = is_usable * share / (share + self.problem.accuracy**2)
            stratum.powers = (np.eye(len(powers)) * powers)[stratum.pairs].mean(axis=1)
            ratios = np.divide(traces, probed, out=np.ones(len(traces)), where=is_usable)
            stratum.factors = np.exp(stratum.powers @ np.log(ratios))

    def rows(self, name: str) -> Array:
        """Return the scaled means of what the probes gave under a `name`, over all amplitudes."""
        out = np.empty((len(self.problem.index), *self.strata[0].probes[0][name].shape[1:]))
        for stratum in self.strata:
            out[stratum.rows] = stratum.coloured(stratum.all_of(name).mean(axis=0))
        return out

    def moments(self) -> tuple[Moments, Array]:
        """Return the moments, and the amplitudes that the bands' plain windows give to the fiducial."""
        problem, index, sky = self.problem, self.problem.index, self.problem.sky
        sources = np.arange(len(problem.fiducial))
        coupling = np.empty((len(index), len(sources), sky.ncolumn))
        self._scale_rows()
        for stratum in self.strata:
            coupling[stratum.rows] = stratum.coloured(
                np.divide(stratum.coupling, len(stratum.probes))
            )
        fisher = self.rows("fisher")
        # F is made symmetric, and R must follow, or a spectrum of the bands' own shape would be biased.
        windows, change = self._plain_windows(coupling), index.bandpowers((fisher.T - fisher) / 2)
        for place, spectrum in enumerate(index.spectra):
            coupling[:, spectrum, : windows.shape[2]] += change[:, place] @ windows[place]
        of_q = None if problem.weighting is None else symmetric(self.rows("sandwich"))
        mean = self.statistics[: len(index)]
        moments = problem.moments(symmetric(fisher), [Coupling(sources, coupling)], mean, of_q)
        binned = np.einsum("pbl,pl->pb", windows, self._covered[index.spectra])
        return moments, np.append(binned, np.zeros(len(index.extras)))

    def _plain_windows(self, coupling: Array) -> Array:
        """Return each bandpower's window (pair, band, ell) within its own band, scaled to its shape."""
        index = self.problem.index
        shapes = band_matrix(index.bands, index.bands.lmax + 1)
        rows = index.bandpowers(np.arange(len(index)))
        own = np.abs(coupling[rows, index.spectra[:, None], : shapes.shape[1]]) * (shapes > 0)
        sums = np.sum(own * shapes, axis=2, keepdims=True)
        return np.asarray(own / np.where(sums > 0, sums, 1))
