"""Large pixels as they really are: weighted means over the observed pixels (subpixels) of a finer map.

    means            which subpixels make each large pixel, and with what weights
    subpixel_power   the power within the large pixels, measured from the fine map

The lower multipoles go through harmonic transforms:

    quadrature       a mean's response to a harmonic, from a few latitudes in each ring
    mean_response    the `Response` that this gives, and the exact one to check it against

The higher ones are expanded in Gaussians in ell, each of which correlates only near pixels:

    gaussians        that basis, and the fit of a spectrum to it
    near_pairs       the sparse pixel covariance of each Gaussian
    integrand        one entry of that covariance, as an integral over the flat sky
    flat_sky         the Fourier transforms of pixel shapes, which it integrates

"The covariance of averaged fields" in docs/method/computation.md explains this split.
"""
