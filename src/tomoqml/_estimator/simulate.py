"""Maps that follow the estimator's model exactly."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._core.checks import random_generator, whole_number
from .._core.errors import InputError
from .._core.types import Array, Spectra
from .._geometry import healpix
from .._geometry.matching import Matching
from .._geometry.ring_grid import synthesis, synthesis_at
from .._model.field import Field, matching_of
from .._model.footprint import Footprint
from .._model.local_noise import describes_means
from .._model.noise import Noise, covariance_at, noise_as_arrays
from .._qml.covariance import Covariance, observed_covariance
from .._qml.roots import root, sparse_root
from .._qml.sky import Sky, linked_sets
from .._qml.terms import DenseTerm
from .._runtime.machine import format_size, memory_limit
from .._runtime.threads import thread_count
from .survey import Survey

# The coefficients of one batch of skies, and the covariances of one run of pixels, are this many.
_NUMBERS = 2**21

Draw = Callable[[np.random.Generator, int], Array]


def simulate(
    fields: Sequence[Field],
    spectra: Spectra,
    n: int | None = None,
    rng: np.random.Generator | int | None = None,
    *,
    lmax: int | None = None,
) -> dict[str, Array]:
    """Draw Gaussian maps with the fields' beams and noise, ready for `Estimator.estimate`.

    Args:
        fields: How each field is observed.
        spectra: The sky's C_ell by pair, like a fiducial.
        n: The number of realisations; by default one set of maps, with no axis for them.
        rng: A NumPy generator or a seed; by default fresh randomness.
        lmax: As for `Estimator`, and with the same default.

    Returns:
        RING maps by field name, of shape (n, npix) or for spin 2 (n, 2, npix), which are zero
        outside the mask. Their unit is the one in which spectra and noise are given. An averaged
        field gets maps at its fine nside, in which any dense noise is the same across a large pixel.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> fields = [tq.Field("g", np.arange(768) < 500, noise=tq.WhiteNoise(1e-4))]
        >>> fiducial = {("g", "g"): 1 / (1 + np.arange(24.0)) ** 2}
        >>> tq.simulate(fields, fiducial, 5, rng=1)["g"].shape
        (5, 768)
    """
    count = 1 if n is None else whole_number(n, "the number of realisations", least=1)
    generator = random_generator(rng)
    survey = Survey(fields, spectra, lmax, "the spectra")
    is_averaged = any(footprint.means for footprint in survey.footprints) or any(
        map(matching_of, survey.fields)
    )
    shapes = [(count, f.ncomp, f.fine_npix) for f in survey.footprints]
    size = 8 * sum(map(math.prod, shapes))
    if is_averaged:  # one more map of each field, and the coefficients of one sky
        size += size // count + 8 * survey.layout.ncomp * (survey.layout.lmax + 1) ** 2
    if size > memory_limit():
        raise InputError(
            f"these maps need {format_size(size)}, more than the memory: make fewer at a time, "
            "or lower nside"
        )
    sky, signal = survey.sky(), survey.signal(survey.tables, "the spectra")
    covariance = observed_covariance(sky, signal, survey.noise(), survey.below)
    maps = [np.zeros(shape) for shape in shapes]
    (_fill_fine if is_averaged else _fill)(survey, sky, covariance, maps, generator)
    which = 0 if n is None else slice(None)
    return {
        field.name: each[which, slice(None) if field.spin else 0]
        for field, each in zip(survey.fields, maps, strict=True)
    }


def _fill(
    survey: Survey, sky: Sky, covariance: Covariance, maps: list[Array], rng: np.random.Generator
) -> None:
    """Draw the observed values of fields that are not averaged, into `maps` (realisation, map, pixel)."""
    count = len(maps[0])
    roots, noise = root(covariance.spectra(sky).transpose(2, 0, 1)), _noise_by_kind(sky, covariance)
    draws: list[Draw] = []
    if roots is not None and noise is not None:
        draws = [partial(_isotropic, sky, roots), *noise]
    draws = draws or _whole(sky, covariance)
    step = 4 * sky.vectors_per_transform(sky.lmax)
    for first in range(0, count, step):
        values = np.sum([draw(rng, min(step, count - first)) for draw in draws], axis=0)
        for field, where, out in zip(survey.fields, sky.values, maps, strict=True):
            target = out[first : first + step]
            target[..., field.mask] = values[where].T.reshape(*target.shape[:2], -1)


def _fill_fine(
    survey: Survey, sky: Sky, covariance: Covariance, maps: list[Array], rng: np.random.Generator
) -> None:
    """Do the same where some fields are averaged, with whole skies at each field's fine nside."""
    roots = root(covariance.spectra(sky).transpose(2, 0, 1))
    if roots is None:
        raise InputError(
            "the signal and the SpectrumNoise are no covariance without the other kinds of noise, "
            "so no fine maps have them: give each field the part of that noise that it shares"
        )
    rest = covariance.without_spectra()
    draws = _noise_by_kind(sky, rest) or _whole(sky, rest)
    _add_noise(survey, np.sum([draw(rng, len(maps[0])) for draw in draws], axis=0), maps, rng)
    _add_signal(survey, roots, maps, rng)


def _isotropic(sky: Sky, roots: Array, rng: np.random.Generator, count: int) -> Array:
    alm = np.zeros((sky.ncomp, sky.lmax + 1, 2 * sky.lmax + 2, count))
    for ell, factor in enumerate(roots):
        unit = rng.standard_normal((sky.ncomp, (2 * ell + 2) * count))
        alm[:, ell, : 2 * ell + 2] = (factor @ unit).reshape(sky.ncomp, -1, count)
    return sky.bare.synthesise(alm)


def _noise_by_kind(sky: Sky, covariance: Covariance) -> list[Draw] | None:
    """Return draws for the local and the dense terms, if each is a covariance by itself."""
    local = sparse_root(covariance.pixel_noise(sky))
    only_dense = Covariance(term for term in covariance.terms if isinstance(term, DenseTerm))
    dense = _explicit(sky, only_dense, covariance.dense_fields)
    if local is None or dense is None:
        return None
    return [lambda rng, count: local @ rng.standard_normal((sky.size, count)), *dense]


def _whole(sky: Sky, covariance: Covariance) -> list[Draw]:
    """Return draws from the matrix itself, for noise whose kinds are a covariance only together."""
    draws = _explicit(sky, covariance, list(range(sky.nfield)))
    if draws is None:
        raise InputError(
            "the noise is no covariance, as some combination of pixels has a negative variance: "
            "each field's noise must include the part that it shares with others"
        )
    return draws


def _explicit(sky: Sky, covariance: Covariance, fields: list[int]) -> list[Draw] | None:
    """Return a draw for each linked set among some fields, from the root of its whole matrix."""
    draws: list[Draw] = []
    for group in linked_sets(covariance.links(sky)):
        if group[0] not in fields:
            continue
        where = np.flatnonzero(np.isin(sky.field_of_value, group))
        columns = np.zeros((sky.size, where.size))
        columns[where, np.arange(where.size)] = 1
        factor = root(covariance.times(sky, columns)[where])
        if factor is None:
            return None

        def draw(
            rng: np.random.Generator, count: int, where: Array = where, factor: Array = factor
        ) -> Array:
            out = np.zeros((sky.size, count))
            out[where] = factor @ rng.standard_normal((where.size, count))
            return out

        draws.append(draw)
    return draws


def _add_signal(
    survey: Survey, roots: Array, maps: Sequence[Array], rng: np.random.Generator
) -> None:
    """Add skies to each field's `maps` (realisation, map, pixel), within its mask.

    `roots` holds the square roots of their spectra, with axes (ell, component, component).
    """
    layout, lmax = survey.layout, len(roots) - 1
    nmode = (lmax + 1) * (lmax + 2) // 2
    step = max(1, _NUMBERS // (layout.ncomp * nmode))
    masks = [f.mask if f.means is None else f.means.fine_mask() for f in survey.footprints]
    for first in range(0, len(maps[0]), step):
        count, start = len(maps[0][first : first + step]), 0
        alm = np.empty((count, layout.ncomp, nmode), complex)
        for m in range(lmax + 1):
            unit = rng.standard_normal((lmax + 1 - m, layout.ncomp, 2 * count))
            drawn = (roots[m:] @ unit).view(complex).T
            alm[..., start : start + lmax + 1 - m] = drawn / np.sqrt(2) if m else drawn.real
            start += lmax + 1 - m
        for out, field, footprint, components, mask in zip(
            maps, survey.fields, survey.footprints, layout.components, masks, strict=True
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
    angle = healpix.transport_angle(true, healpix.angles(footprint.fine, places))
    stokes = (values[:, 0] + 1j * values[:, 1]) * np.exp(2j * angle)
    return np.stack([stokes.real, stokes.imag], axis=1)


def _add_noise(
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
        wanted = of_values[survey.layout.values[field]].T.reshape(*out.shape[:2], -1)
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
