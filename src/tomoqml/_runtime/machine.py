"""The memory and cores that this machine, container or batch job allows, and how much memory is in use.

Sizes are in bytes, and `parse_size` and `format_size` convert them from and to text.
"""

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import psutil

from .._core.errors import InputError

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
# Address space that is reserved but never touched: by libraries that load late, and by each thread
# for its stack, its arena in the allocator, and its buffers in BLAS and here (185 MB on Linux).
_LIBRARY_ADDRESSES = 150_000_000
_THREAD_ADDRESSES = 200_000_000


def _cgroup_settings(controller: str, *names: str) -> Iterator[list[str]]:
    """Yield the words of some settings in this process's control group, and in each one above it."""
    folders = {_CGROUPS / controller}
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                folders.update(_CGROUPS / controller / part for part in (group, *group.parents))
    for folder in folders:
        with suppress(OSError):
            yield [word for name in names for word in (folder / name).read_text().split()]


def _ulimit(name: str) -> int | None:
    """Return a limit of this process in bytes, as `ulimit` and some batch systems set it."""
    if sys.platform == "win32":
        return None
    import resource

    soft = resource.getrlimit(getattr(resource, name))[0]
    return soft if 0 < soft < 2**62 else None


def _address_limits() -> list[tuple[int, int]]:
    """Return each limit on address space, with how much of that space is reserved but not resident."""
    limits = []
    for name, measure in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if sys.platform == "linux" and (limit := _ulimit(name)):  # only Linux enforces these
            used = psutil.Process().memory_info()
            limits.append((limit, max(getattr(used, measure) - used.rss, 0)))
    return limits


def memory_limit() -> int:
    """Return the bytes of memory: the machine's, or less inside a container, a batch job or a `ulimit`."""
    found = [
        *_cgroup_settings("", "memory.max"),
        *_cgroup_settings("", "memory.high"),
        *_cgroup_settings("memory", "memory.limit_in_bytes"),
    ]
    limits = [int(words[0]) for words in found if words and words[0].isdigit()]
    limits += filter(None, [psutil.virtual_memory().total, _ulimit("RLIMIT_RSS")])
    for limit, idle in _address_limits():
        limits.append(limit - idle - _LIBRARY_ADDRESSES - cpu_limit() * _THREAD_ADDRESSES)
    return max(min(limits), 0)


@cache
def _core_quotas() -> tuple[int, ...]:
    """Return the cores that each control group above this process allows.

    They are read once, as every likelihood call asks, and the files cost more than its arithmetic.
    """
    found = [
        *_cgroup_settings("", "cpu.max"),
        *_cgroup_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    quotas = [words for words in found if words and words[0].isdigit()]
    return tuple(math.ceil(int(quota) / int(period)) for quota, period in quotas)


def cpu_limit() -> int:
    """Count the cores that this process may use. Threads may reserve a quarter of a limited address space."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    by_addresses = [limit // (4 * _THREAD_ADDRESSES) for limit, _ in _address_limits()]
    return max(min([cores or 1, *_core_quotas(), *by_addresses]), 1)


def require_memory(size: float, what: str, fix: str, cap: int | None = None) -> None:
    """Refuse to allocate `size` more bytes, if they would pass the `cap` or the machine's limit.

    A few megabytes always pass, so that a job under too low a cap gets to say what it needs in all.
    """
    limit, in_use = min(memory_limit(), cap or math.inf), memory_in_use()
    if size > 10e6 and in_use + size > limit:
        raise InputError(
            f"{what} needs {format_size(in_use + size)} of memory ({format_size(in_use)} is in "
            f"use already), but the limit is {format_size(limit)}: {fix}"
        )


def memory_in_use() -> int:
    """Return the bytes that this process holds now."""
    return int(psutil.Process().memory_info().rss)


def parse_size(size: str | float) -> int:
    """Return the bytes in a number, or in text such as "20GB" or "1.5 GiB"."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    if not match or not 0 < float(match[1]) < 1e30:
        raise InputError(f'memory must be a size such as "600MB" or "20GB", not {size!r}')
    power = " kmgt".index(match[2] or " ")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def format_size(size: float) -> str:
    """Write a number of bytes as text, to three digits."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks. Else each step maps its arrays afresh, which takes a tenth of the time.

    glibc keeps blocks up to the size of the largest that was freed so far, and to 32 MiB at most (see
    M_MMAP_THRESHOLD in mallopt(3)). So one of nearly that size is freed here. It is never touched.
    """
    np.empty(31 * 2**20, np.uint8)


def return_freed_memory() -> None:
    """Have glibc hand the freed blocks that it keeps back to the system. Other allocators are left alone."""
    if sys.platform == "linux" and hasattr(c_library := ctypes.CDLL(None), "malloc_trim"):
        c_library.malloc_trim(0)
