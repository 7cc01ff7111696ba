"""Seeded random surveys, with their noise also written out as a matrix."""

from itertools import combinations

import numpy as np
import textbook
from helpers import cap

import tomoqml as tq


class Case:
    """Random masks, nsides, spins, beams, templates, noise, spectra, bands and pairs."""

    def __init__(self, seed, spins=(0, 2), alike=False, nsides=(3, 4), dense=True):
        self.rng = rng = np.random.default_rng(seed)
        self.fields = []
        for i in range(rng.integers(2 if alike else 1, 4)):
            copy = self.fields[-1] if self.fields and (alike or rng.random() < 0.3) else None
            self.fields.append(self._field(f"f{i}", copy, spins, nsides))
        self.components = [c for field in self.fields for c in field.components]
        self.lmax = int(rng.integers(8, 14))
        lmaxes = [
            min(self.lmax, 3 * f.nside - 1 if f.beam is None else f.beam.size - 1)
            for f in self.fields
        ]
        self.model = textbook.Model(self.fields, lmaxes)
        self.fiducial = self.spectra(groups=rng.integers(1 if alike else 2, size=len(self.fields)))
        self.noise = np.zeros((self.model.size, self.model.size))
        #: By field, the variance that white and pixel noise give to each pixel.
        self.pixel_variance = [0.0] * len(self.fields)
        self._add_noise(alike, dense)

        lmin = int(rng.integers(2 if any(f.spin for f in self.fields) else 0, 4))
        inner = rng.choice(np.arange(lmin + 1, 8), rng.integers(0, 3), replace=False)
        shape = ["Cl", rng.uniform(0.5, 2, 12), "Dl"][rng.integers(3 if lmin else 2)]
        self.bins = tq.Bins.from_edges([lmin, *sorted(inner), rng.integers(8, 10)], shape=shape)
        self.below = int(rng.integers(lmin + 1))
        self.every = [(a, b) for i, a in enumerate(self.components) for b in self.components[i:]]
        order = rng.permutation(len(self.every))[: rng.integers(1, 9)]
        self.pairs = [self.every[i][:: rng.choice([1, -1])] for i in order]
        self.maps = tq.simulate(self.fields, self.fiducial, 2, rng)

    def _field(self, name, copy, spins, nsides):
        rng = self.rng
        if copy is not None:
            return tq.Field(
                name, copy.mask, spin=copy.spin, beam=copy.beam, templates=copy.templates
            )
        nside, spin = int(rng.choice(nsides)), int(rng.choice(spins))
        mask = cap(nside, rng.uniform(0.6, 1), rng.normal(size=3)) & (
            rng.random(12 * nside**2) < 0.9
        )
        beam = np.exp(-rng.uniform(0, 0.006) * np.arange(rng.integers(10, 18)) ** 2)
        shape = (rng.integers(3), *([2] if spin else []), mask.size)
        return tq.Field(
            name,
            mask,
            spin=spin,
            beam=beam if rng.random() < 0.6 else None,
            templates=rng.normal(size=shape),
        )

    def spectra(self, groups=None):
        """Every pair within each group of fields, parity-odd ones too."""
        n = len(self.components)
        factor = self.rng.normal(size=(self.lmax + 1, n, n + 1))
        cl = (
            factor @ factor.transpose(0, 2, 1) / (np.arange(self.lmax + 1.0) + 1)[:, None, None] / n
        )
        group = [0 if groups is None else groups[self.model.where[c][0]] for c in self.components]
        return {
            (a, b): cl[:, i, j]
            for i, a in enumerate(self.components)
            for j, b in enumerate(self.components)
            if i <= j and group[i] == group[j]
        }

    def _add_noise(self, alike, dense):
        rng, count = self.rng, len(self.fields)
        own = []
        for i in range(count):
            extra = [kind for kind in ("pixel", "spectrum", "dense") if rng.random() < 0.3]
            kinds = ["white", *(k for k in extra if not alike or k == "spectrum")]
            kinds = [kind for kind in kinds if dense or kind != "dense"]
            own.append({kind: self._term(kind, i, i) for kind in kinds})
        cross = [{} for _ in range(count)]
        for i, j in combinations(range(count), 2):
            a, b = self.fields[i], self.fields[j]
            local = (a.nside, a.spin) == (b.nside, b.spin)
            kinds = [k for k in own[i] if k in own[j] and (local or k in ("spectrum", "dense"))]
            if kinds and rng.random() < 0.5:
                i, j = (i, j)[:: rng.choice([1, -1])]
                cross[i][self.fields[j].name] = sum(self._term(kind, i, j) for kind in kinds)
        self.fields = [
            field.replace(noise=sum(kinds.values()), cross_noise=shared)
            for field, kinds, shared in zip(self.fields, own, cross, strict=True)
        ]

    def _term(self, kind, i, j):
        """One kind of noise, which is also added to the matrix."""
        rng, model, a, b = self.rng, self.model, self.fields[i], self.fields[j]
        level, npix, nmap = (0.1 if i == j else 0.01), a.mask.size, len(a.components)
        if kind == "spectrum":
            values = level / 10 * rng.uniform(1, 2, (nmap, len(b.components), 20))
            if i == j:
                values *= np.eye(nmap)[..., None]
            named = {
                (x, y): values[p, q]
                for p, x in enumerate(a.components)
                for q, y in enumerate(b.components)
            }
            self.noise += model.signal(named, beam=False)
            return tq.SpectrumNoise(np.einsum("aal->al", values) if i == j else values)
        if kind == "white":
            variance = level * rng.uniform(1, 2)
            noise, whole = (
                tq.WhiteNoise(variance * 4 * np.pi / npix),
                variance * np.eye(nmap * npix),
            )
        elif kind == "pixel" and a.spin and rng.random() < 0.7:
            qq, uu, qu = level * rng.uniform([[1], [1], [-0.5]], [[2], [2], [0.5]], (3, npix))
            noise = tq.PixelNoise([qq, uu, qu])
            whole = np.block([[np.diag(qq), np.diag(qu)], [np.diag(qu), np.diag(uu)]])
        elif kind == "pixel":
            variance = level * rng.uniform(1, 2, npix)
            noise, whole = tq.PixelNoise(variance), np.diag(np.tile(variance, nmap))
        else:
            whole = rng.normal(size=(model.kept[i].size, model.kept[j].size)) * level / 30
            if i == j:
                whole = whole @ whole.T / level + level * np.eye(len(whole))
            cut = whole[model.kept[i]][:, model.kept[j]]
            noise = tq.DenseNoise(whole if rng.random() < 0.5 else cut)
        if i == j and kind != "dense":
            self.pixel_variance[i] += whole.diagonal().reshape(nmap, npix).mean(axis=0)
        block = whole[model.kept[i]][:, model.kept[j]]
        self.noise[model.slices[i], model.slices[j]] += block
        if i != j:
            self.noise[model.slices[j], model.slices[i]] += block.T
        return noise

    def estimator(self, **keywords):
        keywords = {
            "pairs": self.pairs,
            "deproject_below": self.below,
            "solver": "dense",
        } | keywords
        return tq.Estimator(self.fields, self.fiducial, self.bins, **keywords)

    def covariance(self):
        return self.model.signal(self.fiducial) + self.noise

    def reference(self, inverted=None, m=None, derivatives=None):
        """The textbook estimator, by default with optimal weights."""
        if m is None:
            m = self.model.weights(self.covariance() if inverted is None else inverted, self.below)
        return textbook.Estimator(
            self.model, self.fiducial, self.noise, self.bins, self.pairs, m, derivatives
        )
