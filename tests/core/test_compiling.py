"""Loops that numba compiles depend on no file, so no state of a disk can stop or change them."""

import importlib
import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT
from numba.extending import is_jitted

COUNT = """
import resource, tomoqml as tq
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
print(tq.Catalog("galaxies.txt").counts(4).counts.sum())
"""


def test_no_loop_has_a_cache():
    source = ROOT / "src"
    names = [
        ".".join(path.relative_to(source).with_suffix("").parts)
        for path in source.rglob("*.py")
        if any(word in path.read_text("utf-8") for word in ("@compiled", "import numba"))
    ]
    members = [each for name in names for each in vars(importlib.import_module(name)).values()]
    assert {each.stats.cache_path for each in members if is_jitted(each)} == {None}


def test_a_catalogue_is_counted_where_nothing_can_be_written(tmp_path):
    pytest.importorskip("resource")
    positions = np.random.default_rng(0).uniform(0, 80, (100, 2))
    np.savetxt(tmp_path / "galaxies.txt", positions, header="ra dec")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run(
        [sys.executable, "-B", "-c", COUNT], cwd=tmp_path, env=environment, capture_output=True
    )
    assert done.stdout.split() == [b"100.0"], done.stderr
