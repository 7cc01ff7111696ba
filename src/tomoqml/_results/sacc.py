"""Results in the SACC format of LSST DESC.

Readers of SACC take a bandpower to be a weighted mean of one spectrum. Ours differs from that in three ways. It
is net of the fiducial outside the bands, it may respond a little to other spectra, and its window need not add up
to one. So a file holds

    (bandpower + offset) / scale,

whose mean is the sum over ell of C_ell times the window, over the sum of the window. That is exact for any C_ell
of its own spectrum, and takes the others to be the fiducial's.
"""

import json
import logging
import string
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

import numpy as np

from .._core.checks import one_of
from .._core.errors import InputError, optional, warn
from .._core.types import Array, FilePath
from .._io.writing import replacing
from .._model.field import place_of
from .._model.tracers import check_quantities, checked_nz
from .measurement import Measurement

log = logging.getLogger("tomoqml")
# Where other spectra add this many sigmas to a band, a tenth more of them would move it by 0.1 sigma.
_NOTABLE_LEAKAGE = 1.0
# firecrown refuses windows that end before this multipole.
_LEAST_WINDOW_LMAX = 51
_TRACERS_OF_MATTER = ("galaxy_density", "cluster_density", "galaxy_convergence", "cmb_convergence")


def write_sacc(
    measurement: Measurement,
    path: FilePath,
    quantities: Mapping[str, str],
    nz: Mapping[str, Any],
    negate_shear: bool | None,
    file_format: str,
) -> None:
    """Write one tracer for each field, and the data in the order of the result's pairs."""
    sacc: Any = optional("sacc", "sacc")
    one_of(file_format, "the format of a SACC file", ("fits", "hdf5"))
    estimates = measurement.single("a SACC file")
    check_quantities(quantities, {field.name: field.spin for field in measurement.fields})
    distributions = _checked_distributions(nz, [field.name for field in measurement.fields])
    if not isinstance(negate_shear, bool | None):
        raise InputError(f"negate_shear must be True, False or None, not {negate_shear!r}")
    out = sacc.Sacc()
    for field in measurement.fields:
        kind, *arrays = ("NZ", *distributions[field.name]) if field.name in nz else ("Misc",)
        out.add_tracer(
            kind,
            _tracer_name(field.name, file_format),
            *arrays,
            quantity=quantities.get(field.name, "generic"),
        )

    windows, offsets, scales, from_others = _sacc_bands(measurement)
    _warn_of_other_spectra(measurement, from_others)
    scales = scales * _signs(measurement, quantities, negate_shear)[:, None]
    if distributions:
        windows = np.pad(
            windows, [(0, 0), (0, 0), (0, max(_LEAST_WINDOW_LMAX + 1 - windows.shape[2], 0))]
        )
    known = set(sacc.data_types.required_tags)
    for place, pair in enumerate(measurement.pairs):
        fields = [measurement.field_of[name] for name in pair]
        sides = [
            (quantities.get(field.name), name[-1].lower() if field.spin else "0")
            for field, name in zip(fields, pair, strict=True)
        ]
        data_type, reverse = _data_type(known, sides)
        tracers = [
            _tracer_name(field.name, file_format) for field in (fields[::-1] if reverse else fields)
        ]
        window = sacc.BandpowerWindow(np.arange(windows.shape[2]), windows[place].T)
        for band, (offset, scale) in enumerate(zip(offsets[place], scales[place], strict=True)):
            value = (estimates[place, band] + offset) / scale
            tags = {"ell": measurement.bins.ell[band], "offset": offset, "scale": scale}
            out.add_data_point(data_type, tracers, value, window=window, window_ind=band, **tags)
    out.add_covariance(measurement.covariance() / np.outer(scales, scales))
    out.metadata["creator"] = f"tomoqml {measurement.provenance['tomoqml']}"
    out.metadata["summary"] = measurement.summary()
    out.metadata["sigmas_from_other_spectra"] = float(np.abs(from_others).max())
    if levels := measurement.noise_levels:
        out.metadata["noise_levels"] = json.dumps(
            {name: [level.item(), error] for name, (level, error) in levels.items()}
        )
    with replacing(path) as draft:
        (out.save_fits if file_format == "fits" else out.save_hdf5)(str(draft))


class _SaccBands(NamedTuple):
    """The bands of all pairs as SACC holds them. The first two axes of each array are (pair, band)."""

    #: Each adds up to one along a last axis of ell from 0.
    windows: Array
    offsets: Array
    scales: Array
    #: What the fiducial's other spectra add to a bandpower, in units of its error.
    from_others: Array


def _sacc_bands(measurement: Measurement) -> _SaccBands:
    """Return the windows, and the offsets and scales that make them hold."""
    moments, spectra = measurement.moments, measurement.moments.index.spectra
    is_used = measurement.used_multipoles()
    windows = np.array(
        [
            measurement.window(pair) * is_used[a] * is_used[b]
            for pair, (a, b) in zip(measurement.pairs, moments.index.pairs, strict=True)
        ]
    )
    own = np.einsum("pbl,pl->pb", windows, moments.fiducial[spectra])
    whole = moments.index.bandpowers(moments.solve(moments.couple(moments.fiducial)))
    sums = windows.sum(axis=2)
    scales = np.where(sums != 0, sums, 1)
    offsets = own - measurement.fiducial_bandpowers
    return _SaccBands(
        windows / scales[..., None], offsets, scales, (whole - own) / measurement.errors
    )


def _warn_of_other_spectra(measurement: Measurement, from_others: Array) -> None:
    place, band = np.unravel_index(np.abs(from_others).argmax(), from_others.shape)
    if (size := abs(from_others[place, band])) > _NOTABLE_LEAKAGE:
        edges = measurement.bins.edges
        warn(
            "SACC holds no windows between different spectra, so the file is corrected for those at "
            f"the fiducial. That is up to {size:.2g} sigma, in {measurement.pairs[place]} at ell "
            f"{edges[band]} to {edges[band + 1] - 1}, and a theory that is 10% off the fiducial errs by "
            "a tenth of it: use narrower bands or a higher nside, or fit with tomoqml's own likelihoods"
        )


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


def _tracer_name(name: str, file_format: str) -> str:
    """Percent-encode a name, unless the file and `unquote` both give it back as it is.

    FITS holds only ASCII and drops spaces at the end; HDF5 splits at /.
    """
    from astropy.io.fits import Card

    unsafe = {"/"} if file_format == "hdf5" else set()
    is_plain = name.isascii() and name.isprintable() and name == name.strip() == unquote(name)
    safe = "".join(set(string.punctuation) - unsafe - {"%"})
    text = name if is_plain and unsafe.isdisjoint(name) else quote(name, safe)
    # Text that runs over several cards of a header can lose an & or what follows a quotation mark.
    is_cut = file_format == "fits" and Card.fromstring(Card("NAME", text).image).value != text
    return quote(name) if is_cut else text


def _signs(
    measurement: Measurement, quantities: Mapping[str, str], negate_shear: bool | None
) -> Array:
    """Return the factor of each pair that takes shear to the convention of CCL, where E is the convergence."""
    kinds = [
        [quantities.get(measurement.field_of[name].name) for name in pair]
        for pair in measurement.pairs
    ]
    is_odd = np.array([each.count("galaxy_shear") == 1 for each in kinds])
    if negate_shear is None and is_odd.any():
        lensing = [
            place
            for place, (pair, each) in enumerate(zip(measurement.pairs, kinds, strict=True))
            if is_odd[place]
            and set(each) & set(_TRACERS_OF_MATTER)
            and pair[each.index("galaxy_shear")].endswith(".E")
        ]
        negate_shear = not lensing or _shear_opposes_convergence(measurement, lensing)
        log.info(
            f"in the SACC file, the shear {'is negated' if negate_shear else 'keeps its sign'}, so "
            "that its E mode is the convergence, as in CCL"
        )
    return np.where(is_odd & bool(negate_shear), -1.0, 1.0)


def _shear_opposes_convergence(measurement: Measurement, places: list[int]) -> bool:
    """Return whether E modes are minus the convergence, as in the manual, given their pairs with tracers of matter.

    Lensing correlates the convergence positively with those. The fiducial says which sign the user
    has, and where it is silent, estimates that are clearly positive do.
    """
    errors = measurement.errors[places]
    fiducial = measurement.moments.fiducial[measurement.moments.index.spectra[places]]
    if fiducial.any():
        return bool(np.sum(measurement.fiducial_bandpowers[places] / errors) < 0)
    pulls = measurement.single("a SACC file")[places] / errors
    return bool(pulls.sum() < 3 * np.sqrt(pulls.size))


def _checked_distributions(nz: Any, names: list[str]) -> dict[str, Array]:
    if not isinstance(nz, Mapping):
        raise InputError(f"give nz by field name, as in {{{names[0]!r}: (z, n)}}")
    return {names[place_of(name, names, "nz")]: checked_nz(each, name) for name, each in nz.items()}
