"""Results in the SACC format of LSST DESC."""

import json
import string
from collections.abc import Collection, Mapping
from typing import Any
from urllib.parse import quote

import numpy as np

from .._core.errors import optional, warn
from .._core.types import Array, FilePath
from .._io.saving.writing import replacing
from .._model.quantities import check_quantities
from .measurement import Measurement


def _data_type(known: Collection[str], sides: list[tuple[str | None, str]]) -> tuple[str, bool]:
    """Return the standard type for two (quantity, "0", "e" or "b"), and whether it lists them reversed."""
    for reverse in (False, True):
        (first, x), (second, y) = sides[::-1] if reverse else sides
        if first and second:
            sources, properties = zip(first.split("_"), second.split("_"), strict=True)
            source, what = (
                a if a == b else a + b[0].upper() + b[1:] for a, b in (sources, properties)
            )
            name = f"{source}_{what}_cl_{x}{y}".replace("0", "").rstrip("_")
            if name in known:
                return name, reverse
    return f"cl_{sides[0][1]}{sides[1][1]}", False


def _tracer_name(name: str) -> str:
    """Percent-encode a name if it needs that: FITS holds only ASCII, and drops spaces at the end."""
    if name.isascii() and name.isprintable() and name == name.strip():
        return name
    return quote(name, safe=string.punctuation.replace("%", ""))


def _windows(measurement: Measurement) -> list[Array]:
    """Return each pair's own window within the bands: the estimates are net of the fiducial outside."""
    moments, spectra = measurement.moments, measurement.moments.index.spectra
    windows = [
        measurement.window(pair) * moments.covered[i]
        for pair, i in zip(measurement.pairs, spectra, strict=True)
    ]
    alone = np.array(
        [window @ moments.fiducial[i] for window, i in zip(windows, spectra, strict=True)]
    )
    missed = np.abs((alone - measurement.fiducial_bandpowers) / measurement.errors).max()
    if missed > 0.1:
        warn(
            "SACC holds no windows between different spectra, and without them the fiducial's "
            f"bandpowers are off by up to {missed:.2g} sigma: use narrower bands or a band shape "
            "closer to the spectra, or fit with tomoqml's own likelihoods"
        )
    # The bumps of averaged fields would only add thousands of zeros.
    return [window[:, : moments.tails.nell] for window in windows] if moments.tails else windows


def write_sacc(measurement: Measurement, path: FilePath, quantities: Mapping[str, str]) -> None:
    """Write one tracer for each field, and the data in the order of the result's pairs."""
    sacc: Any = optional("sacc", "sacc")
    estimates = measurement.single("a SACC file")
    check_quantities(quantities, {field.name: field.spin for field in measurement.fields})
    out = sacc.Sacc()
    for field in measurement.fields:
        out.add_tracer(
            "Misc", _tracer_name(field.name), quantity=quantities.get(field.name, "generic")
        )
    known = set(sacc.data_types.required_tags)
    for pair, values, window in zip(
        measurement.pairs, estimates, _windows(measurement), strict=True
    ):
        fields = [measurement.field_of[name] for name in pair]
        sides = [
            (quantities.get(field.name), name[-1].lower() if field.spin else "0")
            for field, name in zip(fields, pair, strict=True)
        ]
        data_type, reverse = _data_type(known, sides)
        tracers = [_tracer_name(field.name) for field in (fields[::-1] if reverse else fields)]
        bandpowers = sacc.BandpowerWindow(np.arange(window.shape[1]), window.T)
        out.add_ell_cl(data_type, *tracers, measurement.bins.ell, values, window=bandpowers)
    out.add_covariance(measurement.covariance())
    out.metadata["creator"] = f"tomoqml {measurement.provenance['tomoqml']}"
    out.metadata["summary"] = measurement.summary()
    if levels := measurement.noise_levels:
        out.metadata["noise_levels"] = json.dumps(
            {name: [level.item(), error] for name, (level, error) in levels.items()}
        )
    with replacing(path) as draft:
        out.save_fits(str(draft))
