"""The checks through which all of a user's numbers pass."""

import healpy as hp
import numpy as np
import pytest
from helpers import (
    two_fields,
)

import tomoqml as tq
from tomoqml._core.checks import float_array, whole_number


@pytest.mark.parametrize("value", [2, 2.0, np.uint8(5), 5])
def test_whole_numbers_may_lie_on_their_bounds(value):
    assert whole_number(value, "n", least=2, most=5) == value


@pytest.mark.parametrize("value", [1, 6, 2.5, True, "3", None, np.nan, np.inf])
def test_other_values_are_refused_by_name(value):
    with pytest.raises(tq.InputError, match=r"^the width "):
        whole_number(value, "the width", least=2, most=5)


def test_only_the_blank_value_of_healpix_becomes_nan():
    values = float_array(np.array([hp.UNSEEN, -1.6e30, -1.7e30, 1.6375e30], "f4"), "the map")
    assert np.isnan(values).tolist() == [True, False, False, False]


def test_a_warning_points_at_the_line_of_the_user():
    fields, fiducial = two_fields()
    qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 9, 4))
    with pytest.warns(tq.AnalysisWarning) as caught:
        qml.estimate(
            {name: 9 * each for name, each in tq.simulate(fields, fiducial, None, 1).items()}
        )
    assert [warning.filename for warning in caught] == [__file__]
