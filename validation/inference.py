"""Likelihoods and null tests, over many skies. The tests run each with fewer."""

from itertools import combinations_with_replacement, product

import healpy as hp
import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

import tomoqml as tq
from benchmarks.cases import footprint

from .page import Section
from .paper import fields_on, power, quietly
from .skies import healpy_maps

ONE_SIGMA = 0.6827
# By CAMB for tau = 0.055, in 1e-6 μK² from ell 2 to 23: scalar EE, and BB for r = 1.
_EE = "33000 21300 11200 5030 2030 821 406 258 180 127 93.4 75.7 67.6 63.9 62.6 63.1 65.5 69.9 75.6 81.9 88.5 95.2"
_BB = (
    "31800 15100 7360 3600 1750 874 474 304 238 215 209 208 208 207 207 205 204 202 200 198 196 194"
)


def band_mask(nside):
    return np.abs(hp.pix2vec(nside, np.arange(12 * nside**2))[2]) > 0.35


def cmb_polarisation():
    """EE, BB for r = 1, and a cosine beam for nside 8."""
    ell = np.arange(24)
    beam = np.where(ell <= 8, 1, 0.5 + 0.5 * np.cos(np.pi * (ell - 8) / 16))
    return _table(_EE), _table(_BB), beam


def posterior(likelihood, model, grid):
    """The density on a finer grid for a flat prior, and its 16%, 50% and 84% points in each realisation."""
    fine = np.linspace(grid[0], grid[-1], 600)
    values = CubicSpline(grid, [likelihood(model(x)) for x in grid])(fine)
    density = np.exp(values - values.max(axis=0))
    below = (np.cumsum(density, axis=0) - density / 2) / density.sum(axis=0)
    return (
        fine,
        density,
        np.array([np.interp([0.1587, 0.5, 0.8413], each, fine) for each in below.T]).T,
    )


def check_coverage(section, what, points, truth):
    slack = 3 * np.sqrt(ONE_SIGMA * (1 - ONE_SIGMA) / points.shape[1])
    covered = np.mean((points[0] < truth) & (truth < points[2]))
    section.check(what, "not given", covered, ONE_SIGMA - slack, ONE_SIGMA + slack)


def coverage(count=20000, numbers=(1, 3)):
    section = Section(
        "The low-ell likelihood",
        f"""An amplitude that scales ell 2 to 10, in {count:,} realisations at nside 8 on 25% of the
        sky, with single multipoles to 16. The truth is 1.4 times the fiducial, the fields correlate at
        0.5, and the prior is flat in the logarithm. If the bands end at 10 too, the likelihood takes
        the variance to be 3% less than it is, which costs 0.008 of coverage. The figure shows one
        realisation.""",
    )
    ell, truth, grid = np.arange(24), np.log(1.4), np.linspace(np.log(0.1), np.log(15), 20)
    for number, axes in zip(numbers, np.atleast_1d(section.axes(len(numbers))), strict=True):
        names, label = "abc"[:number], f"{number} field{'s' * (number > 1)}"
        fields = fields_on(footprint(8), names, 1e-3)

        def model(x, names=names):
            cl = power(8) * np.where(ell <= 10, np.exp(x), 1)
            return {
                (a, b): cl * (1 if a == b else 0.5) for i, a in enumerate(names) for b in names[i:]
            }

        maps = healpy_maps(fields, model(truth), count, 8)
        result = quietly(tq.Estimator(fields, model(0), tq.Bins.linear(2, 16)).estimate, maps)
        likelihoods = {
            "pixel": tq.PixelLikelihood(fields, maps, deproject_below=2),
            "Wishart": tq.WishartLikelihood(result),
            "Gaussian": tq.GaussianLikelihood(result),
        }
        points = {}
        for style, (name, likelihood) in zip(
            ("k-", "C1--", "C0:"), likelihoods.items(), strict=True
        ):
            fine, density, points[name] = posterior(likelihood, model, grid)
            axes.plot(np.exp(fine), density[:, 0], style, label=name)
        for name, title in (("pixel", "PixelLikelihood"), ("Wishart", "WishartLikelihood")):
            check_coverage(
                section, f"{label}: coverage of {title}'s 68% intervals", points[name], truth
            )
        low, _, high = points["Gaussian"]
        covered = np.mean((low < truth) & (truth < high))
        section.check(f"{label}: the same for GaussianLikelihood", "not given", covered, 0, 0.65)
        low, median, high = points["pixel"]
        offset = np.sqrt(np.mean(((points["Wishart"][1] - median) / (high - low) * 2) ** 2))
        what = f"{label}: rms distance from the pixel likelihood's median, in σ"
        section.check(what, "not given", offset, 0, 0.15)
        axes.set(xlabel="amplitude", ylabel="likelihood", title=label, xlim=(0, 4))
        axes.legend()
    return section


def tensors(count=1000):
    section = Section(
        "A fiducial that is far from the truth",
        f"""{count:,} skies with r = 0.01, at nside 8 on 65% of the sky, with 2 μK arcmin of noise and
        single multipoles to 16. Under a fiducial of r = 0, the true BB at ell 2 is 140 times the
        fiducial's signal plus noise.""",
    )
    ell, (ee, bb, beam) = np.arange(24), cmb_polarisation()
    fields = [tq.Field("p", band_mask(8), spin=2, noise=tq.WhiteNoise(3.4e-7), beam=beam)]

    def model(r):
        return {("p.E", "p.E"): ee, ("p.B", "p.B"): r * bb + 2e-6 * (ell > 1)}

    maps, grid = healpy_maps(fields, model(0.01), count, 3), np.linspace(0.002, 0.035, 23)

    def mean_and_error(likelihood):
        fine, density, _ = posterior(likelihood, model, grid)
        mean = fine @ density / density.sum(axis=0)
        return mean, np.sqrt(fine**2 @ density / density.sum(axis=0) - mean**2)

    exact, sigma = mean_and_error(tq.PixelLikelihood(fields, maps, deproject_below=2))
    for r in (0.01, 0):
        result = quietly(tq.Estimator(fields, model(r), tq.Bins.linear(2, 16)).estimate, maps)
        mean, error = mean_and_error(tq.WishartLikelihood(result))
        what = f"Fiducial r = {r}: WishartLikelihood's mean r less the pixel likelihood's, in σ"
        section.check(what, "not given", np.mean((mean - exact) / sigma), -0.15, 0.15)
        section.check(
            "Its error over the pixel likelihood's",
            "not given",
            error.mean() / sigma.mean(),
            0.9,
            1.15,
        )
    return section


def check_honesty(section, what, grid, log_likelihoods, truth):
    """Check the best fits, and the central intervals for a flat prior, given ln L on a grid."""
    fine = np.linspace(grid[0], grid[-1], 400)
    values = CubicSpline(grid, log_likelihoods)(fine)
    density = np.exp(values - values.max(axis=0))
    below = (np.cumsum(density, axis=0) - density / 2) / density.sum(axis=0)
    ranks, best = (
        np.array([np.interp(truth, fine, each) for each in below.T]),
        fine[values.argmax(0)],
    )
    section.check(
        f"{what}: bias, in σ", "not given", (best.mean() - truth) / best.std(), -0.15, 0.15
    )
    for level, slack in (ONE_SIGMA, 0.04), (0.95, 0.025):
        slack = max(slack, 4 * np.sqrt(level * (1 - level) / len(ranks)))
        covered = np.mean(np.abs(ranks - 0.5) < level / 2)
        section.check(
            f"Coverage of the {level:.0%} interval",
            "not given",
            covered,
            level - slack,
            level + slack,
        )


def _table(row):
    return 1e-6 * np.array(f"0 0 {row}".split(), float)


def unlike_fiducials(count=4000):
    section = Section(
        "Fiducials that lack what the sky has",
        f"""WishartLikelihood for {count:,} skies of each kind, at nside 8 on 65% of the sky, with single
        multipoles to 16. The rotation is 0.35°, and the fiducial has none. The foregrounds are seen in B at 95,
        150 and 353 GHz: the dust is 10% brighter than the fiducial's and its index is 0.04 higher, and both are
        marginalised. For τ, the reionisation bump goes as its square, and the fiducial's is 0.045 for a truth
        of 0.06. In the last case the maps have 30 times the stated noise and gains that vary by 5%, and each 20
        skies share 200 mocks at τ = 0.05.""",
    )
    ell, mask, bins = np.arange(24), band_mask(8), tq.Bins.linear(2, 16)
    ee, bb, lensing = _table(_EE), _table(_BB), 2e-6 * (ell > 1)
    polarised = [tq.Field("p", mask, spin=2, noise=tq.WhiteNoise(4e-7))]

    def likelihood(fields, fiducial, truth):
        maps = healpy_maps(fields, truth, count, 9)
        return tq.WishartLikelihood(quietly(tq.Estimator(fields, fiducial, bins).estimate, maps))

    def rotated(degrees):
        c, s = np.cos(2 * np.radians(degrees)), np.sin(2 * np.radians(degrees))
        return {
            ("p.E", "p.E"): c * c * ee + s * s * lensing,
            ("p.B", "p.B"): s * s * ee + c * c * lensing,
            ("p.E", "p.B"): s * c * (ee - lensing),
        }

    grid, ours = np.linspace(-0.65, 1.35, 31), likelihood(polarised, rotated(0), rotated(0.35))
    check_honesty(section, "A rotation", grid, [ours(rotated(x)) for x in grid], 0.35)

    levels = {"95": 2e-6, "150": 2e-6, "353": 1e-4}

    def dusty(r, dust=1.1, index=3.06):
        scales = {name: (int(name) / 150) ** index for name in levels}
        power = dust * 1.7 * np.maximum(ell, 2) ** -2.5 * (ell > 1)
        return {
            (a, b): r * bb + lensing + scales[a] * scales[b] * power
            for a, b in combinations_with_replacement(levels, 2)
        }

    channels = [tq.Field(name, mask, noise=tq.WhiteNoise(n)) for name, n in levels.items()]
    ours = likelihood(channels, dusty(0.01, 1, 3.02), dusty(0.01))
    grid = np.linspace(np.log(0.002), np.log(0.04), 15)
    others = list(product(np.geomspace(0.65, 1.85, 11), 3.06 + 0.018 * np.linspace(-1, 1, 11)))
    values = [logsumexp([ours(dusty(np.exp(x), *each)) for each in others], axis=0) for x in grid]
    check_honesty(section, "ln r with foregrounds", grid, values, np.log(0.01))

    def reionised(tau):
        bump = np.where(ell < 12, (tau / 0.055) ** 2, 1)
        return {("p.E", "p.E"): ee * bump, ("p.B", "p.B"): lensing}

    grid = np.linspace(0.025, 0.11, 25)
    ours = likelihood(polarised, reionised(0.045), reionised(0.06))
    check_honesty(section, "τ", grid, [ours(reionised(x)) for x in grid], 0.06)

    noisy = [tq.Field("p", mask, spin=2, noise=tq.WhiteNoise(30 * 4e-7))]
    qml = tq.Estimator(polarised, reionised(0.045), bins, pairs=[("p.E", "p.E")])

    def observed(tau, number, seed):
        gains = 1 + 0.05 * np.random.default_rng(seed).standard_normal((number, 1, 1))
        maps = gains * tq.simulate(noisy, reionised(tau), number, 1 + seed)["p"]
        return quietly(qml.estimate, {"p": maps})

    values = []
    for seed in range(0, count // 5, 4):
        mocks = observed(0.05, 200, seed)
        ours = tq.WishartLikelihood(observed(0.06, 20, seed + 2).with_mocks(mocks, reionised(0.05)))
        values.append([ours(reionised(x)) for x in grid])
    check_honesty(section, "τ with mocks", grid, np.hstack(values), 0.06)
    return section


def cross_only(count=4000):
    section = Section(
        "The likelihood of cross-spectra alone",
        f"""{count:,} skies at nside 8 on 65% of the sky, each seen in two and in three splits. An
        amplitude scales ell 2 to 6, where the signal is 2 to 10 times the noise, and the truth is 1.5 times
        the fiducial. The estimates are cross-only, in single multipoles to 12.""",
    )
    ell, truth, grid = np.arange(24), np.log(1.5), np.linspace(np.log(0.1), np.log(15), 20)
    for names in ("ab", "abc"):
        fields = fields_on(band_mask(8), names, power(8)[6] / 2)

        def model(x, names=names):
            cl = power(8) * np.where(ell <= 6, np.exp(x), 1)
            return {(a, b): cl for i, a in enumerate(names) for b in names[i:]}

        qml = tq.Estimator(fields, model(0), tq.Bins.linear(2, 12), cross_only=True)
        result = quietly(qml.estimate, healpy_maps(fields, model(truth), count, 5))
        points = posterior(tq.WishartLikelihood(result), model, grid)[2]
        check_coverage(
            section,
            f"{len(names)} splits: coverage of WishartLikelihood's 68% intervals",
            points,
            truth,
        )
        slack = 1.5 / np.sqrt(count) + 0.02
        section.check(
            "Share of its medians below the truth",
            "not given",
            np.mean(points[1] < truth),
            0.5 - slack,
            0.5 + slack,
        )
    return section


def check_uniform(section, what, probabilities):
    """A uniform sample passes 999 times in 1,000. The distribution is allowed to be off by 0.01 besides."""
    distance = stats.kstest(probabilities, "uniform").statistic
    limit = 1.95 / np.sqrt(len(probabilities)) + 0.01
    section.check(f"{what}: Kolmogorov distance from uniform", "not given", distance, 0, limit)
    limit = 3.3 * np.sqrt(0.01 / len(probabilities)) + 0.003
    section.check(
        "Share below 0.01",
        "not given",
        np.mean(probabilities < 0.01),
        max(0.01 - limit, 0),
        0.01 + limit,
    )


def null_tests(count=4000, nside=8):
    section = Section(
        "Null tests",
        f"""{count:,} skies at nside {nside}, in bands of 4. A scalar is seen twice, through unlike beams
        and masks, and a spin-2 field has only E modes. The planted systematics are stripes in one of the
        two maps with half the noise's variance, and a rotation of the polarisation by 10°.""",
    )
    ell, cl = np.arange(3 * nside), power(nside)
    noise, mask = tq.WhiteNoise(cl[2 * nside] / 10), band_mask(nside)
    theta, phi = hp.pix2ang(nside, np.arange(mask.size))
    fields = [
        tq.Field("v", mask, noise=noise, beam=np.exp(-0.1 * (ell / nside) ** 2)),
        tq.Field("w", mask & (phi < 5), noise=noise),
        tq.Field("p", mask, spin=2, noise=noise),
    ]
    truth = dict.fromkeys([("v", "v"), ("v", "w"), ("w", "w"), ("p.E", "p.E")], cl)
    qml, maps = (
        tq.Estimator(fields, truth, tq.Bins.linear(2, 2 * nside + 1, 4)),
        healpy_maps(fields, truth, count, 6),
    )

    def tests(result):
        return {
            "A difference against zero": tq.chi_squared(result.difference("v", "w"), 0),
            "EB and BB against zero": tq.chi_squared(
                result, 0, pairs=[("p.E", "p.B"), ("p.B", "p.B")]
            ),
            "All 10 pairs against the theory": tq.chi_squared(result),
        }

    axes = section.axes()
    for what, found in tests(qml.estimate(maps)).items():
        check_uniform(section, what, found.probability)
        axes.hist(found.probability, 10, range=(0, 1), density=True, histtype="step", label=what)
    axes.set(xlabel="probability", ylabel="density", ylim=(0, 1.3))
    axes.legend(loc="lower center")

    variance = cl[2 * nside] / 10 / hp.nside2pixarea(nside)
    turned = (maps["p"][:, 0] + 1j * maps["p"][:, 1]) * np.exp(2j * np.radians(10))
    stripes = np.sqrt(variance) * np.sin(theta) * np.sin(3 * phi)
    planted = {
        "v": maps["v"] + stripes,
        "w": maps["w"],
        "p": np.stack([turned.real, turned.imag], 1),
    }
    for what, found in tests(quietly(qml.estimate, planted)).items():
        section.check(
            f"{what}, with the systematics: share below 0.01",
            "not given",
            np.mean(found.probability < 0.01),
            0.95,
            1,
        )
    return section


def mocks(count=1000):
    section = Section(
        "A covariance from few mocks",
        f"""{count:,} analyses of 8 bands at nside 8, each with 20 mocks of its own, which give the mean
        too. The parameter is an amplitude.""",
    )
    fields, bins = fields_on(band_mask(8), "a", 1e-3), tq.Bins.linear(8, 23, 2)

    def model(amplitude):
        return {("a", "a"): amplitude * power(8)}

    qml = tq.Estimator(fields, model(1), bins, deproject_below=2)
    maps = healpy_maps(fields, model(1), 21 * count, 7)["a"].reshape(count, 21, -1)
    grid, points, chances = np.linspace(0, 2, 41), [], []
    for stack in maps:
        result = qml.estimate({"a": stack[:1]}).with_mocks(qml.estimate({"a": stack[1:]}), model(1))
        points.append(posterior(tq.GaussianLikelihood(result), model, grid)[2][:, 0])
        chances.append(tq.chi_squared(result).probability[0])
    check_coverage(
        section, "Coverage of GaussianLikelihood's 68% intervals", np.transpose(points), 1
    )
    check_uniform(section, "Chi-squared against the theory", np.array(chances))
    return section
