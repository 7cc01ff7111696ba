"""Opening files for reading: finding them, unpacking them, telling their format, decoding text."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..._core.errors import InputError, suggest
from ..._core.types import FilePath

MAX_TEXT_BYTES = 500_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Formats go by a file's first bytes, as its name may be anything.
_UNPACKERS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_FORMATS = {
    b"SIMPLE  =": "FITS",
    b"\x93NUMPY": "NumPy",
    b"\x89HDF": "HDF5",
    b"PAR1\x15": "Parquet",
    b"PK\3\4": "a spreadsheet or an archive",
}


def existing(path: FilePath, or_folder: bool = False) -> Path:
    """Return `path`, if it is a file, or a folder where that may be."""
    try:
        file = Path(path).expanduser()
        if file.is_file() or (or_folder and file.is_dir()):
            return file
        if file.is_dir():
            raise InputError(f"{file} is a folder: name a file")
        beside = [other.name for other in file.parent.iterdir()] if file.parent.is_dir() else []
    except InputError:
        raise
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path!r} cannot be opened as a file: {error}") from None
    hint = suggest(file.name, beside) if beside else ""
    raise InputError(
        f"there is no file {str(file)!r}: {hint if hint.endswith('?') else 'check the path'}"
    )


@contextmanager
def reading(path: FilePath, kind: str, or_folder: bool = False) -> Iterator[Path]:
    """Yield an existing file. Whatever a library then raises becomes an error that names it."""
    file = existing(path, or_folder)
    try:
        yield file
    except (InputError, Warning):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{file} cannot be read as {kind} ({cause}): check that it is one, and complete"
        ) from error


@contextmanager
def unpacked(file: Path) -> Iterator[Any]:
    """Yield a file's bytes as a stream, with any gzip, bzip2, xz or zip of a single file undone."""
    with file.open("rb") as stream:
        start = stream.read(8)
        unpack = next((f for magic, f in _UNPACKERS.items() if re.match(magic, start)), None)
        members = _zip_members(file) if start.startswith(b"PK") else []
        if unpack is not None:
            with unpack(file) as inner:
                yield inner
        elif len(members) == 1 and not members[0].endswith(".npy"):
            with zipfile.ZipFile(file) as archive, archive.open(members[0]) as inner:
                yield inner
        else:
            stream.seek(0)
            yield stream


def _zip_members(file: Path) -> list[str]:
    if not zipfile.is_zipfile(file):
        return []
    with zipfile.ZipFile(file) as archive:
        return [name for name in archive.namelist() if not name.startswith("__MACOSX/")]


def format_of(file: Path) -> str:
    """Return `"FITS"`, `"NumPy"` or `"text"`, after unpacking; or else what the file is, for a message."""
    with unpacked(file) as stream:
        start = stream.read(4096)
    if start.startswith(b"PK") and any(name.endswith(".npy") for name in _zip_members(file)):
        return "NumPy"
    for magic, name in _FORMATS.items():
        if start.startswith(magic):
            return name
    if any(start.startswith(b"\x89HDF", block) for block in (512, 1024, 2048)):  # as MATLAB's
        return "HDF5"
    is_binary = "\0" in start.decode(encoding_of(start), errors="replace").rstrip("\0")
    return "binary data" if is_binary else "text"


def encoding_of(start: bytes) -> str:
    """Return the encoding that the first bytes of a text file show; UTF-8 if they show none."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def read_text(path: FilePath, kind: str) -> str:
    """Read a text file, with plain line ends. Bytes of an unknown code page become U+FFFD."""
    with reading(path, kind) as file:
        found, data = format_of(file), bytearray()
        with unpacked(file) as stream:
            while found == "text" and (block := stream.read(2**24)):
                data += block
                if len(data) > MAX_TEXT_BYTES:
                    raise InputError(
                        f"{file} is above the limit of 500 MB for text: save it as .npy or .npz"
                    )
    text = data.decode(encoding_of(bytes(data[:400])), errors="replace")
    if found != "text" or "\0" in text.rstrip("\0"):
        raise InputError(
            f"{file} is not text, so it cannot be {kind}: save it as plain text or CSV"
        )
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")
