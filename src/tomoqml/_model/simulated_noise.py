"""Noise that is known through realisations of it.

Their sample covariance is too noisy to invert: it biases the spectra by many sigma unless there are far more
realisations than pixels. So the weights come from a smooth model, and the realisations give only the noise
bias, the mean of the quadratic forms q, which is linear in their covariance.

A model that was fitted to the same realisations would give less weight wherever they are high by chance, and so
lower that mean. It is therefore fitted to a part of them, which is then set aside; or, if they are few, in such
a way that no pixel or mode has much say in its own weight.
"""

from __future__ import annotations

import copy
from hashlib import sha256
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .._core.checks import float_array, real_array
from .._core.errors import InputError
from .._core.types import Array
from .footprint import Footprint
from .noise import (
    Noise,
    Terms,
    WhiteNoise,
    check_noise,
    noise_as_arrays,
    parts_of,
    scaled_noise,
    terms_of,
)
from .noise_fit import model_of_others, model_of_same

# A third of the realisations goes to the model, if that is at least the first number; and at most the second.
_LEAST_SET_ASIDE, _MOST_SET_ASIDE = 8, 256


class Stack(NamedTuple):
    """Simulated noise on the observed pixels of one field."""

    #: The realisations that give the mean of q, with axes (realisation, value).
    values: Array
    model: Noise
    #: How many maps there were before any were set aside.
    given: int


class SimulatedNoise(Noise):
    """Noise that is known from simulations of it, or from splits of the data.

    Their mean power is subtracted, so the spectra are unbiased for noise of any kind, and the error bars
    include the scatter of that mean. Weights and error bars, `simulate` and `PixelLikelihood` use a smooth
    model. Where the scatter of 30 maps or more rejects that model, the error bars follow the maps.

    Where several fields have equally many maps, those with the same number are one realisation of all, so
    noise that the fields share is subtracted too.

    Args:
        maps: Maps of noise alone, each shaped like the data, along the first axis. They are not copied.
        model: Noise of the other kinds. By default a smooth variance and a spectrum are fitted to the
            maps; from 24 on, to a third of them, up to 256, which is then set aside. A model that is all
            white and pixel noise is where that fit starts, so `PixelNoise(1 / hits)` will do.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> simulations = 0.1 * np.random.default_rng(1).standard_normal((300, 768))
        >>> tq.Field("t", np.arange(768) < 500, noise=tq.SimulatedNoise(simulations)).noise
        SimulatedNoise(<300 maps>)
    """

    def __init__(self, maps: ArrayLike, model: Noise | None = None) -> None:
        self._maps = real_array(maps, "the maps of SimulatedNoise")
        if self._maps.ndim not in (2, 3) or not len(self._maps):
            raise InputError(
                "SimulatedNoise takes maps along a first axis of realisations, not an array of shape "
                f"{self._maps.shape}"
            )
        self._model = None if model is None else check_noise(model, "the model of SimulatedNoise")
        if simulated_parts(self._model):
            raise InputError("the model of SimulatedNoise must be made of the other kinds of noise")
        #: A factor on the covariance.
        self._factor = 1.0
        #: For noise that was fitted before it was saved, the `given` of its stack.
        self._given: int | None = None
        self._stacks: WeakKeyDictionary[Footprint, Stack] = WeakKeyDictionary()

    @classmethod
    def from_splits(cls, splits: ArrayLike, model: Noise | None = None) -> SimulatedNoise:
        """Measure the noise of the plain mean of some maps of one sky, from their differences.

        Args:
            splits: Two or more maps along the first axis, with one beam and with independent noise of
                one size. The field's data must be their mean.
            model: As for the class.

        Returns:
            The noise, with one realisation fewer than there are splits.

        Examples:
            >>> tq.SimulatedNoise.from_splits(simulations[:4])
            SimulatedNoise(<3 maps>)
        """
        maps = real_array(splits, "the splits")
        if maps.ndim not in (2, 3) or len(maps) < 2:
            raise InputError(
                f"from_splits takes two or more maps along the first axis, not shape {maps.shape}"
            )
        maps = float_array(maps, "the splits")
        _require_distinct(maps)
        # The sky goes first, and exactly. A matrix product would leave its rounding where splits are equal.
        with np.errstate(invalid="ignore"):
            maps[1:] -= maps[0]
        contrasts = linalg.helmert(len(maps))[:, 1:] / np.sqrt(len(maps))
        return cls(np.tensordot(contrasts, maps[1:], 1), model)

    def _stack(self, footprint: Footprint) -> Stack:
        if footprint not in self._stacks:
            what = f"the SimulatedNoise of field {footprint.name!r}"
            if footprint.count_maps(self._maps, what) is None:
                raise InputError(f"{what} is one (Q, U) map: give it a first axis of realisations")
            values = footprint.values_of(self._maps, what)
            if not values.any(axis=1).all():
                raise InputError(f"{what} has a map that is zero within the mask: leave it out")
            if self._model is not None and self._given is not None:
                self._stacks[footprint] = Stack(values, self._model, self._given)
            else:
                self._stacks[footprint] = Stack(
                    *_fitted(footprint, values, self._model, what), len(values)
                )
        values, model, given = stack = self._stacks[footprint]
        if self._factor == 1:
            return stack
        return Stack(np.sqrt(self._factor) * values, scaled_noise(model, self._factor), given)

    def _terms(self, a: Footprint, b: Footprint) -> list[Terms]:
        if a is not b:
            raise InputError(
                f"SimulatedNoise cannot be the noise between {a.name!r} and {b.name!r}: give each "
                "field its own maps of the same realisations"
            )
        return terms_of(self._stack(a).model, a, a)

    def _arrays(self) -> list[tuple[str, Array]]:
        return [("simulated", self._maps)]

    def _scaled(self, factor: float) -> Noise:
        out = copy.copy(self)
        out._factor, out._stacks = self._factor * factor, self._stacks
        return out

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_stacks": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__ |= state | {"_stacks": WeakKeyDictionary()}

    def __repr__(self) -> str:
        return f"SimulatedNoise(<{len(self._maps)} maps>)"


def _require_distinct(splits: Array) -> None:
    """Refuse a split that was given twice, which would make the noise too low."""
    seen: dict[bytes, int] = {}
    for number, split in enumerate(splits, 1):
        if (first := seen.setdefault(sha256(split).digest(), number)) != number:
            raise InputError(
                f"splits {first} and {number} are the same map, so their difference holds no noise: "
                "give each split once"
            )


def _fitted(
    footprint: Footprint, values: Array, model: Noise | None, what: str
) -> tuple[Array, Noise]:
    """Return the realisations that give the noise bias, and the model that gives the weights."""
    if model and any(kind not in ("white", "pixel") for kind, _ in noise_as_arrays(model)):
        return values, model
    if not footprint.is_healpix:
        raise InputError(
            f"a model of {what} can be fitted only on HEALPix pixels: give one that includes a "
            "SpectrumNoise or a DenseNoise, which is used as it is"
        )
    shape = model or WhiteNoise(1.0)
    terms = terms_of(shape, footprint, footprint)
    variance = np.sum([each.local.diagonal() for each in terms if each.local is not None], axis=0)
    if not variance.min() > 0:
        raise InputError(f"the model of {what} must have a variance above zero within the mask")
    set_aside = min(len(values) // 3, _MOST_SET_ASIDE)
    if model is None and set_aside >= _LEAST_SET_ASIDE:
        return values[set_aside:], model_of_others(footprint, values[:set_aside], variance)
    return values, model_of_same(footprint, values, shape, variance)


def simulated_parts(noise: Noise | None) -> list[SimulatedNoise]:
    """Return the parts of a noise that are simulated."""
    return [part for part in parts_of(noise) if isinstance(part, SimulatedNoise)]


def stack_of(noise: SimulatedNoise, footprint: Footprint) -> Stack:
    """Return simulated noise on the observed pixels of a field, with its fitted model."""
    return noise._stack(footprint)


def noise_of_stack(maps: Array, model: Noise, given: int) -> Noise:
    """Return the simulated noise whose model is final, and all of whose maps count."""
    out = SimulatedNoise(maps, model)
    out._given = given
    return out
