"""Small inputs, and comparisons in units of an error bar. Many short processes import this, so it is light."""

import json
from pathlib import Path

import numpy as np
from ducc0.healpix import Healpix_Base

import tomoqml as tq
from tomoqml._core.errors import collected_warnings
from tomoqml._estimator.options import Options
from tomoqml._estimator.request import Choice, Request

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
FORMATS = ROOT / "tests/results/formats"


def shared(name):
    """A file of the reference material, or a skip."""
    if not (SHARED / name).exists():
        import pytest

        pytest.skip(f"needs {name} in a folder named shared beside the checkout")
    return SHARED / name


def cap(nside, fraction, towards=(0.6, 0.3, 0.74)):
    """A disc that holds a given fraction of the pixels."""
    height = Healpix_Base(nside, "RING").pix2vec(np.arange(12 * nside**2)) @ towards
    return height >= np.quantile(height, 1 - fraction)


def red(lmax, slope=1.5):
    return (np.arange(lmax + 1) + 1.0) ** -slope


def two_fields(nside=4, fraction=0.7, names=("a", "b")):
    """Fields and a fiducial that links them."""
    a, b = names
    mask, cl = cap(nside, fraction), red(3 * nside - 1)
    fields = [
        tq.Field(a, mask, noise=tq.WhiteNoise(2e-3)),
        tq.Field(b, mask, noise=tq.WhiteNoise(5e-3)),
    ]
    return fields, {(a, a): cl, (a, b): 0.6 * red(3 * nside - 1, 1.7), (b, b): 0.8 * cl}


def mixed_spins(nside=4):
    """Two alike scalars and a spin-2 field on another mask, all linked."""
    fields, fiducial = two_fields(nside)
    cl = red(3 * nside - 1)
    fields.append(tq.Field("s", cap(nside, 0.8, (0, 1, 0.2)), spin=2, noise=tq.PixelNoise(0.02)))
    return fields, fiducial | {("s.E", "s.E"): cl, ("s.B", "s.B"): cl / 5, ("a", "s.E"): 0.3 * cl}


def small_result(names=("a", "b"), n=None):
    fields, fiducial = two_fields(names=names)
    qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 9, 2))
    return qml.estimate(tq.simulate(fields, fiducial, n, 1))


def saved_maps(name):
    """The maps that go with a file in FORMATS."""
    if name.startswith("averaged"):
        return {"g": np.sin(np.arange(3072.0)), "s": np.cos(np.arange(6144.0)).reshape(2, -1)}
    kind = name.split("_")[0]
    own = {
        "direct": "direct_v5",
        "unknowns": "unknowns_v4",
        "iterative": "iterative_v4",
        "buffers": "buffers_v5",
    }
    values = f"{own.get(kind, 'v1')}.json"
    return json.loads((FORMATS / values).read_text("utf-8"))["maps"]


def table(result):
    """Estimates with axes (..., pair, band)."""
    return np.stack([result[pair] for pair in result.pairs], axis=-2)


def errors(result):
    return np.array([result.error(*pair) for pair in result.pairs])


def predicted(result, spectra):
    return np.array(list(result.predict(spectra).values()))


def matrix_distance(matrix, reference):
    """The largest difference, relative to the reference's diagonal."""
    sigma = np.sqrt(reference.diagonal())
    return np.abs((matrix - reference) / np.outer(sigma, sigma)).max()


def distance(result, reference):
    """The largest difference of estimates, covariances and predictions, in error bars."""
    assert result.pairs == reference.pairs
    theory = {pair: 1.5 * cl for pair, cl in reference.fiducial.items()}
    return max(
        np.abs((table(result) - table(reference)) / errors(reference)).max(),
        np.abs(
            (predicted(result, theory) - predicted(reference, theory)) / errors(reference)
        ).max(),
        matrix_distance(result.covariance(), reference.covariance()),
    )


def exact_mean(qml, model, covariance):
    """The mean result for data of some covariance over the values of a textbook `model`.

    An estimate is linear in d d^T, so it is the mean over the scaled columns of a root.
    """
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0) * len(values))).T
    maps = {}
    for field, own in zip(qml.fields, model.slices, strict=True):
        whole = np.zeros((len(root), len(field.components), field.mask.size))
        whole[..., field.mask] = root[:, own].reshape(*whole.shape[:2], -1)
        maps[field.name] = whole if field.spin else whole[:, 0]
    with collected_warnings():  # such maps are not meant to fit the model
        return qml.estimate(maps)


def assert_follows(result, spectra, sigmas=4.5):
    """The realisations' mean and covariance are those stated, within sampling errors."""
    pulls = (table(result) - predicted(result, spectra)) / errors(result)
    pulls, count = pulls.reshape(len(pulls), -1), len(pulls)
    assert np.abs(pulls.mean(axis=0)).max() < sigmas / np.sqrt(count)
    correlation = result.covariance() / np.outer(errors(result), errors(result))
    sampling = np.sqrt(((pulls**2).T @ pulls**2 / count - correlation**2) / count)
    assert np.abs((pulls.T @ pulls / count - correlation) / sampling).max() < sigmas + 1


def damaged(content, rng):
    """Bytes with a few random cuts, repeats and insertions."""
    pieces = b"\0 \n \r , ; \t \" ' # = [ ] { } \\ . - * 0 9 e x nan inf 1e999 true \xff \xe9 \xef\xbb\xbf".split(
        b" "
    )
    for _ in range(rng.integers(1, 4)):
        at, length = rng.integers(len(content) + 1), rng.choice([0, 1, 1, 2, 20])
        new = [b"", content[at : at + 9], pieces[rng.integers(len(pieces))]][
            rng.choice([0, 1, 2, 2])
        ]
        content = content[:at] + new + content[at + length :]
    return content


def zero_a_sector(path, rng):
    """Replace one aligned block of a file by zeros, as a failing disk does."""
    content, size = bytearray(path.read_bytes()), rng.choice([512, 4096])
    first = rng.integers(-(-len(content) // size)) * size
    content[first : first + size] = bytes(len(content[first : first + size]))
    path.write_bytes(content)


def dense_estimator(*arguments, **keywords):
    """For tests of the approximations of averaged fields, none of which the direct solver makes."""
    return tq.Estimator(*arguments, **{"solver": "dense"} | keywords)


def problem_of(fields, fiducial, bins, solver="dense", **keywords):
    """What a solver is given for these arguments of `Estimator`."""
    return Request(fields, fiducial, bins, Options(solver=solver, **keywords)).problem(
        Choice(solver)
    )


def whole(matrix):
    """A block-diagonal matrix, written out."""
    every = np.arange(len(matrix.diagonal()))
    return matrix.between(every, every)
