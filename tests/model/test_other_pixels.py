"""Fields on pixels that are not HEALPix's, and differ in area."""

from dataclasses import dataclass

import numpy as np
import pytest

import tomoqml as tq
from tomoqml._model.data import Data
from tomoqml._model.field import field_on, footprint_of
from tomoqml._model.footprint import Footprint
from tomoqml._model.noise import terms_of


@dataclass(frozen=True)
class Uneven:
    """As much of a pixelization as a field asks for. It has as many pixels as HEALPix at nside 2."""

    npix: int = 48
    resolution: int = 2

    def areas(self, pixels):
        return 4 * np.pi * (1 + pixels) / (self.npix * (self.npix + 1) / 2)


def footprint(npix, spin=0, name="a"):
    return Footprint(name, np.arange(npix) % 4 > 0, spin, pixelization=Uneven(npix))


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize("npix", [48, 50])
def test_noise_templates_and_maps(npix, spin):
    where, ramp = footprint(npix, spin), 1.0 + np.arange(npix)
    areas = Uneven(npix).areas(np.flatnonzero(where.mask))
    assert where.used_sky == pytest.approx(areas.sum() / (4 * np.pi))
    noise = tq.WhiteNoise(3.0) + tq.PixelNoise(ramp) + tq.PixelNoise(2.0)
    noise += tq.SpectrumNoise(np.ones(9)) + tq.DenseNoise(np.eye(where.ncomp * npix))
    *local, spectrum, dense = terms_of(noise, where, where)
    for terms, variance in zip(local, [3 / areas, ramp[where.mask], 2 + 0 * areas], strict=True):
        np.testing.assert_allclose(terms.local.toarray(), np.diag(np.tile(variance, where.ncomp)))
    assert spectrum.spectrum.shape[-1] == 9 and dense.dense.shape == (where.size, where.size)

    values = np.array([ramp, -ramp]) if spin else ramp
    field = field_on(where, noise, templates=[values])
    np.testing.assert_array_equal(field.templates[0], values * where.mask)
    vectors = Data([field], {"a": values}).vectors()
    np.testing.assert_array_equal(vectors[:, 0], values[..., where.mask].ravel())
    assert Data([field], {"a": values}).fields_as_rotated() == (field,)
    assert footprint_of(field.replace(mask=where.mask & (ramp < 9))).size == 6 * where.ncomp


def test_what_needs_healpix_is_refused():
    where, healpix = footprint(48), footprint_of(tq.Field("b", np.ones(48)))
    for noise in tq.WhiteNoise(1.0), tq.PixelNoise(1.0), tq.PixelNoise(np.ones(48)):
        with pytest.raises(tq.InputError, match="SpectrumNoise or DenseNoise"):
            terms_of(noise, where, healpix)
    with pytest.raises(tq.InputError, match="only on HEALPix"):
        field_on(where, tq.SimulatedNoise(np.ones((3, 48))))
    with pytest.raises(tq.InputError, match=r"have shape \(48,\)"):
        Data([field_on(where)], {"a": np.ones(192)})
    with pytest.raises(tq.InputError, match="have 50 pixels"):
        Footprint("a", np.ones(48, bool), 0, pixelization=Uneven(50))
