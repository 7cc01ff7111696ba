"""The example jobs on real maps, against published spectra."""

import tempfile
from itertools import pairwise
from pathlib import Path

import healpy as hp
import numpy as np

import tomoqml as tq
from tomoqml._job.job import Job

from .page import REFERENCE, Section
from .paper import ELL

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, data, key="", fiducial=None, changes=()):
    """Run an example with all its outputs, in a temporary folder. Its fields may get one more `key`."""
    text = (EXAMPLES / f"{name}.toml").read_text("utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "job.toml"
        path.write_text(text.replace("[[field]]", f"[[field]]\n{key}"), "utf-8")
        job = Job(path, data)
        job.fiducial = fiducial or job.fiducial
        job.write(result := job.run())
        print(*job.summary(result), sep="\n", flush=True)
    return result


def against_table(section, result, published, label, expected, most):
    """Draw D_ell beside a table's, check the rms difference in our sigmas, and return each one."""
    (pair,), ell = result.pairs, result.ell
    factor, theirs = ell * (ell + 1) / (2 * np.pi), published[: len(ell), 1]
    axes = section.axes()
    axes.plot(
        ell,
        factor * result.predict(result.fiducial)[pair],
        color="0.6",
        label="Planck 2018 best fit",
    )
    axes.errorbar(
        ell,
        factor * result[pair],
        factor * result.error(*pair),
        fmt="o",
        ms=4,
        lw=0.8,
        label="tomoqml",
    )
    axes.plot(ell + 0.25, theirs, "s", ms=3, label=label)
    axes.set(xlabel=ELL, ylabel=r"$D_\ell$ [μK²]")
    axes.legend(ncols=3, fontsize=8)
    pulls = (result[pair] - theirs / factor) / result.error(*pair)
    what = f"rms difference from the table, ell 2 to {result.bins.lmax}, in σ"
    section.check(what, expected, np.sqrt(np.mean(pulls**2)), 0, most)
    return pulls


def planck(data):
    section = Section(
        "Planck SMICA",
        """`examples/planck_smica.toml`: nside 16, the common mask, a 640 arcmin beam and the pixel
        window to ell 47, and 1 μK of regularising noise in map and model. The map, mask, table and
        best fit are the ESA/Planck Collaboration's; Herold et al. (arXiv:2509.03720) degraded the map
        and the mask. The table comes from another map and a larger sky.""",
    )
    table = np.loadtxt(data / "cmb/COM_PowerSpect_CMB-TT-full_R3.01.txt")
    pulls = against_table(
        section, run("planck_smica", data), table, "Planck 2018 table", "0.46", 0.55
    )
    section.check("Largest difference, in σ", "1.4", np.abs(pulls).max(), 0, 1.6)
    return section


def wmap(data):
    section = Section(
        "WMAP V × W",
        """`examples/wmap_cross.toml`: the 7-year maps at nside 32, cross-only, with 5 μK of noise per
        pixel. The errors include the cross-power's own cosmic variance. The maps still hold
        foregrounds. Maps, mask and the 9-year table are the NASA/WMAP Science Team's; the healpy
        developers degraded the maps.""",
    )
    table = np.loadtxt(data / "cmb/wmap_tt_spectrum_9yr_v5.txt")
    against_table(section, run("wmap_cross", data), table, "WMAP9 table", "0.6", 0.75)
    return section


def wise(data):
    section = Section(
        "WISE × SuperCOSMOS",
        """`examples/wise.toml`: two count maps at nside 256 to spectra at nside 32, on all of the unmasked
        sky, with no theory table. NaMaster 3.0.1 ran at nside 256 within the wholly unmasked pixels of
        nside 32. So it is compared with the same job under `min_coverage = 1`. NaMaster's bands
        are plain means over ell, and ours lean to the higher multipoles, so the difference that this makes to
        the fiducial is taken off. Those two jobs, and one
        with a dust template, all take the fiducial that the job finds at nside 16. The catalogue and mask are by
        Bilicki et al. (2016), the maps by Brown, Kaaret and Zajczyk (2017), and the dust template by
        Schlegel, Finkbeiner and Davis (1998).""",
    )
    coarse = run("wise", data, changes=[("nside = 32", "nside = 16"), ("lmax = 63", "lmax = 31")])
    result, whole, clean = (
        run("wise", data, key, coarse.fiducial)
        for key in ("", "min_coverage = 1.0", 'templates = ["masks/tmp.fits"]')
    )
    ell, theirs = result.ell, np.loadtxt(REFERENCE / "namaster_wise.txt")[:7, 2:].T
    for pair, other, axes in zip(result.pairs, theirs, section.axes(3), strict=True):
        name, sigma = " × ".join(pair), result.error(*pair)
        plain = [whole.fiducial[pair][lo:hi].mean() for lo, hi in pairwise(whole.bins.edges)]
        expected = whole.predict(whole.fiducial)[pair] - plain
        pulls = (whole[pair] - other - expected) / whole.error(*pair)
        section.check(
            f"{name} in whole pixels: largest difference from NaMaster, in σ",
            "not given",
            np.abs(pulls).max(),
            0,
            1.5,
        )
        axes.errorbar(ell, ell * result[pair], ell * sigma, fmt="o", ms=4, label="tomoqml")
        axes.plot(ell + 1, ell * other, "s", ms=4, label="NaMaster, whole pixels")
        axes.plot(ell - 1, ell * clean[pair], "^", ms=4, label="dust deprojected")
        axes.set(xlabel=ELL, ylabel=r"$\ell\,C_\ell$", title=name)
    section.figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    used = [sky["used"] / sky["observed"] for sky in result.provenance["sky"].values()]
    section.check("Share of the unmasked sky that is used", "1", used, 1, 1)
    ratios = [result.error(*pair) / whole.error(*pair) for pair in result.pairs]
    section.check("Errors over those in whole pixels", "not given", np.ravel(ratios), 0, 1)
    section.check("Modes that the dust template removes", "not given", result.dof - clean.dof, 2, 2)
    section.check("d^T M d per degree of freedom", "not given", result.chi2 / result.dof, 0.9, 1.1)
    return section


def wmap_null(data):
    section = Section(
        "WMAP V − W",
        """`examples/wmap_null.toml`: the same maps averaged to nside 16, with both noise levels free. The CMB
        cancels, so the errors of the difference are a thousandth of those of either map. The null test
        fails, as it must: these maps are not cleaned of foregrounds. Deprojecting a dust template removes
        much of the excess. The separate calculation subtracts the maps, and uses healpy's pseudo-spectrum
        less its white level, or a plain regression on the template.""",
    )
    cleaned = run("wmap_null", data)
    raw = run("wmap_null", data, changes=[("templates = [", "# [")])
    v, w = (
        1e3 * hp.read_map(data / f"cmb/wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32.fits")
        for band in "VW"
    )
    mask = (
        hp.read_map(data / "masks/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits") > 0.5
    )
    dust = hp.ud_grade(hp.read_map(data / "masks/tmp.fits"), 32)
    low = (
        np.column_stack([np.ones(mask.size), *hp.pix2vec(32, np.arange(mask.size))]) * mask[:, None]
    )
    difference = mask * (v - w).astype(float)
    pseudo = hp.anafast(difference - low @ np.linalg.lstsq(low, difference)[0]) / mask.mean()
    excess, modes = pseudo - pseudo[64:].mean(), 2 * np.arange(pseudo.size) + 1
    plain = np.array(
        [np.average(excess[lo:hi], weights=modes[lo:hi]) for lo, hi in pairwise(raw.bins.edges)]
    )
    regression = np.linalg.lstsq(np.column_stack([mask * dust, low]), difference)[0][0]

    axes, pair = section.axes(), ("V-W", "V-W")
    before, after = (result.difference("V", "W") for result in (raw, cleaned))
    for shift, label, null in (-0.3, "as they are", before), (0.3, "dust deprojected", after):
        axes.errorbar(null.ell + shift, null[pair], null.error(*pair), fmt="o", ms=4, label=label)
    axes.plot(raw.ell, plain, "_", color="0.3", ms=12, label="pseudo-spectrum")
    axes.axhline(0, color="0.8", lw=0.8)
    axes.set_yscale("symlog", linthresh=0.05)
    axes.set(xlabel=ELL, ylabel=r"$C_\ell$ of V $-$ W [μK²]", ylim=(-0.02, 4))
    axes.legend()

    section.check(
        "Power at ell 2 to 6, in μK²",
        f"{plain[0]:.3g}",
        before[pair][0],
        plain[0] / 1.5,
        plain[0] * 1.5,
    )
    section.check("The same with dust deprojected", "not given", after[pair][0], 0, before[pair][0])
    what = "Dust amplitude in V less that in W"
    amplitude = np.subtract(*(cleaned.template_amplitudes(name)[0] for name in "VW"))
    section.check(what, f"{regression:.3g}", amplitude, 0.8 * regression, 1.2 * regression)
    level, white = (
        sum(17 * cleaned.noise_level(name)[0] for name in "VW"),
        pseudo[64:].mean() / hp.nside2pixarea(32),
    )
    section.check(
        "Sum of the two fitted noise variances, in μK²",
        f"{white:.3g}",
        level,
        white / 1.3,
        white * 1.3,
    )
    section.check(
        "Chi-squared of V − W against zero, for 6 bands",
        "not given",
        tq.chi_squared(after, 0).value,
        25,
        np.inf,
    )
    chance = tq.chi_squared(cleaned, pairs=[("V", "W")]).probability
    section.check("Probability of V × W under Planck's best fit", "not given", chance, 0.01, 0.99)
    return section


def tomography(data):
    section = Section(
        "Eight WISE × SuperCOSMOS bins",
        """`examples/wise_tomography.toml`: eight count maps from z = 0.09 to 0.45, to all 36 spectra at
        nside 16, with no theory table; and the same at nside 8, to ell 17. Cosmic variance is
        sqrt(2 / modes) times the power found. The orange line is the smooth fiducial that the iteration
        found. No template is deprojected, and distant bins are correlated at the lowest multipoles, which
        points to systematics. From z5 to z8 a shared quadrupole dominates the first band. The fit spreads it,
        so the fiducial there is about twice the estimate, and the errors are on the safe side. Credits are
        as above.""",
    )
    fewer = [("nside = 16", "nside = 8"), (", 23, 28, 33]", "]")]
    results = {8: run("wise_tomography", data, changes=fewer), 16: run("wise_tomography", data)}
    for nside, result in results.items():
        found, autos = result.provenance["iteration"], [(name, name) for name in result.components]
        rounds = len(found["changes"]) if found["converged"] else np.inf
        section.check(f"nside {nside}: rounds to converge", "not given", rounds, 1, 6)
        cosmic = np.sqrt(
            2 / (result.provenance["sky"]["z1"]["used"] * np.diff(result.bins.edges**2))
        )
        relative = np.array([result.error(*pair) / result[pair] for pair in autos])
        section.check(
            "Relative errors of the auto-spectra at ell 2 to 5",
            f"{cosmic[0]:.2f} or more",
            relative[:, 0],
            0.8 * cosmic[0],
            1,
        )
        section.check(
            "Median of their errors over cosmic variance, in all bands",
            "1 or more",
            np.median(relative / cosmic),
            1,
            1.6,
        )
        section.check(
            "d^T M d per degree of freedom", "not given", result.chi2 / result.dof, 0.95, 1.05
        )
    coarse, fine = results.values()
    pulls = [(coarse[pair] - fine[pair][:4]) / coarse.error(*pair) for pair in coarse.pairs]
    section.check(
        "rms difference between the two, in σ",
        "not given",
        np.sqrt(np.mean(np.square(pulls))),
        0,
        1,
    )
    section.figure = fine.plot()
    section.figure.set_dpi(70)
    return section
