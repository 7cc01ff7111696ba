"""Fiducials and models from pyccl."""

import numpy as np
import pytest

import tomoqml as tq

ccl = pytest.importorskip("pyccl")
COSMOLOGY = {"Omega_c": 0.25, "Omega_b": 0.05, "h": 0.67, "n_s": 0.96, "sigma8": 0.8}
COSMOLOGY |= {"transfer_function": "eisenstein_hu"}
Z = np.linspace(0, 2.5, 501)
LENSES, SOURCES = (
    (Z, Z**2 * np.exp(-((Z - z) ** 2) / 2 / width**2)) for z, width in [(0.3, 0.05), (1, 0.3)]
)
TRACERS = {
    "g": {
        "quantity": "galaxy_density",
        "nz": LENSES,
        "bias": 1.5,
        "magnification": 0.6,
        "rsd": True,
    },
    "s": {"quantity": "galaxy_shear", "nz": SOURCES, "alignment": 1.0},
    "k": {"quantity": "cmb_convergence"},
}


def tracers_of(cosmology, bias=1.5, slope=0.6, alignment=1.0):
    bias, slope, alignment = ((Z, np.full(Z.size, each)) for each in (bias, slope, alignment))
    return {
        "g": ccl.NumberCountsTracer(
            cosmology, dndz=LENSES, bias=bias, mag_bias=slope, has_rsd=True
        ),
        "s.E": ccl.WeakLensingTracer(cosmology, dndz=SOURCES, ia_bias=alignment),
        "k": ccl.CMBLensingTracer(cosmology, z_source=1100),
    }


def distance(spectra, reference):
    """The largest difference from ell 2 on, over the auto-spectra."""
    return max(
        np.abs((spectra[a, b] - cl)[2:] / np.sqrt(reference[a, a] * reference[b, b])[2:]).max()
        for (a, b), cl in reference.items()
    )


def test_exact_spectra_are_those_of_camb():
    """The numbers are CAMB 2.0's for density and lensing windows, with no Limber approximation.

    CAMB's gauge differs by 1.5% at ell 2. Limber's approximation errs by 35% there, and 11% at ell 5.
    """
    cosmology = ccl.Cosmology(Omega_c=0.25, Omega_b=0.05, h=0.67, A_s=2.1e-9, n_s=0.96)
    galaxies = ccl.NumberCountsTracer(cosmology, dndz=LENSES, bias=(Z, 1 + 0 * Z), has_rsd=False)
    ours = tq.from_ccl(
        cosmology, {"g": galaxies, "s.E": ccl.WeakLensingTracer(cosmology, dndz=SOURCES)}, 100
    )
    ell = np.array([2, 5, 17, 77])
    camb = {
        "W1xW1": [3.6694e-05, 4.6728e-05, 5.3070e-05, 1.3928e-05],
        "W1xW2": [4.2800e-07, 6.9724e-07, 8.6558e-07, 2.2577e-07],
        "W2xW2": [3.6421e-08, 4.3943e-08, 3.9738e-08, 1.1826e-08],
    }
    shear = -np.sqrt((ell + 2) * (ell - 1) / (ell * (ell + 1)))
    for power, (pair, cl) in enumerate(zip(ours, camb.values(), strict=True)):
        np.testing.assert_array_less(
            abs(ours[pair][ell] / (shear**power * cl) - 1), [0.02, 0.01, 0.005, 0.005]
        )


def test_interpolated_spectra_are_ccl_own():
    cosmology = ccl.Cosmology(**COSMOLOGY)
    tracers, ell = tracers_of(cosmology), np.arange(2, 1500, 37)
    ours = tq.from_ccl(cosmology, tracers, 1500, limber=True)
    for a, b, sign in ("g", "g", 1), ("g", "s.E", -1), ("s.E", "k", -1):
        exact = sign * ccl.angular_cl(cosmology, tracers[a], tracers[b], ell)
        np.testing.assert_allclose(ours[a, b][ell], exact, rtol=2e-3)


def test_the_model_follows_its_parameters():
    """The two differ only in how finely the n(z) are sampled."""
    model = tq.CCLModel(COSMOLOGY, TRACERS, 12)
    for changes in {}, {"sigma8": 0.9, "Omega_c": 0.28, "w0": -0.9}:
        cosmology = ccl.Cosmology(**COSMOLOGY | changes)
        exact = tq.from_ccl(cosmology, tracers_of(cosmology, 2, 0.1, -1), 12)
        assert (
            distance(model(bias_g=2, magnification_g=0.1, alignment_s=-1, **changes), exact) < 1e-3
        )


def test_a_fit_and_cobaya_take_the_model(tmp_path):
    model = tq.CCLModel(
        COSMOLOGY, {"g": {"quantity": "galaxy_density", "nz": LENSES, "bias": 1.5}}, 23, limber=True
    )
    fields = [tq.Field("g", np.arange(768) < 600, noise=tq.WhiteNoise(1e-6))]
    result = tq.Estimator(fields, model(), tq.Bins.linear(2, 17, 4)).estimate(
        tq.simulate(fields, model(bias_g=1.6), None, 1)
    )
    found = tq.fit(tq.GaussianLikelihood(result), model, {"bias_g": 1.5})
    assert abs(found.values["bias_g"] - 1.6) < 3 * found.errors["bias_g"] < 0.3

    cobaya = pytest.importorskip("cobaya")
    result.save(tmp_path / "result.h5")
    likelihood = {
        "tomoqml.cobaya.QMLLikelihood": {"result": str(tmp_path / "result.h5"), "ccl": model}
    }
    parameters = {"sigma8": {"prior": {"min": 0.5, "max": 1}}, "bias_g": 1.7}
    sampled = cobaya.get_model({"likelihood": likelihood, "params": parameters})
    expected = tq.WishartLikelihood(result)(model(sigma8=0.7, bias_g=1.7))
    assert sampled.loglike({"sigma8": 0.7}, return_derived=False) == pytest.approx(expected)
    with pytest.raises(tq.InputError, match="make a CCLModel of your own"):
        tq.CCLModel.of(result)


def test_bad_models():
    for cosmology, tracer, message in [
        (COSMOLOGY, {"quantity": "cmb_tSZ"}, "needs a quantity"),
        (COSMOLOGY, {"quantity": "galaxy_density", "nz": LENSES}, "needs its bias"),
        (COSMOLOGY, TRACERS["s"] | {"bias": 1}, "takes no 'bias'"),
        (COSMOLOGY | {"sigma_8": 1}, TRACERS["k"], "CCL fails .*sigma_8"),
        ({"h": 0.7}, TRACERS["k"], "CCL fails"),
        (ccl.Cosmology(**COSMOLOGY), TRACERS["k"], "use from_ccl"),
    ]:
        with pytest.raises(tq.InputError, match=message):
            tq.CCLModel(cosmology, {"x": tracer}, 10)
    with pytest.raises(tq.InputError, match="did you mean 'sigma8'"):
        tq.CCLModel(COSMOLOGY, TRACERS, 10)(sigma_8=1)
