"""Holding back Ctrl-C, and signals like it, until the work can stop safely.

Python raises `KeyboardInterrupt` between any two of its steps. Inside a callback of HDF5 it is
swallowed, and the write that it broke seems to have succeeded. Inside `threading` it can leave a lock
taken. So such code runs within `held`, and calls `deliver` wherever it is safe to stop.

It is also swallowed while one of h5py's objects is freed. That happens when a function returns and
releases its variables, which `held` covers as a decorator, but not as a `with` inside the function.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

Handler = Callable[[int, FrameType | None], Any]

# Ctrl-C, and the signals to which programs and batch systems attach handlers that raise.
_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGALRM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")
    if hasattr(signal, name)
]


class _Gate(threading.local):
    """Holds signals back while it is closed. Python runs handlers in the main thread, so only its gate matters."""

    def __init__(self) -> None:
        #: Whether the signals' handlers have been put behind the gate.
        self.installed = False
        self.closed = False
        self.waiting: list[tuple[Handler, int]] = []


_gate = _Gate()


def _behind_gate(handler: Handler) -> Handler:
    """Return a handler that calls `handler` if the gate is open, and otherwise makes the signal wait."""

    def receive(number: int, frame: FrameType | None) -> None:
        if _gate.closed:
            _gate.waiting.append((handler, number))
        else:
            handler(number, frame)

    return receive


@contextmanager
def held() -> Iterator[None]:
    """Keep signals from their Python handlers until `deliver` is called, or the block ends."""
    if _gate.closed or threading.current_thread() is not threading.main_thread():
        yield
        return
    outermost, handlers = not _gate.installed, dict[int, Handler]()
    try:
        _gate.installed = _gate.closed = True
        for number in _SIGNALS if outermost else ():
            if callable(handler := signal.getsignal(number)):
                handlers[number] = handler
                signal.signal(number, _behind_gate(handler))
        yield
    finally:
        try:
            # Ctrl-C gets its handler back last, as it may raise from then on.
            for number, handler in reversed(handlers.items()):
                signal.signal(number, handler)
        finally:
            _gate.installed, _gate.closed = not outermost, False
            deliver()


@contextmanager
def allowed() -> Iterator[None]:
    """Let signals through at once, for a part of a `held` block that may wait for long."""
    before = _gate.closed
    try:
        _gate.closed = False
        deliver()
        yield
    finally:
        _gate.closed = before and _gate.installed


def deliver() -> None:
    """Run the handlers of the signals that wait. That of Ctrl-C raises `KeyboardInterrupt`."""
    waiting, _gate.waiting = _gate.waiting, []
    for handler, number in waiting:
        handler(number, None)
