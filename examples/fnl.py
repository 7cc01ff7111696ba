"""f_NL from the scale-dependent bias of two tracers, on simulated maps.

    python examples/fnl.py

The model is a toy: one shell of matter at a distance of 2,500 Mpc/h, seen at k = (ell + 1/2) / chi.
"""

import healpy as hp
import numpy as np

import tomoqml as tq

TRUTH = {"f_nl": 30.0, "b1": 1.1, "b2": 2.8}


def make_model(lmax):
    k = (np.arange(lmax + 1) + 0.5) / 2500  # h / Mpc
    transfer = 1 / (1 + (k / 0.02) ** 1.6)
    matter = 6e-4 * k * transfer**2
    # The bias gains f_NL (b - 1) 3 delta_c Omega_m H_0^2 / (c^2 k^2 T(k) D(z)).
    response = 3 * 1.686 * 0.31 / 2998**2 / (k**2 * transfer * 0.47)

    def model(f_nl, b1, b2):
        x, y = (b + f_nl * (b - 1) * response for b in (b1, b2))
        return {
            ("low", "low"): x * x * matter,
            ("low", "high"): x * y * matter,
            ("high", "high"): y * y * matter,
        }

    return model


def survey(nside):
    """Two tracers on 41% of the sky, whose depth varies by a factor of four."""
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    mask, depth = (np.abs(z) > 0.35) & (x > -0.25), 2.0**y
    return [
        tq.Field(name, mask, noise=tq.PixelNoise(shot / hp.nside2pixarea(nside) / depth))
        for name, shot in (("low", 2e-7), ("high", 6e-7))
    ]


def main(nside=16):
    fields, model = survey(nside), make_model(3 * nside - 1)
    bins = tq.Bins.linear(2, 2 * nside + 1, 2)
    maps = tq.simulate(fields, model(**TRUTH), rng=4)

    start = {"f_nl": 0.0, "b1": 1.3, "b2": 2.5}
    found = tq.iterate(fields, maps, bins, model=model, start=start)
    optimal, uniform = (
        tq.forecast(fields, model, TRUTH, bins, weights=weights).errors["f_nl"]
        for weights in ("optimal", "uniform")
    )
    print(f"input f_NL = {TRUTH['f_nl']:g}; {found}")
    print(
        f"forecast error: {optimal:.2f}, and {uniform:.2f} with uniform weights: a gain of {uniform / optimal:.2f}"
    )
    return found, uniform / optimal


if __name__ == "__main__":
    main()
