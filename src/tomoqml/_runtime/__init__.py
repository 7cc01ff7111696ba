"""Where work runs: threads, BLAS, memory limits, signals, progress and runners of tasks.

Nothing here knows of the sky or of the estimator.
"""
