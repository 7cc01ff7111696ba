"""Ways to apply the weights M, and to take the traces that `Moments` holds.

protocol    what a solver is
direct      the paper's equations with matrices over pairs of pixels; read this first
dense       the same, exact too, through tables of harmonics and with tiles on disk or on a cluster
iterative   the same with no dense matrix, and with traces from random vectors
choice      the list of them, and which is the quickest
plan        what a job will take
"""
