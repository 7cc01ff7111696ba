"""A name for a problem that changes whenever its checkpoints would."""

import hashlib
import json
from typing import Any

import numpy as np

from .._core.types import Array
from .problem import Problem

# Raise this when a solver's steps or stored arrays change, or a preconditioner does: it shapes the
# simulations that stop early.
_CHECKPOINT_VERSION = 8


def fingerprint(problem: Problem, *others: Array) -> str:
    """Return a hash of everything that a checkpoint depends on, and of any `others`."""
    digest = hashlib.sha256()

    def add(*values: Any) -> None:
        for value in values:
            if isinstance(value, np.ndarray):
                digest.update(f"{value.dtype}{value.shape}".encode())
                for row in np.atleast_2d(value):
                    digest.update(row.tobytes())
            else:
                digest.update(json.dumps(value).encode())

    add(_CHECKPOINT_VERSION, problem.dtype, problem.index.pairs, problem.mixing)
    add(problem.bands.edges, problem.bands.shape, problem.deprojection.below)
    add(
        *problem.deprojection.templates,
        *(f for band in problem.derivatives.basis or [] for f in band),
    )
    for response in problem.sky.responses:
        add(*response.identity())
    if problem.sky.tails is not None:
        add(problem.sky.tails.scale, problem.sky.tails.is_precise)
    for covariance in filter(None, (problem.truth, problem.weighting, *problem.derivatives.extras)):
        local = covariance.local.sorted_indices()
        add(covariance.cl, local.data, local.indices, local.indptr)
        for pair, (factor, matrix) in sorted(covariance.dense.items()):
            add(pair, factor, matrix)
    add(*others)
    return digest.hexdigest()[:24]
