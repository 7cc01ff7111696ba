"""The estimator of QML-FAST (Kvasiuk, Lai, Münchmeyer and Smith, arXiv:2510.05215), one idea a file.

Numbers of equations and sections are the paper's. In order of reading:

    sky            Y, from the sky's harmonics to the data; groups of fields   equation 37
    covariance     C = S + N                                                   equation 1
    terms          the harmonic, sparse and dense terms of that sum
    amplitudes     the index A of all that is estimated
    derivatives    P_A                                                         equations 2, 33 and 39
    deprojection   Z, and the weights M                                        equations 28 to 31
    statistics     q, and the check of its rounding                            equation 3
    moments        F, the bias, the estimate and its covariance                equations 3 to 6, and 15
    rebinning      wider bands from narrow ones                                equations 20 to 25
    problem        all of these together, for a solver

Beyond those equations:

    buffers        buffer bands below and above the user's
    extensions     free power outside the bands, free noise levels, and rows from several estimators
    small_scales   the small-scale power of averaged fields, in a Gaussian basis
    model_error    the bias from the approximate covariance of averaged fields
    fitting        the Wiener filter, and the amplitudes of templates
    noise_power    any noise as an equivalent N_ell

Numerical tools:

    mixing         rescaling and decorrelating the fields
    blocks         block-diagonal matrices over amplitudes, such as F
    gridded        products with C, and random draws from it, with no tables
    roots          square roots and other functions of symmetric matrices
    failures       the exceptions that solvers raise

The bands (equations 22 and 39) are in `_model.bins`, and the test of whether they are too narrow (equation 19)
is in `_estimator.diagnostics`. The manual derives the estimator in docs/method/estimator.md. Nothing here knows
names of fields, files, or how M is computed.
"""
