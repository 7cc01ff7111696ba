"""What this machine, container or batch allocation offers."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from .._errors import InputError

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _settings(controller: str, *names: str) -> Iterator[list[str]]:
    """The words of some settings in this process's control group, and in each one above it."""
    folders = {_CGROUPS / controller}
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders.update(_CGROUPS / controller / part for part in (own, *own.parents))
    for folder in folders:
        with suppress(OSError):
            yield [word for name in names for word in (folder / name).read_text().split()]


def memory_limit() -> int:
    """Bytes of memory: the machine's, or less inside a container or a batch job."""
    limits = [*_settings("", "memory.max"), *_settings("memory", "memory.limit_in_bytes")]
    total: int = psutil.virtual_memory().total
    return min([total, *(int(words[0]) for words in limits if words and words[0].isdigit())])


def cpu_limit() -> int:
    """Cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    found = [*_settings("", "cpu.max"), *_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    quotas = [words for words in found if words and words[0].isdigit()]
    return min([cores or 1, *(math.ceil(int(quota) / int(period)) for quota, period in quotas)])


def memory_in_use() -> int:
    """Bytes that this process holds now."""
    return int(psutil.Process().memory_info().rss)


def parse_size(size: str | float) -> int:
    """Bytes from a number, or from text such as "20GB" or "1.5 GiB"."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    if not match or not float(match[1]):
        raise InputError(f'memory must be a size such as "600MB" or "20GB", not {size!r}')
    power = " kmgt".index(match[2] or " ")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def format_size(size: float) -> str:
    """Bytes as text, to three digits."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
