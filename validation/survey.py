"""The survey example, over many skies."""

import tempfile
from pathlib import Path

import numpy as np

import tomoqml as tq
from examples.survey import fit, mock
from tomoqml._job.job import Job

from .page import Section

JOB = Path(mock.__file__).with_name("job.toml")
WEIGHTS = {"optimal": "QML", "uniform": "pseudo-C_ell weights"}


def fits_of_skies(data, skies):
    """By kind of weights, each sky's fitted parameters and their errors, with axes (sky, which, parameter)."""
    universe, estimators, found = mock.Universe(), {}, {weights: [] for weights in WEIGHTS}
    tracers = {
        name: {"quantity": "galaxy_density", "bias": bias} if bias else {"quantity": "galaxy_shear"}
        for name, bias in {"g1": 1.5, "g2": 1.7, "s1": None, "s2": None}.items()
    }
    for tracer, nz in zip(tracers.values(), universe.nz, strict=True):
        tracer["nz"] = mock.Z, nz
    model = tq.CCLModel(mock.COSMOLOGY | {"sigma8": 0.78}, tracers, mock.LMAX)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(skies):
            mock.write_survey(universe, data / "masks/DES.fits", folder, seed)
            job = Job(JOB, folder, folder)
            for weights, fits in found.items():
                if weights not in estimators:
                    arguments = job.fields, job.fiducial, job.bins
                    estimators[weights] = tq.Estimator(*arguments, lmax=mock.LMAX, weights=weights)
                best, _ = fit.fitted(estimators[weights].estimate(job.maps), model)
                fits.append([list(best.values.values()), list(best.errors.values())])
            print(seed, *(np.round(each[-1][0], 3) for each in found.values()), flush=True)
    return {weights: np.array(fits) for weights, fits in found.items()}


def glass_skies(data, skies=30):
    section = Section(
        f"The survey example on {skies} skies",
        f"""GLASS makes the catalogues of [the example](../how-to/survey.md) anew for each sky, and its job file reads
        them. The estimators are those of the first sky, as the sources' positions and the noise differ little from one
        to the next. Their fiducial is not the truth: it has sigma_8 = 0.78, and biases of 1.5 and 1.7. Pseudo-C_ell
        weights are `weights="uniform"` on the same pixels and bands. Limits are 3 sampling errors of {skies} skies.""",
    )
    found, truth = fits_of_skies(data, skies), [mock.COSMOLOGY["sigma8"], *mock.BIASES]
    values, errors = found["optimal"].swapaxes(0, 1)
    for name, true, own, error in zip(fit.FREE, truth, values.T, errors.mean(axis=0), strict=True):
        margin = 3 * error / np.sqrt(skies)
        section.check(f"Mean of {name}", f"{true:g}", own.mean(), true - margin, true + margin)
    margin, axes = 3 / np.sqrt(2 * (skies - 1)), section.axes()
    for place, (weights, label) in enumerate(WEIGHTS.items()):
        own, error = found[weights][:, :, 0].T
        stated = error.mean()
        section.check(
            f"Scatter of sigma8, {label}", f"{stated:.4f}, its stated error", own.std(ddof=1),
            stated * (1 - margin), stated * (1 + margin),
        )  # fmt: skip
        axes.errorbar(
            np.arange(skies) + 0.3 * place, own, error, fmt="o", ms=3, lw=0.8, label=label
        )
    ratio = found["uniform"][:, 1, 0].mean() / errors[:, 0].mean()
    section.check(
        "Stated error of sigma8, pseudo-C_ell weights over QML", "1 or more", ratio, 1, np.inf
    )
    axes.axhline(truth[0], color="0.4", lw=0.8)
    axes.set(xlabel="sky", ylabel=r"$\sigma_8$")
    axes.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return section
