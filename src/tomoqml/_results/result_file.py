"""Results as HDF5. The manual's page on formats describes the layout."""

import json
from typing import Any

from .._core.types import FilePath
from .._io.saving import hdf5
from .._runtime import interrupts
from .result import FieldSummary, Result


@interrupts.held()
def write_result(result: Result, path: FilePath) -> None:
    """Save a result."""
    with hdf5.creating(path, "tomoqml result") as file:
        hdf5.write_response(file, result.pairs, result.bins, result._response)
        hdf5.write_array(file, "estimates", result._estimates)
        hdf5.write_array(file, "errors", result._response.errors)
        file["ell"], file["chi2"], file["dof"] = result.ell, result.chi2, result.dof
        hdf5.write_text(file, "components", result.components)
        hdf5.write_text(file, "units", [result.unit(*pair) or "" for pair in result.pairs])
        for name, value in (
            ("fields", [field._asdict() for field in result._fields]),
            ("provenance", result.provenance),
        ):
            hdf5.write_text(file, name, json.dumps(value))


def read_result(file: Any) -> Result:
    """The result in an open file."""
    return Result(
        tuple(FieldSummary(**field) for field in json.loads(file["fields"][()])),
        *hdf5.read_bands(file),
        hdf5.read_response(file, list(file["components"].asstr()[()])),
        file["estimates"][()],
        file["chi2"][()],
        float(file["dof"][()]),
        json.loads(file["provenance"][()]),
    )
