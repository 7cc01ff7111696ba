"""Results as HDF5, and the pairs, bands and moments that saved estimators hold too.

The manual's page on formats describes the layout. Its arrays have a pair and a band axis, and its
names are fixed: `response` is the coupling R, `trace` the mean of q, and `spread` its covariance G.
What belongs to extra amplitudes stands apart, but for their rows of a matrix, which come last.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.types import Array, FilePath, Pair
from .._io import hdf5
from .._model.bins import Bins
from .._qml.amplitudes import AmplitudeIndex
from .._qml.blocks import Block, BlockDiagonal
from .._qml.moments import Coupling, Moments
from .._qml.small_scales import SmallScaleWindows
from .._runtime import interrupts
from .measurement import FieldSummary, Fitted, Measurement
from .mocks import Mocks


def write_moments(file: Any, pairs: Sequence[Pair], moments: Moments) -> None:
    """Store the pairs, the bands, and all that turns q into bandpowers."""
    index, nband = moments.index, len(moments.index.bands)
    hdf5.write_text(file, "pairs", pairs)
    file["edges"], file["shape"] = index.bands.edges, index.bands.shape
    hdf5.write_array(file, "fiducial", moments.fiducial)
    hdf5.write_array(file, "trace", index.bandpowers(moments.q_mean))
    if index.extras:
        hdf5.write_text(file, "extras/names", index.extras)
        file["extras/trace"] = moments.q_mean[index.nbandpower :]
    groups = write_blocks(file, "fisher", moments.fisher, index)
    for group, (sources, matrix) in zip(groups, moments.coupling, strict=True):
        group["sources"] = sources
        npair = len(group["pairs"])
        of_bands, of_extras = np.split(matrix, [npair * nband])
        hdf5.write_array(group, "response", of_bands.reshape(npair, nband, *matrix.shape[1:]))
        if len(of_extras):
            hdf5.write_array(group, "extra_response", of_extras)
    if moments.small_scales is not None:
        _write_small_scales(file.create_group("tails"), moments.small_scales)
    if moments.methods is not None:
        hdf5.write_text(file, "methods", moments.methods)
    if moments.q_covariance is not None:
        write_blocks(file, "spread", moments.q_covariance, index)
    if moments.inverse_fisher is not None:
        write_blocks(file, "covariance", moments.covariance, index)


def write_blocks(file: Any, name: str, matrix: BlockDiagonal, index: AmplitudeIndex) -> list[Any]:
    """Store a matrix over the amplitudes, and return the HDF5 group of each block."""
    groups = [file.create_group(f"{name}/{i}") for i in range(len(matrix.blocks))]
    for group, block in zip(groups, matrix.blocks, strict=True):
        group["pairs"] = index.pairs_among(block.indices)
        if index.extras:
            group["extras"] = index.extras_among(block.indices)
        hdf5.write_array(group, "matrix", block.matrix)
    return groups


def _write_small_scales(group: Any, small_scales: SmallScaleWindows) -> None:
    group["multipoles"], group["ends"] = small_scales.nell, small_scales.ends
    hdf5.write_array(group, "beams", small_scales.beams)
    for end, fit in small_scales.fits.items():
        hdf5.write_array(group, f"fits/{end}", fit)


def _read_small_scales(group: Any) -> SmallScaleWindows:
    fits = {int(end): fit[()] for end, fit in group["fits"].items()}
    return SmallScaleWindows(
        int(group["multipoles"][()]), group["beams"][()], group["ends"][()], fits
    )


def read_bands(file: Any) -> tuple[tuple[Pair, ...], Bins]:
    """Return the estimated pairs and the bands."""
    pairs = tuple((a, b) for a, b in file["pairs"].asstr()[()])
    return pairs, Bins(file["edges"][()], shape=file["shape"][()])


def read_moments(file: Any, components: Sequence[str]) -> Moments:
    """Return the moments that `write_moments` stored, given the names of all `components`."""
    pairs, bins = read_bands(file)
    numbers = np.array([[components.index(name) for name in pair] for pair in pairs])
    extras = tuple(file["extras/names"].asstr()[()]) if "extras" in file else ()
    index = AmplitudeIndex(numbers, len(components), bins, extras)

    def indices_of(group: Any) -> Array:
        of_pairs = index.of_pairs(group["pairs"][()])
        return np.append(of_pairs, index.nbandpower + group["extras"][()]) if extras else of_pairs

    def response_of(group: Any) -> Array:
        rows: Array = group["response"][()].reshape(-1, *group["response"].shape[2:])
        return np.vstack([rows, group["extra_response"]]) if "extra_response" in group else rows

    def read_blocks(name: str) -> BlockDiagonal:
        return BlockDiagonal(
            Block(indices_of(group), group["matrix"][()]) for group in hdf5.numbered(file[name])
        )

    coupling = [
        Coupling(group["sources"][()], response_of(group))
        for group in hdf5.numbered(file["fisher"])
    ]
    moments = Moments(
        index,
        read_blocks("fisher"),
        coupling,
        np.append(file["trace"], file["extras/trace"] if extras else []),
        read_blocks("spread") if "spread" in file else None,
        file["fiducial"][()],
        _read_small_scales(file["tails"]) if "tails" in file else None,
        tuple(file["methods"].asstr()[()]) if "methods" in file else None,
    )
    return moments.knowing(read_blocks("covariance")) if "covariance" in file else moments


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
