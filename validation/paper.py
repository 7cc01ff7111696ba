"""The validation of the QML-FAST paper. The tests run each experiment with fewer maps."""

import warnings
from functools import cache

import healpy as hp
import numpy as np
from scipy import linalg

import tomoqml as tq
from benchmarks.cases import footprint, small_patch
from tomoqml._job.demo import NAMES, paper_spectra

from .page import Section
from .skies import draw_alm, healpy_maps

NOISE = 1e-4
ELL = r"$\ell$"


def fields_on(mask, names=NAMES, noise=NOISE):
    return [tq.Field(name, mask, noise=tq.WhiteNoise(noise)) for name in names]


def power(nside, slope=2.0):
    return np.maximum(np.arange(3.0 * nside), 1) ** -slope


def quietly(function, *arguments, **keywords):
    """For models that are wrong on purpose."""
    with warnings.catch_warnings(action="ignore", category=tq.AnalysisWarning):
        return function(*arguments, **keywords)


def three_treatments(mask, nside, maps):
    """Estimates and errors of a2 x a2 from ell 5, with the lower multipoles treated in each way."""
    fields, truth, pair = fields_on(mask), paper_spectra(lmax=3 * nside - 1), ("a2", "a2")
    if mask.all():  # on the full sky the other fields add nothing to a2 x a2
        fields, truth = fields_on(mask, ["a2"]), {pair: truth[pair]}
    bins = tq.Bins.linear(5, 3 * nside - 1)
    scaled = {key: cl * np.where(np.arange(cl.size) < 5, 1e3, 1) for key, cl in truth.items()}
    # Dropping rows and columns takes the low multipoles for absent, whatever the weights hold.
    absent = {key: cl * (np.arange(cl.size) >= 5) for key, cl in truth.items()}
    estimators = {
        "deprojected": tq.Estimator(fields, truth, bins, deproject_below=5, progress=False),
        "scaled": tq.Estimator(
            fields, absent, bins, deproject_below=0, weights=scaled, progress=False
        ),
        "rows dropped": tq.Estimator(
            fields, absent, bins, deproject_below=0, weights=truth, progress=False
        ),
    }
    results = {name: quietly(qml.estimate, maps) for name, qml in estimators.items()}
    return {name: (result[pair], result.error(*pair)) for name, result in results.items()}


def full_sky(nside=16):
    section = Section(
        "Full sky and cut sky",
        """One realisation of the paper's four fields, with multipoles below 5 treated in its three
        ways. As in the paper, the noise is drawn as a spectrum and the figure shows signal plus noise.""",
    )
    lmax, truth = 3 * nside - 1, paper_spectra(lmax=3 * nside - 1)
    total = {(a, b): cl + NOISE * (a == b) for (a, b), cl in truth.items()}
    alm = next(draw_alm(list(NAMES), total, lmax, np.random.default_rng(1)))
    maps = dict(zip(NAMES, hp.alm2map(alm, nside, pol=False), strict=True))
    ell, anafast = np.arange(5, lmax + 1), hp.anafast(maps["a2"])[5:]
    resolved = ell <= 2 * nside
    for axes, mask in zip(section.axes(2), (np.ones(12 * nside**2), footprint(nside)), strict=True):
        results = three_treatments(mask, nside, maps)
        for shift, (name, (values, errors)) in zip((0, -0.3, 0.3), results.items(), strict=True):
            axes.errorbar(
                ell + shift, ell**2 * (values + NOISE), ell**2 * errors, fmt=".", lw=0.7, label=name
            )
        axes.plot(ell, ell**2 * total["a2", "a2"][5:], "k", lw=1, label="fiducial")
        axes.set(
            xlabel=ELL,
            ylabel=r"$\ell^2 C_\ell$",
            title="full sky" if mask.all() else "25% of the sky",
        )
        exact, sigma = results["deprojected"]
        if mask.all():
            axes.plot(ell, ell**2 * anafast, color="C4", lw=1, label="anafast")
            axes.legend(fontsize=8, ncols=2)
            worst = max(
                np.abs((v + NOISE - anafast) / sigma)[resolved].max() for v, _ in results.values()
            )
            section.check(
                "Full sky, all three against anafast to 2 nside, in σ", "the same", worst, 0, 0.1
            )
        else:
            worst = np.abs((results["scaled"][0] - exact) / sigma).max()
            section.check("Cut sky, scaled against deprojected, in σ", "similar", worst, 0, 0.3)
    return section


def low_multipoles(nside=16, count=5000):
    section = Section(
        "Bias of the three treatments",
        f"""The mean of {count:,} masked realisations of a2 × a2. The noise is white in pixels, as the
        model says, so the last multipoles are unbiased too, unlike the paper's.""",
    )
    truth, mask = paper_spectra(lmax=3 * nside - 1), footprint(nside)
    maps, axes = healpy_maps(fields_on(mask), truth, count, 2), section.axes()
    ell, expected = np.arange(5, 3 * nside), truth["a2", "a2"][5:]
    for shift, (name, (values, _)) in zip(
        (0, -0.3, 0.3), three_treatments(mask, nside, maps).items(), strict=True
    ):
        error = values.std(axis=0) / np.sqrt(count)
        pulls = (values.mean(axis=0) - expected) / error
        axes.errorbar(
            ell + shift,
            values.mean(axis=0) / expected,
            error / expected,
            fmt=".",
            lw=0.7,
            label=name,
        )
        if name == "rows dropped":
            section.check(
                "Rows dropped: bias at ell 5, in errors of the mean",
                "biased high",
                pulls[0],
                4,
                np.inf,
            )
        else:
            section.check(
                f"{name.capitalize()}: largest bias, in errors of the mean",
                "unbiased",
                np.abs(pulls).max(),
                0,
                4,
            )
    axes.axhline(1, color="k", lw=1)
    axes.set(xlabel=ELL, ylabel="mean / truth")
    axes.legend()
    return section


def wrong_fiducial(nside=16, count=5000):
    section = Section(
        "The wrong fiducial",
        f"""Weights from a-field spectra of ell^-3 in place of ell^-2 and noise of 1e-2 in place of
        1e-4, on {count:,} realisations of a2 × a2.""",
    )
    fields, truth, pair = (
        fields_on(footprint(nside)),
        paper_spectra(lmax=3 * nside - 1),
        ("a2", "a2"),
    )
    wrong = {(a, b): cl * power(nside, (a + b).count("a") / 2) for (a, b), cl in truth.items()}
    bins, weights = (
        tq.Bins.linear(5, 3 * nside - 1),
        tq.Weights(wrong, dict.fromkeys(NAMES, tq.WhiteNoise(1e-2))),
    )
    maps = healpy_maps(fields, truth, count, 3)
    best, result = (
        tq.Estimator(fields, truth, bins, deproject_below=5, weights=w, progress=False).estimate(
            maps
        )
        for w in ("optimal", weights)
    )
    ell, sigma, scatter = result.ell, result.error(*pair), result[pair].std(axis=0)
    bias = (result[pair].mean(axis=0) - truth[pair][5:]) / sigma * np.sqrt(count)
    section.check("Largest bias, in errors of the mean", "unbiased", np.abs(bias).max(), 0, 4)
    section.check("Errors over the optimal ones", "above 1", sigma / best.error(*pair), 1, np.inf)
    section.check(
        "Scatter over the sandwich's errors",
        "not given",
        scatter / sigma,
        1 - 4.5 / np.sqrt(count),
        1 + 4.5 / np.sqrt(count),
    )
    left, right = section.axes(2)
    for each, name in ((result, "wrong fiducial"), (best, "true fiducial")):
        mean, spread = (ell**2 * f(each[pair], axis=0) for f in (np.mean, np.std))
        left.fill_between(ell, mean - spread, mean + spread, alpha=0.4, label=name)
    left.plot(ell, ell**2 * result[pair].mean(axis=0), "k.", label="mean, wrong fiducial")
    left.set(xlabel=ELL, ylabel=r"$\ell^2 C_\ell$")
    left.legend()
    right.plot(ell, scatter / best[pair].std(axis=0), ".", label="simulations")
    right.plot(ell, sigma / best.error(*pair), label="sandwich")
    right.set(xlabel=ELL, ylabel="error, wrong over true")
    right.legend()
    return section


@cache
def one_field_errors(weights):
    """From ell 0, at nside 16. Only the optimal estimator deprojects the monopole, as in the paper."""
    first = int(weights == "optimal")
    qml = quietly(
        tq.Estimator,
        fields_on(footprint(16), "a"),
        {("a", "a"): power(16)},
        tq.Bins.linear(first, 47),
        weights=weights,
    )
    return np.r_[[np.nan] * first, np.sqrt(qml.covariance().diagonal())]


def one_field(count=20_000):
    section = Section(
        "QML against pseudo-C_ell: one field",
        f"""Uniform weights are the pseudo-C_ell estimator, and their errors are exact here. The mask is
        not the paper's, so the ratios differ from its own. The mean is of {count:,} realisations.""",
    )
    ratio, ell = one_field_errors("optimal") / one_field_errors("uniform"), np.arange(48)
    section.check("Error ratio, ell 2 to 9", "about 0.5", ratio[2:10], 0.25, 0.75)
    section.check(
        "Mean error ratio, ell 26 to 45", "rising to 0.85", ratio[26:46].mean(), 0.7, 0.85
    )
    fields, truth = fields_on(footprint(16), "a"), {("a", "a"): power(16)}
    qml = quietly(tq.Estimator, fields, truth, tq.Bins.linear(0, 47), weights="uniform")
    values, error = (
        qml.estimate(healpy_maps(fields, truth, count, 4))["a", "a"],
        one_field_errors("uniform") / np.sqrt(count),
    )
    section.check(
        "Pseudo-C_ell: largest bias, in errors of the mean",
        "unbiased to ell 46",
        np.abs((values.mean(axis=0) - power(16)) / error).max(),
        0,
        4,
    )
    left, right = section.axes(2)
    left.errorbar(ell, values.mean(axis=0) / power(16), error / power(16), fmt=".", lw=0.7)
    left.axhline(1, color="k", lw=1)
    left.set(xlabel=ELL, ylabel=r"pseudo-$C_\ell$: mean / truth")
    right.plot(ell, ratio, ".-")
    right.set(xlabel=ELL, ylabel=r"error, QML over pseudo-$C_\ell$", ylim=(0, 1))
    return section


def two_fields(nside=16):
    section = Section(
        "QML against pseudo-C_ell: two fields",
        """Spectra of ell^-0.5 and ell^-2, correlated at 0.9, with weights that hold the cross-power
        and weights that do not. All errors are the exact ones under the true spectra.""",
    )
    truth = {
        ("a", "a"): power(nside, 0.5),
        ("a", "b"): 0.9 * power(nside, 1.25),
        ("b", "b"): power(nside),
    }
    arguments = fields_on(footprint(nside), "ab"), truth, tq.Bins.linear(1, 3 * nside - 1)
    uniform, optimal, without = (
        np.sqrt(
            quietly(tq.Estimator, *arguments, pairs=list(truth), **keywords).covariance().diagonal()
        ).reshape(3, -1)
        for keywords in ({"weights": "uniform"}, {}, {"cross_only": True})
    )
    for i, (axes, name) in enumerate(zip(section.axes(2), ("a × a", "a × b"), strict=True)):
        section.check(
            f"{name}: QML over pseudo-C_ell, with the cross-power",
            "below 1",
            optimal[i] / uniform[i],
            0,
            1,
        )
        section.check(f"{name}: the same without it", "below 1", without[i] / uniform[i], 0, 1)
        section.check(f"{name}: without over with", "above 1", without[i] / optimal[i], 1, np.inf)
        axes.plot(
            arguments[2].ell, without[i] / uniform[i], color="0.5", label="without the cross-power"
        )
        axes.plot(arguments[2].ell, optimal[i] / uniform[i], color="C3", label="with it")
        axes.axhline(1, color="C1", lw=1)
        axes.set(xlabel=ELL, ylabel=r"error, QML over pseudo-$C_\ell$", title=name)
        axes.legend()
    return section


def bands(count=4000):
    section = Section(
        "Bands on a small patch",
        f"""Bands of 6 on a 5.5% cap with noise of 0.1, over {count:,} realisations. They are rebinned
        from single multipoles, whose Fisher matrix is singular.""",
    )
    fields, truth, pair = fields_on(small_patch(16), "a", 0.1), {("a", "a"): power(16)}, ("a", "a")
    qml = quietly(tq.Estimator, fields, truth, tq.Bins.linear(0, 47))
    spectrum = linalg.eigvalsh(qml._solution.moments.fisher.blocks[0].matrix)
    section.check(
        "Least over largest eigenvalue, single multipoles",
        "singular",
        abs(spectrum[0] / spectrum[-1]),
        0,
        1e-12,
    )
    result = qml.rebin(tq.Bins.linear(0, 47, 6)).estimate(healpy_maps(fields, truth, count, 5))
    values, sigma, expected = result[pair], result.error(*pair), result.predict(truth)[pair]
    section.check(
        "Largest bias, in errors of the mean",
        "unbiased",
        np.abs((values.mean(axis=0) - expected) / sigma).max() * np.sqrt(count),
        0,
        4,
    )
    section.check(
        "Scatter over the analytic errors",
        "agree",
        values.std(axis=0) / sigma,
        1 - 5 / np.sqrt(count),
        1 + 5 / np.sqrt(count),
    )
    left, right = section.axes(2)
    left.semilogy(result.ell, sigma, color="0.5", label="analytic")
    left.semilogy(result.ell, values.std(axis=0), "o", label="simulations")
    left.set(xlabel=ELL, ylabel="error")
    left.legend()
    right.plot(result.ell, expected, color="0.5", label="predict")
    right.errorbar(result.ell, values.mean(axis=0), sigma / np.sqrt(count), fmt="o", label="mean")
    right.set(xlabel=ELL, ylabel=r"$C_\ell$")
    right.set_yscale("symlog", linthresh=1e-2)
    right.legend()
    return section


def iteration(nside=16, method="emcee", rounds=10):
    section = Section(
        "Iteration",
        """Fits of the amplitudes A_a and A_b to one realisation, at ell 5 to 45, starting from the
        paper's M1 = (5, 20) and M2 = (0.7, 0.9). Each round's fit is the next round's fiducial.""",
    )
    fields, lmax = fields_on(footprint(nside)), 3 * nside - 1
    maps = healpy_maps(fields, paper_spectra(lmax=lmax), 1, 6)
    left, right = section.axes(2)
    for style, (name, start) in zip(
        ("o-", "s--"), {"M1": (5, 20), "M2": (0.7, 0.9)}.items(), strict=True
    ):
        history = quietly(
            tq.iterate,
            fields,
            maps,
            tq.Bins.linear(5, lmax),
            model=lambda a, b: paper_spectra(a, b, lmax),
            start=dict(zip("ab", start, strict=True)),
            likelihood=lambda result: tq.GaussianLikelihood(result, lmax=lmax - 2),
            bounds=dict.fromkeys("ab", (1e-3, 100)),
            method=method,
            rng=7,
            tolerance=0,
            max_rounds=rounds,
            deproject_below=5,
            progress=False,
        ).history
        values, errors = (
            np.array([list(getattr(step.parameters, key).values()) for step in history])
            for key in ("values", "errors")
        )
        snr = [
            np.sqrt(v @ np.linalg.solve(step.parameters.covariance, v))
            for v, step in zip(values, history, strict=True)
        ]
        section.check(
            f"{name}: second round from the last, in σ",
            "converged",
            np.abs((values[1] - values[-1]) / errors[-1]).max(),
            0,
            0.3,
        )
        section.check(
            f"{name}: last round from the truth, in σ",
            "converged",
            np.abs((values[-1] - 1) / errors[-1]).max(),
            0,
            3,
        )
        section.check(f"{name}: signal-to-noise", "30", snr[-1], 25 * nside / 16, 40 * nside / 16)
        steps = np.arange(1, len(history) + 1)
        for i, label in enumerate(("$A_a$", "$A_b$")):
            left.errorbar(
                steps + 0.1 * (name == "M2"),
                values[:, i],
                errors[:, i],
                fmt=style,
                ms=3,
                lw=0.8,
                color=f"C{i}",
                label=f"{name}, {label}",
            )
        right.plot(steps, snr, style, label=name)
    left.set(xlabel="round", ylabel="best fit", ylim=(0.6, 1.4))
    right.set(xlabel="round", ylabel="signal-to-noise")
    left.legend(ncols=2, fontsize=8)
    right.legend()
    return section
