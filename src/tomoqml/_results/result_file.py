"""Results as HDF5. The manual's page on formats describes the layout."""

import json
from typing import Any

import numpy as np

from .._core.types import FilePath
from .._io.saving import hdf5
from .._runtime import interrupts
from .measurement import FieldSummary, Fitted, Measurement
from .mocks import Mocks
from .moments_file import read_bands, read_moments, write_moments


@interrupts.held()
def write_result(measurement: Measurement, path: FilePath) -> None:
    """Save a result."""
    with hdf5.creating(path, "tomoqml result") as file:
        write_moments(file, measurement.pairs, measurement.moments)
        hdf5.write_array(file, "estimates", measurement.estimates)
        hdf5.write_array(file, "errors", measurement.errors)
        if (index := measurement.moments.index).extras:
            file["extras/estimates"] = measurement.amplitudes[..., index.nbandpower :]
        for place, field in enumerate(measurement.fields):
            if fitted := measurement.templates.get(field.name):
                for name, values in fitted._asdict().items():
                    file[f"templates/{place}/{name}"] = values
        if measurement.noise_power is not None:
            hdf5.write_array(file, "noise_power", measurement.noise_power)
        if (mocks := measurement.mocks) is not None:
            hdf5.write_array(file, "mocks/amplitudes", mocks.amplitudes)
            file["mocks/gives_mean"] = mocks.gives_mean
            for name, values in (("expected", mocks.expected), ("spectra", mocks.spectra)):
                if values is not None:
                    file[f"mocks/{name}"] = values
        file["ell"], file["chi2"], file["dof"] = (
            measurement.bins.ell,
            measurement.chi2,
            measurement.dof,
        )
        hdf5.write_text(file, "components", measurement.components)
        hdf5.write_text(
            file, "units", [measurement.unit(*pair) or "" for pair in measurement.pairs]
        )
        for name, value in (
            ("fields", [field._asdict() for field in measurement.fields]),
            ("provenance", measurement.provenance),
        ):
            hdf5.write_text(file, name, json.dumps(value))


def read_result(file: Any) -> Measurement:
    """Return the result in an open file."""
    estimates = file["estimates"][()]
    amplitudes = estimates.reshape(*estimates.shape[:-2], -1)
    if "extras" in file:
        amplitudes = np.concatenate([amplitudes, file["extras/estimates"]], axis=-1)
    fields = tuple(FieldSummary(**field) for field in json.loads(file["fields"][()]))
    templates = {
        fields[int(place)].name: Fitted(group["amplitudes"][()], group["errors"][()])
        for place, group in file.get("templates", {}).items()
    }
    mocks = None
    if "mocks" in file:
        group = file["mocks"]
        truth = (group[name][()] if name in group else None for name in ("expected", "spectra"))
        mocks = Mocks(group["amplitudes"][()], bool(group["gives_mean"][()]), *truth)
    noise_power = file["noise_power"][()] if "noise_power" in file else None
    if noise_power is not None and noise_power.ndim == 2:  # version 4 holds only the diagonal
        noise_power = np.eye(len(noise_power))[..., None] * noise_power
    return Measurement(
        fields,
        *read_bands(file),
        read_moments(file, list(file["components"].asstr()[()])),
        amplitudes,
        np.array(file["chi2"][()]),
        float(file["dof"][()]),
        json.loads(file["provenance"][()]),
        templates,
        noise_power,
        mocks,
    )
