"""Values and counts at points, on skies that ducc0 evaluates at the objects' exact places."""

import warnings

import ducc0
import healpy as hp
import numpy as np

import tomoqml as tq

from .page import Section
from .paper import ELL
from .skies import draw_alm


def uneven_points(count, rng):
    """Longitudes and latitudes on a cap over the pole, with holes, stripes and a factor of 5 in density."""
    lon, z, chance = rng.uniform([[0], [-1], [0]], [[360], [1], [1]], (3, 12 * count))
    lat = np.degrees(np.arcsin(z))
    height = hp.ang2vec(lon, lat, lonlat=True) @ hp.ang2vec(40, 55, lonlat=True)
    is_hole = np.sin(np.radians(11 * lon)) * np.sin(np.radians(13 * lat)) > 0.7
    density = (0.6 + 0.4 * np.sin(np.radians(5 * lon + 7 * lat))) * (height > 0.2) * ~is_hole
    kept = np.flatnonzero(chance < density)[:count]
    return lon[kept], lat[kept]


def sky_at(lon, lat, alm, spin):
    """The values (component, object) of harmonics in healpy's layout."""
    places = np.stack([np.radians(90 - lat), np.radians(lon % 360)], axis=1)
    lmax = hp.Alm.getlmax(alm.shape[1])
    return ducc0.sht.synthesis_general(alm=alm, spin=spin, lmax=lmax, loc=places, epsilon=1e-9)


def smooth_spectrum(nside):
    """A spectrum of unit variance, much of which lies below the pixels."""
    ell = np.arange(32 * nside)
    cl = np.where(ell >= 2, (ell + 3.0) ** -1.6 * np.exp(-((ell / (12 * nside)) ** 2)), 0)
    return cl / ((2 * ell + 1) @ cl / (4 * np.pi))


def pulls_of(fields, maps, truth, nside):
    """The pulls (pair, band) of one sky, from an estimator of its own."""
    bins = tq.Bins.linear(2, 2 * nside + 1, nside // 2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "power from below the pixels")
        result = tq.Estimator(fields, truth, bins, progress=False).estimate(maps)
    expected = result.predict(truth)
    return [(result[pair] - expected[pair]) / result.error(*pair) for pair in result.pairs], result


def pulls_at_points(spin, objects, noise, skies, nside=8):
    """Pulls (sky, pair, band), and the last result. `noise` is an object's typical rms over the signal's."""
    rng, cl = np.random.default_rng(0), smooth_spectrum(nside)
    components = ["s.E", "s.B"] if spin else ["s"]
    truth, pulls = {(components[0],) * 2: cl}, []
    lon, lat = uneven_points(objects, rng)
    sigma = 2 ** (np.cos(np.radians(lon)) / 2) * rng.lognormal(0, 0.35, lon.size)
    weights = rng.lognormal(0, 0.3, lon.size) / sigma**1.5
    for _, alm in zip(range(skies), draw_alm(components, truth, cl.size - 1, rng), strict=False):
        values = sky_at(lon, lat, alm, spin) + noise * sigma * rng.standard_normal(
            (len(alm), lon.size)
        )
        field, means = tq.catalog_field(
            "s", lon, lat, values if spin else values[0], nside, weights=weights, spin=spin
        )
        of_sky, result = pulls_of([field], {"s": means}, truth, nside)
        pulls.append(of_sky)
    return np.array(pulls), result


def judge(section, pulls, result, names):
    """Hold each band to 3.5 sampling errors, and the scatter of each spectrum to 5%."""
    count, axes = len(pulls), section.axes()
    of_mean = count**-0.5
    of_scatter = np.std(pulls**2, axis=0).max() / 2 * of_mean
    for place, name in enumerate(names):
        own, ell = pulls[:, place], result.ell + 0.25 * (place - 1)
        section.check(
            f"{name}: mean pull in each band", "0", own.mean(axis=0), -3.5 * of_mean, 3.5 * of_mean
        )
        section.check(
            f"{name}: scatter in each band",
            "1",
            own.std(axis=0),
            1 - 3.5 * of_scatter,
            1 + 3.5 * of_scatter,
        )
        section.check(f"{name}: scatter over all bands", "1", own.std(axis=0).mean(), 0.95, 1.05)
        axes.errorbar(ell, own.mean(axis=0), of_mean, fmt="o", ms=4, color=f"C{place}", label=name)
        axes.errorbar(ell, own.std(axis=0), of_scatter, fmt="s", ms=4, color=f"C{place}")
    axes.hlines([0, 1], 2, result.bins.lmax, color="0.6", lw=0.8)
    axes.set(xlabel=ELL, ylabel="mean pull, and its scatter")
    axes.legend(ncols=3, loc="center")
    return section


def shear_at_points(skies=500):
    section = Section(
        "Shear at uneven, weighted points",
        f"""{skies} skies of pure E modes, with power to ell 255, at 30,000 points on a cap over the pole. The cap has
        holes, and stripes in which the density changes fivefold. An object's noise is about 5 times the signal. It
        doubles across the cap and scatters from object to object, and the weights follow it only loosely. The
        analysis is at nside 8.""",
    )
    return judge(section, *pulls_at_points(2, 30_000, 5, skies), ["EE", "EB", "BB"])


def sparse_scalars(skies=500):
    section = Section(
        "A sparse scalar with little noise",
        """The same for a scalar at 3,000 points, or about ten in a pixel, whose noise is a third of the signal. Most
        of the scatter of the values is then signal, which must not be taken for noise.""",
    )
    section = judge(section, *pulls_at_points(0, 3000, 1 / 3, skies), ["The scalar"])
    section.figure = None
    return section


def counts_against_randoms(skies=500, nside=8, fine=64):
    section = Section(
        "Counts against randoms",
        f"""Two samples of about 20,000 objects, of which 40% are in both, on the same cap, in {skies} skies. Each sky
        has new randoms, only twice as many as the objects of one sample, and both samples use them. There is no
        mask.""",
    )
    rng, cl = np.random.default_rng(1), 0.04 * smooth_spectrum(nside)[: 3 * fine]
    seen = np.bincount(
        hp.ang2pix(fine, *uneven_points(2_000_000, rng), lonlat=True), minlength=12 * fine**2
    )
    expected, pulls = 20_000 * seen / seen.sum(), []
    truth = {("a", "a"): cl, ("a", "b"): cl, ("b", "b"): cl}
    for _, (alm,) in zip(
        range(skies), draw_alm(["a"], {("a", "a"): cl}, cl.size - 1, rng), strict=False
    ):
        delta = hp.alm2map(hp.almxfl(alm, tq.pixel_window(fine, cl.size - 1)), fine)
        both, *own = (
            rng.poisson(share * expected * np.maximum(1 + delta, 0)) for share in (0.4, 0.6, 0.6)
        )
        randoms = rng.poisson(2 * expected)
        a, of_a = tq.overdensity("a", both + own[0], None, nside, randoms=randoms)
        b, of_b = tq.overdensity("b", both + own[1], None, nside, randoms=randoms, shared={a: both})
        of_sky, result = pulls_of([a, b], {"a": of_a, "b": of_b}, truth, nside)
        pulls.append(of_sky)
    section = judge(section, np.array(pulls), result, ["a × a", "a × b", "b × b"])
    section.figure = None
    return section
