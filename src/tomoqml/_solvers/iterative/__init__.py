"""The estimator with no dense matrix: M by conjugate gradients, and its traces from random vectors.

    solver                the `Solver`, and the stages of its build; start here
    costs                 the memory and the time that those take

Applying M, with products C x from `_qml.gridded`:

    conjugate_gradients   the iteration, and M x for all fields
    preconditioner        an approximate inverse of one field's covariance, which has two parts:
    sparse_factor         a sparse inverse Cholesky factor (Vecchia's approximation)
    b_patterns            a correction for the large-scale B modes that this factor misses
    kernels               the compiled loops that apply both for spin 2

Taking traces. The mean of q comes from *simulations*, which are random maps with the covariance C. The rows of
F and R come from *probes*, which are random signs on the harmonics of one band (Hutchinson's trace estimator).
Either is a *sample*. The probes of one band, or of one free noise level, are a *stratum*.

    probes     the probe vectors of a band
    sampler    what one sample gives
    tally      the moments from all samples so far
    scatter    the Monte Carlo error of each estimate and error bar
    schedule   how many samples of each kind an accuracy needs
    sampling   rounds of samples, until that accuracy is met

"The iterative solver" in docs/method/computation.md has the method.
"""
