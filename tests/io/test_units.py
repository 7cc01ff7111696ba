"""The units that files state, against astropy's."""

import pytest
from astropy import units

from tomoqml._io.containers.units import degrees_in, kelvin_in


@pytest.mark.parametrize(
    ("spelling", "unit"),
    [
        ("degrees", "deg"),
        ("Radians", "rad"),
        ("hr", "hourangle"),
        ("arc min", "arcmin"),
        ("arcseconds", "arcsec"),
        ("mas", "mas"),
    ],
)
def test_angles(spelling, unit):
    assert degrees_in(spelling) == pytest.approx(units.Unit(unit).to("deg"), rel=1e-12)


@pytest.mark.parametrize(
    ("spelling", "unit"), [("K_CMB", "K"), ("mK,thermodynamic", "mK"), ("muK", "uK"), ("nK", "nK")]
)
def test_temperatures(spelling, unit):
    size = units.Unit(unit).to("K")
    assert kelvin_in(spelling) == pytest.approx(size, rel=1e-12)
    assert kelvin_in(f"({spelling})^2", squared=True) == pytest.approx(size, rel=1e-12)
