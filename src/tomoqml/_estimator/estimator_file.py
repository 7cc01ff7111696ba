"""Built estimators as HDF5: their arguments, their moments, and what their solver stores."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._core.types import FilePath
from .._geometry.averaging.mean_response import Fidelity
from .._io import hdf5
from .._model.bins import Bins
from .._model.field import footprint_of
from .._model.noise import Weights
from .._qml.extensions.outside_bands import AboveBands
from .._qml.statistics import Quality, Scatter
from .._results.hdf5 import read_bands, read_moments, write_moments
from .._runtime import interrupts
from .._solvers.buffered import Buffered
from .._solvers.protocol import Built, Stored
from .building import in_bands
from .options import DECIDING, Options
from .request import Setup
from .stored_fields import StoredArrays

# These options are stored as they are. The other three hold arrays, or stand with the moments.
_PLAIN_OPTIONS = [name for name in DECIDING if name not in ("pairs", "weights", "basis")]


@interrupts.held()
def write_estimator(setup: Setup, solver: Built, bins: Bins, path: FilePath) -> None:
    """Save an estimator, whose `bins` may be wider than those that it was set up with."""
    survey, options = setup.survey, setup.options
    with hdf5.creating(path, "tomoqml estimator") as file:
        store = StoredArrays(file.create_group("arrays"))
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
    described, store = json.loads(file["description"][()]), StoredArrays(file["arrays"])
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
