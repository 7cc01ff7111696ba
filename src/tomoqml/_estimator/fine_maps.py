"""The parts of a simulation that lie below the pixels of the analysis: a fine sky, and its noise."""

from collections.abc import Sequence

import numpy as np

from .._core.types import Array
from .._model.field import matching_of
from .._model.footprint import Footprint
from .._model.local_noise import describes_means
from .._model.noise import Noise, covariance_at, noise_as_arrays
from .._qml.groups import linked_sets
from .._qml.roots import root
from .._runtime.threads import thread_count
from .._sphere import pixels
from .._sphere.matching import Matching
from .._sphere.transforms import synthesis, synthesis_at
from .survey import Survey

# The coefficients of one batch of skies, and the covariances of one run of pixels, are this many.
_NUMBERS = 2**21


def add_signal(
    survey: Survey, roots: Array, maps: Sequence[Array], rng: np.random.Generator
) -> None:
    """Add skies to each field's `maps` (realisation, map, pixel), within its mask.

    `roots` holds the square roots of their spectra, with axes (ell, component, component).
    """
    sky, lmax = survey.sky, len(roots) - 1
    nmode = (lmax + 1) * (lmax + 2) // 2
    step = max(1, _NUMBERS // (sky.ncomp * nmode))
    masks = [f.mask if f.means is None else f.means.fine_mask() for f in survey.footprints]
    for first in range(0, len(maps[0]), step):
        count, start = len(maps[0][first : first + step]), 0
        alm = np.empty((count, sky.ncomp, nmode), complex)
        for m in range(lmax + 1):
            unit = rng.standard_normal((lmax + 1 - m, sky.ncomp, 2 * count))
            drawn = (roots[m:] @ unit).view(complex).T
            alm[..., start : start + lmax + 1 - m] = drawn / np.sqrt(2) if m else drawn.real
            start += lmax + 1 - m
        for out, field, footprint, components, mask in zip(
            maps, survey.fields, survey.footprints, sky.components, masks, strict=True
        ):
            own, target = alm[:, components], out[first : first + step]
            if matching := matching_of(field):
                target[..., mask] += _at_true_places(own, lmax, footprint, matching, mask)
            else:
                signal = synthesis(own, footprint.fine, footprint.spin, lmax, thread_count())
                np.add(target, signal, out=target, where=mask)


def _at_true_places(
    alm: Array, lmax: int, footprint: Footprint, matching: Matching, mask: Array
) -> Array:
    """Return skies (realisation, map, pixel) as a rotated map holds them in the pixels of a fine `mask`."""
    places = np.flatnonzero(mask)
    x, y, z = matching.true_directions(footprint.fine, places)
    true = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % (2 * np.pi)
    values = synthesis_at(alm, *true, footprint.spin, lmax, thread_count())
    if not footprint.spin:
        return values
    angle = pixels.transport_angle(true, pixels.angles(footprint.fine, places))
    stokes = (values[:, 0] + 1j * values[:, 1]) * np.exp(2j * angle)
    return np.stack([stokes.real, stokes.imag], axis=1)


def add_noise(
    survey: Survey, of_values: Array, maps: Sequence[Array], rng: np.random.Generator
) -> None:
    """Add noise to each field's `maps`, given a draw `of_values` with axes (value, realisation).

    Each subpixel is drawn with its own white and pixel noise. Where that is not all of the noise,
    each large pixel is then shifted as a whole to its value in the given draw, which holds every kind.
    """
    finished: list[int] = []
    for group in _sharing_noise(survey):
        is_joint = _add_scatter(survey, group, [maps[field] for field in group], rng)
        finished += group if is_joint and _lies_in_subpixels(survey, group) else []
    for field, (out, footprint) in enumerate(zip(maps, survey.footprints, strict=True)):
        wanted = of_values[survey.sky.values[field]].T.reshape(*out.shape[:2], -1)
        if footprint.means is None:
            out[..., footprint.mask] = wanted
        elif field not in finished:
            _add_implied_scatter(footprint, survey.fields[field].noise, out, rng)
            drawn = footprint.values_of(out if footprint.spin else out[:, 0], "the noise")
            footprint.means.spread(wanted - drawn.reshape(wanted.shape), out, footprint.spin)


def _sharing_noise(survey: Survey) -> list[list[int]]:
    """Return the sets of averaged fields, of one fine nside and spin, whose noise is correlated."""
    footprints, links = survey.footprints, np.eye(len(survey.fields), dtype=bool)
    kinds = [(each.means is None, each.fine, each.spin) for each in footprints]
    for a, b in survey.noise_by_pair():
        links[a, b] = kinds[a] == kinds[b]
    return [group for group in linked_sets(links) if footprints[group[0]].means]


def _lies_in_subpixels(survey: Survey, group: list[int]) -> bool:
    """Return whether some fields have no noise but spectra and what their own subpixels share."""
    return not any(
        name in ("dense", "simulated")
        or not {a, b} <= set(group)
        or (name == "pixel" and describes_means(values, survey.footprints[a]))
        for (a, b), noise in survey.noise_by_pair().items()
        for name, values in noise_as_arrays(noise)
        if name != "spectrum" and {a, b} & set(group)
    )


def _add_scatter(
    survey: Survey, group: list[int], maps: list[Array], rng: np.random.Generator
) -> bool:
    """Add the white and pixel noise of subpixels, and return whether its correlations were possible."""
    footprints, is_joint = [survey.footprints[field] for field in group], True
    fine, ncomp, noise = footprints[0].fine, footprints[0].ncomp, survey.noise_by_pair()
    masks = [footprint.as_means().fine_mask() for footprint in footprints]
    size = len(group) * ncomp
    step = max(1, _NUMBERS // (size * max(size, len(maps[0]))))
    for first in range(0, masks[0].size, step):
        observed = np.array([mask[first : first + step] for mask in masks])
        places = first + np.flatnonzero(observed.any(axis=0))
        if not places.size:
            continue
        seen = observed[:, places - first]
        blocks = np.zeros((places.size, len(group), ncomp, len(group), ncomp))
        for i, j in np.ndindex(len(group), len(group)):
            kind = noise.get((group[i], group[j])) or noise.get((group[j], group[i]))
            both = seen[i] & seen[j]
            blocks[both, i, :, j] = covariance_at(kind, fine, places[both], ncomp)
        covariance = blocks.reshape(-1, size, size)
        factor = root(covariance) if size > 1 else None
        if factor is None:
            is_joint &= size == 1
            factor = np.sqrt(covariance * np.eye(size))
        drawn = factor @ rng.standard_normal((places.size, size, len(maps[0])))
        for out, part, own in zip(maps, np.split(drawn.T, len(group), axis=1), seen, strict=True):
            out[..., places[own]] += part[..., own]
    return is_joint


def _add_implied_scatter(
    footprint: Footprint, noise: Noise | None, maps: Array, rng: np.random.Generator
) -> None:
    """Add the scatter of subpixels that a variance of the means implies, such as shot noise."""
    means = footprint.as_means()
    for name, variance in noise_as_arrays(noise):
        if name == "pixel" and describes_means(variance, footprint):
            whole = np.atleast_2d(variance * np.ones(footprint.mask.size))
            of_means = whole[:2, footprint.mask].mean(axis=0)
            for run in means.runs():
                sigma = np.sqrt(of_means[run.rows][run.owners] / run.shares)
                maps[..., run.subpixels] += sigma * rng.standard_normal(
                    (*maps.shape[:2], sigma.size)
                )
