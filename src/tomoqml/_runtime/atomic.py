"""Writing a file so that, whenever the program stops, either the old one or the new one is there."""

import errno
import os
import shutil
import socket
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from . import interrupts

_ACCESS_LIST = "system.posix_acl_access"


@contextmanager
def atomic_write(file: Path, suffix: str = "") -> Iterator[Path]:
    """Yield the path of a draft, which takes the place of `file` if the block succeeds.

    The draft's name ends in `suffix`, by which some libraries choose a format. The new file gets the
    permissions of the old one. Ctrl-C is held back during the block, as the libraries that write files
    can swallow it, so a long block should call `interrupts.deliver`.
    """
    with interrupts.held(), _draft_folder(file) as folder:
        draft = folder / f"draft{suffix}"
        yield draft
        flush(draft)
        _copy_permissions(file, draft)
        interrupts.deliver()
        draft.replace(file)
        with suppress(OSError):
            flush(file.parent)


def flush(path: Path) -> None:
    """Wait until a file or a folder is on the disk, where the file system can say so."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF):
            raise
    finally:
        os.close(descriptor)


@contextmanager
def _draft_folder(file: Path) -> Iterator[Path]:
    """Yield a private folder beside `file`, after removing any that a killed process left.

    Its name says which file, machine and process it is for.
    """
    file.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".tomoqml-{zlib.crc32(os.fsencode(f'{socket.gethostname()} {file.name}')):08x}-"
    for earlier in file.parent.glob(f"{prefix}*"):
        owner = earlier.name.removeprefix(prefix).split("-")[0]
        if owner.isdecimal() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(earlier, ignore_errors=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=file.parent))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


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
