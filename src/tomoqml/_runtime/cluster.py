"""The runner of a job on a Dask cluster, and the checks that the cluster is still fit for it.

Each stored array has a home on one worker, where the tasks that change it run, so that only panels and
strips travel. Tasks never change their inputs and nothing is scattered, so Dask can compute again whatever a
lost worker held.
"""

import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import count, islice
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np

from .._core.errors import InputError, optional
from .._core.types import Array
from .._core.version import __version__
from .machine import format_size, return_freed_memory
from .tasks import Arrays, Keep, Key, Runner, Strip, Summand, Task, substitute
from .threads import serial_blas
from .workspace import release_workspaces, workspace

#: During a wait, the workers are looked at after every so many seconds.
LOOK_EVERY = 2.0
#: A job is given up when a worker is paused, and nothing has moved for this many seconds.
PATIENCE = 60.0
#: Seconds to wait for a cluster that has no worker yet, as in a batch queue.
WORKER_WAIT = 600
# This many strips share one task.
_STRIPS_PER_TASK = 64
_GONE = (
    "the Dask cluster is gone or was restarted, and the weights with it: build the estimator again, "
    "and keep the client open while you use it, or save it"
)


class _Sealed:
    """Hides a value from Dask, which looks for tasks and keys inside tuples and lists."""

    def __init__(self, value: Any) -> None:
        self.value = value


class ClusterRunner:
    """A `Runner` on the cluster of a `distributed.Client`."""

    def __init__(self, client: Any) -> None:
        self._client = client
        #: The address of the worker for each slot. Every key belongs to one slot; see `_slot_of`.
        self._homes = list(workers_of(client))
        self._futures: dict[Key, Any] = {}
        self._submitted: WeakSet[Any] = WeakSet()
        self._notes: dict[Key, Array] = {}
        #: The function of the last `map`, and the future that holds it on the workers.
        self._mapped: tuple[Any, Any] = None, None
        self._job, self._serial = uuid.uuid4().hex, count()

    def _refresh_homes(self) -> None:
        """Hand the slots of lost workers to those that have the fewest, and give each new worker a slot."""
        alive = list(workers_of(self._client))
        for slot, home in enumerate(self._homes):
            if home not in alive:
                self._homes[slot] = min(alive, key=self._homes.count)
        self._homes += [worker for worker in alive if worker not in self._homes]

    def _slot_of(self, key: Key) -> int:
        """Deal the tiles of a lower triangle to the slots in turn."""
        return (key.row * (key.row + 1) // 2 + key.column) % len(self._homes)

    def _submit(self, name: str, slot: int, function: Any, value: Any, inputs: list[Any]) -> Any:
        """Start `function(sealed value, *inputs)`, on the worker of a slot if that is still there."""
        with lost_cluster(self._client):
            future = self._client.submit(
                function,
                _Sealed(value),
                *inputs,
                key=(name.replace(" ", "_"), self._job, next(self._serial)),
                workers=[self._homes[slot]],
                allow_other_workers=True,
                # Other workers wait for strips and panels, and nobody for the rest.
                priority=int(name in ("strips", "panel")),
            )
        self._submitted.add(future)
        return future

    def _submit_task(self, task: Task, stored: bool) -> Any:
        """Start a task. Its future is the array that it fills if that is `stored`, else what it returns."""
        keys = [task.key] if stored and task.shape is None else []
        substitute(list(task.arguments), keys.append)
        inputs = [self._futures[key] for key in keys]
        return self._submit(
            task.key.name, self._slot_of(task.key), _call_task, (task, keys, stored), inputs
        )

    def _wait(self, futures: list[Any]) -> None:
        with lost_cluster(self._client):
            wait_for(self._client, futures)

    def run(self, tasks: Sequence[Task]) -> None:
        self._refresh_homes()
        for task in tasks:
            self._futures[task.key] = self._submit_task(task, stored=True)
        self._wait([self._futures[task.key] for task in tasks])

    def fold(self, total: Task, summands: Iterable[Summand], done: Callable[[], None]) -> None:
        """Each worker adds whole summands to a total of its own, and the totals are summed."""
        totals: dict[int, Any] = {}
        running: deque[Any] = deque()
        nslot = len(self._homes)
        for number, summand in enumerate(summands):
            # The cost of the summands rises or falls steadily, so they are dealt back and forth.
            lap, slot = divmod(number, nslot)
            slot = nslot - 1 - slot if lap % 2 else slot
            self._refresh_homes()
            totals[slot] = self._submit_summand(total, summand, slot, totals.get(slot))
            running.append(totals[slot])
            if len(running) >= 2 * nslot:
                self._wait([running.popleft()])
                done()
        while running:
            self._wait([running.popleft()])
            done()
        whole = None
        for future in totals.values():
            whole = self._submit("total", 0, _sum, None, [future, whole])
        self._futures[total.key] = whole
        self._wait([whole])

    def _submit_summand(self, total: Task, summand: Summand, slot: int, previous: Any) -> Any:
        """Fill a summand's strips where their sources are, and add it to the total at `slot`."""
        by_slot: dict[int, list[tuple[int, int]]] = {}
        for i, piece in enumerate(summand.pieces):
            for j, strip in enumerate(piece.strips):
                by_slot.setdefault(self._slot_of(strip.source), []).append((i, j))
        # The piece and the strip of each array that the tasks below return, in their order.
        order, futures = [], [previous]
        for home, at_home in by_slot.items():
            for first in range(0, len(at_home), _STRIPS_PER_TASK):
                some = at_home[first : first + _STRIPS_PER_TASK]
                strips = [
                    (summand.pieces[i].strips[j], summand.pieces[i].buffer.visible_shape)
                    for i, j in some
                ]
                sources = [self._futures[strip.source] for strip, _ in strips]
                futures.append(
                    self._submit("strips", home, _fill_strips, (strips, total.dtype), sources)
                )
                order += some
        return self._submit("summand", slot, _add_summand, (total, summand, order), futures)

    def note(self, key: Key, function: Callable[[], Array]) -> None:
        self._notes[key] = function()

    def stream(self, tasks: Iterable[Task]) -> Iterator[Any]:
        self._refresh_homes()
        pending: deque[list[Any]] = deque()
        queue = iter(tasks)
        while some := list(islice(queue, 8 * len(self._homes))):
            pending.append([self._submit_task(task, stored=False) for task in some])
            if len(pending) > 1:
                yield from self._gather(pending.popleft())
        while pending:
            yield from self._gather(pending.popleft())

    def map(
        self, function: Callable[[Any], Arrays], jobs: Sequence[Any], keep: Keep, threads: int
    ) -> None:
        client, on_workers = self._client, self._send_once(function)
        waiting, running = deque(jobs), deque[tuple[Any, Any]]()
        while waiting or running:
            # Enough jobs are submitted to keep every thread busy, and to let an adaptive cluster grow.
            ahead = 4 * sum(each for each, _ in workers_of(client).values())
            while waiting and len(running) < ahead:
                job = waiting.popleft()
                with lost_cluster(client):
                    future = client.submit(_call_job, on_workers, _Sealed(job), pure=False)
                self._submitted.add(future)
                running.append((job, future))
            job, future = running.popleft()
            keep(job, self._gather([future])[0])

    def _send_once(self, function: Callable[[Any], Arrays]) -> Any:
        """Return a future that holds `function` on the workers."""
        if self._mapped[0] is not function:
            # As a task and not scattered, it is made again if every worker that held it is lost.
            with lost_cluster(self._client), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = self._client.submit(_unsealed, _Sealed(function), pure=False)
            self._submitted.add(future)
            self._mapped = function, future
        return self._mapped[1]

    def _gather(self, futures: list[Any]) -> list[Any]:
        self._wait(futures)
        with lost_cluster(self._client):
            return list(self._client.gather(futures))

    def fetch(self, key: Key) -> Array:
        if key in self._notes:
            return self._notes[key]
        return np.asarray(self._gather([self._futures[key]])[0])

    @contextmanager
    def scratch(self) -> Iterator[Runner]:
        runner = ClusterRunner(self._client)
        runner._homes, runner._futures = list(self._homes), dict(self._futures)
        try:
            yield runner
        finally:
            runner.cancel()

    def drop(self, keys: Iterable[Key]) -> None:
        for key in keys:
            self._futures.pop(key, None)
            self._notes.pop(key, None)

    def checkpoint(self) -> None:
        """Dask's own record of the tasks stands in for checkpoints."""

    def cancel(self) -> None:
        """Stop this job's tasks and free its arrays, and leave the cluster running."""
        # `Client.cancel` makes the scheduler drop the client if it comes upon a task in the middle of
        # the graph whose future is gone. The scheduler forgets released tasks just as well.
        for future in list(self._submitted):
            future.release()
        self._futures.clear()


# The functions that run on the workers.


def _call_task(sealed: _Sealed, *inputs: Array) -> Any:
    task, keys, stored = sealed.value
    arrays = {key: np.ascontiguousarray(array) for key, array in zip(keys, inputs, strict=True)}
    arguments = substitute(list(task.arguments), arrays.__getitem__)
    with serial_blas():
        if not stored:
            return task.function(*arguments)
        out = arrays[task.key].copy() if task.shape is None else np.empty(task.shape, task.dtype)
        task.function(out, *arguments)
        return out


def _unsealed(sealed: _Sealed) -> Any:
    return sealed.value


def _call_job(function: Callable[[Any], Arrays], job: _Sealed) -> Arrays:
    with serial_blas():
        return function(job.value)


def _fill_strips(sealed: _Sealed, *sources: Array) -> Array:
    """Return the strips' arrays, flat and end to end: Dask sends one array without copying it."""
    strips: list[tuple[Strip, tuple[int, ...]]]
    strips, dtype = sealed.value
    shapes = [(strip.rows.stop - strip.rows.start, *shape[1:]) for strip, shape in strips]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    out = np.empty(ends[-1], dtype)
    with serial_blas(keep=True):
        for (strip, _), source, shape, flat in zip(
            strips, sources, shapes, np.split(out, ends[:-1]), strict=True
        ):
            strip.function(flat.reshape(shape), source, *strip.arguments)
    return out


def _add_summand(sealed: _Sealed, previous: Array | None, *filled: Array) -> Array:
    """Return the `previous` total plus a summand, given the strips that `_fill_strips` has `filled`."""
    task, summand, order = sealed.value
    total = np.zeros(task.shape, task.dtype) if previous is None else previous.copy()
    arrays, rest, flat = {}, iter(filled), np.empty(0)
    for i, j in order:
        rows, shape = summand.pieces[i].strips[j].rows, summand.pieces[i].buffer.visible_shape
        size = (rows.stop - rows.start) * np.prod(shape[1:])
        flat = flat if flat.size else next(rest)
        arrays[i, j], flat = flat[:size].reshape(-1, *shape[1:]), flat[size:]

    with serial_blas(keep=True), workspace() as space:
        buffer = space.array("summand", (summand.size,), task.dtype)
        for i, piece in enumerate(summand.pieces):
            array = space.take(piece.buffer, task.dtype)
            for j, strip in enumerate(piece.strips):
                array[strip.rows] = arrays[i, j]
            piece.store(buffer, array)
        # Within this block, so that no other task gets the buffer while it is read.
        summand.add(total, buffer, optional("distributed", "dask").get_worker().state.nthreads)
    return total


def _sum(_: _Sealed, a: Array, b: Array | None) -> Array:
    with serial_blas():
        return a if b is None else np.asarray(a + b)


# Watching the cluster.


def engage(client: Any) -> Any:
    """Wait for a worker, and check that the cluster runs this version of the package.

    Returns a future. While it is kept, an adaptive cluster does not retire its last worker.
    """
    if not isinstance(client, optional("distributed", "dask").Client):
        raise InputError(f"client must be a distributed.Client, not {type(client).__name__}")
    with lost_cluster(client):
        # The scheduler unpickles every task, so this one shows whether it has the package too.
        check = client.submit(_installed_version, pure=False)
    workers_of(client)
    try:
        wait_for(client, [check])
        found = [check.result(), *client.run(_installed_version, on_error="return").values()]
    except InputError:
        raise
    except Exception as error:
        found = [error]
    # A worker that is being retired does not answer.
    wrong = [each for each in found if each != __version__ and not isinstance(each, OSError)]
    if wrong:
        cause = f"version {wrong[0]}" if isinstance(wrong[0], str) else type(wrong[0]).__name__
        raise InputError(
            f"the Dask cluster cannot run these tasks ({cause}): install tomoqml {__version__} "
            "for the scheduler and for every worker"
        )
    return check


def _installed_version() -> str:
    return __version__


def workers_of(client: Any) -> dict[str, tuple[int, int]]:
    """Return the threads and the memory limit (0 for none) of each worker, by address.

    With none, it waits for one. An adaptive cluster starts workers only for tasks, so it gets one.
    """
    deadline, demand = time.monotonic() + WORKER_WAIT, None
    with lost_cluster(client):
        while not (workers := client.scheduler_info(n_workers=-1)["workers"]):
            if time.monotonic() > deadline:
                raise InputError("the Dask cluster has no workers: start some, then run again")
            if demand is None or demand.done():
                demand = client.submit(int, pure=False)
            time.sleep(0.1)
    return {name: (w["nthreads"], w["memory_limit"] or 0) for name, w in sorted(workers.items())}


@contextmanager
def lost_cluster(client: Any) -> Iterator[None]:
    """Explain what Dask raises when workers, the scheduler or the client are gone."""
    if client.status in ("closing", "closed"):
        raise InputError(_GONE)
    try:
        yield
    except optional("distributed", "dask").KilledWorker:
        raise InputError(
            "several workers in a row died on the same task: see their logs, and give them more "
            "memory or add workers"
        ) from None
    except (CancelledError, OSError) as error:
        raise InputError(_GONE) from error


def wait_for(client: Any, futures: Iterable[Any]) -> None:
    """Return when all futures are done. Raise the first of their errors, or one for a lasting stall.

    Dask pauses a worker whose memory is nearly full. If it has nothing left to spill, it stays paused and
    keeps its tasks, and the job would hang with no message. Most of that memory is often spare: buffers that
    wait for the next task, and freed blocks that the allocator keeps. So those are freed first.
    """
    for future in futures:
        earlier, last_moved = None, time.monotonic()
        while not _ends_soon(future):
            now = _activity_of(client)
            if now.is_any_busy or not now.paused or now != earlier:
                earlier, last_moved = now, time.monotonic()
            elif time.monotonic() - last_moved > PATIENCE:
                raise _stalled(*next(iter(now.paused.items())))
            if now.paused:
                client.run(_free_spare_memory, workers=list(now.paused), on_error="ignore")
        if future.status in ("error", "cancelled"):
            future.result()


def _ends_soon(future: Any) -> bool:
    """Wait for a future until it is time to look at the workers, and return whether it is done."""
    try:
        if future.status != "finished":
            future.exception(timeout=LOOK_EVERY)
    except TimeoutError:
        return False
    return True


class _Activity(NamedTuple):
    """What a cluster is doing at one moment."""

    #: The memory limit of each paused worker, by address.
    paused: dict[str, int]
    is_any_busy: bool
    spilled_bytes: int


def _activity_of(client: Any) -> _Activity:
    workers = client.scheduler_info(n_workers=-1)["workers"]
    paused = {name: w["memory_limit"] for name, w in workers.items() if w["status"] == "paused"}
    metrics = [worker["metrics"] for worker in workers.values()]
    is_any_busy = any(
        each["task_counts"].get(state) for each in metrics for state in ("executing", "flight")
    )
    return _Activity(paused, is_any_busy, sum(each["spilled_bytes"]["disk"] for each in metrics))


def _free_spare_memory() -> None:
    release_workspaces()
    return_freed_memory()


def _stalled(address: str, limit: int) -> InputError:
    return InputError(
        f"Dask has paused the worker {address}, whose {format_size(limit)} of memory are nearly "
        "full, and the job cannot go on: restart the workers, give them more memory or add workers"
    )
