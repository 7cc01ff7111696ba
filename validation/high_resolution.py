"""The iterative solver where the dense one cannot follow: on skies made by healpy, and on real maps."""

import healpy as hp
import numpy as np

import tomoqml as tq
from benchmarks.cases import NativeJob

from .page import Section
from .paper import ELL
from .real_data import run
from .skies import healpy_maps


def pulls_at_256(nside=256, count=100):
    section = Section(
        f"{count} skies at nside {nside}",
        f"""The benchmark's field, with its ragged mask, uneven noise and 24 bands, on maps made by healpy. A pull is
        an estimate less its expectation, over its error. One estimator serves all skies, so the mean of a band
        scatters by its accuracy of 0.1 as well as by 1 / sqrt({count}). The limits are 4 sigma.""",
    )
    arguments, keywords = NativeJob(f"native1x{nside}").arguments()
    result = tq.Estimator(*arguments, **keywords).estimate(
        healpy_maps(*arguments[:2], count, seed=0)
    )
    (pair,), nband = result.pairs, len(result.ell)
    pulls = (result[pair] - result.predict(arguments[1])[pair]) / result.error(*pair)
    of_mean, of_scatter = np.hypot(0.1, count**-0.5), (2 * count) ** -0.5
    for what, axis, share in ("over all bands", None, nband**-0.5), ("in each band", 0, 1):
        most, margin = 4 * share * of_mean, 4 * share * of_scatter
        section.check(f"Mean pull {what}", "0", pulls.mean(axis), -most, most)
        section.check(
            f"Scatter of pulls {what}", "1", pulls.std(axis, ddof=1), 1 - margin, 1 + margin
        )
    margin = 4 * np.sqrt(2 / result.dof / count)
    section.check(
        "d^T M d per degree of freedom, less 1",
        "0",
        result.chi2.mean() / result.dof - 1,
        -margin,
        margin,
    )
    axes = section.axes()
    axes.errorbar(result.ell, pulls.mean(axis=0), of_mean, fmt="o", ms=4, label="mean")
    axes.errorbar(result.ell, pulls.std(axis=0, ddof=1), of_scatter, fmt="s", ms=4, label="scatter")
    axes.hlines([0, 1], 0, result.bins.lmax, color="0.6", lw=0.8)
    axes.set(xlabel=ELL, ylabel="pull")
    axes.legend(ncols=2, loc="center")
    return section


def averaged_to_512(fine=4096, nside=512):
    section = Section(
        f"From nside {fine} to {nside}",
        f"""One sky by healpy, with C_ell falling as ell^-1.5 to ell {2 * fine} and white noise, on a cap of 5% of
        the sky with holes in a tenth of its fine pixels. It is averaged to nside {nside}, and measured in 16 bands to
        ell {2 * nside} with `accuracy=0.3`. The limits are 4 sigma.""",
    )
    rng, cl = np.random.default_rng(0), (np.arange(2 * fine + 1) / nside + 0.01) ** -1.5
    np.random.seed(0)  # noqa: NPY002  (healpy has no other)
    values, mask = hp.synfast(cl, fine, 2 * fine), np.zeros(12 * fine**2, bool)
    inside = hp.query_disc(fine, hp.ang2vec(40, 25, lonlat=True), np.arccos(0.9))
    mask[inside] = rng.random(inside.size) > 0.1
    values[inside] += rng.normal(scale=np.sqrt(0.1 / hp.nside2pixarea(fine)), size=inside.size)
    fields, fiducial = (
        [tq.Field("g", mask, noise=tq.WhiteNoise(0.1), nside=nside)],
        {("g", "g"): cl},
    )
    bins = tq.Bins(np.linspace(2, 2 * nside + 1, 17).round())
    print(tq.plan(fields, fiducial, bins, solver="iterative", accuracy=0.3), flush=True)
    result = tq.Estimator(fields, fiducial, bins, solver="iterative", accuracy=0.3).estimate(
        {"g": values}
    )
    pulls = (result["g", "g"] - result.predict(fiducial)["g", "g"]) / result.error("g", "g")
    section.check("Pulls", "0", pulls, -4, 4)
    section.check("Mean pull", "0", pulls.mean(), -1, 1)
    margin = 4 * np.sqrt(2 / result.dof)
    section.check(
        "d^T M d per degree of freedom, less 1", "0", result.chi2 / result.dof - 1, -margin, margin
    )
    return section


def planck_128(data):
    section = Section(
        "Planck SMICA at nside 128",
        """`examples/planck_smica_128.toml`: 146,057 pixels of the common mask, a 60 arcmin beam and the pixel
        window, and 1 μK of regularising noise in map and model, at an accuracy of 0.05. So little of the
        difference is our own randomness. Planck's measured table goes through our windows.
        The map, mask, table and best fit are the ESA/Planck Collaboration's; Herold et al. (arXiv:2509.03720)
        degraded the map and the mask. The table comes from other maps and another mask.""",
    )
    result = run("planck_smica_128", data)
    (pair,), ell = result.pairs, result.ell
    path = data / "cmb/COM_PowerSpect_CMB-TT-full_R3.01.txt"
    multipoles, published, below, above = np.loadtxt(path).T
    table = result.predict(
        {pair: np.append([0, 0], 2 * np.pi * published / multipoles / (multipoles + 1))}
    )[pair]
    best_fit, sigma = result.predict(result.fiducial)[pair], result.error(*pair)
    # Both see the same sky, so cosmic variance cancels where they overlap. If one sky lies within the other
    # and the estimate from the larger is optimal, their difference has the variance |theirs^2 - ours^2|.
    # Noise is negligible, so a variance goes as 1 / f_sky, and that is |f_ours / f_theirs - 1| of ours. The
    # table's errors give f_theirs by (error / D_ell)^2 = 2 / ((2 ell + 1) f_sky), at each band's last ell:
    # 0.83 below ell 30, and about 0.5 above. Our random traces add their accuracy. The limits are 4 sigma.
    last = result.bins.edges[1:] - 1
    expected = last * (last + 1) / (2 * np.pi) * result.fiducial[pair][last]
    f_theirs = 2 / (2 * last + 1) * (2 * expected / (below + above)[last - 2]) ** 2
    f_ours = result.provenance["sky"]["SMICA"]["used"]
    scatter = np.sqrt(np.abs(f_ours / f_theirs - 1) + result.provenance["accuracy"] ** 2)
    pulls, most = (result[pair] - table) / sigma / scatter, 4 / np.sqrt(len(last))
    section.check(
        "Difference from the table in each band, over its expected scatter", "0", pulls, -4, 4
    )
    section.check("The mean of that over the bands", "0", pulls.mean(), -most, most)
    # A bandpower is the mean C_ell of a flat D_ell.
    factor = np.diff(result.bins.edges) / np.diff(-2 * np.pi / result.bins.edges)
    left, right = section.axes(2)
    left.plot(ell, factor * best_fit, color="0.6", label="Planck 2018 best fit")
    right.axhline(1, color="0.6")
    for axes, scale in (left, factor), (right, 1 / best_fit):
        axes.errorbar(ell, scale * result[pair], scale * sigma, fmt="o", ms=4, label="tomoqml")
        axes.plot(ell + 4, scale * table, "s", ms=4, label="Planck 2018 table")
    left.set(xlabel=ELL, ylabel=r"$D_\ell$ [μK²]")
    right.set(xlabel=ELL, ylabel="over the best fit")
    left.legend(fontsize=8)
    return section


def wise_256(data, native=None):
    section = Section(
        "WISE × SuperCOSMOS at nside 256",
        """`examples/wise_native.toml`: two count maps on 68% of the sky, 1.07 million values in all, with no theory.
        The dense solver then takes the fiducial that was found, and the same maps averaged to nside 32. The two
        have slightly different windows, whose effect on the fiducial is taken off. They see the same sky, so their
        difference should scatter only by the information that averaging loses, and by the accuracy. The
        catalogue and mask are by Bilicki et al. (2016), and the maps by Brown, Kaaret and Zajczyk (2017).""",
    )
    native = native or run("wise_native", data)
    dense = run("wise", data, fiducial=native.fiducial)
    shared, ell = len(dense.ell), native.ell
    for pair, axes in zip(native.pairs, section.axes(3), strict=True):
        name, sigma = " × ".join(pair), native.error(*pair)[:shared]
        ours, theirs = (
            (each[pair] - each.predict(native.fiducial)[pair])[:shared] for each in (native, dense)
        )
        ratio, shifts = dense.error(*pair) / sigma, (ours - theirs) / sigma
        expected = np.sqrt(np.maximum(ratio**2 - 1, 0) + 2 * 0.1**2)
        section.check(f"{name}: difference from the dense result, in σ", "0", shifts, -1, 1)
        section.check(f"{name}: the same over its expected scatter", "0", shifts / expected, -4, 4)
        section.check(
            f"{name}: dense error bars over these", "1 or a little more", ratio, 0.95, 1.2
        )
        axes.errorbar(
            ell,
            ell * native[pair],
            ell * native.error(*pair),
            fmt="o",
            ms=4,
            label="iterative, nside 256",
        )
        axes.plot(1.04 * dense.ell, dense.ell * dense[pair], "s", ms=4, label="dense, nside 32")
        axes.set(xlabel=ELL, ylabel=r"$\ell\,C_\ell$", title=name, xscale="log")
    section.figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    section.check("d^T M d per degree of freedom", "1", native.chi2 / native.dof, 0.98, 1.02)
    return section
