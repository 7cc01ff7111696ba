"""Built estimators as HDF5: their arguments, their response and the tiles of their weights."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._core.types import Array, FilePath, Pair, Spectra
from .._io.saving import hdf5
from .._model.field import Field, footprint_of
from .._model.noise import Noise, noise_as_arrays, noise_from_arrays
from .._model.weights import Weights
from .._qml.statistics import Quality
from .._results.moments_file import read_bands, read_moments, write_moments
from .._runtime import interrupts
from .._runtime.runners.local import LocalRunner
from .._runtime.tasks import Key
from .._solvers.dense.schedule import Site
from .._solvers.dense.tiles import TiledMatrix, segments_at
from .._solvers.dense.weights import TiledWeights
from .estimator import Estimator
from .setup import Options, Setup

_PLAIN_OPTIONS = ("deproject_below", "lmax", "cross_only", "precision")


@interrupts.held()
def write_estimator(qml: Estimator, path: FilePath) -> None:
    """Save an estimator, one tile at a time."""
    setup, weights = qml._setup, qml._filter
    survey, options, matrix = setup.survey, setup.options, weights.matrix
    with hdf5.creating(path, "tomoqml estimator") as file:
        store = _Arrays(file.create_group("arrays"))
        names = survey.components
        chosen: Any = options.weights
        if isinstance(chosen, Weights):
            noise = [[key, store.put_noise(value)] for key, value in (chosen.noise or {}).items()]
            spectra = None if chosen.spectra is None else store.put_spectra(chosen.spectra)
            chosen = {"spectra": spectra, "noise": noise}
        basis = weights.problem.derivatives.basis or []
        description: dict[str, Any] = {
            "fields": [store.put_field(field) for field in survey.fields],
            "fiducial": store.put_spectra(
                {(names[a], names[b]): t for (a, b), t in survey.tables.items()}
            ),
            "weights": chosen,
            "basis": [[store.put(factor) for factor in band] for band in basis],
            "quality": qml._quality._asdict(),
            "groups": matrix.groups,
            "cuts": [
                [0, *(s.rings.stop for s in matrix.segments if s.field == field)]
                for field in range(len(survey.fields))
            ],
        } | {name: getattr(options, name) for name in _PLAIN_OPTIONS}
        hdf5.write_text(file, "description", json.dumps(description))
        write_moments(file, qml.pairs, qml.bins, qml._response)
        file["mixing"] = weights.problem.mixing
        for key in matrix.tiles():
            with interrupts.allowed():  # a cluster may be slow to answer
                tile = weights.runner.fetch(key)
            hdf5.write_array(file, _tile_name(key), tile)


def read_estimator(file: Any, path: Path) -> Estimator:
    """The estimator in an open file, which is at `path`."""
    described, store = json.loads(file["description"][()]), _Arrays(file["arrays"])
    fields = [store.get_field(each) for each in described["fields"]]
    pairs, bins = read_bands(file)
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
    options = Options(
        pairs, weights=weights, basis=basis, **{k: described[k] for k in _PLAIN_OPTIONS}
    )
    setup = Setup(
        fields, store.get_spectra(described["fiducial"]), bins, options, file["mixing"][()]
    )

    problem, site = setup.problem, Site(None, None, None)
    segments = segments_at(problem.sky, described["cuts"])
    matrix = TiledMatrix("weights", segments, described["groups"], problem.dtype)
    runner = LocalRunner()
    if sum(tile.nbytes for tile in file["tiles"].values()) < 0.8 * site.capacity:
        for key in matrix.tiles():
            runner.arrays[key] = file[_tile_name(key)][()]
            interrupts.deliver()
    else:
        runner = _FileRunner(path)
    response = read_moments(file, setup.survey.components)
    qml = Estimator.__new__(Estimator)
    qml._adopt(
        setup,
        TiledWeights(problem, matrix, runner),
        response,
        Quality(**described["quality"]),
        site,
    )
    return qml


def _tile_name(key: Key) -> str:
    return f"tiles/{key.row} {key.column}"


class _FileRunner(LocalRunner):
    """Reads each tile when it is needed, for weights that do not fit the memory."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._file = h5py.File(path, "r", locking=False)

    def fetch(self, key: Key) -> Array:
        return np.asarray(self._file[_tile_name(key)])


class _Arrays:
    """Numbered arrays in a group, to which a JSON description refers."""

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

    def put_noise(self, noise: Noise | None) -> list[Any]:
        return [[name, self.put(values)] for name, values in noise_as_arrays(noise)]

    def get_noise(self, entries: list[Any]) -> Any:
        return noise_from_arrays([(name, self.get(number)) for name, number in entries])

    def put_field(self, field: Field) -> dict[str, Any]:
        return {
            "name": field.name,
            "spin": field.spin,
            "unit": field.unit,
            "mask": self.put(field.mask),
            "beam": None if field.beam is None else self.put(field.beam),
            "templates": self.put(field.templates),
            "noise": self.put_noise(field.noise),
            "cross_noise": {name: self.put_noise(n) for name, n in field.cross_noise.items()},
        }

    def get_field(self, entry: dict[str, Any]) -> Field:
        return Field(
            entry["name"],
            self.get(entry["mask"]),
            spin=entry["spin"],
            unit=entry["unit"],
            beam=None if entry["beam"] is None else self.get(entry["beam"]),
            templates=self.get(entry["templates"]),
            noise=self.get_noise(entry["noise"]),
            cross_noise={name: self.get_noise(n) for name, n in entry["cross_noise"].items()},
        )
