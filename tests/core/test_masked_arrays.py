"""A masked entry is a blank one, in any kind of masked array and at any depth of a list."""

from collections import deque

import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked

import tomoqml as tq
from tomoqml._core.checks import float_array, real_array

KINDS = {
    "NumPy": np.ma.masked_array,
    "healpy": lambda values, mask: hp.ma(np.where(mask, hp.UNSEEN, values)),
    "MaskedColumn": lambda values, mask: MaskedColumn(values, mask=mask),
    "Masked": Masked,
}
MAP, ONES = np.random.default_rng(0).uniform(1, 2, 192), np.ones(192)
IS_BLANK, BINS = np.arange(192) % 60 == 3, tq.Bins([2, 4, 6])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "nest",
    [
        lambda x: x,
        list,
        lambda x: [1.0, 2, True, *x],
        lambda x: [MAP] * 100 + [x],
        lambda x: [[MAP, MAP], (MAP.tolist(), x)],
        lambda x: [np.array([MAP, MAP]), deque([MAP, list(x)])],
        lambda x: [[[[x]]]],
    ],
    ids=["alone", "entries", "after numbers", "last", "nested", "mixed", "deep"],
)
def test_masked_entries_become_nan(kind, nest):
    found = float_array(nest(KINDS[kind](MAP, IS_BLANK)), "the maps")
    np.testing.assert_array_equal(found, nest(np.where(IS_BLANK, np.nan, MAP)))


@pytest.mark.parametrize("kind", ["NumPy", "MaskedColumn", "Masked"])
@pytest.mark.parametrize("dtype", ["?", "u1", ">i8", "f4"])
def test_any_type_can_be_masked(kind, dtype):
    found = real_array([KINDS[kind](np.ones(3, dtype), [False, True, False])], "the maps")
    np.testing.assert_array_equal(found, [[1, np.nan, 1]])


def test_a_masked_quantity_keeps_its_mask():
    found = real_array([Masked([1, 2] * units.K, [True, False])], "the maps")
    np.testing.assert_array_equal(found, [[np.nan, 2]])


def test_plain_arrays_are_not_copied():
    assert real_array(MAP, "the map") is MAP


@pytest.mark.parametrize(
    "values", [[np.ma.ones(2), np.ones(3)], [np.ma.ones(2, complex)], [np.ma.array(["1"])]]
)
def test_masks_let_no_other_arrays_pass(values):
    with pytest.raises(tq.InputError, match=r"^the maps must"):
        real_array(values, "the maps")


def field(**keywords):
    return tq.Field("a", ONES, **{"noise": tq.PixelNoise(1.0)} | keywords)


def estimator(**keywords):
    return tq.Estimator([field(**keywords)], {}, BINS)


# Each takes one array, whose entries are all positive.
DOORS = {
    "maps": lambda x: estimator().estimate({"a": [MAP] * 9 + [x]})["a", "a"],
    "Q and U": lambda x: estimator(spin=2).estimate({"a": [[MAP, x]] * 2})["a.E", "a.E"],
    "mask": lambda x: tq.Field("a", list(x / MAP)).mask,
    "beam": lambda x: field(beam=x).beam,
    "templates": lambda x: field(spin=2, templates=[[MAP, x]]).templates,
    "fine templates": lambda x: field(nside=2, templates=[MAP] * 9 + [x]).templates,
    "fiducial": lambda x: tq.simulate([field()], {("a", "a"): x}, None, 0)["a"],
    "shape": lambda x: tq.Bins([2, 4, 6], shape=x).shape,
    "PixelNoise": lambda x: repr(field(spin=2, noise=tq.PixelNoise([MAP, x, 0 * MAP]))),
    "SpectrumNoise": lambda x: repr(estimator(spin=2, noise=tq.SpectrumNoise([MAP, x]))),
    "DenseNoise": lambda x: repr(estimator(noise=tq.DenseNoise([x * e for e in np.eye(192)]))),
    "SimulatedNoise": lambda x: repr(estimator(noise=tq.SimulatedNoise([MAP, -MAP] * 20 + [x]))),
    "degrade": lambda x: tq.degrade([MAP, x], 1, spin=2, min_coverage=0.5).map,
    "counts": lambda x: tq.overdensity("a", x, ONES, 4, squares=MAP)[1],
    "completeness": lambda x: tq.overdensity("a", 9 * ONES, None, 4, completeness=x / 2)[1],
    "positions": lambda x: tq.catalog_field("a", 90 * x, 40 * MAP, MAP[::-1], 1)[1],
    "values": lambda x: tq.catalog_field("a", 90 * MAP, 40 * MAP[::-1], [MAP, x], 1, spin=2)[1],
    "CAMB": lambda x: tq.from_camb({"TxT": x}, {"t": "T"}, kind="Cl")["t", "t"],
}


def outcome(door, values):
    try:
        return DOORS[door](values)
    except tq.InputError as error:
        return str(error)


@pytest.mark.filterwarnings("ignore::tomoqml.AnalysisWarning")
@pytest.mark.parametrize("door", DOORS)
def test_every_door_takes_a_masked_entry_as_nan(door):
    expected = outcome(door, np.where(IS_BLANK, np.nan, MAP))
    assert not np.array_equal(outcome(door, MAP), expected)
    for kind in KINDS.values():
        np.testing.assert_array_equal(outcome(door, kind(MAP, IS_BLANK)), expected)
