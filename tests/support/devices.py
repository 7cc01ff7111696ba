"""Stand-ins for a GPU, and random jobs of every kind that the dense solver takes."""

import array_api_strict
import numpy as np
import pytest
from averaged_cases import AveragedCase
from helpers import cap, red
from random_cases import Case

import tomoqml as tq
from tomoqml._runtime import device


def device_named(name, free=10**10):
    """NumPy, or array-api-strict on a device that no host array can mix with, or the real GPU."""
    if name == "numpy":
        return device.Device("NumPy", np, "cpu", "cpu", lambda: free)
    if name == "strict":
        place, host = map(array_api_strict.Device, ("device1", "CPU_DEVICE"))
        return device.Device("strict array", array_api_strict, place, host, lambda: free)
    try:
        return device.cuda()
    except tq.InputError as error:
        pytest.skip(f"needs a GPU: {error}")


def fine_survey(seed, fine=32):
    """Fields whose signal goes on in Gaussians, on several masks and to several limits, and one that is plain."""
    rng, lmax = np.random.default_rng(seed), 3 * fine - 1
    masks = [cap(fine, 0.6, rng.normal(size=3)) & (rng.random(12 * fine**2) < 0.9) for _ in "ab"]
    fields = [
        tq.Field(
            f"f{i}",
            masks[rng.integers(2)],
            spin=int(rng.choice([0, 2])),
            noise=tq.WhiteNoise(rng.uniform(2e-3, 1e-2)),
            beam=np.exp(-rng.choice([0, 1e-4]) * np.arange(rng.choice([70, lmax + 1])) ** 2),
            nside=4,
        )
        for i in range(rng.integers(2, 4))
    ]
    if seed % 3 == 0:
        fields.append(tq.Field("plain", cap(4, 0.8), noise=tq.WhiteNoise(1e-2)))
    names = [name for field in fields for name in field.components]
    factor = rng.normal(size=(len(names), len(names) + 2))
    shares = factor @ factor.T / len(names)
    fiducial = {
        (a, b): shares[i, j] * red(lmax)
        for i, a in enumerate(names)
        for j, b in enumerate(names)
        if i <= j
    }
    return fields, fiducial


def random_job(kind, seed):
    """Return the arguments of `Estimator`, its keywords and some maps."""
    if kind.startswith("fine"):
        fields, fiducial = fine_survey(seed)
        keywords = {
            "fine": {},
            "fine noise": {"free_noise": True, "free_above": bool(seed % 2)},
            "fine cross": {"cross_only": True},
        }[kind]
        maps = tq.simulate(fields, fiducial, 2, seed)
        return (fields, fiducial, tq.Bins([3, 5, 9])), keywords, maps

    is_alike = (kind in ("cross", "decoupled") and seed % 100 < 6) or (
        kind == "noise" and seed % 5 == 3
    )
    is_averaged = (
        kind == "averaged" or seed in (304, 398, 399) or (kind == "noise" and seed % 5 == 4)
    )
    spins = (0,) if seed < 14 else (0, 2)
    case = (AveragedCase if is_averaged else Case)(seed, alike=is_alike or seed == 398, spins=spins)
    names, keywords = [field.name for field in case.fields], {}
    if kind in ("uniform", "decoupled"):
        keywords = {"weights": kind}
    elif kind == "other":
        spectra = case.spectra(groups=case.rng.integers(2, size=len(names)))
        noise = {name: tq.PixelNoise(0.7) for name in names}
        noise |= {(f.name, other): None for f in case.fields for other in f.cross_noise}
        keywords = {"weights": tq.Weights(spectra, noise if seed % 2 else None)}
    elif kind == "cross":
        keywords = {"cross_only": [names[:-1]]}
    elif kind == "noise":
        weights = {1: "uniform", 3: "decoupled"}.get(seed % 5, "optimal")
        keywords = {"free_noise": names[seed % 2 :] or True, "weights": weights}
    elif kind == "basis":
        basis = tq.band_basis(case.fields, case.bins, tolerance=0)
        keywords = {"basis": basis, "free_noise": seed % 3 == 1}
        keywords |= {"weights": "uniform" if seed % 2 else "optimal"}
    keywords |= {"pairs": case.pairs, "deproject_below": case.below}
    return (case.fields, case.fiducial, case.bins), keywords, case.maps
