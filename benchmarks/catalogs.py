"""Binning a large catalogue, beside reading its columns with the format's own library.

Each measurement runs in a process of its own: python -m benchmarks.catalogs FILE WORK reading|binning
"""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pyarrow
import pyarrow.parquet
from astropy.io import fits

import tomoqml as tq

RECORD = np.dtype([("ra", "f8"), ("dec", "f8"), *((name, "f4") for name in ("z", "w", "e1", "e2"))])
COLUMNS = {"counts": ["ra", "dec", "z", "w"], "shear": list(RECORD.names)}
FORMATS = ("parquet", "h5", "fits")
PART = 2**20


def parts(rows):
    """Objects in no order over half of the sky, which is the worst case for the caches."""
    rng = np.random.default_rng(0)
    for first in range(0, rows, PART):
        part = np.empty(min(PART, rows - first), RECORD)
        part["ra"], part["z"], part["w"] = rng.uniform(
            [[0], [0], [0.5]], [[360], [1], [1]], (3, part.size)
        )
        part["dec"] = np.degrees(np.arcsin(rng.uniform(-0.9, 0.1, part.size)))
        part["e1"], part["e2"] = rng.normal(0, 0.26, (2, part.size))
        yield first, part


def write(path, rows):
    if path.suffix == ".parquet":
        schema = pyarrow.schema(
            [(name, pyarrow.from_numpy_dtype(RECORD[name])) for name in RECORD.names]
        )
        with pyarrow.parquet.ParquetWriter(path, schema) as writer:
            for _, part in parts(rows):
                writer.write_table(
                    pyarrow.table({name: part[name].copy() for name in RECORD.names})
                )
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            for first, part in parts(rows):
                for name in RECORD.names:
                    column = file.require_dataset(name, (rows,), RECORD[name])
                    column[first : first + PART] = part[name]
    else:
        header = fits.BinTableHDU(np.empty(0, RECORD)).header
        header["NAXIS2"] = rows
        with path.open("wb") as file:
            file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
            for _, part in parts(rows):
                file.write(part.astype(RECORD.newbyteorder(">")).data)
            file.write(bytes(-file.tell() % 2880))


def read(path, names):
    """Read columns into native arrays, a part at a time. That is quicker than reading them whole."""
    if path.suffix == ".parquet":
        for batch in pyarrow.parquet.ParquetFile(path).iter_batches(PART, columns=names):
            yield [column.to_numpy() for column in batch.columns]
    elif path.suffix == ".h5":
        with h5py.File(path) as file:
            for first in range(0, len(file["ra"]), PART):
                yield [file[name][first : first + PART] for name in names]
    else:
        table = fits.getdata(path)
        for first in range(0, len(table), PART):
            yield [table[name][first : first + PART].astype(RECORD[name]) for name in names]


def binned(path, work):
    catalog = tq.Catalog(path, weight="w", redshift="z", edges=[0, 0.25, 0.5, 0.75, 1.01])
    return (
        catalog.counts(512) if work == "counts" else catalog.fields(list("abcd"), ["e1", "-e2"], 16)
    )


def place(path, source):
    """Load a file into the system's cache, or leave it on the disk alone."""
    with path.open("rb") as file:
        os.fsync(file.fileno())
        if source == "disk":
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        while source == "cache" and file.read(PART):
            pass


def measure(path, work, kind, source):
    """Return the seconds and the peak bytes."""
    place(path, source)
    command = [sys.executable, "-m", "benchmarks.catalogs", path, work, kind]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    path, work, start = Path(sys.argv[1]), sys.argv[2], time.perf_counter()
    if sys.argv[3] == "binning":
        binned(path, work)
    else:
        for _ in read(path, COLUMNS[work]):
            pass
    print([time.perf_counter() - start, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss])
