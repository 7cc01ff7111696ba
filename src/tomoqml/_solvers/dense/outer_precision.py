"""The precision of the windows outside the bands, which take most of a real job's Fisher stage.

No estimate or error bar depends on them, and single precision halves their time. Its rounding moves a
prediction by about 1e-7 of what those multipoles add to it, times the root of the inflation of F; see
`_qml.conditioning`.
"""

from ..._qml.blocks import BlockDiagonal
from ..._runtime.sweep import NotPositiveDefiniteError
from .gram import GramColumns

# Below this many operations there is no time to save.
_LEAST_OPERATIONS = 5e9
# Up to this inflation, the rounding stays below 1e-4 of what the multipoles add.
_MOST_INFLATION = 1e6
# Beams that peak outside this range could leave that of single precision.
_BEAM_PEAKS = (1e-3, 1e3)


def outer_dtype(columns: GramColumns) -> str:
    """Return the precision in which to try those windows."""
    problem, stop = columns.problem, columns.problem.bands.ell.stop
    sectors = [sector for bundle in columns.bundles for sector in bundle.sectors]
    nodes = sum(sector.width * sector.rings.distinct_nodes for sector in sectors)
    operations = 2 * nodes * stop**2 * ((problem.sky.last_harmonic + 1) ** 2 - stop**2)
    peaks = [abs(s.rings.beam).max() for s in sectors if s.rings.beam is not None]
    is_in_range = all(_BEAM_PEAKS[0] < peak < _BEAM_PEAKS[1] for peak in peaks)
    # Free amplitudes above the bands are measured through the windows, so estimates depend on them.
    is_worthwhile = operations > _LEAST_OPERATIONS and problem.above is None
    return "float32" if is_worthwhile and is_in_range else problem.dtype


def amplifies_rounding(fisher: BlockDiagonal) -> bool:
    """Return whether F is so nearly singular that its windows need double precision."""
    try:
        inflation = fisher.diagonal() * fisher.inverse().diagonal()
    except NotPositiveDefiniteError:
        return True
    return not inflation.max() <= _MOST_INFLATION
