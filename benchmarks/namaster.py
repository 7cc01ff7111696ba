"""NaMaster on the fine maps of a survey job, with the binary mask as its weights.

The holes of the mask couple small scales to large ones, so broad bands follow ours up to the last multipole
of the maps.
"""

import time
from itertools import combinations_with_replacement

import numpy as np

import tomoqml as tq

SIMULATIONS = 100
_BROAD_BANDS = 12


class PseudoSpectra:
    """Holds the coupling of each pair of spins. All fields share one mask, so they share these too."""

    def __init__(self, job, bins, maps):
        import pymaster  # only this benchmark needs it

        self._nmt, self._job, self._count = pymaster, job, len(bins)
        self._mask, top = job.mask.astype(float), job.cl.shape[-1]
        broad = np.geomspace(bins.edges[-1], top, _BROAD_BANDS + 1).round().astype(int)
        edges = np.union1d(bins.edges, broad)
        bands, self.fields = pymaster.NmtBin.from_edges(edges[:-1], edges[1:]), self.observe(maps)
        self._pairs = list(combinations_with_replacement(range(len(job.spins)), 2))
        self._coupling = {}
        for pair in self._pairs:
            if self._spins(pair) not in self._coupling:
                both = (self.fields[place] for place in pair)
                self._coupling[self._spins(pair)] = pymaster.NmtWorkspace.from_fields(*both, bands)

    def _spins(self, places):
        return tuple(self._job.spins[place] for place in places)

    def observe(self, maps):
        """Transform one realisation. Iterating would cost time, and gains nothing on large scales."""
        return [
            self._nmt.NmtField(
                self._mask, np.atleast_2d(values), spin=spin, beam=self._job.windows[spin], n_iter=0
            )
            for spin, values in zip(self._job.spins, maps.values(), strict=True)
        ]

    def bandpowers(self, fields):
        """Return the spectra in our bands, by pair of fields and with axes (EE, EB, ...; band)."""
        return {
            (a, b): self._coupling[self._spins((a, b))].decouple_cell(
                self._nmt.compute_coupled_cell(fields[a], fields[b])
            )[:, : self._count]
            for a, b in self._pairs
        }

    def _observed(self, a, b):
        """Return the signal through the windows plus the noise, in NaMaster's order of components."""
        job, sizes = self._job, [2 if spin else 1 for spin in self._spins((a, b))]
        cl = np.zeros((*sizes, job.cl.shape[-1]))
        cl[0, 0] = job.cl[a, b] * job.windows[job.spins[a]] * job.windows[job.spins[b]]
        if a == b:
            cl += job.noise[a] * np.eye(sizes[0])[..., None]
        return cl.reshape(-1, cl.shape[-1])

    def covariance(self):
        """Return the Gaussian covariance of every pair with every other."""
        spaces, blocks = {}, {}
        for first, second in combinations_with_replacement(self._pairs, 2):
            if (spins := self._spins(first + second)) not in spaces:
                four = (self.fields[place] for place in first + second)
                spaces[spins] = self._nmt.NmtCovarianceWorkspace.from_fields(*four)
            spectra = [self._observed(a, b) for a in first for b in second]
            coupling = [self._coupling[self._spins(pair)] for pair in (first, second)]
            blocks[first, second] = spaces[spins].gaussian_covariance(*spectra, *coupling)
        return blocks


def compare(job):
    """Time NaMaster, and divide its scatter by ours over the same skies.

    The ratios are medians over the spectra and bands of a kind. The skies have no monopole or dipole,
    which NaMaster would otherwise have to remove.
    """
    (fields, fiducial, bins), _ = job.arguments()
    fiducial = {pair: cl * (np.arange(cl.size) >= 2) for pair, cl in fiducial.items()}
    rng = np.random.default_rng(0)
    maps, begin = tq.simulate(fields, fiducial, None, rng), time.perf_counter()
    theirs = PseudoSpectra(job, bins, maps)
    theirs.bandpowers(theirs.fields)
    spectra = time.perf_counter() - begin
    theirs.covariance()
    seconds = time.perf_counter() - begin

    qml, samples = tq.Estimator(fields, fiducial, bins, progress=False), {}
    for _ in range(SIMULATIONS):
        maps = tq.simulate(fields, fiducial, None, rng)
        result = qml.estimate(maps)
        for (a, b), values in theirs.bandpowers(theirs.observe(maps)).items():
            pairs = [(x, y) for x in fields[a].components for y in fields[b].components]
            for pair, pseudo in zip(pairs, values, strict=True):
                samples.setdefault(pair, []).append([pseudo, result[pair]])
    ratios = {pair: np.divide(*np.std(each, axis=0)) for pair, each in samples.items()}
    b_modes = {pair: sum(name.endswith(".B") for name in pair) for pair in ratios}
    errors = {}
    for label, count in (("no B", 0), ("BB", 2)):
        if chosen := [ratios[pair] for pair in ratios if b_modes[pair] == count]:
            errors[f"{label}, first band"] = np.median(np.array(chosen)[:, 0])
            errors[f"{label}, all bands"] = np.median(chosen)
    return {"seconds": seconds, "spectra": spectra, "errors": errors}
