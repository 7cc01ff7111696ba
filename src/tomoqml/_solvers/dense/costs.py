"""The arithmetic and the memory of each stage, from sizes alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._qml.groups import Groups
from ..._qml.moments import moments_bytes
from ..._qml.problem import Problem
from .assemble import user_blocks
from .factors import factor_shapes
from .fisher import multipoles_per_call, orders_per_call
from .gram import GramColumns, padded
from .ring_product import product_bytes
from .sandwich import SANDWICH_BATCH
from .slabs import leading_slabs

# The Fisher kernel's small products run at about this share of the speed of large ones.
_KERNEL_EFFICIENCY = 0.55


class PassCosts:
    """One matrix through the Fisher kernel."""

    def __init__(self, problem: Problem, groups: Groups, windows: bool) -> None:
        self.problem, self.windows, self.columns = problem, windows, GramColumns(problem, groups)
        self.item = np.dtype(problem.dtype).itemsize
        self.sectors = [sector for panel in self.columns.panels for sector in panel.sectors]
        self.entries = sum(self.columns.block_size(*block) ** 2 for block in self.columns.blocks)
        self.top = problem.sky.lmax + 1 if windows else problem.bands.ell.stop
        #: Bytes of one mode of a slab.
        self.mode_bytes = self.item * sum(s.count * padded(s.rings.size) for s in self.sectors)

    @property
    def total_bytes(self) -> int:
        """The kernel's total, and its indices."""
        problem = self.problem
        if problem.derivatives.basis is not None:
            return 16 * sum(int(np.prod(shape)) for shape in factor_shapes(problem))
        ncolumn = self.top - problem.deprojection.below if self.windows else len(problem.bands)
        return int(self.entries * (len(problem.bands) * ncolumn * self.item + 40))

    def slab_bytes(self, modes: int) -> int:
        """The buffer of the largest slab."""
        if self.problem.derivatives.basis is not None:
            return 0
        return (
            max(slab.modes for slab in leading_slabs(self.problem.bands, modes)) * self.mode_bytes
        )

    def thread_bytes(self, modes: int, tile: int) -> int:
        """One thread's buffers."""
        if self.problem.derivatives.basis is not None:
            return 2**26
        panels, stop = self.columns.panels, self.problem.bands.ell.stop
        orders = max(len(slab.m) for slab in leading_slabs(self.problem.bands, modes))
        widest = max(panel.width for panel in panels)
        width, bands = sum(panel.width for panel in panels), self.problem.bands
        runs = {n: multipoles_per_call(width, bands, n) for n in range(1, orders + 1)}
        gathered = 2 * max(n * run * (run > 1) for n, run in runs.items())
        nmu = max(gathered, 2 * min(orders, orders_per_call(width, bands)))
        sums = [2 * self.top * nmu * s.count * s.rings.nring for s in self.sectors]
        # The first side's sums share the first sector's buffer. A segment can exceed `tile` by a ring.
        first = max((tile + 4 * s.rings.nside) * s.rings.nring for s in self.sectors)
        sums[0] = max(sums[0], 2 * orders * first)
        rows = gathered * self.mode_bytes // self.item
        span = max(stop * stop, (self.top > stop) * self.top * max(stop // 2, 16))
        block = 2 * span * nmu * width
        values = (self.top + 3 * len(self.problem.bands)) * self.entries + 3 * widest**2
        return int(self.item * (sum(sums) + rows + block + values))

    @property
    def operations(self) -> float:
        """Floating-point operations."""
        stop, panels = self.problem.bands.ell.stop, self.columns.panels
        ell = np.array(self.problem.bands.ell, float)
        modes = 2 * ell + 2
        nmu = modes if self.top == stop else 2.0 * self.top
        others = (ell + 1) * (ell + 2) + self.top**2 - stop**2
        total = 0.0
        for rings, count, _ in self.sectors:
            first = rings.size * (2 * stop * rings.size / rings.ncomp + modes.sum() * rings.nring)
            second = modes @ (nmu * rings.size + others * rings.nring * rings.ncomp)
            total += 2 * count * (first + second)
        for i, j in self.columns.by_product:
            total += (1 if i == j else 2) * panels[i].width * panels[j].width * (modes @ others)
        return float(total)


@dataclass(frozen=True)
class Costs:
    """Of a whole problem."""

    problem: Problem

    @cached_property
    def item(self) -> int:
        return np.dtype(self.problem.dtype).itemsize

    @cached_property
    def first(self) -> PassCosts:
        return PassCosts(self.problem, self.problem.groups, windows=True)

    @cached_property
    def second(self) -> PassCosts | None:
        if self.problem.weighting is None:
            return None
        return PassCosts(self.problem, self.problem.joined_groups, windows=False)

    def sizes(self, groups: Groups) -> list[int]:
        """The size of each group's matrix."""
        return [sum(self.problem.sky.rings[field].size for field in group) for group in groups]

    def tile_bytes(self, groups: Groups, tile: int) -> int:
        """A tiled matrix."""
        tile = min(tile, max(rings.size for rings in self.problem.sky.rings))
        return sum(n * (n + min(tile, n)) // 2 for n in self.sizes(groups)) * self.item

    def sweep_bytes(self, tile: int) -> int:
        """The borders and the panels."""
        problem, total = self.problem, 0
        for group, n in zip(problem.groups, self.sizes(problem.groups), strict=True):
            k = sum(problem.deprojection.largest_rank(field) for field in group)
            total += (n + k) * (k + min(tile, n))
        return total * self.item

    @cached_property
    def product_bytes(self) -> int:
        """One thread's buffers while C M is formed."""
        return product_bytes(self.problem.sky, self.item)

    def sandwich_bytes(self) -> int:
        """The blocks of C and C M that are held while M C M is formed."""
        block = max(self.sizes(self.problem.groups)) ** 2
        every = sum(n**2 for n in self.sizes(self.problem.joined_groups))
        entries = block if block >= SANDWICH_BATCH else min(SANDWICH_BATCH + block, every)
        return 2 * entries * self.item

    @cached_property
    def model_bytes(self) -> int:
        """This counts the harmonics' tables, Z, and the transforms of a few vectors."""
        problem, sky = self.problem, self.problem.sky
        every = {
            response.factored(dtype)
            for response in (*sky.responses, *sky.bare.responses)
            for dtype in ("float64", problem.dtype)
        }
        transforms: int = 8 * 16 * sky.ncomp * (sky.lmax + 1) ** 2
        return (
            sum(rings.table_bytes for rings in every)
            + problem.deprojection.kept_bytes()
            + transforms
        )

    @cached_property
    def result_bytes(self) -> tuple[int, int]:
        """These count the moments, and the copies that are held while their covariance is formed."""
        nband = len(self.problem.bands)
        blocks = [(len(p) * nband, len(sources)) for p, sources in user_blocks(self.first.columns)]
        joined = [] if self.second is None else user_blocks(self.second.columns)
        return moments_bytes(blocks, self.problem.sky.lmax + 1, [len(p) * nband for p, _ in joined])

    def work(self) -> dict[str, float]:
        """By stage, the double-precision operations of a large product that takes as long."""
        problem, weight = self.problem, self.item / 8
        sizes = np.array(self.sizes(problem.groups), float)
        per_entry = 4.0 * (problem.sky.lmax + 1) + 150
        n = [len(p) * len(problem.bands) for p, _ in user_blocks(self.first.columns)]
        out = {
            "covariance": weight * per_entry * (sizes**2).sum() / 2,
            "inverse": weight * (sizes**3).sum() / 0.9,
            "Fisher": weight * self.first.operations / _KERNEL_EFFICIENCY,
        }
        if self.second is not None:
            out["sandwich"] = 0.0
            # Of the covariance of two fields times one column.
            per_column = max(
                4.0 * (r.lmax + 1) * (2 * r.size + r.nring**2) for r in problem.sky.rings
            )
            for joined in problem.joined_groups:
                inside = [group[0] in joined for group in problem.groups]
                own, counts = sizes[inside], np.array([len(g) for g in problem.groups])[inside]
                dense = own.sum() * (own**2).sum() + per_entry * own.sum() ** 2 / 2
                rings = per_column * own @ (counts * (len(joined) + counts) / 2)
                out["sandwich"] += weight * (dense / 0.9 + rings / _KERNEL_EFFICIENCY)
            out["errors"] = weight * self.second.operations / _KERNEL_EFFICIENCY
        cubes = sum(float(size) ** 3 for size in n) * (1 if self.second is None else 5)
        out["bandpowers"] = cubes + 60.0 * self.result_bytes[0]
        return out
