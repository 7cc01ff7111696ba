"""The amplitude of the kSZ velocity-galaxy correlation, from cross-spectra only, on simulated maps.

    python examples/ksz.py

The model is a toy: the radial velocity of a shell follows the density contrast across it. All
velocity maps come from one CMB map, so they share noise.
"""

import healpy as hp
import numpy as np

import tomoqml as tq

TRUTH = {"amplitude": 0.8}
GALAXIES, VELOCITIES = ["g1", "g2", "g3"], ["v1", "v2", "v3"]


def make_model(lmax):
    ell, shell = np.arange(lmax + 1), np.arange(5)
    matter = 1e-4 / (1 + ell / 8)
    flow = 3 / (1 + ell / 3) ** 1.5
    kernels = {name: 1.0 * (shell == i + 1)[:, None] for i, name in enumerate(GALAXIES)}
    for i, name in enumerate(VELOCITIES):
        kernels[name] = (np.sign(shell - i - 1) * 0.6 ** np.abs(shell - i - 1))[:, None] * flow
    names = list(kernels)

    def model(amplitude):
        factor = {name: amplitude if name in VELOCITIES else 1 for name in names}
        return {
            (a, b): factor[a] * factor[b] * (kernels[a] * kernels[b]).sum(axis=0) * matter
            for i, a in enumerate(names)
            for b in names[i:]
        }

    return model


def survey(nside):
    """Two caps, over which the depth of the CMB map varies by a factor of nine."""
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    mask = (np.abs(x) > 0.35) & (z > -0.6) & (z < 0.35)
    variance = 2e-5 / hp.nside2pixarea(nside) * 3.0**y
    fields = [tq.Field(name, mask, noise=tq.WhiteNoise(1e-6)) for name in GALAXIES]
    for i, name in enumerate(VELOCITIES):
        shared = {other: tq.PixelNoise(0.3 * variance) for other in VELOCITIES[:i]}
        fields.append(tq.Field(name, mask, noise=tq.PixelNoise(variance), cross_noise=shared))
    return fields


def main(nside=16):
    fields, model = survey(nside), make_model(3 * nside - 1)
    bins = tq.Bins.linear(2, 2 * nside - 1, 3)
    maps = tq.simulate(fields, model(**TRUTH), rng=5)

    fits = {}
    for weights in ("optimal", "uniform"):
        qml = tq.Estimator(
            fields, model(1.0), bins, cross_only=[GALAXIES, VELOCITIES], weights=weights
        )
        fits[weights] = tq.fit(tq.WishartLikelihood(qml.estimate(maps)), model, {"amplitude": 1.0})
        print(f"{weights} weights: {fits[weights]}")
    gain = fits["uniform"].errors["amplitude"] / fits["optimal"].errors["amplitude"]
    print(f"input amplitude = {TRUTH['amplitude']}; the gain over uniform weights is {gain:.2f}")
    return fits["optimal"], gain


if __name__ == "__main__":
    main()
