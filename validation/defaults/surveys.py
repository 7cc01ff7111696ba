"""Seeded random surveys, drawn far more widely than any feature was designed for."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import healpy as hp
import numpy as np

SHAPES = ("flat", "red", "steep", "blue", "peaked", "cut off")
# Brute force takes the cube of the number of values.
_MOST_VALUES = 560


@dataclass
class Map:
    """One field. The mask and the variance of its noise are maps at its own resolution."""

    name: str
    spin: int
    mask: np.ndarray
    variance: np.ndarray
    beam: np.ndarray

    @property
    def components(self):
        return [f"{self.name}.E", f"{self.name}.B"] if self.spin else [self.name]


@dataclass
class Survey:
    """The maps are analysed at `nside`, which may be below their own."""

    maps: list
    nside: int
    edges: np.ndarray
    fiducial: dict
    truth: dict
    description: str

    @classmethod
    def at_random(cls, seed):
        rng = np.random.default_rng([27, seed])
        spins = [[0], [2], [0, 0], [0, 2]][rng.integers(4)]
        fraction = 1.0 if rng.random() < 0.08 else _log_uniform(rng, 0.005, 1)
        per_pixel = sum(2 if spin else 1 for spin in spins)
        nside = max(
            n
            for n in (3, 4, 6, 8, 12, 16, 24, 32)
            if 12 * n**2 * fraction * per_pixel < _MOST_VALUES
        )
        own = nside * (1 if rng.random() < 0.65 else 2 if nside > 8 else 4)
        edges = _edges(rng, nside, fraction)
        ell = np.arange(3 * own)
        beam = np.exp(-((ell / own) ** 2) * rng.choice([0, 0.05, 0.3]))
        shape, correlation = rng.choice(SHAPES), rng.choice([0, 0.5, 0.9, 0.999])
        ratio, has_holes, is_uneven = _log_uniform(rng, 0.1, 1e5), *(rng.random(2) < 0.5)
        signal, b_modes = _spectrum(rng, shape, ell, edges), rng.choice([0, 0.01, 1])
        centre, maps = _direction(rng), []
        for name, spin in zip("ab", spins, strict=False):
            if not maps or rng.random() < 0.5:
                mask = _mask(rng, own, centre, fraction, has_holes)
            noise = (signal * beam**2)[edges[0] : edges[-1]].max() / ratio * rng.uniform(0.5, 2)
            depth = _depth(rng, own, fraction) if is_uneven else 1
            variance = noise / hp.nside2pixarea(own) * depth * np.ones(mask.size)
            maps.append(Map(name, spin, mask, variance, beam))
        fiducial = truth = _spectra(maps, signal, b_modes, correlation)
        factor = rng.choice([1, 1, 1, 3, 1 / 3])
        if factor != 1:
            truth = {pair: factor * cl for pair, cl in fiducial.items()}
        description = (
            f"spins {spins}, nside {nside} from {own}, {maps[0].mask.mean():.1%} of the sky"
            f"{', holes' * int(has_holes)}{', uneven' * int(is_uneven)}, edges {edges.tolist()}, {shape}, "
            f"S/N {ratio:.2g}, B/E {b_modes:g}, correlation {correlation:g}, truth {factor:.2g} times"
        )
        return cls(maps, nside, edges, fiducial, truth, description)


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _direction(rng):
    vector = rng.standard_normal(3)
    return vector / np.linalg.norm(vector)


def _edges(rng, nside, fraction):
    """Up to four bands, from as narrow as the patch can resolve to three times that."""
    width = max(1, round(rng.uniform(1, 3) * 1.5 / np.sqrt(fraction)))
    end = round(2.5 * nside)
    first = rng.choice([1, 2, *rng.integers(3, max(end - width, 4), 3)])
    width = min(max(width, 3 - first), end - first)
    return np.arange(first, end + 1, width)[: rng.integers(3, 6)]


def _spectrum(rng, shape, ell, edges):
    feature = rng.uniform(edges[0], 1.5 * edges[-1])
    x = np.maximum(ell, 1) / feature
    return {
        "flat": np.ones(ell.size),
        "red": 1 / x,
        "steep": x**-3.0,
        "blue": x**2,
        "peaked": 0.01 + np.exp(-(((x - 1) / rng.uniform(0.05, 0.3)) ** 2) / 2),
        "cut off": (ell <= max(feature, edges[1])) / x,
    }[shape]


def _spectra(maps, signal, b_modes, correlation):
    """B modes correlate with nothing."""
    out = {}
    for a, b in combinations_with_replacement([c for each in maps for c in each.components], 2):
        if a.endswith(".B") or b.endswith(".B"):
            out[a, b] = signal * b_modes * (a == b)
        else:
            out[a, b] = signal * (1 if a == b else correlation)
    return out


def _mask(rng, nside, centre, fraction, has_holes):
    """A cap, a strip or two caps near some centre. Holes are discs, and single pixels."""
    points = np.array(hp.pix2vec(nside, np.arange(12 * nside**2))).T
    centre = centre + 0.3 * np.sqrt(fraction) * _direction(rng)
    along = np.cross(centre, _direction(rng))
    height, across = points @ centre, points @ along / np.linalg.norm(along)
    score = [height, height - 2 * across**2, np.abs(height)][rng.integers(3)]
    mask = score >= np.quantile(score, 1 - fraction)
    if has_holes:
        for hole in rng.choice(np.flatnonzero(mask), 5):
            mask &= points @ points[hole] < 1 - 2 * fraction * rng.uniform(0, 0.03)
        mask &= rng.random(mask.size) > 0.07
    return mask


def _depth(rng, nside, fraction):
    """A factor on the noise's variance, which spans about 30 across the patch and 2 between neighbours."""
    points = np.array(hp.pix2vec(nside, np.arange(12 * nside**2))).T
    waves = np.sin(2 / np.sqrt(fraction) * points @ _direction(rng) + rng.uniform(0, 2 * np.pi))
    return np.exp(1.7 * waves + 0.35 * rng.standard_normal(len(points)))
