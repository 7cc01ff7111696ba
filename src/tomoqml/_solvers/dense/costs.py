"""The arithmetic and the memory of each stage, from sizes alone.

Each count of memory comes from a function beside the code that allocates it. This file only adds
them up for a whole problem.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._geometry.ring_covariance import fill_bytes, product_bytes, trimmed
from ..._qml.model_error import check_bytes
from ..._qml.moments import moments_bytes
from ..._qml.problem import Problem
from ..._qml.sky import Groups
from ..._qml.statistics import batch_bytes
from ..._runtime.sweep import sweep_numbers
from .factors import FACTOR_THREAD_BYTES, factor_shapes
from .kernel.compiled.fisher import CompiledKernel
from .kernel.gram import GramColumns
from .kernel.totals import PER_GAUSSIAN, Totals, outer_dtype
from .passes import kernel_for, user_blocks
from .sandwich import inner_factor, sandwich_numbers
from .tiles import tiled_numbers

# These run at about such shares of the speed of one large product: products of tiles, the Fisher kernel,
# and the small products of other ring transforms.
_SWEEP_EFFICIENCY, _KERNEL_EFFICIENCY, _RING_EFFICIENCY = 0.85, 0.6, 0.5
# In `noise_traces`, passing one value through the tiles and the copies takes as long as this many operations.
_PER_NOISE_VALUE = 2500
# In operations of a large product: one entry of C for each term of its sum, the first use of its memory,
# and compiling the kernel.
_PER_TERM, _PER_ENTRY, _START = 5.5, 450, 1.5e10


class PassCosts:
    """Prices one pass over a matrix that is zero between `groups`."""

    def __init__(self, problem: Problem, groups: Groups, windows: bool) -> None:
        self.problem, self.columns = problem, GramColumns(problem, groups)
        self.totals = Totals.of(self.columns, outer_dtype(self.columns) if windows else None)
        self.kernel = kernel_for(self.columns, self.totals)
        self._item, self._has_basis = (
            np.dtype(problem.dtype).itemsize,
            problem.derivatives.basis is not None,
        )
        #: The bytes of one mode's row of Y M.
        self.mode_bytes = self._item * self.totals.numbers_per_mode

    @property
    def total_bytes(self) -> int:
        """This counts the sums of the pass, and the five indices that place each entry."""
        if self._has_basis:  # its sums are copied once, into one flat array
            return 2 * 8 * sum(math.prod(shape) for shape in factor_shapes(self.problem))
        return self._item * math.prod(self.totals.shape) + 5 * 8 * self.totals.nentry

    def slab_bytes(self, modes: int) -> int:
        """Count the rows of Y M for a batch of some `modes`, and the tables that transform them."""
        return 0 if self._has_basis else self.kernel.slab_bytes(modes)

    def thread_bytes(self, modes: int, tile: int) -> int:
        """Count one thread's buffers."""
        return FACTOR_THREAD_BYTES if self._has_basis else self.kernel.thread_bytes(modes, tile)

    @property
    def noise_operations(self) -> float:
        """This counts the operations for the free noise levels, which take two transforms for each value."""
        problem, sky, total = self.problem, self.problem.sky, 0.0
        nell = problem.bands.lmax + 1 if self.totals.window is None else sky.last_harmonic + 1
        for field in problem.derivatives.noisy_fields:
            (group,) = (group for group in self.columns.user_groups if field in group)
            for rings in (sky.rings[other] for other in group):
                transform = 4 * nell * (rings.size * rings.depth + nell * rings.nnode * rings.ncomp)
                per_value = _PER_NOISE_VALUE + PER_GAUSSIAN * self.totals.ngaussian * rings.ncomp
                total += sky.rings[field].size * (2 * transform + per_value * rings.size)
        return total


@dataclass(frozen=True)
class Costs:
    """Prices every stage of a problem."""

    problem: Problem

    @cached_property
    def item(self) -> int:
        """This is the number of bytes in one number of a tile."""
        return np.dtype(self.problem.dtype).itemsize

    @cached_property
    def first(self) -> PassCosts:
        """This prices the pass over M."""
        return PassCosts(self.problem, self.problem.groups, windows=True)

    @cached_property
    def second(self) -> PassCosts | None:
        """This prices the pass over M C M, if there is one."""
        if self.problem.weighting is None:
            return None
        return PassCosts(self.problem, self.problem.joined_groups, windows=False)

    def tile_bytes(self, groups: Groups, tile: int) -> int:
        """Count the tiles of a matrix that is zero between `groups`."""
        tile = min(tile, max(rings.size for rings in self.problem.sky.rings))
        return (
            sum(tiled_numbers(size, tile) for size in self.problem.group_sizes(groups)) * self.item
        )

    def sweep_bytes(self, tile: int) -> int:
        """Count the borders and the panels that the inversion holds beside the tiles."""
        problem, total = self.problem, 0
        for group, n in zip(problem.groups, self.problem.group_sizes(problem.groups), strict=True):
            k = sum(problem.deprojection.largest_rank(field) for field in group)
            total += sweep_numbers(n, k, tile)
        return total * self.item

    def fill_bytes(self, tile: int) -> tuple[int, int]:
        """Count one thread's buffer for tiles of C, which outlasts them, and its temporary arrays."""
        return fill_bytes(self.problem.sky.rings, tile, self.item)

    @cached_property
    def product_bytes(self) -> int:
        """This counts one thread's buffers while C M is formed."""
        return product_bytes(self.problem.sky.rings, self.item)

    def sandwich_bytes(self) -> int:
        """Count the tiles of C and C M that are held while M C M is formed."""
        sizes, joined = (
            self.problem.group_sizes(self.problem.groups),
            self.problem.group_sizes(self.problem.joined_groups),
        )
        return sandwich_numbers(sizes, joined) * self.item

    @cached_property
    def model_bytes(self) -> int:
        """This counts the harmonics' tables, Z, and the transforms of a few vectors."""
        problem, sky = self.problem, self.problem.sky
        transforms: int = 8 * 16 * sky.ncomp * (sky.last_harmonic + 1) ** 2
        return (
            sum(rings.table_bytes(problem.dtype) for rings in set(sky.rings))
            + problem.deprojection.kept_bytes()
            + transforms
            + self._small_scale_bytes
        )

    @property
    def _small_scale_bytes(self) -> int:
        """Count the Gaussian covariances, with the kernel's copy of them, and the fits of the spectra."""
        sky = self.problem.sky
        per_entry = 12 + 3 * self.item
        fits = 8 * 3 * sky.ngaussian * (sky.lmax + 1) * sky.gaussian_costs.sets
        return fits + per_entry * sky.gaussian_costs.entries

    def near_bytes(self, groups: Groups) -> int:
        """Count the sparse terms that the tasks for the covariance within some `groups` hold."""
        widest = self.problem.sky.gaussian_costs.widest
        nfield = self.problem.sky.nfield
        return widest * (sum(8 * len(group) ** 2 for group in groups) + 12 * nfield + 60)

    @cached_property
    def result_bytes(self) -> tuple[int, int]:
        """These count the moments, and the copies that are held while their covariance is formed."""
        nband = len(self.problem.bands)
        blocks = [(len(p) * nband, len(sources)) for p, sources in user_blocks(self.first.columns)]
        joined = [] if self.second is None else user_blocks(self.second.columns)
        ncolumn = self.problem.sky.ncolumn
        kept, passing = moments_bytes(blocks, ncolumn, [len(p) * nband for p, _ in joined])
        # Turning buffer bands into free amplitudes makes a copy of the moments for each.
        return kept * (1 + bool(self.problem.nbuffer) + (self.problem.above is not None)), passing

    @cached_property
    def check_bytes(self) -> int:
        """This counts what checking the model of averaged fields holds."""
        return check_bytes(self.problem)

    @property
    def total_bytes(self) -> int:
        """This counts the sums of all passes."""
        return sum(each.total_bytes for each in (self.first, self.second) if each is not None)

    @property
    def finish_bytes(self) -> int:
        """This counts the moments, and the most that is held beside them once the passes have ended."""
        kept, passing = self.result_bytes
        return kept + max(self.total_bytes, passing, batch_bytes(self.problem), self.check_bytes)

    def work(self) -> dict[str, float]:
        """Return, by stage, the double-precision operations of a large product that takes as long."""
        problem, precision = self.problem, self.item / 8
        sizes = np.array(self.problem.group_sizes(problem.groups), float)
        per_entry = _PER_ENTRY + _PER_TERM * max(
            2 * (r.lmax + 1) * r.depth for r in problem.sky.rings
        )
        n = [len(p) * len(problem.bands) for p, _ in user_blocks(self.first.columns)]
        out = {
            "pixels": problem.sky.gaussian_costs.operations,
            "covariance": precision * per_entry * (sizes**2).sum() / 2,
            "inverse": precision * (sizes**3).sum() / _SWEEP_EFFICIENCY,
            "Fisher": _START * isinstance(self.first.kernel, CompiledKernel)
            + precision * self.first.totals.operations / _KERNEL_EFFICIENCY,
        }
        if problem.index.extras:
            out["noise"] = self.first.noise_operations / _RING_EFFICIENCY
        if self.second is not None:
            out["sandwich"] = precision * self._sandwich_operations(per_entry)
            out["errors"] = precision * self.second.totals.operations / _KERNEL_EFFICIENCY
            if problem.index.extras:
                out["its noise"] = self.second.noise_operations / _RING_EFFICIENCY
        cubes = sum(float(size) ** 3 for size in n) * (1 if self.second is None else 5)
        out["bandpowers"] = cubes + 60.0 * self.result_bytes[0]
        return out

    def _sandwich_operations(self, per_entry: float) -> float:
        """Count those of M C M, given what one entry of C takes."""
        problem, inner = self.problem, inner_factor(self.problem).covariance
        sizes, total = np.array(self.problem.group_sizes(problem.groups), float), 0.0
        for joined in problem.joined_groups:
            inside = [group[0] in joined for group in problem.groups]
            linked, counts = sizes[inside], np.array([len(g) for g in problem.groups])[inside]
            product = linked.sum() * (linked**2).sum()
            total += product / _SWEEP_EFFICIENCY + per_entry * linked.sum() ** 2 / 2
            if inner is None:
                total += (product + (linked**3).sum()) / _SWEEP_EFFICIENCY
                continue
            # This is for the covariance of two fields times one column.
            nell = trimmed(inner.spectra(problem.sky)).shape[2]
            per_column = max(
                4.0 * nell * (2 * r.size * r.depth + r.nnode * min(r.nnode, r.ncomp * nell))
                for r in problem.sky.rings
            )
            columns = linked @ (counts * (len(joined) + counts) / 2)
            total += per_column * columns / _RING_EFFICIENCY
        return float(total)
