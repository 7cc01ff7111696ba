from dataclasses import replace

import pytest

from tomoqml._engine import plan


@pytest.fixture
def force_layout(monkeypatch):
    """Override parts of the planner's choice, so that small jobs are cut up like large ones."""
    choose = plan.choose

    def force(**changes):
        monkeypatch.setattr(plan, "choose", lambda *a: replace(choose(*a), **changes))

    return force
