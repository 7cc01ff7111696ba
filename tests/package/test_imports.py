"""A library is loaded only when it is needed."""

import subprocess
import sys

import pytest

import tomoqml as tq

HEAVY = {"astropy", "ducc0", "h5py", "healpy", "llvmlite", "matplotlib", "numba", "numpy"}
HEAVY |= {"pydantic", "scipy", "scipy.interpolate", "scipy.optimize"}
PLAIN_JOB = (
    "import tomoqml as tq; fields = [tq.Field('a', [True] * 48, noise=tq.WhiteNoise(1.0))]; "
    "tq.Estimator(fields, {('a', 'a'): [1.0] * 6}, tq.Bins.linear(2, 5, 2), progress=False)"
)


@pytest.mark.parametrize(
    ("code", "needed"),
    [
        ("import tomoqml", set()),
        ("from tomoqml._job.cli import main; main(['--help']); main(['show', '--help'])", set()),
        ("from tomoqml import Bins, Estimator, Field", {"numpy", "scipy", "llvmlite"}),
        (PLAIN_JOB, {"numpy", "scipy", "llvmlite", "ducc0"}),
    ],
)
def test_what_is_loaded(code, needed):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert HEAVY & set(output.splitlines()[-1].split()) == needed


def test_every_exported_name_is_found():
    assert all(hasattr(tq, name) for name in dir(tq))
    assert not hasattr(tq, "estimator")
