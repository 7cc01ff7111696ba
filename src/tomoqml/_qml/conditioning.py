"""How well the maps tell the amplitudes apart (section 2.3 of the paper, equation 19).

If all other amplitudes were known, that of A would have the variance 1 / F_AA. Estimating them
together raises it by the factor

    inflation_A = F_AA (F^-1)_AA,

which is one on the full sky, and grows without limit as bands become narrower than the mask
resolves. It also amplifies any rounding in F.
"""

import numpy as np

from .amplitudes import AmplitudeIndex
from .bands import Bands
from .blocks import BlockDiagonal
from .moments import Moments
from .rebinning import Rebinning


def inflation(moments: Moments) -> float:
    """Return the largest inflation of any amplitude, or infinity if F is singular."""
    if moments.inverse_fisher is None:
        return np.inf
    return float((moments.fisher.diagonal() * moments.inverse_fisher.diagonal()).max())


def band_inflation(fisher: BlockDiagonal, index: AmplitudeIndex) -> float:
    """Return the largest inflation that comes from the coupling of one spectrum's bands alone."""
    nband, worst = len(index.bands), 1.0
    for indices, matrix in fisher.blocks:
        npair = len(index.pairs_among(indices))
        by_pair = matrix[: npair * nband, : npair * nband].reshape(npair, nband, npair, nband)
        within = np.einsum("papb->pab", by_pair)
        diagonal = np.einsum("paa->pa", within)
        if np.any(diagonal <= 0):
            return np.inf
        scale = diagonal**-0.5
        values, vectors = np.linalg.eigh(within * scale[:, :, None] * scale[:, None])
        if np.any(values <= 0):
            return np.inf
        worst = float((vectors**2 / values[:, None]).sum(axis=2).max(initial=worst))
    return worst


def narrowest_width(moments: Moments, most: float) -> int | None:
    """Return the least width of merged bands whose `band_inflation` is at most `most`, if any."""
    bands = moments.index.bands
    for width in range(2, len(bands.ell) + 1):
        kept = [bands.edges[0]]
        for edge in bands.edges[1:]:
            if edge - kept[-1] >= width or edge == bands.edges[-1]:
                kept.append(edge)
        wider = Rebinning(moments, Bands(np.array(kept), bands.shape))
        if band_inflation(wider.matrix(moments.fisher), wider.index) <= most:
            return int(np.diff(kept).max())
    return None
