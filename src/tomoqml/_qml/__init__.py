"""The estimator of QML-FAST (Kvasiuk, Lai, Münchmeyer and Smith, arXiv:2510.05215), one idea a file.

Numbers of equations and sections are the paper's. In order of reading:

    sky            Y, from the sky's harmonics to the data
    covariance     C = S + N                                    equation 1
    tails          the highest multipoles of averaged fields
    bands          bandpowers and their shape                   equations 22 and 39
    amplitudes     the index A of all that is estimated
    derivatives    P_A                                          equation 2
    deprojection   Z, and the weights M                         equations 28 to 31
    statistics     q                                            equation 3
    moments        F, the bias, the estimate and its covariance equations 3 to 6, and 15
    rebinning      wider bands from narrow ones                 equations 20 to 25
    noise_traces   the rows of F for a free noise level
    below          free amplitudes of the power below the bands
    above          free amplitudes of the power above the bands
    conditioning   when bands are too narrow                    equation 19
    groups         which fields are inverted together           equation 37
    problem        all of these together, for a solver
    model_error    what the approximations of averaged fields do to the estimates

The other files serve those. Nothing here knows names of fields, files, or how M is computed.
"""
