from dataclasses import replace

import pytest
from threadpoolctl import threadpool_limits

from tomoqml._runtime.machine import keep_freed_memory
from tomoqml._solvers.dense import layout, passes

keep_freed_memory()  # else each of the reference estimators' many matrices is mapped afresh


@pytest.fixture(scope="module", autouse=True)
def one_thread(request):
    """Hold BLAS, and so tomoqml, to one thread in each file that is not marked `threaded`.

    The files run side by side, one to a core. More threads would only wait for each other.
    """
    if request.node.get_closest_marker("threaded"):
        # Even a block with no limit would keep other threads from setting OpenBLAS's.
        yield
    else:
        with threadpool_limits(1, user_api="blas"):
            yield


@pytest.fixture
def force_layout(monkeypatch):
    """Override parts of the planner's choice, so that small jobs are cut up and compiled like large ones."""
    choose = layout.choose

    def force(is_compiled=True, **changes):
        monkeypatch.setattr(passes, "_COMPILED_FROM", 0 if is_compiled else float("inf"))
        monkeypatch.setattr(layout, "choose", lambda *a: replace(choose(*a), **changes))

    return force
