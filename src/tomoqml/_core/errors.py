"""The package's one error and one warning, helpers for their messages, and the import of optional packages."""

import difflib
import importlib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

_collected: ContextVar[list[str] | None] = ContextVar("collected warnings", default=None)


class InputError(ValueError):
    """Input that cannot give a trustworthy result. The message names the cause and the fix.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> try:
        ...     tq.Field("g", np.ones(100))
        ... except tq.InputError as error:
        ...     print(error)
        the mask of field 'g' has 100 pixels, but a full-sky HEALPix map has 12 nside^2
    """


class AnalysisWarning(UserWarning):
    """The calculation went ahead, but its input or its result needs a second look.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> import warnings
        >>> warnings.simplefilter("error", tq.AnalysisWarning)  # let a pipeline stop at any doubt
    """


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's messages to `warn` in a list, in place of issuing them.

    `warnings.catch_warnings` would also swallow those of jobs in other threads.
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue an `AnalysisWarning` that points at the first caller outside the package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    package = str(Path(__file__).parents[1])
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AnalysisWarning, stacklevel=level)


def suggest(word: object, known: Iterable[str]) -> str:
    """Finish a message about an unknown name with the nearest known one, or with a list."""
    names = list(known)
    folded = {name.lower(): name for name in names}
    close = difflib.get_close_matches(str(word).lower(), folded, n=1)
    if close:
        return f"did you mean {folded[close[0]]!r}?"
    return f"choose from {listing(names)}"


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote names for a message, and shorten a long list."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def optional(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the package {module}: install tomoqml with the extra {extra!r}, "
            f'as in pip install ".[{extra}]" in its source folder'
        ) from error
