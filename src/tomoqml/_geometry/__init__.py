"""Pixels, harmonics, and the response that takes a sky to a field's observed values.

What the estimator sees, in order of reading:

    pixelization      where the pixels of a map lie
    response          Y, from harmonic coefficients to a field's values, with its beam
    averaging         the response of weighted means over the pixels of a finer map

Three ways to apply Y, or to form a signal covariance Y^T C_ell Y:

    rings             transforms from tables of harmonics, for many vectors at a low resolution
    ring_covariance   the covariance between pixels, from those tables
    ring_grid         transforms by ducc0, for one vector at any resolution
    correlation       the covariance between pixels, from correlation functions

Tools:

    wigner            Wigner's d functions, and tables of spin-weighted harmonics
    healpix           the numbers and positions of HEALPix pixels
    locating          a compiled loop that finds the pixels of many positions
    window            the HEALPix pixel window
    frames            the axes of Q and U, and rotations between coordinate frames
    matching          rotating a map by a permutation of its pixels
"""
