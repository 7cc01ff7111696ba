"""The iterative solver against the dense one, on seeded random surveys that hold all that it can do."""

from typing import NamedTuple

import healpy as hp
import numpy as np

import tomoqml as tq
from tomoqml._core.errors import collected_warnings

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


def against_dense(kind, seed, accuracy=0.1, nside=4):
    """Run both solvers on one random survey."""
    rng = np.random.default_rng([list(KINDS).index(kind), seed])
    arguments, keywords = random_survey(kind, rng, nside)
    maps = tq.simulate(*arguments[:2], None, rng)
    with collected_warnings():  # of aliasing, and of what the free amplitudes cost
        exact, ours = (
            tq.Estimator(*arguments, **keywords, **more).estimate(maps)
            for more in ({}, {"solver": "iterative", "accuracy": accuracy, "seed": seed})
        )
    theory = {
        pair: cl * 1.2 * (np.arange(cl.size) / nside + 1) ** -0.2
        for pair, cl in arguments[1].items()
    }

    def tables(result):
        predicted = result.predict(theory)
        return np.array(
            [[result[p], predicted[p], result.error(*p)] for p in result.pairs]
        ).swapaxes(0, 1)

    sigma, scatter = tables(exact)[2], ours.provenance["monte_carlo"]
    shifts, predictions, errors = (tables(ours) - tables(exact)) / sigma
    stated = np.array(scatter["bandpowers"])
    errors = (1 + errors) / np.hypot(1, stated) - 1
    return Agreement(shifts, predictions, errors, stated, np.array(scatter["errors"]))
