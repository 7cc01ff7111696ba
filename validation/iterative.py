"""The iterative solver against the dense one, on seeded random surveys that hold all that it can do."""

from typing import NamedTuple

import healpy as hp
import numpy as np

import tomoqml as tq
from benchmarks.cases import NativeJob
from tomoqml._core.errors import collected_warnings

from .page import Section

#: What sets each kind of survey apart. All have random masks, beams, noise, templates and spectra.
KINDS = {
    "plain": {},
    "averaged": {},
    "chosen pairs": {},
    "cross-only": {"cross_only": True},
    "decoupled": {"weights": "decoupled"},
    "free noise": {"free_noise": ["f0"]},
    "free above": {"free_above": True},
}


def _random_mask(nside, rng):
    height = rng.normal(size=3) @ hp.pix2vec(nside, np.arange(12 * nside**2))
    return (height > np.quantile(height, rng.uniform(0.1, 0.5))) & (rng.random(height.size) > 0.1)


def random_survey(kind, rng, nside):
    """A scalar field, one of either spin, and above nside 4 a third. The first two may share pixels and noise."""
    is_averaged = kind == "averaged"
    fine = nside * (4 if is_averaged else 1)
    ell, area = np.arange(3 * fine), hp.nside2pixarea(fine)
    spins = [0, int(rng.choice([0, 2])), 2][: 2 + (nside > 4)]
    is_shared = spins[1] == 0 and rng.random() < 0.7
    level, fields = 10 ** rng.uniform(-1.5, 0) / (2 * nside) ** 1.5, []
    for i, spin in enumerate(spins):
        is_twin = is_shared and i == 1
        mask = fields[0].mask if is_twin and not is_averaged else _random_mask(fine, rng)
        noise = tq.WhiteNoise(level) + tq.PixelNoise(level / area * rng.uniform(0, 3, mask.size))
        if rng.random() < 0.5:
            noise += tq.SpectrumNoise(level * 5 / (ell + 1))
        shape = (0 if is_shared and i < 2 else rng.integers(3), *([2] if spin else []), mask.size)
        fields.append(
            tq.Field(
                f"f{i}",
                mask,
                spin=spin,
                noise=noise,
                beam=np.exp(-rng.uniform(0, 1) * (ell / ell.size) ** 2),
                templates=rng.normal(size=shape),
                cross_noise={"f0": tq.WhiteNoise(level / 2)}
                if is_twin and not is_averaged
                else None,
                nside=nside,
            )
        )
    names = [name for field in fields for name in field.components]
    # Mixtures of red spectra with different slopes. Half of the time, the B modes have no power.
    roots = rng.normal(size=(len(names), len(names) + 1, 1)) / np.sqrt(len(names))
    roots = roots * (ell + 1.0) ** -rng.uniform(0.5, 1, (len(names) + 1, 1))
    roots[[name.endswith(".B") and rng.random() < 0.5 for name in names]] = 0
    pairs = list(zip(*np.triu_indices(len(names)), strict=True))
    fiducial = {(names[a], names[b]): np.sum(roots[a] * roots[b], axis=0) for a, b in pairs}
    first = int(rng.integers(2, 4))
    edges = np.linspace(first, 2 * nside + 1, 3 if nside == 4 else 4).round()
    keywords = KINDS[kind] | {"deproject_below": int(rng.integers(first + 1)), "progress": False}
    if kind == "chosen pairs":
        keywords["pairs"] = [list(fiducial)[i] for i in rng.permutation(len(pairs))[:2]]
    return (fields, fiducial, tq.Bins(edges, shape=str(rng.choice(["Cl", "Dl"])))), keywords


class Agreement(NamedTuple):
    """Each array has the axes (pair, band), but what is stated is for the worst pair of each band."""

    #: The differences of the bandpowers, and of the predictions for another theory, in sigmas.
    shifts: np.ndarray
    predictions: np.ndarray
    #: Those of the error bars as shares, before the scatter is added to them.
    errors: np.ndarray
    stated: np.ndarray
    stated_errors: np.ndarray


class Comparison:
    """Holds the dense result of one job, to which iterative ones are compared."""

    def __init__(self, arguments, keywords, rng):
        self._arguments, self._keywords = arguments, keywords | {"progress": False}
        self._maps = tq.simulate(*arguments[:2], None, rng)
        tilt = lambda cl: 1.2 * (np.arange(cl.size) / arguments[2].lmax + 0.5) ** -0.2  # noqa: E731
        self._theory = {pair: cl * tilt(cl) for pair, cl in arguments[1].items()}
        self._exact, _ = self._run(solver="dense")

    @classmethod
    def at_random(cls, kind, seed, nside):
        rng = np.random.default_rng([list(KINDS).index(kind), seed])
        return cls(*random_survey(kind, rng, nside), rng)

    def _run(self, **more):
        with collected_warnings():  # of aliasing, and of what the free amplitudes cost
            result = tq.Estimator(*self._arguments, **self._keywords | more).estimate(self._maps)
        predicted = result.predict(self._theory)
        tables = [[result[pair], predicted[pair], result.error(*pair)] for pair in result.pairs]
        return np.swapaxes(tables, 0, 1), result.provenance.get("monte_carlo")

    def agreement(self, seed, accuracy=0.1):
        tables, scatter = self._run(solver="iterative", accuracy=accuracy, seed=seed)
        shifts, predictions, errors = (tables - self._exact) / self._exact[2]
        stated = np.array(scatter["bandpowers"])
        errors = (1 + errors) / np.hypot(1, stated) - 1
        return Agreement(shifts, predictions, errors, stated, np.array(scatter["errors"]))


def rms(arrays):
    return np.sqrt(np.mean(np.concatenate([np.ravel(each) for each in arrays]) ** 2))


def random_surveys(count=4, nside=8):
    section = Section(
        "Random surveys",
        f"""{count} surveys of each kind, at nside {nside} and the default accuracy. Each has three linked
        fields of spin 0 and 2, with random masks, beams, templates, deprojection and spectra, and with white,
        pixel and spectrum noise. The averaged ones come from 4 times that nside. The limits of a root mean
        square allow for its sampling error. An error bar is compared before the scatter is added to it.""",
    )
    every = []
    for kind in KINDS:
        found = [Comparison.at_random(kind, seed, nside).agreement(seed) for seed in range(count)]
        every += found
        # The spectra of one band share their probes, so only the bands count as independent.
        allowance = 1 + 3 / np.sqrt(2 * sum(len(each.stated) for each in found))
        shifts, errors = (
            rms(each.shifts for each in found),
            100 * rms(each.errors for each in found),
        )
        section.check(
            f"{kind}: rms shift of a bandpower, in σ", "0.1 at most", shifts, 0, 0.1 * allowance
        )
        section.check(
            f"{kind}: rms change of an error bar, in %", "1 at most", errors, 0, allowance
        )
        print(kind, shifts, errors, flush=True)
    section.check(
        "All: rms shift of a bandpower, in σ", "0.1 at most", rms(e.shifts for e in every), 0, 0.1
    )
    worst = max(np.abs(each.shifts / each.stated).max() for each in every)
    section.check("All: largest shift, over the scatter that is stated", "about 3.3", worst, 0, 4.5)
    predictions = rms(each.predictions for each in every)
    section.check(
        "All: rms shift of `predict` for another theory, in σ", "0.1 at most", predictions, 0, 0.1
    )
    return section


def seeds(count=24):
    section = Section(
        "Scatter over seeds",
        f"""The benchmark's field at nside 32, in 24 bands, and three random surveys of two fields at nside 4, each
        with {count} seeds. Differences are taken from the dense result, so that any bias counts as scatter.
        A result states the scatter of its worst spectrum in each band, so with several the ratio may be lower.""",
    )
    arguments, _ = NativeJob("native1x32").arguments()
    jobs = {"one field": Comparison(arguments, {}, 0)}
    jobs |= {
        kind: Comparison.at_random(kind, 0, 4)
        for kind in ("cross-only", "free noise", "free above")
    }
    for name, job in jobs.items():
        shifts, _, errors, *stated = map(
            np.array, zip(*map(job.agreement, range(count)), strict=True)
        )
        # Four sigma of a root mean square.
        margin, is_alone = 4 / np.sqrt(2 * stated[0].size), shifts.shape[1] == 1
        for what, found, said in (
            ("bandpowers", shifts, stated[0]),
            ("error bars", errors, stated[1]),
        ):
            ratio = rms(found) / rms(said)
            ideal, least = ("1", 1 - margin) if is_alone else ("1 at most", 0)
            section.check(
                f"{name}: scatter of {what} over that stated", ideal, ratio, least, 1 + margin
            )
            print(name, what, ratio, flush=True)
        if is_alone:
            _draw_scatter(
                section,
                arguments[2].ell,
                (shifts[:, 0], 100 * errors[:, 0]),
                (stated[0], 100 * stated[1]),
            )
    return section


def _draw_scatter(section, ell, found, stated):
    labels = "shift of a bandpower [σ]", "change of its error bar [%]"
    for axes, values, said, label, limit in zip(
        section.axes(2), found, stated, labels, (0.1, 1), strict=True
    ):
        axes.plot(ell, np.sqrt(np.mean(values**2, axis=0)), "o", label="rms over seeds")
        axes.plot(ell, np.sqrt(np.mean(said**2, axis=0)), label="stated")
        axes.axhline(limit, color="0.5", ls=":", label="asked for")
        axes.set(xlabel=r"$\ell$", ylabel=label, ylim=(0, 1.6 * limit))
    axes.legend(ncols=3, fontsize=8)
