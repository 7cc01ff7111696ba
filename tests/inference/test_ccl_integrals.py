"""Spectra from pyccl against direct Bessel integrals. `validation/tracers.py` derives the limit."""

from functools import partial

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator
from scipy.special import spherical_jn

import tomoqml as tq
from tomoqml._inference import ccl_integrals
from validation import bessel
from validation.tracers import (
    COSMOLOGY,
    LIMIT,
    bell,
    counts,
    distributions,
    flat,
    model_error,
    shear,
    staircase,
)

ccl = pytest.importorskip("pyccl")
TABLES = {name.split(":")[0]: nz for name, nz in distributions().items()}
CMB = {"quantity": "cmb_convergence"}


@pytest.fixture(scope="module")
def cosmology():
    return ccl.Cosmology(**COSMOLOGY)


def own_tracer(cosmology, field):
    """The field as a user of pyccl would make it."""
    if field is CMB:
        return ccl.CMBLensingTracer(cosmology, z_source=1100)
    nz, z = field["nz"], np.linspace(0, 3, 300)

    def constant(key):
        return (z, np.full(z.size, field[key])) if key in field else None

    if field["quantity"] == "galaxy_shear":
        return ccl.WeakLensingTracer(cosmology, dndz=nz, ia_bias=constant("alignment"))
    biases = {"bias": constant("bias"), "mag_bias": constant("magnification")}
    return ccl.NumberCountsTracer(cosmology, dndz=nz, has_rsd="rsd" in field, **biases)


@pytest.mark.long("S[th][eio]*", "Uneven", "One row*")
@pytest.mark.parametrize("name", TABLES)
def test_each_kind_of_table(name):
    nz = TABLES[name]
    fields = {"g": counts(nz, magnification=1.0), "s": shear(nz, alignment=1.0)}
    assert model_error(fields | {"k": CMB}, [2, 47, 1111], None).max() < LIMIT
    if name == "Thin":  # its edges need a far reach, which is quick with no lensing
        fields, reach = {"g": counts(nz)}, 4000
    else:
        reach = 500
    fields["g"]["rsd"] = True
    assert model_error(fields, [2, 21], reach).max() < LIMIT


@pytest.mark.parametrize("limber", [False, True])
def test_pyccl_tracers_with_sharp_edges(cosmology, limber):
    """Shells that touch and barely overlap, and sources whose table starts above zero."""
    rsd = {} if limber else {"rsd": True}
    fields = {
        "a": counts(flat(0.1, 0.15, 21), 1.3, magnification=0.1, **rsd),
        "b": counts(flat(0.15, 0.2, 21), **rsd),
        "c": counts(flat(0.195, 0.25, 21)),
        "s.E": shear(bell(np.linspace(0.2, 0.9, 50), 0.4, 0.2), alignment=2.0),
        "k": CMB,
    }
    ells = [2, 47, 1111] if limber else [1, 2, 21]
    tracers = {name: own_tracer(cosmology, field) for name, field in fields.items()}
    ours = bessel.as_matrices(tq.from_ccl(cosmology, tracers, ells[-1] + 5, limber=limber))
    truth = (bessel.limber if limber else partial(bessel.exact, reach=600))(cosmology, fields, ells)
    assert bessel.errors(ours[..., ells], truth).max() < LIMIT
    assert not ours[..., 0].any()
    assert not ours[3, :, 1].any()


@pytest.mark.parametrize("nz", [TABLES["Stepped"], bell(np.linspace(0, 3, 16), 0.5, 0.15)])
def test_pyccl_counts_from_a_table_that_its_splines_misread(cosmology, nz):
    """Only the share that the integrals may miss parts them from the model, which is tested above."""
    field = counts(nz, rsd=True)
    ours = tq.from_ccl(cosmology, {"g": own_tracer(cosmology, field)}, 20)["g", "g"]
    np.testing.assert_allclose(
        ours, tq.CCLModel(COSMOLOGY, {"g": field}, 20)()["g", "g"], rtol=5e-4
    )


@pytest.mark.long
def test_thin_shells_far_beyond_limber():
    fields = {"a": counts(flat(0.5, 0.51), rsd=True), "b": counts(flat(0.51, 0.52))}
    assert model_error(fields, [333], 6000).max() < LIMIT


def test_rsd_alone_comes_from_the_edges(cosmology):
    nz = flat(0.1, 0.2, 21)
    ours = tq.from_ccl(
        cosmology, {"g": ccl.NumberCountsTracer(cosmology, dndz=nz, has_rsd=True)}, 60
    )
    truth = bessel.exact(cosmology, {"g": counts(nz, 0.0, rsd=True)}, [60], 2000)
    assert ours["g", "g"][60] == pytest.approx(truth.item(), rel=LIMIT, abs=0)


def test_edges_do_not_leak_to_scales_with_more_power():
    """At ell 5000, P is a million times below its peak, and edges move Limber's spectra by 1 / ell."""
    keywords = COSMOLOGY | {"matter_power_spectrum": "linear"}
    z = np.linspace(0, 0.05, 50)
    fields = {"g": counts((z, 0.05 - z)), "h": counts(staircase(z, bell(z[1:], 0.02, 0.01)[1]))}
    ours = bessel.as_matrices(tq.CCLModel(keywords, fields, 5000)())
    truth = bessel.limber(ccl.Cosmology(**keywords), fields, [1000, 5000])
    assert bessel.errors(ours[..., [1000, 5000]], truth).max() < LIMIT


@pytest.mark.parametrize("order", [-1, 0, 1, 2])
def test_a_transfer_function_that_is_no_product(cosmology, order):
    """A bias like that of f_NL, with each of CCL's Bessel functions."""

    def bias(k, a):
        return a + 1e-4 / (1e-6 + k**2)

    log_k, a = np.linspace(-14, 7, 400), np.linspace(0.5, 1, 20)
    tracer, table = ccl.Tracer(), (a, log_k, bias(np.exp(log_k), a[:, None]))
    kernel = np.linspace(500, 900, 9), np.ones(9)
    tracer.add_tracer(cosmology, kernel=kernel, transfer_ka=table, der_bessel=order)
    ell, (chi, dchi) = 4, bessel.gauss(np.linspace(500, 900, 41))
    k, dk = bessel.gauss(np.linspace(0, 1, 201))
    x = np.outer(k, chi)
    j, slope = spherical_jn(ell, x), spherical_jn(ell, x, derivative=True)
    functions = {-1: j / x**2, 0: j, 1: slope, 2: (ell * (ell + 1) / x**2 - 1) * j - 2 * slope / x}
    transfer = bias(k[:, None], cosmology.scale_factor_of_chi(chi))
    delta = (functions[order] * transfer * bessel.root_of_power(cosmology, k, chi)) @ dchi
    ours = tq.from_ccl(cosmology, {"x": tracer}, 9)["x", "x"][ell]
    assert ours == pytest.approx(2 / np.pi * (k * delta) ** 2 @ dk, rel=LIMIT, abs=0)


def test_a_bias_that_is_zero_nearly_everywhere(cosmology):
    """It selects the same galaxies as a narrow n(z) does."""
    z = np.linspace(0, 2, 2001)
    window = np.maximum(1 - ((z - 0.99) / 0.012) ** 2, 0) ** 2
    tracers = {
        name: ccl.NumberCountsTracer(cosmology, dndz=(z, n), bias=(z, bias), has_rsd=False)
        for name, n, bias in [("a", 1 + 0 * z, window / window.mean()), ("b", window, 1 + 0 * z)]
    }
    spectra = tq.from_ccl(cosmology, tracers, 9)
    np.testing.assert_allclose(spectra["a", "a"], spectra["b", "b"], rtol=2 * LIMIT)
    alone = tq.from_ccl(cosmology, {"a": tracers["a"]}, 9)
    np.testing.assert_allclose(alone["a", "a"], spectra["b", "b"], rtol=2 * LIMIT)


@pytest.mark.parametrize("limber", [False, True])
def test_finer_rows_and_zeros_change_nothing(limber):
    """They describe one function, so only the share that the integrals may miss remains."""
    z, n = TABLES["Short"]
    inside = np.linspace(z[0], z[-1], 1000)
    below, above = np.linspace(0, z[0] - 1e-7, 50), np.linspace(z[-1] + 1e-7, 4, 50)
    padded = np.r_[below, inside, above], np.pad(PchipInterpolator(z, n)(inside), 50)

    def spectra(nz):
        fields = {"g": counts(nz, magnification=1.0, rsd=True), "s": shear(nz, alignment=1.0)}
        return bessel.as_matrices(tq.CCLModel(COSMOLOGY, fields, 60, limber=limber)())

    assert bessel.errors(spectra((z, n)), spectra(padded)).max() < 5e-4


@pytest.mark.parametrize("limber", [False, True])
def test_nearly_equal_fields_have_a_valid_covariance(limber):
    fields = {f"s{i}": shear(flat(0.3 + 0.002 * i, 0.4 + 0.002 * i)) for i in range(4)}
    fields |= {f"g{i}": counts(flat(0.1, 0.11 + 1e-5 * i)) for i in range(2)}
    model = tq.CCLModel(COSMOLOGY, fields, 600, limber=limber)
    cl = bessel.as_matrices(model(Omega_c=0.3))[..., 2:]
    sizes = np.sqrt(np.einsum("aal->al", cl))
    assert np.linalg.eigvalsh((cl / sizes / sizes[:, None]).T).min() > -1e-12


def test_interpolation_keeps_a_full_correlation_valid(cosmology):
    """In Limber's approximation, a thin shell's density and alignment see one wavenumber at each ell."""
    nz = flat(0.1, 0.10001, 9)
    tracers = {
        "g": own_tracer(cosmology, counts(nz)),
        "s.E": ccl.WeakLensingTracer(cosmology, dndz=nz, has_shear=False, ia_bias=nz),
    }
    cl = bessel.as_matrices(tq.from_ccl(cosmology, tracers, 200, limber=True))[..., 2:]
    assert (cl[0, 1] ** 2 / cl[0, 0] / cl[1, 1]).max() < 1 + 1e-12


def test_a_covariance_of_rank_one_stays_one_between_the_multipoles_that_are_computed():
    """The spline takes each entry apart, so by itself it would leave a correlation above one."""

    def matrix(ell):
        vector = np.array([1.0, 2 + np.sin(3 * np.log(ell))]) / ell
        return np.outer(vector, vector)

    cl = ccl_integrals._at_every_multipole(matrix, 300)[..., 1:]
    assert (cl[0, 1] ** 2 / cl[0, 0] / cl[1, 1]).max() < 1 + 1e-12


def test_derivatives_are_smooth_as_edges_move():
    """Fits take steps of 1e-4, and central differences of a smooth function agree to the step squared."""
    model = tq.CCLModel(COSMOLOGY, {"g": counts(flat(0.5, 0.52), rsd=True)}, 40)

    def slope(step):
        low, high = (model(h=0.67 * (1 + sign * step))["g", "g"][2:] for sign in (-1, 1))
        return np.log(high / low) / (2 * step)

    np.testing.assert_allclose(slope(1e-4), slope(1e-2), atol=0.01)


def test_what_cannot_be_computed_well_is_named(cosmology):
    with pytest.warns(tq.AnalysisWarning, match="too thin"):
        tq.CCLModel(COSMOLOGY, {"g": counts(flat(1, 1.00002))}, 2)()
    steps = staircase(np.linspace(0.2, 1.2, 6), [1, 3, 4, 2, 1.0])
    for field in (
        counts(steps, magnification=1.0),
        shear(steps),
        shear(bell(np.linspace(0.2, 1.4, 5), 0.5, 0.25)),
    ):
        with pytest.warns(tq.AnalysisWarning, match="kernel for 'x' is .* off its n"):
            tq.from_ccl(cosmology, {"x": own_tracer(cosmology, field)}, 2, limber=True)
    with pytest.raises(tq.InputError, match="needs a kernel"):
        tq.from_ccl(cosmology, {"x": ccl.Tracer()}, 2)
    with pytest.raises(tq.InputError, match="integral is positive"):
        tq.CCLModel(COSMOLOGY, {"g": counts(([0.1, 0.11, 1], [3, -1, -1]))}, 2)
