"""Checks that go beyond the paper. The tests run each with fewer maps."""

import healpy as hp
import numpy as np
from threadpoolctl import threadpool_limits

import tomoqml as tq
from benchmarks.cases import footprint

from .page import REFERENCE, Section
from .paper import ELL, fields_on, one_field_errors, power, quietly
from .skies import draw_alm, healpy_maps


def namaster():
    section = Section(
        "Uniform weights against NaMaster",
        """The exact errors of the one-field case above, against the scatter of 20,000 maps through
        NaMaster 3.0.1 (Alonso, Sanchez and Slosar 2019).""",
    )
    ratio = one_field_errors("uniform") / np.loadtxt(REFERENCE / "namaster_scatter.txt")[:48, 2]
    section.check(
        "Our errors over NaMaster's scatter, ell 1 to 44", "not given", ratio[1:45], 0.97, 1.03
    )
    return section


def error_bars():
    section = Section(
        "One sky through both estimators",
        """One map at nside 16 with C_ell = ell^-2, on 25% of the sky, in bands of 3 that have the
        spectrum's shape. Both estimators deproject the monopole and the dipole, and hold the
        signal above the bands at the truth. The mask is not apodised. The errors are exact.""",
    )
    mask, pair, cl = footprint(16), ("a", "a"), power(16)
    fields, bins = fields_on(mask, "a"), tq.Bins.linear(2, 31, 3, shape=cl)
    maps = {"a": healpy_maps(fields, {pair: cl}, 1, 3)["a"][0]}
    sky, spectrum = section.axes(2)
    image = hp.projector.MollweideProj(xsize=600).projmap(
        np.where(mask, maps["a"], np.nan), lambda x, y, z: hp.vec2pix(16, x, y, z)
    )
    sky.imshow(np.where(np.isinf(image), np.nan, 0.1), cmap="Greys", vmin=0, vmax=1, origin="lower")
    sky.imshow(np.where(np.isinf(image), np.nan, image), cmap="RdBu_r", origin="lower")
    sky.set_title("a quarter of the sky")
    sky.set_axis_off()
    errors = {}
    for weights, label, shift, colour in (
        ("uniform", r"pseudo-$C_\ell$", 0.35, "#d1662a"),
        ("optimal", "QML", -0.35, "#1f4e79"),
    ):
        result = tq.Estimator(fields, {pair: cl}, bins, weights=weights).estimate(maps)
        truth = result.predict({pair: cl})[pair]
        errors[weights] = result.error(*pair) / truth
        spectrum.errorbar(
            bins.ell + shift,
            result[pair] / truth,
            errors[weights],
            fmt="o",
            ms=4,
            color=colour,
            label=label,
        )
    spectrum.axhline(1, color="0.6", lw=1, zorder=0)
    spectrum.set(xlabel=ELL, ylabel=r"measured $C_\ell$ / true $C_\ell$")
    spectrum.legend(frameon=False)
    ratio = errors["optimal"] / errors["uniform"]
    section.check("Error ratio in each band, QML over pseudo-C_ell", "not given", ratio, 0, 1)
    return section


def aliasing(nside=16, count=4000, shallow=True):
    section = Section(
        "Maps of pixel averages",
        f"""{count:,} skies, each a map at 8 times nside {nside} with its own pixel window and power
        to 24 nside, averaged down. They cover 25% of the sky with little noise, in bands of 4. The
        model has the pixel window, and holds the signal to 8 nside by default, or to 3 nside - 1 as
        in the paper. A spectrum as shallow as 1 / ell needs a higher `lmax` for its last band.""",
    )
    rng, top, mask, pair = np.random.default_rng(9), 24 * nside - 1, footprint(nside), ("a", "a")
    parents = hp.nest2ring(nside, hp.ring2nest(8 * nside, np.arange(64 * mask.size)) // 64)
    fields = [tq.Field("a", mask, noise=tq.PixelNoise(0.05**2), beam=tq.pixel_window(nside, top))]
    # By slope: how far the signal is held, and the limits of the bias.
    cases = {2: {"8 nside": (None, 0, 0.1), "3 nside - 1": (3 * nside - 1, 0.3, np.inf)}}
    if shallow:
        cases[1] = {"8 nside": (None, 0, 0.2), "24 nside": (top, 0, 0.1)}
    axes = section.axes()
    for slope, models in cases.items():
        truth = {pair: (np.arange(top + 1) + 1.0) ** -slope}
        skies = draw_alm(
            ["a"], {pair: truth[pair] * tq.pixel_window(8 * nside, top) ** 2}, top, rng
        )
        fine = (hp.alm2map(next(skies)[0], 8 * nside, top) for _ in range(count))
        with threadpool_limits(1, user_api="openmp"):  # as for `healpy_maps`
            maps = np.array([np.bincount(parents, each) / 64 for each in fine])
        maps += 0.05 * rng.standard_normal(maps.shape)
        for reach, (lmax, *limits) in models.items():
            qml = tq.Estimator(
                fields, truth, tq.Bins.linear(2, 2 * nside, 4), lmax=lmax, progress=False
            )
            result, label = quietly(qml.estimate, {"a": maps}), f"ell^-{slope}, signal to {reach}"
            bias = (result[pair].mean(axis=0) - result.predict(truth)[pair]) / result.error(*pair)
            section.check(
                f"{label}: largest bias to 2 nside, in σ",
                "biased at the end",
                np.abs(bias).max(),
                *limits,
            )
            axes.errorbar(result.ell, bias, 1 / np.sqrt(count), fmt="o-", ms=4, label=label)
    axes.axhspan(-0.1, 0.1, color="0.9")
    axes.set(xlabel=ELL, ylabel=r"(mean $-$ predict) / $\sigma$")
    axes.legend()
    return section
