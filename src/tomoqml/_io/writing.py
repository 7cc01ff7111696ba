"""Writing a file so that, whenever the program stops, either the old one or the new one is there."""

import errno
import math
import os
import shutil
import socket
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

import psutil

from .._core.errors import InputError
from .._core.types import Array, FilePath
from .._runtime import interrupts

_ACCESS_LIST = "system.posix_acl_access"


def check_writable(path: FilePath) -> Path:
    """Return `path`, if a file can be written there. Missing folders do not count against it."""
    try:
        file = Path(path).expanduser()
        target = file.resolve()
        folder = next(parent for parent in target.parents if parent.exists())
        longest = max(len(os.fsencode(part)) for part in target.parts)
        is_folder, is_special = file.is_dir(), file.exists() and not file.is_file()
    except (OSError, TypeError, ValueError, RuntimeError, StopIteration):
        raise InputError(f"{path!r} cannot be the name of a file: choose another") from None
    if longest > 255:
        raise InputError(f"{file} has a name of more than 255 bytes: choose a shorter one")
    if is_special:
        what = "a folder" if is_folder else "a device or a pipe"
        raise InputError(f"{file} is {what}: name a file to write")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {file}, as {folder} is no writable folder: choose another")
    return file


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds.

    The new file gets the permissions of the old one. Ctrl-C is held back during the block, as the
    libraries that write files can swallow it: a long block calls `interrupts.deliver`.
    """
    named = check_writable(path)
    file = named.resolve()
    try:
        with interrupts.held(), _draft_folder(file) as folder:
            draft = folder / f"draft{named.suffix[:20]}"
            yield draft
            _flush(draft)
            _copy_permissions(file, draft)
            interrupts.deliver()
            draft.replace(file)
            with suppress(OSError):
                _flush(file.parent)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
        raise InputError(
            f"cannot write {file} ({cause}): free space, or choose another place"
        ) from error


@contextmanager
def _draft_folder(file: Path) -> Iterator[Path]:
    """Yield a private folder beside `file`. Its name says which file, machine and process it is for."""
    file.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".tomoqml-{zlib.crc32(os.fsencode(f'{socket.gethostname()} {file.name}')):08x}-"
    for earlier in file.parent.glob(f"{prefix}*"):
        owner = earlier.name.removeprefix(prefix).split("-")[0]
        if owner.isdecimal() and not psutil.pid_exists(int(owner)):  # it was killed as it wrote
            shutil.rmtree(earlier, ignore_errors=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=file.parent))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _flush(path: Path) -> None:
    """Wait until a file or a folder is on the disk, where the file system can say so."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF):
            raise
    finally:
        os.close(descriptor)


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy what this user and this file system allow of the owner, group, mode and access list."""
    if not old.exists():
        return
    status = old.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError, AttributeError):
            os.chown(new, owner, group)
    with suppress(OSError):
        shutil.copymode(old, new)
    with suppress(OSError, AttributeError):
        os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))


_SYSTEMS = {"Galactic": "G", "equatorial": "C", "ecliptic": "E"}


def write_maps(
    path: FilePath, maps: Mapping[str, Array], units: Mapping[str, str | None], frame: str | None
) -> None:
    """Write RING maps. FITS holds only ASCII, so other letters of a name or unit are percent-encoded."""
    from astropy.io import fits

    extensions = [fits.PrimaryHDU()]
    for name, values in maps.items():
        unit = quote((units[name] or "").replace("μ", "u").replace("µ", "u"), safe=" /^*()")
        table = fits.BinTableHDU.from_columns(
            [fits.Column("SIGNAL", "D", unit or None, array=values)]
        )
        nside = math.isqrt(values.size // 12)
        table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside, INDXSCHM="IMPLICIT")
        table.header["EXTNAME"] = quote(name)
        if frame in _SYSTEMS:
            table.header["COORDSYS"] = _SYSTEMS[frame]
        extensions.append(table)
    with replacing(path) as draft:
        fits.HDUList(extensions).writeto(draft)
