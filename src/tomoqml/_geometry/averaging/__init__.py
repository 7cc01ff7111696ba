"""Large pixels as they really are: weighted means over the observed pixels of a finer map.

    means        which small pixels make each large one, and with what share
    quadrature   a mean's response to a harmonic, from a few latitudes in each ring
    mean_rings   that response as a ring transform, for the lower multipoles
    mean_grid    the same with no tables, for high resolutions
    tail_basis   the higher multipoles as a few smooth spectra, which correlate only near pixels
    levels       which pairs of pixels each of those links
    near_pairs   the covariance that each of them gives to those pairs
    integrand    that covariance as an integral over the flat sky
    flat_sky     the Fourier transforms of pixel shapes, which it integrates
    wave_loops   the compiled loops of those transforms
    fidelity     how much finer than the quickest a job takes these approximations
    true_grid    the response with none of them, to check against
    costs        what all that takes, for the planner

The manual's page on the method explains why the spectrum is split, and how accurate that is.
"""
