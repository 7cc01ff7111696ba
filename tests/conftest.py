from dataclasses import replace

import pytest
from threadpoolctl import threadpool_limits

from tomoqml._solvers.dense import layout


@pytest.fixture(scope="module", autouse=True)
def one_thread(request):
    """Hold BLAS, and so tomoqml, to one thread in each file that is not marked `threaded`.

    The files run side by side, one to a core. More threads would only wait for each other.
    """
    limit = None if request.node.get_closest_marker("threaded") else 1
    with threadpool_limits(limit, user_api="blas"):
        yield


@pytest.fixture
def force_layout(monkeypatch):
    """Override parts of the planner's choice, so that small jobs are cut up like large ones."""
    choose = layout.choose

    def force(**changes):
        monkeypatch.setattr(layout, "choose", lambda *a: replace(choose(*a), **changes))

    return force
