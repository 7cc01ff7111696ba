"""Fields, noise and spectra in a saved estimator: a JSON description that refers to numbered arrays."""

from typing import Any

import numpy as np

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
            parts.append(
                noise_of_stack(values, self.get_noise(rest[0]), rest[1])
                if rest
                else KINDS[name](values)
            )
        return NoiseSum(tuple(parts)) if parts else None

    def _put_footprint(self, footprint: Footprint) -> dict[str, Any]:
        entry = {
            "name": footprint.name,
            "spin": footprint.spin,
            "mask": self.put(footprint.mask),
            "sky": [footprint.observed_sky, footprint.used_sky],
        }
        if (means := footprint.means) is None:
            return entry
        arrays = {
            "starts": means.starts,
            "subpixels": means.subpixels,
            "weights": means.weights,
            "window": footprint.window,
        }
        stored = {name: self.put(array) for name, array in arrays.items() if array is not None}
        return entry | {"fine": means.fine, "means": stored}

    def _get_footprint(self, entry: dict[str, Any]) -> Footprint:
        mask, means = self.get(entry["mask"]), None
        arrays = {name: self.get(number) for name, number in entry.get("means", {}).items()}
        window = arrays.pop("window", None)
        if arrays:
            nside = nside_of(mask.size, "the mask")
            means = Means(nside, entry["fine"], np.flatnonzero(mask), **arrays, stray=0.0)
        footprint = Footprint(entry["name"], mask, entry["spin"], means, *entry.get("sky", ()))
        footprint.window = window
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
        return field_on(
            self._get_footprint(entry),
            unit=entry["unit"],
            matching=moved and Matching(Rotation(*moved[0]), moved[1]),
            beam=None if entry["beam"] is None else self.get(entry["beam"]),
            templates=self.get(entry["templates"]),
            noise=self.get_noise(entry["noise"]),
            cross_noise={name: self.get_noise(n) for name, n in entry["cross_noise"].items()},
        )
