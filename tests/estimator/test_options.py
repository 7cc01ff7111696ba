"""The one list of options reaches the signature, the docstring, job files and results."""

import dataclasses
import inspect
import re
import typing

import numpy as np
import pytest
from helpers import (
    two_fields,
)

import tomoqml as tq
from tomoqml._estimator.options import Keywords, Options
from tomoqml._job.schema import EstimatorKeys

NAMES = [option.name for option in dataclasses.fields(Options)]
FIELDS, FIDUCIAL = two_fields()
BINS = tq.Bins.linear(3, 8, 3)


def test_the_signature_and_the_docstring_list_every_option():
    assert list(inspect.signature(tq.Estimator).parameters)[3:] == NAMES
    section = inspect.getdoc(tq.Estimator).split("Keyword Args:")[1].split("\n\n")[0]
    assert re.findall(r"^    (\w+)[ :]", section, re.M) == NAMES


def test_job_files_have_every_option_that_text_can_hold():
    assert set(NAMES) - set(EstimatorKeys.model_fields) == {"basis", "client", "progress"}


@pytest.mark.parametrize("function", [tq.Estimator, tq.plan])
def test_a_misspelt_option_is_named(function):
    with pytest.raises(TypeError, match="'precison': did you mean 'precision'"):
        function(FIELDS, FIDUCIAL, BINS, precison="single")


def test_a_result_stores_the_options_as_they_were_resolved(tmp_path):
    fields = [FIELDS[0].replace(beam=np.ones(10)), FIELDS[1]]
    maps = tq.simulate(fields, FIDUCIAL, None, 1)
    qml = tq.Estimator(fields, FIDUCIAL, BINS, cross_only=True, memory="8GB")
    qml.save(tmp_path / "estimator.h5")
    qml.estimate(maps).save(tmp_path / "result.h5")
    again = tq.load(tmp_path / "estimator.h5").estimate(maps)
    for result in (qml.estimate(maps), tq.load(tmp_path / "result.h5"), again):
        assert {name: result.provenance[name] for name in NAMES if name in result.provenance} == {
            "pairs": [["a", "b"]],
            "deproject_below": 2,
            "lmax": {"a": 9, "b": 11},
            "cross_only": [["a"], ["b"]],
            "free_noise": False,
            "free_above": False,
            "weights": "optimal",
            "basis": "harmonics",
            "precision": "double",
            "solver": "dense",
            "accuracy": 0.1,
            "seed": 0,
        }


def test_type_checkers_see_every_option_with_its_type():
    assert typing.get_type_hints(Keywords) == typing.get_type_hints(Options)
