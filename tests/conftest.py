from dataclasses import replace

import pytest

from tomoqml._solvers.dense import layout


@pytest.fixture
def force_layout(monkeypatch):
    """Override parts of the planner's choice, so that small jobs are cut up like large ones."""
    choose = layout.choose

    def force(**changes):
        monkeypatch.setattr(layout, "choose", lambda *a: replace(choose(*a), **changes))

    return force
