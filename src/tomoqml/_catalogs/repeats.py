"""Rows of a catalogue that describe one object.

A row that is listed twice, or a supernova that two surveys saw, has its noise in common with the other row. Within a
subpixel that passes for signal. So rows at one spot, which is a position rounded to 0.01 degrees, are merged into one
object with the sum of their weights and their weighted mean value. No map changes by that, and it does no harm if
their noise is in fact independent.

Reading keeps the rows of a random sample of the spots, which for a small catalogue is all of them. A large one is
read again only if that sample shows shared noise.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from tempfile import SpooledTemporaryFile

import numpy as np

from .._core.errors import InputError
from .._core.types import Array
from .._geometry import healpix
from .._model.analysis_pixels import subpixel_nside

# The sample holds at most so many rows. All rows are merged in parts of about the second size.
_SAMPLE, _PART, _MOST_PARTS = 2**16, 2**21, 256
# Shared noise counts if the sample shows it at so many sigmas, and if it could bias a spectrum by so many.
_SIGNIFICANT, _HARMLESS = 3.0, 0.02
# A position within so many degrees of a pixel's centre is that centre, rounded.
_ROUNDING = 1e-4


def row_type(ncomp: int) -> np.dtype:
    """Return the type of a row. Its `spot` is a hash of its bin and its rounded position."""
    return np.dtype(
        [
            ("spot", "u8"),
            ("bin", "i2"),
            ("cell", "i4"),
            ("weight", "f8"),
            ("values", "f8", (ncomp,)),
        ],
        align=True,
    )


class SpotSample:
    """A random sample of the spots: all rows whose hash is at most `limit`, which halves as they grow many."""

    def __init__(self, ncomp: int) -> None:
        self.limit, self._chunks = 2**64 - 1, [np.zeros(0, row_type(ncomp))]

    def add(self, rows: Array) -> None:
        """Keep some more rows, all of which are within the limit."""
        self._chunks.append(rows)
        while sum(map(len, self._chunks)) > _SAMPLE:
            self.limit //= 2
            self._chunks = [rows.compress(rows["spot"] <= self.limit) for rows in self._chunks]

    def rows(self) -> Array:
        """Return the rows."""
        return np.concatenate(self._chunks)

    @property
    def share(self) -> float:
        """The share of all spots that it holds."""
        return (self.limit + 1) / 2**64


def has_repeats(rows: Array) -> bool:
    """Return whether any two rows lie at one spot."""
    spots = np.sort(rows["spot"])
    return bool(np.any(spots[1:] == spots[:-1]))


def merged(rows: Array) -> Array:
    """Return one row for each spot."""
    _, first, owners = np.unique(rows["spot"], return_index=True, return_inverse=True)
    out = rows[first]
    out["weight"] = np.bincount(owners, rows["weight"])
    shares = rows["weight"] / out["weight"][owners]
    for mean, values in zip(out["values"].T, rows["values"].T, strict=True):
        mean[:] = np.bincount(owners, shares * values)
    return out


def share_noise(rows: Array, nside: int) -> bool:
    """Return whether, in any bin, the rows at one spot are so alike as to bias an analysis at `nside`."""
    for place in np.unique(rows["bin"]):
        own = rows.compress(rows["bin"] == place)
        owners, weights = np.unique(own["spot"], return_inverse=True)[1], own["weight"]
        terms = weights * (own["values"] - np.average(own["values"], 0, weights)).T
        products = sum(np.bincount(owners, x) ** 2 - np.bincount(owners, x**2) for x in terms)
        # A band of all the modes would measure the noise to this.
        error = np.sum(terms**2) / math.sqrt(6 * nside**2 * len(terms))
        if np.sum(products) > max(_SIGNIFICANT * np.linalg.norm(products), _HARMLESS * error):
            return True
    return False


def are_pixel_centres(lon: Array, lat: Array, nside: int) -> bool:
    """Return whether some positions only name HEALPix pixels, as those of mocks may, and so tell no object.

    Pixels smaller than the cells do not count. Enough of them are left after merging to show the scatter.
    """
    finest = subpixel_nside(nside)
    for fine in {base * 2**k for base in (1, nside) for k in range((finest // base).bit_length())}:
        theta, phi = np.degrees(healpix.angles(fine, healpix.pixels_at(fine, lon, lat)))
        if np.abs([90 - theta - lat, (phi - lon + 180) % 360 - 180]).max() < _ROUNDING:
            return True
    return False


def in_parts(chunks: Iterable[Array], count: float, what: str) -> Iterator[Array]:
    """Yield about `count` rows in parts that fit in memory, each with all the rows of its spots."""
    number, kind = min(math.ceil(count / _PART), _MOST_PARTS), None
    with ExitStack() as stack:
        # A size of zero means that the one part stays in memory.
        files = [stack.enter_context(SpooledTemporaryFile(int(number > 1))) for _ in range(number)]
        for rows in chunks:
            kind, parts = rows.dtype, (rows["spot"] >> 32) % number
            try:
                for part, file in enumerate(files):
                    file.write(rows.compress(parts == part).tobytes())
                    file.flush()
            except OSError as error:
                raise InputError(
                    f"{what} must merge repeated rows, in {count * kind.itemsize / 1e9:.2g} GB of "
                    f"temporary files ({error}): set TMPDIR to a folder with room for them"
                ) from error
        for file in files:
            file.seek(0)
            yield np.frombuffer(file.read(), kind)
