"""A multiplicative bias for each component of a shear gives what calibrated columns give."""

import numpy as np
import pytest

import tomoqml as tq
from tomoqml._job.job import Job
from tomoqml._model.noise import noise_as_arrays

RNG = np.random.default_rng(0)
RA, SINE, Z = RNG.uniform([[0], [-1], [0]], [[360], [1], [1]], (3, 20_000))
DEC, SHAPES, BIN = np.degrees(np.arcsin(SINE)), RNG.normal(0, 0.3, (2, Z.size)), 1 * (Z >= 0.5)
BINS = 'redshift = "z", edges = [0, 0.5, 1]'


@pytest.fixture
def folder(tmp_path):
    np.savez(tmp_path / "shapes.npz", ra=RA, dec=DEC, z=Z, e1=SHAPES[0], e2=-SHAPES[1])
    return tmp_path


def job_of(folder, *fields):
    text = 'rotate_to = "galactic"\nbins = {lmin = 2, lmax = 5}\ndefaults = {nside = 2, spin = 2}\n'
    for name, (keys, bias) in zip("abc", fields, strict=False):
        text += f'[[field]]\nname = "{name}{{n}}"\nmultiplicative_bias = {bias}\n'
        text += f'catalog = {{file = "shapes.npz", values = ["e1", "-e2"], {keys}}}\n'
    (folder / "job.toml").write_text(text)
    return Job(folder / "job.toml")


def variance_of(noise):
    return sum(values for _, values in noise_as_arrays(noise))


def field_of(place, shapes, **keywords):
    rows = place == BIN
    frames = {"frame": "equatorial", "rotate_to": "galactic"}
    return tq.catalog_field(
        "s", RA[rows], DEC[rows], shapes[:, rows], 2, spin=2, **frames, **keywords
    )


@pytest.mark.parametrize(
    ("bias", "pairs"),
    [
        (0.2, [[0.2, 0.2], [0.2, 0.2]]),
        ([0.2, -0.3], [[0.2, 0.2], [-0.3, -0.3]]),
        ([[0.2, -0.3]], [[0.2, -0.3], [0.2, -0.3]]),
        ([[0.2, -0.3], [0.1, 0.5]], [[0.2, -0.3], [0.1, 0.5]]),
    ],
)
def test_components_are_calibrated_before_they_are_rotated(bias, pairs, folder):
    job = job_of(folder, (BINS, bias))
    catalog = tq.Catalog(
        folder / "shapes.npz", redshift="z", edges=[0, 0.5, 1], rotate_to="galactic"
    )
    fields, maps = catalog.fields(["a1", "a2"], ["e1", "-e2"], 2, multiplicative_bias=bias)
    for place, pair in enumerate(pairs):
        right, right_map = field_of(place, SHAPES / (1 + np.c_[pair]))
        name = f"a{place + 1}"
        for field, means in [
            field_of(place, SHAPES, multiplicative_bias=pair),
            (fields[place], maps[name]),
            (job.fields[place], job.maps[name]),
        ]:
            np.testing.assert_allclose(means, right_map, atol=1e-14)
            np.testing.assert_allclose(
                variance_of(field.noise), variance_of(right.noise), rtol=1e-9
            )


def test_shared_noise_follows_both_calibrations(folder):
    """The variance of 20,000 shapes has an error of about 0.7%."""
    first, second = np.array([0.5, -0.5]), np.array([-0.4, 0.3])
    fields = job_of(folder, *(('cuts = "z < 2"', [m.tolist()]) for m in (first, second))).fields
    per_object = np.mean(SHAPES**2 / np.c_[(1 + first) * (1 + second)])
    shared = variance_of(fields[0].cross_noise["b1"])
    assert Z.size / np.sum(1 / shared) == pytest.approx(per_object, rel=0.03)


@pytest.mark.parametrize(
    ("keys", "bias", "message"),
    [
        ('cuts = "z < 2"', [0.1, 0.2], r"by component \[\[m1, m2\]\]"),
        (BINS, [[0.1, 0.2]] * 3, "a pair for each bin"),
        (BINS, [[0.1, -1.0]], "above -1"),
        (BINS, [[0.1, 0.2], [0.3]], "multiplicative_bias"),
    ],
)
def test_a_bias_of_another_shape_is_refused(keys, bias, message, folder):
    with pytest.raises(tq.InputError, match=message):
        job_of(folder, (keys, bias))


def test_a_scalar_has_no_pair_of_biases():
    with pytest.raises(tq.InputError, match="give one number"):
        tq.catalog_field("v", RA, DEC, Z, 2, multiplicative_bias=[0.1, 0.2])
