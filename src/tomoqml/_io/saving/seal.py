"""A checksum of a whole HDF5 file, in the block that HDF5 leaves to its user at the start.

HDF5's own checksums pass a chunk that is all zeros, and damage to its heaps can make it loop for
ever. So a file is checked from outside, before HDF5 reads more than its version.
"""

import hashlib
from typing import BinaryIO

from ..._runtime import interrupts

#: The size of the user block.
SIZE = 512
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _expected(stream: BinaryIO) -> bytes:
    """Return the seal of what follows the block."""
    digest = hashlib.sha256()
    stream.seek(SIZE)
    while block := stream.read(2**22):
        digest.update(block)
        interrupts.deliver()
    return f"tomoqml sha256 {digest.hexdigest()}\n".encode().ljust(SIZE, b"\0")


def seal(stream: BinaryIO) -> None:
    """Write the seal of a finished file."""
    block = _expected(stream)
    stream.seek(0)
    stream.write(block)


def has_room_for_seal(stream: BinaryIO) -> bool:
    """Return whether HDF5's part of a file starts after a user block, whatever that block now holds."""
    stream.seek(SIZE)
    return stream.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE


def is_intact(stream: BinaryIO) -> bool:
    """Return whether a file is, byte for byte, what was sealed."""
    stream.seek(0)
    return stream.read(SIZE) == _expected(stream)
