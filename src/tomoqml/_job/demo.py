"""The four-field set-up of the QML-FAST paper, as files for a job."""

import io
from pathlib import Path

import numpy as np

from .._core.errors import InputError
from .._core.types import Array, Pair
from .._estimator.simulate import simulate
from .._geometry import healpix
from .._io.writing import replacing
from .._model.field import Field
from .._model.noise import WhiteNoise

NSIDE, NOISE = 16, 1e-4
NAMES = ("a1", "a2", "b1", "b2")

_JOB = """\
# The four correlated fields of the QML-FAST paper (arXiv:2510.05215), simulated at nside 16.
# Copy this file for your own maps; `tomoqml init` writes one with more keys explained.

[bins]
lmin = 5
lmax = 47
width = 4

[estimator]
deproject_below = 5             # as in the paper; by default ell 2 to 4 are marginalised

[theory]
file = "demo_theory.txt"
kind = "Cl"

[[field]]
map = ["demo_a1.fits", "demo_a2.fits", "demo_b1.fits", "demo_b2.fits"]
name = ["a1", "a2", "b1", "b2"]
mask = "demo_mask.fits"
white_noise = 1e-4              # N_ell: pixel variance times pixel area

[output]
result = "demo.h5"
csv = "demo.csv"
figures = "demo.png"
"""


def footprint(nside: int, fraction: float = 0.25) -> Array:
    """Return a survey-like mask: two caps at mid declination, away from the Galactic plane."""
    theta, phi = healpix.angles(nside, np.arange(12 * nside**2))
    ra, dec = np.radians([192.86, 27.13])  # of the Galactic pole
    height = np.sin(theta) * np.cos(dec) * np.cos(phi - ra) + np.cos(theta) * np.sin(dec)
    declination = 90 - np.degrees(theta)
    depth = np.min(
        [np.degrees(np.arcsin(np.abs(height))) - 20, declination + 55, 35 - declination], axis=0
    )
    mask = np.zeros(depth.size, bool)
    mask[np.argsort(-depth.round(9), kind="stable")[: round(fraction * depth.size)]] = True
    return mask


def paper_spectra(a: float = 1.0, b: float = 1.0, lmax: int = 3 * NSIDE - 1) -> dict[Pair, Array]:
    """Return the paper's power laws, with amplitudes for the two kinds of field."""
    amplitude = np.sqrt([a, a, 0.8 * b, 0.8 * b])
    correlation = np.array(
        [[1, 0.5, 0.4, 0.4], [0.5, 1, 0.4, 0.4], [0.4, 0.4, 1, 0.3], [0.4, 0.4, 0.3, 1]]
    )
    power = np.maximum(np.arange(lmax + 1.0), 1) ** -2
    return {
        (NAMES[i], NAMES[j]): amplitude[i] * amplitude[j] * correlation[i, j] * power
        for i in range(4)
        for j in range(i, 4)
    }


def _fits(values: Array) -> bytes:
    from astropy.io import fits

    table = fits.BinTableHDU.from_columns([fits.Column("SIGNAL", "E", array=values)])
    table.header.update(
        PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=NSIDE, COORDSYS="C", INDXSCHM="IMPLICIT"
    )
    table.writeto(stream := io.BytesIO())
    return stream.getvalue()


def write_demo(folder: Path) -> Path:
    """Write the demo's inputs, and return its job file. Files that the user changed are refused."""
    mask, spectra = footprint(NSIDE), paper_spectra()
    maps = simulate(
        [Field(name, mask, noise=WhiteNoise(NOISE)) for name in NAMES], spectra, None, 2510
    )
    header = "  ".join(["ell", *(f"{a}x{b}" for a, b in spectra)])
    table = np.column_stack([np.arange(3 * NSIDE), *spectra.values()])
    np.savetxt(theory := io.BytesIO(), table, "%.8g", header=header)
    files = {
        "demo.toml": _JOB.encode(),
        "demo_theory.txt": theory.getvalue(),
        "demo_mask.fits": _fits(mask),
    }
    files |= {f"demo_{name}.fits": _fits(values) for name, values in maps.items()}
    for name, content in files.items():
        if (folder / name).exists() and not (
            (folder / name).is_file() and (folder / name).read_bytes() == content
        ):
            raise InputError(
                f"{folder / name} exists and is not the demo's own: move it, run the demo in another "
                "folder, or run your changes with tomoqml run demo.toml"
            )
    for name, content in files.items():
        with replacing(folder / name) as draft:
            draft.write_bytes(content)
    return folder / "demo.toml"
