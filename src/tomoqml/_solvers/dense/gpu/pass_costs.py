"""The memory and the time of one pass on a device, from sizes alone. Memory is counted in doubles."""

import math
from typing import NamedTuple

import numpy as np

from ...._geometry.averaging.integrand import levels_of
from ...._qml.problem import Problem
from ...._qml.sky import Groups, Sky
from ..kernel.gram import GramColumns
from ..tiles import Segment
from . import harmonics
from .harmonics import padded_size
from .model import PATCH, near_key
from .power import GRAM_WIDTH, Columns
from .traces import columns_of, fields_as_columns, last_multipole
from .triangle import triangle_numbers

# At most so many terms are taken at a time, in at most so many numbers. Fewer than the least would be too slow.
_MOST_TERMS, _MOST_WORKING, _LEAST_TERMS = 1024, 2**31, 4
#: These are assumed: the speed of the transforms and that of products of strips, as shares of one large product's.
TRANSFORM_EFFICIENCY, STRIP_EFFICIENCY = 0.3, 0.7
# So are the seconds that the host takes to start one operation on the device.
_LAUNCH = 2e-5


class Steps(NamedTuple):
    """Says how many terms of a cross-power are taken at a time: modes of a band, or columns of a noise level."""

    modes: int
    noise_columns: int


def _near_shape(sky: Sky, a: int, b: int) -> tuple[int, int, int, int]:
    """Return about the shape of the `NearBlocks` of two fields."""
    power = sky.small_scales
    if power is None or (basis := power.basis(a, b)) is None:
        return 0, 0, 0, 0
    sides, (first, second) = (power.sides[a], power.sides[b]), (sky.responses[f] for f in (a, b))
    if sides[0] is None or sides[1] is None:
        return 0, 0, 0, 0
    # A patch meets its own area, and a margin along a perimeter a quarter longer than a square's.
    area, margin = PATCH * first.pixel_area, levels_of(sides[0], sides[1], basis)[0].distance
    area += 5 * math.sqrt(area) * margin + np.pi * margin**2
    met = min(math.ceil(area / second.pixel_area), second.pixels.size)
    return len(basis), -(-first.pixels.size // PATCH), met * second.ncomp, PATCH * first.ncomp


class _PowerCosts:
    """Prices a `CrossPower`. With `is_crossed`, its two sides differ."""

    def __init__(self, problem: Problem, columns: Columns, windows: bool, is_crossed: bool) -> None:
        sky, (lmax, ngaussian) = problem.sky, last_multipole(problem, windows)
        nell, sides, run = lmax + 1, 1 + is_crossed, 2 * min(harmonics.ORDERS, lmax + 1)
        sectors = [(sector.nvector, sky.rings[sector.field]) for sector in columns.sectors]
        entries = [columns.widths[i] * columns.widths[j] for i, j in columns.products]

        #: The numbers of each set of `NearBlocks`.
        self.near: dict[object, int] = {}
        # The runs of orders skip most of m > ell, and leave about this share of all (ell, m).
        kept = 0.6
        #: The operations for one term: the Gram products, and the sums along rings and over nodes.
        self.operations = 4 * kept * nell**2 * sum(max(each, GRAM_WIDTH) for each in entries)
        self.operations += sides * sum(
            4 * nell * n * (r.depth * padded_size(r) + kept * nell * r.nnode * r.ncomp)
            for n, r in sectors
        )
        # A term passes through its padded vectors, one run of harmonics, and one sector's transform.
        passing = sides * sum(n * (padded_size(r) + run * nell * r.ncomp) for n, r in sectors)
        passing += max(n * run * (2 * r.nnode + 2 * r.ncomp * nell) for n, r in sectors)
        #: The operations that the host starts for any number of terms.
        self.launches = (
            math.ceil(nell / harmonics.ORDERS) * 8 * (sides * len(sectors) + len(entries))
        )
        batch = nell
        for _, s, t in columns.sector_pairs() if ngaussian else ():
            a, b = columns.sectors[s].field, columns.sectors[t].field
            count, patches, met, rows = shape = _near_shape(sky, a, b)
            left, right = (
                each.stop - each.start for each in (columns.places[s], columns.places[t])
            )
            self.near[near_key(sky, a, b)] = math.prod(shape)
            self.operations += 2 * count * patches * rows * right * (met + left)
            passing = max(passing, patches * (3 * rows * left + (met + 2 * rows) * right))
            self.launches, batch = self.launches + 8 * count, max(batch, patches)
        #: The numbers that one term holds.
        self.per_term = passing + sides * sum(n * r.size for n, r in sectors)
        #: The sums, with a product on its way into them or their entries on their way out.
        self.fixed = (nell + ngaussian + 2) * sum(entries)
        self.fixed += (2 * batch + ngaussian) * max(*entries, GRAM_WIDTH**2)
        self.fixed += max(run * (r.depth * padded_size(r) + nell * r.nnode) for _, r in sectors)


class PassCosts:
    """Prices a `DevicePass` over a matrix that is zero between `groups`."""

    def __init__(
        self, problem: Problem, segments: list[Segment], groups: Groups, windows: bool
    ) -> None:
        self._problem, self._segments, sky = problem, segments, problem.sky
        self._layout = layout = GramColumns(problem, groups)
        self._bands = _PowerCosts(problem, columns_of(layout), windows, is_crossed=False)
        # The modes themselves are held too, and for a while their padded rows or one field's product.
        self._bands.per_term += sum(each.size * each.ncomp for each in set(sky.responses))
        self._bands.per_term += max(3 * r.depth * padded_size(r) for r in sky.rings)
        self._bands.per_term += 6 * max(problem.group_sizes(groups))
        self._levels = []
        for field in problem.derivatives.noisy_fields:
            (group,) = (each for each in layout.user_groups if field in each)
            level = _PowerCosts(problem, fields_as_columns(sky, group)[0], windows, is_crossed=True)
            level.per_term += 6 * problem.group_sizes([group])[0]
            level.fixed += sum(
                triangle_numbers(segments, [f]) for f in problem.derivatives.noisy_fields
            )
            self._levels.append(level)
        self.near = {k: n for each in (self._bands, *self._levels) for k, n in each.near.items()}

    def steps(self, room: float) -> Steps:
        """Return the steps that suit some room, or else the smallest."""

        def most(power: _PowerCosts) -> int:
            terms = min(room - power.fixed, _MOST_WORKING) // power.per_term
            return int(np.clip(terms, _LEAST_TERMS, _MOST_TERMS))

        edges, largest = self._problem.bands.edges, max(r.size for r in self._problem.sky.rings)
        return Steps(
            min(most(self._bands), int(np.diff(edges**2).max())),
            min([largest, *map(most, self._levels)]),
        )

    def numbers(self, steps: Steps) -> int:
        """Count what the pass holds beside its matrix."""
        powers = [
            (self._bands, steps.modes),
            *((each, steps.noise_columns) for each in self._levels),
        ]
        return max(power.fixed + terms * power.per_term for power, terms in powers)

    def seconds(self, steps: Steps, speed: float) -> tuple[float, float]:
        """Return the time of the bandpowers, and that of the noise levels."""
        problem, sky, groups = self._problem, self._problem.sky, self._layout.groups
        size_of = {
            f: n for g, n in zip(groups, problem.group_sizes(groups), strict=True) for f in g
        }

        def of_terms(power: _PowerCosts, terms: int, count: int, fields: dict[int, int]) -> float:
            """Price terms in some `count` of steps, given how many vectors of each field meet the matrix."""
            products = sum(2.0 * n * sky.rings[f].size * size_of[f] for f, n in fields.items())
            operations = products / STRIP_EFFICIENCY + power.operations / TRANSFORM_EFFICIENCY
            strips = len(fields) * len(self._segments) / len(groups)
            return max(terms * operations / speed, count * (power.launches + 4 * strips) * _LAUNCH)

        modes, used = np.diff(problem.bands.edges**2), {a for a, _ in self._layout.places}
        count = int(np.ceil(modes / steps.modes).sum())
        bands = of_terms(
            self._bands, int(modes.sum()), count, {a: sky.rings[a].ncomp for a in used}
        )
        noise = sum(
            of_terms(level, sky.rings[f].size, -(-sky.rings[f].size // steps.noise_columns), {f: 2})
            for level, f in zip(self._levels, problem.derivatives.noisy_fields, strict=True)
        )
        return bands, noise
