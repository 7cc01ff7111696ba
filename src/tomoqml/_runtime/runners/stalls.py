"""Waiting for tasks on a Dask cluster, but not for ever.

Dask pauses a worker whose memory is nearly full. If it has nothing left to spill, it stays paused and keeps
its tasks, and the job would hang without a word. Most of that memory is often spare: buffers that wait for
the next task, and freed blocks that the allocator keeps.
"""

import time
from collections.abc import Iterable
from typing import Any, NamedTuple

from ..._core.errors import InputError
from ..machine import format_size, return_freed_memory
from ..workspace import release_workspaces

#: During a wait, the workers are looked at after every so many seconds.
LOOK_EVERY = 2.0
#: A job is given up when nothing has moved for this many seconds.
PATIENCE = 60.0


class _Workers(NamedTuple):
    """This is the state of a cluster at one moment."""

    #: The memory limit of each paused worker, by address.
    paused: dict[str, int]
    is_any_busy: bool
    spilled_bytes: int


def wait_for(client: Any, futures: Iterable[Any]) -> None:
    """Return when all futures are done. Raise the first of their errors, or one for a lasting stall."""
    for future in futures:
        earlier, last_moved = None, time.monotonic()
        while not _ends_soon(future):
            now = _workers_of(client)
            if now.is_any_busy or not now.paused or now != earlier:
                earlier, last_moved = now, time.monotonic()
            elif time.monotonic() - last_moved > PATIENCE:
                raise _stalled(*next(iter(now.paused.items())))
            if now.paused:
                client.run(_free_spare_memory, workers=list(now.paused), on_error="ignore")
        if future.status in ("error", "cancelled"):
            future.result()


def _ends_soon(future: Any) -> bool:
    try:
        if future.status != "finished":
            future.exception(timeout=LOOK_EVERY)
    except TimeoutError:
        return False
    return True


def _workers_of(client: Any) -> _Workers:
    workers = client.scheduler_info(n_workers=-1)["workers"]
    paused = {name: w["memory_limit"] for name, w in workers.items() if w["status"] == "paused"}
    metrics = [worker["metrics"] for worker in workers.values()]
    is_any_busy = any(
        each["task_counts"].get(state) for each in metrics for state in ("executing", "flight")
    )
    return _Workers(paused, is_any_busy, sum(each["spilled_bytes"]["disk"] for each in metrics))


def _free_spare_memory() -> None:
    release_workspaces()
    return_freed_memory()


def _stalled(address: str, limit: int) -> InputError:
    return InputError(
        f"Dask has paused the worker {address}, whose {format_size(limit)} of memory are nearly "
        "full, and the job cannot go on: restart the workers, give them more memory or add workers"
    )
