"""Three galaxy bins and three shear bins, estimated jointly at nside 16 on simulated maps.

python examples/three_by_two.py [figure.png]
"""

import sys

import healpy as hp
import numpy as np

import tomoqml as tq


def toy_spectra(lmax):
    """Galaxies and shear as projections of six independent shells of matter."""
    ell, shell = np.arange(lmax + 1), np.arange(6)
    matter = 2e-4 * (1 + ell / (10 + 6 * shell[:, None])) ** -1.2 / (1 + shell[:, None])
    kernels = {f"g{i}": 0.7 * np.exp(-((shell - i) ** 2) / 0.8) for i in (1, 2, 3)}
    kernels |= {f"s{i}.E": 0.003 * (shell + 1) * np.maximum(i + 2 - shell, 0) for i in (1, 2, 3)}
    names = list(kernels)
    return {
        (a, b): kernels[a] * kernels[b] @ matter for i, a in enumerate(names) for b in names[i:]
    }


def main(nside=16, figure=None):
    height = hp.ang2vec(40, -35, lonlat=True) @ hp.pix2vec(nside, np.arange(12 * nside**2))
    windows = {spin: tq.pixel_window(nside, 8 * nside, spin) for spin in (0, 2)}
    fields = [
        tq.Field(f"g{i}", height > 0.3, noise=tq.WhiteNoise(4e-7), beam=windows[0])
        for i in (1, 2, 3)
    ] + [
        tq.Field(f"s{i}", height > 0.4, spin=2, noise=tq.WhiteNoise(3e-9), beam=windows[2])
        for i in (1, 2, 3)
    ]
    truth = toy_spectra(8 * nside)
    qml = tq.Estimator(fields, truth, tq.Bins.linear(2, 2 * nside - 1, 5))
    result = qml.estimate(tq.simulate(fields, truth, rng=3))

    chi2 = -2 * tq.GaussianLikelihood(result)(truth)
    count = len(result.pairs) * len(result.ell)
    print(result)
    print(f"chi^2 of the truth: {chi2:.0f} for {count} bandpowers, B modes included")
    if figure:
        shown = [
            ("g1", "g1"),
            ("g1", "g2"),
            ("g1", "s3.E"),
            ("s3.E", "s3.E"),
            ("s3.B", "s3.B"),
            ("g1", "s3.B"),
        ]
        result.plot(pairs=shown).savefig(figure)
    return chi2, count


if __name__ == "__main__":
    main(figure=sys.argv[1] if len(sys.argv) > 1 else None)
