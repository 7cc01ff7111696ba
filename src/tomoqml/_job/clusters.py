"""Dask clients for the command line: of a running scheduler, or of new workers on this machine."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._core.errors import InputError, optional
from .._runtime.machine import memory_limit
from .._runtime.threads import thread_count

log = logging.getLogger("tomoqml")
_CLUSTER_SETTINGS = {
    # With no dashboard nobody reads the profiles, and taking them costs time.
    "distributed.worker.profile.enabled": False,
    # By default a worker hands each freed array back to the system, and pays to touch the next.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
}


@contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """Yield the Dask client that the options ask for, if any."""
    if scheduler is None and workers is None:
        yield None
        return
    if scheduler is not None and workers is not None:
        raise InputError(
            "give --scheduler for a running cluster or --workers for a new one, not both"
        )
    dask = optional("distributed", "dask")
    if workers is not None:
        with local_cluster(workers, max(1, thread_count() // workers)) as client:
            yield client
        return
    assert scheduler is not None
    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise InputError(
            f"{scheduler!r} is neither a scheduler file nor an address like tcp://host:8786"
        )
    try:
        client = dask.Client(**{"scheduler_file" if is_file else "address": scheduler})
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"cannot reach the scheduler {scheduler} ({error}): check that it runs"
        ) from None
    try:
        yield client
    finally:
        _close(client)


def _close(client_or_cluster: Any) -> None:
    try:
        client_or_cluster.close()
    except Exception as error:  # the job itself has ended by now
        log.warning(f"the Dask cluster did not shut down cleanly: {error!r}")


@contextmanager
def local_cluster(workers: int, threads: int, memory: int | None = None) -> Iterator[Any]:
    """Start worker processes on this machine, and yield their client. Every port is on loopback."""
    dask, loopback = optional("distributed", "dask"), "127.0.0.1"
    with optional("dask", "dask").config.set(_CLUSTER_SETTINGS):
        started = [
            dask.LocalCluster(
                n_workers=workers,
                threads_per_worker=threads,
                memory_limit=memory or memory_limit() // workers,
                host=loopback,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{loopback}:0"},
                silence_logs=logging.ERROR,
            )
        ]
        try:
            started.append(dask.Client(started[0], set_as_default=False))
            yield started[1]
        finally:
            for each in reversed(started):
                _close(each)
