"""The example jobs on real maps, against published spectra."""

import tempfile
from pathlib import Path

import numpy as np

from tomoqml._job.job import Job

from .page import REFERENCE, Section
from .paper import ELL

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, data, key="", fiducial=None):
    """Run an example with all its outputs, in a temporary folder. Its fields may get one more `key`."""
    text = (EXAMPLES / f"{name}.toml").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "job.toml"
        path.write_text(text.replace("[[field]]", f"[[field]]\n{key}"), "utf-8")
        job = Job(path, data)
        job.fiducial = fiducial or job.fiducial
        job.write(result := job.run())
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
        nside 32. So it is compared with the same job under `min_coverage = 1`. That job and the one
        with a dust template take the fiducial that the first one found. The catalogue and mask are by
        Bilicki et al. (2016), the maps by Brown, Kaaret and Zajczyk (2017), and the dust template by
        Schlegel, Finkbeiner and Davis (1998).""",
    )
    result = run("wise", data)
    whole, clean = (
        run("wise", data, key, result.fiducial)
        for key in ("min_coverage = 1.0", 'templates = ["masks/tmp.fits"]')
    )
    ell, theirs = result.ell, np.loadtxt(REFERENCE / "namaster_wise.txt")[:7, 2:].T
    for pair, other, axes in zip(result.pairs, theirs, section.axes(3), strict=True):
        name, sigma = " × ".join(pair), result.error(*pair)
        section.check(
            f"{name} in whole pixels: largest difference from NaMaster, in σ",
            "0.7" if pair == result.pairs[0] else "not given",
            np.abs((whole[pair] - other) / whole.error(*pair)).max(),
            0,
            1.5,
        )
        print(name, "errors:", sigma, "and in whole pixels:", whole.error(*pair), flush=True)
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
