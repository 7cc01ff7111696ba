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
from .._qml.buffers import AboveBands
from .._qml.statistics import Quality, Scatter
from .._results.hdf5 import read_bands, read_moments, write_moments
from .._runtime import interrupts
from .._solvers.plan import ASKED_FOR
from .._solvers.protocol import Stored
from .options import DECIDING, Options
from .request import Choice, Request
from .solution import Solution
from .stored_fields import StoredArrays

# These options are stored as they are. The other three hold arrays, or stand with the moments.
_PLAIN_OPTIONS = [name for name in DECIDING if name not in ("pairs", "weights", "basis")]


@interrupts.held()
def write_estimator(solution: Solution, path: FilePath) -> None:
    """Save an estimator. The moments are those of the solver's own bands."""
    request, problem, choice = solution.request, solution.problem, solution.choice
    survey, options, bins = request.survey, request.options, solution.bins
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
        basis = problem.derivatives.basis or []
        description: dict[str, Any] = {
            "fields": [store.put_field(field) for field in survey.fields],
            "fiducial": store.put_spectra(
                {(names[a], names[b]): t for (a, b), t in survey.tables.items()}
            ),
            "weights": chosen,
            "basis": [[store.put(factor) for factor in band] for band in basis],
            "last_band": request.last_band,
            "fidelity": choice.fidelity._asdict(),
            "quality": solution.solver.quality._asdict(),
            "bands": [store.put(bins.edges), store.put(bins.shape)],
            "buffers": problem.nbuffer,
        } | {name: getattr(options, name) for name in _PLAIN_OPTIONS}
        description |= {
            "solver": choice.solver,
            "solver_reason": choice.reason,
            "precision": solution.precision,
        }
        if request.above is not None:
            description["above"] = {"probes": request.above.edges, "starts": request.above.starts}
        write_moments(file, request.pairs, solution.unmerged)
        file["mixing"] = problem.mixing
        hdf5.write_text(
            file,
            "description",
            json.dumps(description | choice.kind.write(solution.solver, file)),
        )


def read_estimator(file: Any, path: Path) -> Solution:
    """Return the estimator in an open file, which is at `path`."""
    described, store = json.loads(file["description"][()]), StoredArrays(file["arrays"])
    fields = [store.get_field(each) for each in described["fields"]]
    pairs, bins = read_bands(file)
    above = None
    if "above" in described:
        above = AboveBands(*(tuple(described["above"][name]) for name in ("probes", "starts")))
        bins = Bins(bins.edges[bins.edges <= above.edges[0]], shape=bins.shape)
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
    # A file from before an option existed stands for its default, and then there was only the dense solver.
    plain = {"solver": "dense"} | {
        name: described[name] for name in _PLAIN_OPTIONS if name in described
    }
    options = Options.from_keywords({"pairs": pairs, "weights": weights, "basis": basis, **plain})
    fiducial = store.get_spectra(described["fiducial"])
    request = Request(fields, fiducial, bins, options, None, described.get("last_band"), above)
    fidelity = Fidelity(**described.get("fidelity", {}))
    choice = Choice(options.solver, described.get("solver_reason", ASKED_FOR), fidelity)
    # The request took any buffer bands for bands like the others.
    problem = replace(
        request.problem(choice, file["mixing"][()]), nbuffer=described.get("buffers", 0)
    )

    moments, quality = (
        read_moments(file, request.survey.components),
        Quality(**described["quality"]),
    )
    quality = quality._replace(scatter=quality.scatter and Scatter(*quality.scatter))
    solver = choice.kind.read(problem, Stored(moments, quality, file, path, described))
    if "bands" in described:
        edges, shape = map(store.get, described["bands"])
        bins = Bins(edges, shape=shape)
    return Solution(request, problem, solver, choice, moments, bins)
