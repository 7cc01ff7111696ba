"""Beams, noise spectra and dense noise matrices from files."""

import math

import numpy as np

from .._checks import float_array, real_array
from .._errors import InputError, listing
from .._sphere import pixels
from .._types import Array, FilePath
from .files import existing, reading
from .maps import is_nested, open_fits
from .tables import from_ell_zero, is_ell, read_table

_FITS = (".fits", ".fit", ".fts", ".fz")


def _is_fits(path: FilePath) -> bool:
    return existing(path).name.lower().removesuffix(".gz").endswith(_FITS)


def read_beam(path: FilePath, column: int | str = 0) -> Array:
    """An amplitude B_ell from ell 0, from a FITS image or table, a .npy file or a text table.

    `column` is a name, or a number from 0 that does not count a column of ell. Without such a
    column, the first row is ell 0. Multipoles below the first row take its value.
    """
    names, values = _columns(path)
    place = next((i for i, name in enumerate(names) if is_ell(name)), None)
    if place is None and len(names) > 1 and len(values) > 1 and np.all(values[:, 0] % 1 == 0):
        place = 0 if np.ptp(values[:, 0]) else None
    if place is not None:
        values, first = from_ell_zero(path, values[:, place], np.delete(values, place, axis=1))
        values[:first] = values[first]
        del names[place]
    folded = [name.upper() for name in names]
    if isinstance(column, str) and column.upper() in folded:
        column = folded.index(column.upper())
    if isinstance(column, str) or not 0 <= column < len(names):
        raise InputError(
            f"{path} has no column {column!r}: choose from {listing(names)}, counted from 0"
        )
    return np.ascontiguousarray(values[:, column])


def _columns(path: FilePath) -> tuple[list[str], Array]:
    """Names, and values with axes (row, column)."""
    with reading(path, "a function of ell") as file:
        names = None
        if _is_fits(file):
            with open_fits(file) as hdus:
                hdu = next(hdu for hdu in hdus if hdu.data is not None)
                names = None if hdu.is_image else list(hdu.columns.names)
                raw = hdu.data if names is None else [hdu.data[name].ravel() for name in names]
                values = np.atleast_2d(float_array(raw, str(path)))
            values = values.T if names or values.shape[1] > len(values) else values
        elif file.suffix.lower() == ".npy":
            values = np.atleast_2d(float_array(np.load(file), str(path)))
            values = values.T if values.shape[1] > len(values) else values
        else:
            table = read_table(file, "a function of ell")
            headers, values = table.headers(), table.values
            names = next(
                (h for h in headers if any(map(is_ell, h))), headers[0] if headers else None
            )
        if values.ndim != 2:
            raise InputError(
                f"{path} has shape {values.shape}: give one row or column for each function"
            )
        return names or [str(i) for i in range(values.shape[1])], values


def read_covariance(path: FilePath, *, nest: bool | None = None) -> Array:
    """A matrix for `DenseNoise`, from a FITS image, .npy, .npz, text, or raw float64 in .bin.

    A NESTED full-sky matrix, of one map or of Q then U, comes back in RING order. `nest` is for
    files that do not state their ordering, and by default they are RING.
    """
    with reading(path, "a covariance matrix") as file:
        suffix, header = file.suffix.lower(), {}
        if _is_fits(file):
            with open_fits(file) as hdus:
                hdu = next(hdu for hdu in hdus if hdu.data is not None)
                header = dict(hdus[0].header) | dict(hdu.header)
                matrix = np.array(hdu.data if hdu.is_image else hdu.data.field(0), float)
        elif suffix == ".npz":
            with np.load(file) as arrays:
                matrices = [array for array in arrays.values() if array.ndim == 2]
            if len(matrices) != 1:
                raise InputError(
                    f"{path} holds {len(matrices)} matrices: save the covariance alone"
                )
            matrix = matrices[0]
        elif suffix in (".npy", ".bin"):
            matrix = np.load(file) if suffix == ".npy" else np.fromfile(file)
        else:
            matrix = read_table(file, "a covariance matrix").values
    matrix = np.asarray(real_array(matrix, str(path)), float)
    if matrix.ndim == 1 and math.isqrt(matrix.size) ** 2 == matrix.size:
        matrix = matrix.reshape(math.isqrt(matrix.size), -1)
    if matrix.ndim != 2:
        raise InputError(f"{path} holds an array of shape {matrix.shape}, which is no matrix")
    if str(header.get("POLCCONV")).strip().upper() == "IAU":
        sign = np.repeat([1.0, -1.0], len(matrix) // 2)
        matrix = matrix if pixels.is_map_size(len(matrix)) else matrix * np.outer(sign, sign)
    stated = is_nested(path, header)
    if nest if stated is None else stated:
        matrix = matrix[np.ix_(*(_ring_order(path, size) for size in matrix.shape))]
    return matrix


def _ring_order(path: FilePath, size: int) -> Array:
    maps = 1 if pixels.is_map_size(size) else 2
    if size % maps or not pixels.is_map_size(size // maps):
        raise InputError(
            f"{path} is NESTED but not full-sky: put its observed pixels in RING order"
        )
    return pixels.nested_to_ring(np.arange(size).reshape(maps, -1)).ravel()
