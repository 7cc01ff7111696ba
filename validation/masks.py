"""Averaged fields on real masks, against the brute-force truth of `averaged`."""

import warnings

import healpy as hp
import numpy as np

import tomoqml as tq

from .averaged import Truth, error_ratios
from .page import Section
from .paper import ELL

FILES = {
    "DES": "masks/DES.fits",
    "Planck": "cmb/com_mask_cutoff_0.9_nside_128.fits",
    "WISE": "galaxies/WISExSCOSmask.fits",
}
HOLES = (0, 0.07, 0.15)
MOST_BIAS, MOST_ERROR = 0.05, 0.01
NOISE = 2e-7
TWO_MICROKELVIN_ARCMIN = np.radians(2 / 60) ** 2


def with_holes(mask, share, seed=1):
    return mask & (np.random.default_rng(seed).random(mask.size) >= share)


def read_mask(data, name):
    return tq.read_map(data / FILES[name]) > 0


def galaxies(lmax, slope):
    return 1e-4 / (1 + np.arange(lmax + 1) / 3) ** slope


def bands(nside):
    """Five bands from ell 2 to 2.5 nside + 1."""
    return tq.Bins.linear(2, 5 * nside // 2 + 1, nside // 2)


def judged(fields, masks, levels, spectra, bins, threads=1):
    """The largest bias in sigmas, and the largest error of an error bar, for each pair."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "power from below the pixels")
        qml = tq.Estimator(fields, spectra, bins, solver="dense", progress=False)
    truth = Truth(fields, masks, threads)
    variances = [level * mask.size / (4 * np.pi) for level, mask in zip(levels, masks, strict=True)]
    covariance = truth.signal(spectra) + truth.noise(variances)
    bias, error = truth.biases(qml, spectra, covariance), error_ratios(qml, covariance) - 1
    return dict(zip(qml.pairs, np.abs([bias, error]).max(axis=2).T, strict=True))


def one_scalar(mask, nside, slope, threads=1):
    field = tq.Field("g", mask, noise=tq.WhiteNoise(NOISE), nside=nside)
    spectra = {("g", "g"): galaxies(3 * hp.get_nside(mask) - 1, slope)}
    return judged([field], [mask], [NOISE], spectra, bands(nside), threads)["g", "g"]


def pure_e(mask, nside, ee, threads=1, level=TWO_MICROKELVIN_ARCMIN):
    ee = ee[: 3 * hp.get_nside(mask)]
    field = tq.Field("p", mask, spin=2, noise=tq.WhiteNoise(level), nside=nside)
    return judged([field], [mask], [level], {("p.E", "p.E"): ee}, bands(nside), threads)


def narrow_peak(mask, nside, threads=1):
    cl = galaxies(3 * hp.get_nside(mask) - 1, 1)
    cl[7 * nside] *= 1e4
    field = tq.Field("g", mask, noise=tq.WhiteNoise(NOISE), nside=nside)
    return judged([field], [mask], [NOISE], {("g", "g"): cl}, bands(nside), threads)["g", "g"]


def two_masks(masks, nside, threads=1):
    fields = [
        tq.Field(name, mask, noise=tq.WhiteNoise(NOISE), nside=nside)
        for name, mask in zip("ab", masks, strict=True)
    ]
    first, second = (galaxies(3 * min(map(hp.get_nside, masks)) - 1, slope) for slope in (0.5, 1.5))
    spectra = {("a", "a"): first, ("a", "b"): 0.8 * np.sqrt(first * second), ("b", "b"): second}
    return judged(fields, masks, [NOISE, NOISE], spectra, bands(nside), threads)


def _add(section, what, figures):
    bias, error = np.max(list(figures), axis=0)
    section.check(f"{what}: bias, in σ", "0", bias, 0, MOST_BIAS)
    section.check(f"{what}: error of the error bars", "0", error, 0, MOST_ERROR)
    print(what, bias, error, flush=True)


def _cases(data):
    for name, nside in (("DES", 8), ("DES", 16), ("Planck", 16), ("WISE", 8)):
        mask = read_mask(data, name)
        label = f"{name}, nside {hp.get_nside(mask)} to {nside}"
        yield label, [with_holes(mask, share) for share in HOLES], nside


def scalars(data):
    section = Section(
        "One scalar field",
        """C_ell = 1e-4 / (1 + ell / 3)^s for s = 0, 1 and 2, and white noise of 2e-7. Each row is the
        worst of the nine cases.""",
    )
    for label, masks, nside in _cases(data):
        _add(section, label, (one_scalar(m, nside, s, 2) for m in masks for s in (0, 1, 2)))
    return section


def _best_fit_ee(data):
    (table,) = data.glob("theory/COM_PowerSpect_CMB-base-*.txt")
    return tq.read_spectra(table, {"E": "E"}, kind="Dl")["E", "E"]


def polarisation(data):
    section = Section(
        "A pure E sky",
        """Planck's best-fit EE and no BB, with noise of 2 μK arcmin. Here aliased E modes are far
        above the noise, so BB is the hardest test of the model. Each row is the worst of the three
        shares of holes.""",
    )
    ee = _best_fit_ee(data)
    for label, masks, nside in _cases(data):
        found = [pure_e(mask, nside, ee, 2) for mask in masks]
        for part in ("EE", "BB"):
            _add(
                section,
                f"{label}, {part}",
                (each[f"p.{part[0]}", f"p.{part[1]}"] for each in found),
            )
    return section


def demanding(data):
    section = Section(
        "Jobs that need a finer model",
        """DES from nside 64 to 8. The pure E sky is smoothed by a beam of 12 degrees, so that little
        aliased power hides an error in BB. The peak is one multipole, ell 56, with 10,000 times the
        power of its neighbours. Each row is the worst of all spectra and the three shares of holes.""",
    )
    masks = [with_holes(read_mask(data, "DES"), share) for share in HOLES]
    ee = _best_fit_ee(data)[:192] * hp.gauss_beam(np.radians(12), 191) ** 2
    for depth in (0.2, 0.02):
        found = [pure_e(mask, 8, ee, 2, np.radians(depth / 60) ** 2) for mask in masks]
        figures = (figures for each in found for figures in each.values())
        _add(section, f"Pure E, {depth} μK arcmin", figures)
    _add(section, "A narrow peak", (narrow_peak(mask, 8, 2) for mask in masks))
    return section


def two_fields(data):
    section = Section(
        "Two fields with different masks",
        """Slopes of 0.5 and 1.5 with a correlation of 0.8, at nside 8. The masks keep their own nsides
        and frames, and have different holes. Each row is the worst of the three spectra and the
        three shares of holes.""",
    )
    for names in (("DES", "Planck"), ("Planck", "WISE")):
        whole = [read_mask(data, name) for name in names]
        cases = ([with_holes(mask, share, i) for i, mask in enumerate(whole)] for share in HOLES)
        found = [two_masks(masks, 8, 2) for masks in cases]
        _add(section, " and ".join(names), (figures for each in found for figures in each.values()))
    return section


def error_ratios_on(mask, nsides, bins):
    """Errors over the optimal ones at the mask's own nside: pseudo-C_ell's, and ours at each of `nsides`."""
    fiducial = {("g", "g"): galaxies(3 * hp.get_nside(mask) - 1, 1.2)}

    def errors(nside=None, **keywords):
        field = tq.Field("g", mask, noise=tq.WhiteNoise(NOISE), nside=nside)
        qml = tq.Estimator([field], fiducial, bins, progress=False, **keywords)
        return np.sqrt(qml.covariance().diagonal())

    best, pseudo = errors(), errors(weights="uniform")
    return [pseudo / best, *(errors(nside) / best for nside in nsides)]


def des_errors(data):
    section = Section(
        "Error bars on the DES footprint",
        """Errors over the least that any estimator can reach, which are those of QML at the mask's own
        nside 64. The sky has C_ell = 1e-4 / (1 + ell / 3)^1.2 and white noise of 2e-7. Pseudo-C_ell is
        `weights="uniform"` at nside 64. The other rows are `Field(..., nside=)`, beside a dense
        calculation with the true pixels. Above ell of about 1.3 nside, aliased power costs more than the
        weights gain. The approximate footprint is by S. Yasini and contributors.""",
    )
    whole = read_mask(data, "DES")
    known = {
        0: [[1.12, 1.10], [1.03, 1.12], [1.01, 1.02]],
        0.07: [[1.12, 1.10], [1.03, 1.13], [1.01, 1.02]],
    }
    for holes, rows in known.items():
        found = error_ratios_on(with_holes(whole, holes), (8, 16), tq.Bins.linear(2, 17, 8))
        for name, ours, theirs in zip(
            ("Pseudo-C_ell", "nside 8", "nside 16"), found, rows, strict=True
        ):
            for band, ratio, expected in zip(("2 to 9", "10 to 17"), ours, theirs, strict=True):
                what = f"{name}, {holes:.0%} holes, ell {band}"
                section.check(what, f"{expected:.2f}", ratio, expected - 0.01, expected + 0.01)
    axes, bins = section.axes(), tq.Bins.linear(2, 33, 4)
    labels = ("pseudo-$C_\\ell$ at nside 64", "tomoqml at nside 16", "tomoqml at nside 32")
    found = error_ratios_on(with_holes(whole, 0.07), (16, 32), bins)
    for label, style, ratios in zip(labels, ("s--", "o-", "^-"), found, strict=True):
        axes.plot(bins.ell, ratios, style, ms=4, label=label)
    axes.axhline(1, color="0.6", lw=1, zorder=0)
    axes.set(
        xlabel=ELL, ylabel="error / optimal error", title="DES footprint with 7% holes, bands of 4"
    )
    axes.legend()
    return section
