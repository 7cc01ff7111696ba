"""Built estimators as HDF5: their arguments, their moments, and what their solver stores."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._core.types import Array, FilePath, Pair, Spectra
from .._geometry.averaging.mean_response import Fidelity
from .._geometry.averaging.means import Means
from .._geometry.frames import Rotation
from .._geometry.healpix import nside_of
from .._geometry.matching import Matching
from .._io import hdf5
from .._model.bins import Bins
from .._model.field import Field, field_on, footprint_of, matching_of
from .._model.footprint import Footprint
from .._model.noise import KINDS, Noise, NoiseSum, Weights, noise_as_arrays, parts_of
from .._model.simulated_noise import SimulatedNoise, noise_of_stack, stack_of
from .._qml.extensions.outside_bands import AboveBands
from .._qml.statistics import Quality, Scatter
from .._results.hdf5 import read_bands, read_moments, write_moments
from .._runtime import interrupts
from .._solvers.buffered import Buffered
from .._solvers.protocol import Built, Stored
from .building import in_bands
from .options import DECIDING, Options
from .request import Setup

# These options are stored as they are. The other three hold arrays, or stand with the moments.
_PLAIN_OPTIONS = [name for name in DECIDING if name not in ("pairs", "weights", "basis")]


@interrupts.held()
def write_estimator(setup: Setup, solver: Built, bins: Bins, path: FilePath) -> None:
    """Save an estimator, whose `bins` may be wider than those that it was set up with."""
    survey, options = setup.survey, setup.options
    with hdf5.creating(path, "tomoqml estimator") as file:
        store = _Arrays(file.create_group("arrays"))
        names = survey.components
        chosen: Any = options.weights
        if isinstance(chosen, Weights):
            footprints = dict(zip(survey.names, survey.footprints, strict=True))
            noise = [
                [key, store.put_noise(value, footprints[key if isinstance(key, str) else key[0]])]
                for key, value in (chosen.noise or {}).items()
            ]
            spectra = None if chosen.spectra is None else store.put_spectra(chosen.spectra)
            chosen = {"spectra": spectra, "noise": noise}
        basis = solver.problem.derivatives.basis or []
        description: dict[str, Any] = {
            "fields": [store.put_field(field) for field in survey.fields],
            "fiducial": store.put_spectra(
                {(names[a], names[b]): t for (a, b), t in survey.tables.items()}
            ),
            "weights": chosen,
            "basis": [[store.put(factor) for factor in band] for band in basis],
            "last_band": setup.last_band,
            "fidelity": survey.fidelity._asdict(),
            "quality": solver.quality._asdict(),
        } | {name: getattr(options, name) for name in _PLAIN_OPTIONS}
        moments = solver.moments
        if isinstance(solver, Buffered):
            moments = solver.inner.moments
            description["bands"] = [store.put(bins.edges), store.put(bins.shape)]
            description["buffers"] = solver.problem.nbuffer
        if setup.above is not None:
            description["above"] = {"probes": setup.above.guards, "starts": setup.above.starts}
        write_moments(file, setup.pairs, moments)
        file["mixing"] = solver.problem.mixing
        hdf5.write_text(file, "description", json.dumps(description | solver.store(file)))


def read_estimator(file: Any, path: Path) -> tuple[Setup, Built, Bins]:
    """Return the parts of the estimator in an open file, which is at `path`."""
    described, store = json.loads(file["description"][()]), _Arrays(file["arrays"])
    fields = [store.get_field(each) for each in described["fields"]]
    pairs, bins = read_bands(file)
    above = None
    if "above" in described:
        above = AboveBands(*(tuple(described["above"][name]) for name in ("probes", "starts")))
        bins = Bins(bins.edges[bins.edges <= above.guards[0]], shape=bins.shape)
    weights = described["weights"]
    if not isinstance(weights, str):
        noise = {
            k if isinstance(k, str) else tuple(k): store.get_noise(v) for k, v in weights["noise"]
        }
        spectra = None if weights["spectra"] is None else store.get_spectra(weights["spectra"])
        weights = Weights(spectra, noise)
    basis = None
    if described["basis"]:
        owners = [(name, field) for field in fields for name in field.components]
        basis = {
            name: [footprint_of(field).maps_of(store.get(band[i])) for band in described["basis"]]
            for i, (name, field) in enumerate(owners)
        }
    # A file from before an option existed stands for its default.
    plain = {name: described[name] for name in _PLAIN_OPTIONS if name in described}
    options = Options(pairs=pairs, weights=weights, basis=basis, **plain)
    fiducial = store.get_spectra(described["fiducial"])
    mixing, last_band = file["mixing"][()], described.get("last_band")
    fidelity = Fidelity(**described.get("fidelity", {}))
    setup = Setup(fields, fiducial, bins, options, mixing, last_band, above, fidelity)

    moments, quality = read_moments(file, setup.survey.components), Quality(**described["quality"])
    quality = quality._replace(scatter=quality.scatter and Scatter(*quality.scatter))
    stored = Stored(file, path, described)
    # The setup took any buffers for bands like the others.
    problem = replace(setup.problem, nbuffer=described.get("buffers", 0))
    solver = options.solver_class.restore(problem, moments, quality, stored)
    if "bands" in described:
        edges, shape = map(store.get, described["bands"])
        bins = Bins(edges, shape=shape)
    return setup, in_bands(solver, bins), bins


class _Arrays:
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
