"""Our SACC files through firecrown, with its default settings."""

import tempfile
from pathlib import Path

import numpy as np
from firecrown import __version__, modeling_tools, updatable
from firecrown.likelihood import TwoPointFactory, factories, number_counts, weak_lensing

import tomoqml as tq

from .page import Section

COSMOLOGY = {"Omega_c": 0.25, "Omega_b": 0.05, "h": 0.67, "n_s": 0.96, "sigma8": 0.8}
Z, NSIDE, FINE = np.linspace(0, 2, 401), 8, 32
TRACERS = {
    name: {"quantity": quantity, "nz": (Z, Z**2 * np.exp(-(((Z - z) / width) ** 2) / 2))} | more
    for name, quantity, z, width, more in [
        ("g1", "galaxy_density", 0.3, 0.08, {"bias": 1.4}),
        ("g2", "galaxy_density", 0.5, 0.08, {"bias": 1.7}),
        ("s", "galaxy_shear", 0.8, 0.25, {}),
    ]
}


def likelihood_of(result, names):
    """Save a result, and return firecrown's likelihood of that file and its tools."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "spectra.sacc")
        quantities, nz = (
            {name: TRACERS[name][key] for name in names} for key in ("quantity", "nz")
        )
        result.save_sacc(path, quantities, nz=nz, format="hdf5")
        factory = TwoPointFactory(
            correlation_space="harmonic",
            weak_lensing_factories=[weak_lensing.WeakLensingFactory()],
            number_counts_factories=[number_counts.NumberCountsFactory()],
        )
        source = factories.DataSourceSacc(sacc_data_file=str(path))
        likelihood = factories.TwoPointExperiment(
            two_point_factory=factory, data_source=source
        ).make_likelihood()
    return likelihood, modeling_tools.ModelingTools(
        ccl_factory=modeling_tools.CCLFactory(require_nonlinear_pk=True)
    )


def differences(result, likelihood, theirs, spectra):
    """Their data less `theirs`, less the same of ours for some `spectra`, each over its own errors."""
    residuals = (likelihood.get_data_vector() - theirs) / np.sqrt(likelihood.get_cov().diagonal())
    expected, ours = result.predict(spectra), []
    for each in likelihood.statistics:
        names = each.statistic.sacc_tracers
        pair = tuple(name + ".E" * (name == "s") for name in names)
        sign = -1 if pair.count("s.E") == 1 else 1
        ours.append(sign * (result[pair] - expected[pair]) / result.error(*pair))
    return np.abs(residuals - np.concatenate(ours)).max()


def theory_of(likelihood, tools, model, **changes):
    """firecrown's theory vector, from its own call of CCL."""
    values = model.parameters | changes
    defaults = updatable.get_default_params_map(tools, likelihood)
    stated = {key: values[key] for key in COSMOLOGY} | {
        f"{g}_bias": values[f"bias_{g}"] for g in ("g1", "g2")
    }
    parameters = updatable.ParamsMap(dict(defaults.items()) | stated)
    for each in (tools, likelihood):
        each.reset()
        each.update(parameters)
    tools.prepare()
    return likelihood.compute_theory_vector(tools)


def firecrown():
    section = Section(
        "SACC files in firecrown",
        f"""firecrown {__version__} builds its likelihood from our file, with its default settings. Two bins of galaxies
        and one of shear are averaged from nside {FINE} to {NSIDE} on a ragged mask, in four bands. Each row is the
        largest difference between its data less theory and ours, in sigmas. The rows of a cosmology use firecrown's own
        call of CCL, in Limber's approximation on both sides. The others put a spectrum through the windows that
        it read. Away from the fiducial, a file of several fields lacks the change in what each spectrum adds to the
        others' bands.""",
    )
    model, ell = tq.CCLModel(COSMOLOGY, TRACERS, 3 * FINE - 1, limber=True), np.arange(3 * FINE)
    mask = (np.arange(12 * FINE**2) < 7000) & (
        np.random.default_rng(0).uniform(size=12 * FINE**2) > 0.1
    )
    fields = [tq.Field(name, mask, noise=tq.WhiteNoise(2e-6), nside=NSIDE) for name in ("g1", "g2")]
    fields.append(tq.Field("s", mask, spin=2, noise=tq.WhiteNoise(1e-8), nside=NSIDE))
    maps = tq.simulate(fields, model(), None, rng=1)
    for shape, words in {"Cl": "flat C_ell", "Dl": "flat D_ell"}.items():
        bins = tq.Bins.linear(2, 17, 4, shape=shape)
        result = tq.Estimator(fields, model(), bins, progress=False).estimate(maps)
        likelihood, tools = likelihood_of(result, TRACERS)
        found = differences(result, likelihood, theory_of(likelihood, tools, model), model())
        section.check(f"Bands of {words}, three fields: the fiducial", "0", found, 0, 0.01)
        other = {"sigma8": 0.84}
        found = differences(
            result, likelihood, theory_of(likelihood, tools, model, **other), model(**other)
        )
        section.check("The same with sigma_8 raised by 5%", "0", found, 0, 0.1)

        alone = {("g1", "g1"): model()["g1", "g1"]}
        result = tq.Estimator(fields[:1], alone, bins, progress=False).estimate({"g1": maps["g1"]})
        likelihood, _ = likelihood_of(result, ["g1"])
        window = likelihood.statistics[0].statistic.window
        skies = np.full(ell.size, 5e-5), 5e-3 / np.maximum(ell * (ell + 1), 2)
        found = [differences(result, likelihood, cl @ window, {("g1", "g1"): cl}) for cl in skies]
        section.check(
            f"Bands of {words}, one field: skies of flat C_ell and of flat D_ell",
            "0",
            max(found),
            0,
            0.01,
        )
    return section
