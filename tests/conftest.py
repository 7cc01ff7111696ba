from dataclasses import replace
from fnmatch import fnmatchcase

import pytest
from threadpoolctl import threadpool_limits

from tomoqml._runtime.machine import keep_freed_memory
from tomoqml._solvers.dense import layout, passes

keep_freed_memory()  # else each of the reference estimators' many matrices is mapped afresh


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests that are marked long")


def is_long(item):
    marker, case = item.get_closest_marker("long"), item.name.partition("[")[2][:-1]
    return marker is not None and any(fnmatchcase(case, each) for each in marker.args or ["*"])


def pytest_collection_modifyitems(config, items):
    if not config.getoption("long"):
        config.hook.pytest_deselected(items=[item for item in items if is_long(item)])
        items[:] = [item for item in items if not is_long(item)]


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
