"""Opening files for reading: finding them, unpacking them, telling their format, decoding text."""

import bz2
import gzip
import io
import json
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from ..._core.errors import InputError, listing, suggest
from ..._core.types import FilePath

MAX_TEXT_BYTES = 500_000_000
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
    b"ARROW1": "Feather",
    b"PK\3\4": "a spreadsheet or an archive",
}


def existing(path: FilePath, or_folder: bool = False) -> Path:
    """Return the path of an existing file, or raise an error that suggests similar names."""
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
    """Return the files in a zip archive, without folders and hidden files such as macOS adds."""
    if not zipfile.is_zipfile(file):
        return []
    with zipfile.ZipFile(file) as archive:
        return [name for name in archive.namelist() if not re.search(r"(^|/)(\.|__|$)", name)]


def format_of(file: Path) -> str:
    """Return a file's format after unpacking, such as `"FITS"` or `"text"`.

    For a file that we cannot read, it is a description for a message, such as `"binary data"`.
    """
    with unpacked(file) as stream:
        start = stream.read(4096)
    if start.startswith(b"PK") and (members := _zip_members(file)):
        is_npz = all(name.endswith(".npy") for name in members)
        return "NumPy" if is_npz else f"a spreadsheet or an archive of {listing(members)}"
    for magic, name in _FORMATS.items():
        if start.startswith(magic):
            return name
    if any(start.startswith(b"\x89HDF", block) for block in (512, 1024, 2048)):  # as MATLAB's
        return "HDF5"
    with opened_text(file) as text:
        return "binary data" if re.search(r"[\1-\6]|\0\0\0[^\0]", text.read(4096)) else "text"


@contextmanager
def opened_text(file: Path) -> Iterator[TextIO]:
    """Yield a file of UTF-8, UTF-16 or UTF-32 as text. Bytes of any other code page become U+FFFD."""
    with unpacked(file) as stream:
        encoding = json.detect_encoding(stream.read(4))
    with unpacked(file) as stream, io.TextIOWrapper(stream, encoding, "replace") as text:
        yield text


def read_text(path: FilePath, kind: str) -> str:
    """Read a whole text file, with plain line ends."""
    with reading(path, kind) as file, opened_text(file) as stream:
        if format_of(file) != "text":
            raise InputError(f"{file} is not text, so it cannot be {kind}: save it as plain text")
        text = ""
        while block := stream.read(2**24):
            text += block
            if len(text) > MAX_TEXT_BYTES:
                raise InputError(
                    f"{file} is above the limit of 500 MB for text: save it as FITS or .npz"
                )
    return text.replace("\ufeff", "").rstrip("\0\x1a")
