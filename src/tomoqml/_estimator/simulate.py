"""Maps that follow the estimator's model exactly."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._core.checks import random_generator, whole_number
from .._core.errors import InputError
from .._core.types import Array, Spectra
from .._model.field import Field, matching_of
from .._qml.covariance import Covariance
from .._qml.groups import linked_sets
from .._qml.roots import root, sparse_root
from .._qml.sky import Sky
from .._runtime.machine import format_size, memory_limit
from .fine_maps import add_noise, add_signal
from .survey import Survey

Draw = Callable[[np.random.Generator, int], Array]


def simulate(
    fields: Sequence[Field],
    spectra: Spectra,
    n: int | None,
    rng: np.random.Generator | int | None,
    *,
    lmax: int | None = None,
) -> dict[str, Array]:
    """Draw Gaussian maps with the fields' beams and noise, ready for `Estimator.estimate`.

    Args:
        fields: How each field is observed.
        spectra: The sky's C_ell by pair, like a fiducial.
        n: The number of realisations, or None for one set of maps with no axis for them.
        rng: A NumPy generator, a seed, or None for fresh randomness.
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
    shapes = [(count, f.ncomp, 12 * f.fine**2) for f in survey.footprints]
    size = 8 * sum(map(math.prod, shapes))
    if is_averaged:  # one more map of each field, and the coefficients of one sky
        size += size // count + 8 * survey.sky.ncomp * (survey.sky.lmax + 1) ** 2
    if size > memory_limit():
        raise InputError(
            f"these maps need {format_size(size)}, more than the memory: make fewer at a time, "
            "or lower nside"
        )
    covariance = survey.covariance(survey.signal(survey.tables, "the spectra"), survey.noise())
    maps = [np.zeros(shape) for shape in shapes]
    (_fill_fine if is_averaged else _fill)(survey, covariance, maps, generator)
    which = 0 if n is None else slice(None)
    return {
        field.name: each[which, slice(None) if field.spin else 0]
        for field, each in zip(survey.fields, maps, strict=True)
    }


def _fill(
    survey: Survey, covariance: Covariance, maps: list[Array], rng: np.random.Generator
) -> None:
    """Draw the observed values of fields that are not averaged, into `maps` (realisation, map, pixel)."""
    sky, count = survey.sky, len(maps[0])
    roots, noise = root(covariance.cl.transpose(2, 0, 1)), _noise_by_kind(sky, covariance)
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
    survey: Survey, covariance: Covariance, maps: list[Array], rng: np.random.Generator
) -> None:
    """Do the same where some fields are averaged, with whole skies at each field's fine nside."""
    sky, roots = survey.sky, root(covariance.cl.transpose(2, 0, 1))
    if roots is None:
        raise InputError(
            "the signal and the SpectrumNoise are no covariance without the other kinds of noise, "
            "so no fine maps have them: give each field the part of that noise that it shares"
        )
    rest = replace(covariance, cl=0 * covariance.cl)
    draws = _noise_by_kind(sky, rest) or _whole(sky, rest)
    add_noise(survey, np.sum([draw(rng, len(maps[0])) for draw in draws], axis=0), maps, rng)
    add_signal(survey, roots, maps, rng)


def _isotropic(sky: Sky, roots: Array, rng: np.random.Generator, count: int) -> Array:
    alm = np.zeros((sky.ncomp, sky.lmax + 1, 2 * sky.lmax + 2, count))
    for ell, factor in enumerate(roots):
        unit = rng.standard_normal((sky.ncomp, (2 * ell + 2) * count))
        alm[:, ell, : 2 * ell + 2] = (factor @ unit).reshape(sky.ncomp, -1, count)
    return sky.bare.synthesise(alm)


def _noise_by_kind(sky: Sky, covariance: Covariance) -> list[Draw] | None:
    """Return draws for the local and the dense terms, if each is a covariance by itself."""
    local = sparse_root(covariance.local)
    only_dense = Covariance(0 * covariance.cl, 0 * covariance.local, covariance.dense)
    dense = _explicit(sky, only_dense, sorted({f for pair in covariance.dense for f in pair}))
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
