"""Fields, noise and spectra in a saved estimator: a JSON description that refers to numbered arrays."""

import json
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._core.errors import InputError
from .._core.types import Array, Pair, Spectra
from .._geometry.averaging.means import Means
from .._geometry.frames import Rotation
from .._geometry.healpix import nside_of
from .._geometry.matching import Matching
from .._io import hdf5
from .._model.field import Field, field_on, footprint_of, matching_of
from .._model.footprint import Footprint
from .._model.noise import KINDS, Noise, NoiseSum, noise_as_arrays, parts_of
from .._model.simulated_noise import SimulatedNoise, noise_of_stack, stack_of


class StoredArrays:
    """Keeps numbered arrays in an HDF5 group, so that a JSON description can refer to them."""

    def __init__(self, group: Any) -> None:
        self._group = group

    def put(self, array: Any) -> int:
        hdf5.write_array(self._group, str(len(self._group)), np.asarray(array))
        return len(self._group) - 1

    def get(self, number: int) -> Array:
        return np.asarray(self._group[str(number)])

    def put_spectra(self, spectra: Spectra) -> list[Any]:
        return [[*pair, self.put(cl)] for pair, cl in spectra.items()]

    def get_spectra(self, entries: list[Any]) -> dict[Pair, Array]:
        return {(a, b): self.get(number) for a, b, number in entries}

    def put_noise(self, noise: Noise | None, footprint: Footprint | None = None) -> list[Any]:
        """Store a noise. Simulated noise is stored as the field with this `footprint` sees it."""
        entries: list[Any] = []
        for part in parts_of(noise):
            if isinstance(part, SimulatedNoise) and footprint is not None:
                values, model, given = stack_of(part, footprint)
                maps = self.put(footprint.maps_of(values))
                entries.append(["simulated", maps, self.put_noise(model), given])
            else:
                entries += [[name, self.put(values)] for name, values in noise_as_arrays(part)]
        return entries

    def get_noise(self, entries: list[Any]) -> Any:
        parts = []
        for name, number, *rest in entries:
            values: Any = self.get(number)
            if name == "pixel" and not values.ndim and number in self._variances_of_means:
                values = np.full(self._variances_of_means[number], values)
            parts.append(
                noise_of_stack(values, self.get_noise(rest[0]), rest[1])
                if rest
                else KINDS[name](values)
            )
        return NoiseSum(tuple(parts)) if parts else None

    @cached_property
    def _variances_of_means(self) -> dict[int, int]:
        """The arrays of pixel noise in which a number stands for a map of means, with that map's length.

        These are only in files that hold a "window" with the means of a field of objects. There, a
        number describes the means of such a field, also beside another or one that is not averaged.
        """
        described = json.loads(self._group.parent["description"][()])
        lengths = {
            field["name"]: len(self._group[str(field["mask"])])
            for field in described["fields"]
            if "means" not in field or "window" in field["means"]
        }
        averaged = {field["name"] for field in described["fields"] if "means" in field}
        return {
            number: lengths[a]
            for a, b, entries in _stated_noise(described)
            if a in lengths and lengths[a] == lengths.get(b) and averaged & {a, b}
            for number in _array_numbers(entries)
        }

    def _put_footprint(self, footprint: Footprint) -> dict[str, Any]:
        if not footprint.is_healpix:
            raise InputError(f"field {footprint.name!r} cannot be saved, as it is no HEALPix map")
        entry = {
            "name": footprint.name,
            "spin": footprint.spin,
            "mask": self.put(footprint.mask),
            "sky": [footprint.observed_sky, footprint.used_sky],
            "made_from": footprint.made_from,
        }
        if (means := footprint.means) is None:
            return entry
        arrays = {"starts": means.starts, "subpixels": means.subpixels, "weights": means.weights}
        stored = {name: self.put(array) for name, array in arrays.items() if array is not None}
        return entry | {"fine": means.fine, "means": stored}

    def _get_footprint(self, entry: dict[str, Any]) -> Footprint:
        mask, means = self.get(entry["mask"]), None
        if stored := entry.get("means"):
            arrays = {name: self.get(number) for name, number in stored.items() if name != "window"}
            nside = nside_of(mask.size, "the mask")
            means = Means(nside, entry["fine"], np.flatnonzero(mask), **arrays, stray=0.0)
        footprint = Footprint(entry["name"], mask, entry["spin"], means, *entry.get("sky", ()))
        footprint.made_from = "objects" if stored and "window" in stored else entry.get("made_from")
        return footprint

    def put_field(self, field: Field) -> dict[str, Any]:
        return self._put_footprint(footprint_of(field)) | {
            "unit": field.unit,
            "rotated": matching_of(field),
            "beam": None if field.beam is None else self.put(field.beam),
            "templates": self.put(field.templates),
            "noise": self.put_noise(field.noise, footprint_of(field)),
            "cross_noise": {name: self.put_noise(n) for name, n in field.cross_noise.items()},
        }

    def get_field(self, entry: dict[str, Any]) -> Field:
        moved = entry.get("rotated")
        # Where a file holds the window of a field's subpixels, that is the beam of the model.
        beam = entry.get("means", {}).get("window", entry["beam"])
        return field_on(
            self._get_footprint(entry),
            unit=entry["unit"],
            matching=moved and Matching(Rotation(*moved[0]), moved[1]),
            beam=None if beam is None else self.get(beam),
            templates=self.get(entry["templates"]),
            noise=self.get_noise(entry["noise"]),
            cross_noise={name: self.get_noise(n) for name, n in entry["cross_noise"].items()},
        )


def _stated_noise(described: dict[str, Any]) -> Iterator[tuple[str, str, list[Any]]]:
    """Yield each noise of a saved estimator's fields and weights, after the two fields that it links."""
    for field in described["fields"]:
        for other, entries in {field["name"]: field["noise"], **field["cross_noise"]}.items():
            yield field["name"], other, entries
    if not isinstance(weights := described["weights"], str):
        for key, entries in weights["noise"]:
            a, b = (key, key) if isinstance(key, str) else key
            yield a, b, entries


def _array_numbers(entries: list[Any]) -> Iterator[int]:
    """Yield the numbers of the arrays of a stored noise, with those of the model of a simulated one."""
    for _, number, *rest in entries:
        yield number
        yield from _array_numbers(rest[0] if rest else [])
