"""The same values come back from every legal form of a file, with no warning."""

import json
import subprocess
import sys

import forms
import healpy as hp
import numpy as np
import pytest
from helpers import ROOT

import tomoqml as tq

TRIALS = 40


def trials(batch):
    return (np.random.default_rng([batch, trial]) for trial in range(TRIALS))


@pytest.mark.parametrize("batch", range(4))
def test_maps(batch, tmp_path):
    for rng in trials(batch):
        maps = forms.random_maps(rng)
        keywords = forms.write_maps(tmp_path / "maps", rng, maps)
        np.testing.assert_array_equal(tq.read_map(tmp_path / "maps", [0, 1, 2], **keywords), maps)


@pytest.mark.parametrize("batch", range(4))
def test_catalogues(batch, tmp_path):
    for rng in trials(batch):
        objects = forms.random_catalogue(rng)
        keywords = forms.write_catalogue(tmp_path / "objects", rng, objects)
        counts, _ = tq.read_catalog(
            tmp_path / "objects", 4, weight="w", redshift="z", edges=[0, 0.5, 1], **keywords
        )
        where = hp.ang2pix(4, objects["ra"], objects["dec"], lonlat=True) + 192 * (
            objects["z"] >= 0.5
        )
        np.testing.assert_array_equal(counts.ravel(), np.bincount(where, objects["w"], 384))


@pytest.mark.parametrize("batch", range(4))
def test_tables(batch, tmp_path):
    for rng in trials(batch):
        spectra = forms.random_spectra(rng)
        keywords = forms.write_spectra(tmp_path / "spectra", rng, spectra)
        read = tq.read_spectra(tmp_path / "spectra", {name: name for name in "TEB"}, **keywords)
        assert read.keys() == spectra.keys()
        for pair, cl in spectra.items():
            np.testing.assert_allclose(read[pair], cl, rtol=1e-14)


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on address space")
def test_mutated_files_fail_only_with_input_errors(tmp_path):
    """The limit on memory is the script's own, and the timeout catches a hang."""
    command = [sys.executable, ROOT / "tests/support/mutated.py", tmp_path, "600"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, check=False)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert min(report["read"], report["refused"]) > 0
