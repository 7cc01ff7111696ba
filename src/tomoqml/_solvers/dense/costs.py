"""The arithmetic and the memory of each stage, from sizes alone.

Each count of memory comes from a function beside the code that allocates it. This file only adds
them up for a whole problem.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._geometry.averaging.near_pairs import NearCosts, near_costs, near_operations
from ..._model.bins import multipoles
from ..._qml.model_error import check_bytes
from ..._qml.moments import moments_bytes
from ..._qml.problem import Problem
from ..._qml.sky import Groups
from ..._runtime.sweep import sweep_numbers
from ..._runtime.workspace import lanes_of
from .covariance_tiles import fill_bytes, trimmed
from .factors import FACTOR_THREAD_BYTES, factor_shapes
from .kernel.compiled.shapes import KernelShapes
from .kernel.gram import GramColumns, outer_dtype
from .passes import user_blocks
from .ring_product import product_bytes
from .sandwich import middle_of, sandwich_numbers
from .tiles import tiled_numbers

# These run at about such shares of the speed of one large product: products of tiles, the Fisher kernel,
# and the small products of other ring transforms.
_SWEEP_EFFICIENCY, _KERNEL_EFFICIENCY, _RING_EFFICIENCY = 0.85, 0.6, 0.5
# The following take as long as this many of those operations: one value's way through a Gaussian's sparse
# covariance, and its way through the tiles and the copies of `noise_traces`.
_PER_GAUSSIAN, _PER_NOISE_VALUE = 100, 2500
# In operations of a large product: one entry of C for each term of its sum, the first use of its memory,
# and the loading of the compiled loops.
_PER_TERM, _PER_ENTRY, _START = 5.5, 450, 1.5e10


class PassCosts:
    """Prices one pass over a matrix that is zero between `groups`."""

    def __init__(self, problem: Problem, groups: Groups, windows: bool) -> None:
        self.problem, self.columns = problem, GramColumns(problem, groups)
        self.shapes = KernelShapes.of(self.columns, outer_dtype(self.columns) if windows else None)
        self._item, self._has_basis = (
            np.dtype(problem.dtype).itemsize,
            problem.derivatives.basis is not None,
        )
        #: The bytes of one mode of a slab.
        self.mode_bytes = self._item * self.shapes.numbers_per_mode

    @property
    def total_bytes(self) -> int:
        """This counts the sums of the pass, and the five indices that place each entry."""
        if self._has_basis:  # its sums are copied once, into one flat array
            return 2 * 8 * sum(math.prod(shape) for shape in factor_shapes(self.problem))
        return self._item * math.prod(self.shapes.total) + 5 * 8 * self.shapes.nentry

    def slab_bytes(self, modes: int) -> int:
        """Count the buffer of the largest slab, and the tables that transform it."""
        if self._has_basis:
            return 0
        return self._item * self.shapes.slab_numbers(modes) + self.shapes.table_bytes

    def thread_bytes(self, modes: int, tile: int) -> int:
        """Count one thread's buffers."""
        return FACTOR_THREAD_BYTES if self._has_basis else self.shapes.thread_bytes(modes, tile)

    @property
    def operations(self) -> float:
        """This counts the floating-point operations of the kernel. One in a lower precision counts half."""
        shapes, bands, bundles = self.shapes, multipoles(self.problem.bands), self.columns.bundles
        per_line = lanes_of(shapes.dtype) // 2
        # For each line of m: the end of its m', its modes, and the modes (ell', m') that it meets.
        ends = np.arange(per_line, bands.stop + per_line, per_line)
        modes = 2 * per_line * (bands.stop - np.maximum(ends - per_line, bands.start))
        within = np.cumsum(modes)
        cheaper = np.dtype(shapes.outer_dtype).itemsize / self._item
        mu = modes @ (2 * ends + cheaper * sum(2 * ell.stop for ell in shapes.outer))
        pairs = modes @ (within + cheaper * sum(ell.stop**2 - ell.start**2 for ell in shapes.outer))
        total = 0.0
        for rings, count, _ in shapes.sectors:
            first = rings.size * (2 * bands.stop * rings.size * rings.depth / rings.ncomp)
            first += rings.size * modes.sum() * rings.distinct_nodes
            second = mu * rings.size * rings.depth + pairs * rings.distinct_nodes * rings.ncomp
            total += 2 * count * (first + second)
            if shapes.ngaussian:
                per_value = _PER_GAUSSIAN * rings.ncomp + count * rings.ncomp
                values = count * rings.ncomp * rings.size * modes.sum()
                total += cheaper * shapes.ngaussian * values * per_value
        for i, j in self.columns.by_product:
            total += (1 if i == j else 2) * bundles[i].width * bundles[j].width * pairs
        return float(total)

    @property
    def noise_operations(self) -> float:
        """This counts the same for the free noise levels: each value's two columns are transformed."""
        problem, sky, total = self.problem, self.problem.sky, 0.0
        nell = problem.bands.lmax + 1 if self.shapes.window is None else sky.last_harmonic + 1
        for field in problem.derivatives.noisy_fields:
            (group,) = (group for group in self.columns.user_groups if field in group)
            for rings in (sky.rings[other] for other in group):
                transform = 4 * nell * (rings.size * rings.depth + nell * rings.nnode * rings.ncomp)
                per_value = _PER_NOISE_VALUE + _PER_GAUSSIAN * self.shapes.ngaussian * rings.ncomp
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

    def sizes(self, groups: Groups) -> list[int]:
        """Return the size of each group's matrix."""
        return [sum(self.problem.sky.rings[field].size for field in group) for group in groups]

    def tile_bytes(self, groups: Groups, tile: int) -> int:
        """Count the tiles of a matrix that is zero between `groups`."""
        tile = min(tile, max(rings.size for rings in self.problem.sky.rings))
        return sum(tiled_numbers(size, tile) for size in self.sizes(groups)) * self.item

    def sweep_bytes(self, tile: int) -> int:
        """Count the borders and the panels that the inversion holds beside the tiles."""
        problem, total = self.problem, 0
        for group, n in zip(problem.groups, self.sizes(problem.groups), strict=True):
            k = sum(problem.deprojection.largest_rank(field) for field in group)
            total += sweep_numbers(n, k, tile)
        return total * self.item

    def fill_bytes(self, tile: int) -> tuple[int, int]:
        """Count one thread's buffer for tiles of C, which outlasts them, and its passing arrays."""
        return fill_bytes(self.problem.sky, tile, self.item)

    @cached_property
    def product_bytes(self) -> int:
        """This counts one thread's buffers while C M is formed."""
        return product_bytes(self.problem.sky, self.item)

    def sandwich_bytes(self) -> int:
        """Count the tiles of C and C M that are held while M C M is formed."""
        sizes, joined = self.sizes(self.problem.groups), self.sizes(self.problem.joined_groups)
        return sandwich_numbers(sizes, joined) * self.item

    @cached_property
    def model_bytes(self) -> int:
        """This counts the harmonics' tables, Z, and the transforms of a few vectors."""
        problem, sky = self.problem, self.problem.sky
        every = {
            response.factored(dtype)
            for response in (*sky.responses, *sky.bare.responses)
            for dtype in ("float64", problem.dtype)
        }
        transforms: int = 8 * 16 * sky.ncomp * (sky.last_harmonic + 1) ** 2
        return (
            sum(rings.table_bytes for rings in every)
            + problem.deprojection.kept_bytes()
            + transforms
            + self._small_scale_bytes
        )

    @cached_property
    def near(self) -> list[NearCosts]:
        """These price each set of Gaussian covariances that the averaged fields need."""
        small_scales = self.problem.sky.small_scales
        return (
            [] if small_scales is None else [near_costs(*each) for each in small_scales.distinct()]
        )

    @property
    def _small_scale_bytes(self) -> int:
        """Count the Gaussian covariances, with the kernel's copy of them, and the fits of the spectra."""
        sky = self.problem.sky
        per_entry = 12 + 3 * self.item
        fits = 8 * 3 * sky.ngaussian * (sky.lmax + 1) * len(self.near)
        return fits + per_entry * sum(each.entries for each in self.near)

    def near_bytes(self, groups: Groups) -> int:
        """Count the sparse terms that the tasks for the covariance within some `groups` hold."""
        widest = max((each.widest for each in self.near), default=0)
        nfield = self.problem.sky.nfield
        return widest * (sum(8 * len(group) ** 2 for group in groups) + 12 * nfield + 60)

    @cached_property
    def result_bytes(self) -> tuple[int, int]:
        """These count the moments, and the copies that are held while their covariance is formed."""
        nband = len(self.problem.bands)
        blocks = [(len(p) * nband, len(sources)) for p, sources in user_blocks(self.first.columns)]
        joined = [] if self.second is None else user_blocks(self.second.columns)
        ncolumn = self.problem.sky.last_harmonic + 1 + self.problem.sky.ngaussian
        kept, passing = moments_bytes(blocks, ncolumn, [len(p) * nband for p, _ in joined])
        # Turning buffers and guards into free amplitudes makes a copy of the moments for each.
        return kept * (1 + bool(self.problem.nbuffer) + (self.problem.above is not None)), passing

    @cached_property
    def check_bytes(self) -> int:
        """This counts what checking the model of averaged fields holds."""
        return check_bytes(self.problem)

    def work(self) -> dict[str, float]:
        """Return, by stage, the double-precision operations of a large product that takes as long."""
        problem, precision = self.problem, self.item / 8
        sizes = np.array(self.sizes(problem.groups), float)
        per_entry = _PER_ENTRY + _PER_TERM * max(
            2 * (r.lmax + 1) * r.depth for r in problem.sky.rings
        )
        n = [len(p) * len(problem.bands) for p, _ in user_blocks(self.first.columns)]
        small_scales = problem.sky.small_scales
        out = {} if small_scales is None else {"pixels": near_operations(small_scales.distinct())}
        out |= {
            "covariance": precision * per_entry * (sizes**2).sum() / 2,
            "inverse": precision * (sizes**3).sum() / _SWEEP_EFFICIENCY,
            "Fisher": _START + precision * self.first.operations / _KERNEL_EFFICIENCY,
        }
        if problem.index.extras:
            out["noise"] = self.first.noise_operations / _RING_EFFICIENCY
        if self.second is not None:
            out["sandwich"] = precision * self._sandwich_operations(per_entry)
            out["errors"] = precision * self.second.operations / _KERNEL_EFFICIENCY
            if problem.index.extras:
                out["its noise"] = self.second.noise_operations / _RING_EFFICIENCY
        cubes = sum(float(size) ** 3 for size in n) * (1 if self.second is None else 5)
        out["bandpowers"] = cubes + 60.0 * self.result_bytes[0]
        return out

    def _sandwich_operations(self, per_entry: float) -> float:
        """Count those of M C M, given what one entry of C takes."""
        problem, middle = self.problem, middle_of(self.problem).by_rings
        sizes, total = np.array(self.sizes(problem.groups), float), 0.0
        for joined in problem.joined_groups:
            inside = [group[0] in joined for group in problem.groups]
            linked, counts = sizes[inside], np.array([len(g) for g in problem.groups])[inside]
            product = linked.sum() * (linked**2).sum()
            total += product / _SWEEP_EFFICIENCY + per_entry * linked.sum() ** 2 / 2
            if middle is None:
                total += (product + (linked**3).sum()) / _SWEEP_EFFICIENCY
                continue
            # This is for the covariance of two fields times one column.
            nell = trimmed(middle.cl).shape[2]
            per_column = max(
                4.0 * nell * (2 * r.size * r.depth + r.nnode * min(r.nnode, r.ncomp * nell))
                for r in problem.sky.rings
            )
            columns = linked @ (counts * (len(joined) + counts) / 2)
            total += per_column * columns / _RING_EFFICIENCY
        return float(total)
