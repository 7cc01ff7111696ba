"""The same estimator with no dense matrix: M by conjugate gradients, and its traces from random vectors.

Applying M:

    gridded              C x, by transforms with no tables
    sparse_factor        a sparse matrix near the inverse of one field's covariance
    b_patterns           the large B modes that it misses
    outer_products       how spin 2 holds those two, and `kernels` how it applies them
    preconditioner       both together, with deprojection
    conjugate_gradients  the iteration
    weights              M x for all fields

Taking traces:

    draws      random maps of any covariance
    forms      what weighted vectors give for every spectrum and multipole
    sampler    one simulation, or one probe of a band
    tally      the moments that all samples so far give
    scatter    how far the samples' randomness moves each estimate and error bar
    schedule   how many samples of each kind that asks for
    sampling   the rounds, until the accuracy is met

`costs` prices the work, and `solver` is the door. The manual's page on high resolution has the method.
"""
