"""Opening files for reading, and decoding text."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import InputError, suggest
from .._types import FilePath

MAX_TEXT_BYTES = 500_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing(path: FilePath) -> Path:
    """`path`, if it is a file."""
    try:
        file = Path(path).expanduser()
        if file.is_file():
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
def reading(path: FilePath, kind: str) -> Iterator[Path]:
    """Yield an existing file. Whatever a library then raises becomes an error that names it."""
    file = existing(path)
    try:
        yield file
    except (InputError, Warning):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(
            f"{file} cannot be read as {kind} ({cause}): check that it is one, and complete"
        ) from error


def encoding_of(start: bytes) -> str:
    """The encoding that the first bytes of a text file show; UTF-8 if they show none."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def read_text(path: FilePath, kind: str) -> str:
    """A text file, with plain line ends. Bytes of an unknown code page become U+FFFD."""
    with reading(path, kind) as file:
        if file.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(
                f"{file} is above the limit of 500 MB for text: save it as .npy or .npz"
            )
        data = file.read_bytes()
    text = data.decode(encoding_of(data), errors="replace")
    if data.startswith(b"PK\3\4") or "\0" in text.rstrip("\0"):
        raise InputError(
            f"{file} is not text, so it cannot be {kind}: save it as plain text or CSV"
        )
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")
