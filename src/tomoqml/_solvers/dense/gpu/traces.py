"""One pass over a matrix X on a device, as in `passes`, and the statistics q of maps.

A band's derivative is a sum over its modes, P_A = w sum of (y_a y_c^T + y_c y_a^T). So its row of F and of R is
the cross-power of the vectors X y_a, and a noise level's that of X P_E e and X e, over the columns e of the
identity. Only the sums go back to the host, which sorts them into blocks.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...._core.types import Array
from ...._model.bins import Bins, band_matrix
from ...._qml.amplitudes import pair_factors
from ...._qml.extensions.noise_levels import NoiseTraces, by_pair, noise_shapes, noise_traces
from ...._qml.problem import Problem
from ...._qml.sky import Sky
from ...._runtime.device import DeviceArray
from ..factors import factor_sums
from ..kernel.gram import GramColumns
from ..kernel.totals import Totals
from ..passes import Traces, traces_of_factors, traces_of_kernel, with_noise
from ..tiles import Segment
from .covariance import written_out
from .harmonics import ORDERS, padded_size, runs_of_orders
from .model import DeviceSky
from .power import Columns, CrossPower, Sector
from .triangle import Triangle, mixed, times

# The statistics of maps are taken for as many at a time as need this many numbers.
_MAP_NUMBERS = 2**26


def times_on_host(model: DeviceSky, matrix: Sequence[Triangle], x: Array) -> Array:
    """Return a matrix times `x` (value, width), for vectors that come from the host and go back."""
    device, whole = model.device, model.device.put(x)
    out = times(matrix, {field: whole[rows, :] for field, rows in enumerate(model.sky.values)})
    return device.get(device.xp.concat([out[field] for field in range(model.sky.nfield)]))


def columns_of(layout: GramColumns) -> Columns:
    """Return the columns whose cross-power is the tensor T of a pass."""
    sectors = [(each, place) for place, b in enumerate(layout.bundles) for each in b.sectors]
    fields = zip(layout.second_fields, sectors, strict=True)
    return Columns(
        layout.problem.sky,
        [Sector(field, each.count, bundle) for field, (each, bundle) in fields],
        list(layout.by_product),
    )


def fields_as_columns(sky: Sky, fields: Sequence[int]) -> tuple[Columns, list[list[int]]]:
    """Return columns with one vector for each of some fields, and the fields of each sector."""
    sharing: dict[object, list[int]] = {}
    for field in fields:
        sharing.setdefault(sky.responses[field], []).append(field)
    sectors = [Sector(each[0], len(each), 0) for each in sharing.values()]
    return Columns(sky, sectors, [(0, 0)]), list(sharing.values())


def last_multipole(problem: Problem, windows: bool) -> tuple[int, int]:
    """Return how far the cross-power of a pass goes, and its number of Gaussians."""
    sky = problem.sky
    return (sky.last_harmonic, sky.ngaussian) if windows else (problem.bands.lmax, 0)


class DevicePass:
    """Takes the traces of a `matrix`. With `windows` it also takes the coupling to every multipole."""

    def __init__(
        self, model: DeviceSky, problem: Problem, matrix: Sequence[Triangle], windows: bool
    ) -> None:
        self._model, self._device, self._problem = model, model.device, problem
        self._matrix, self._windows = matrix, windows
        self._layout = GramColumns(problem, [triangle.group for triangle in matrix])
        self._times_on_host = partial(times_on_host, model, matrix)

    def bandpowers(self, modes: int, done: Callable[[float], None]) -> Traces:
        """Return the traces of the bandpowers, from up to so many `modes` at a time."""
        problem, layout, device = self._problem, self._layout, self._device
        if (basis := problem.derivatives.basis) is not None:
            sums = factor_sums(self._times_on_host, problem, basis, self._windows, done)
            return traces_of_factors(layout, sums)

        totals, bands = Totals.of(layout, "float64" if self._windows else None), problem.bands
        gram, entries = layout.entries()
        picks = [(device.put(each.direct), device.put(each.crossed)) for each in gram.products]
        total, columns = np.empty(totals.shape), columns_of(layout)
        of_t, of_traces = totals.split(total)
        for band in range(len(bands)):
            power = CrossPower(self._model, columns, *last_multipole(problem, self._windows))
            ell, mu = _modes(bands, band)
            trace = device.zeros(totals.width)
            for some in np.array_split(np.arange(ell.size), -(-ell.size // modes)):
                vectors, own_trace = self._weighted_modes(columns, ell[some], mu[some])
                power.add(vectors, vectors)
                trace += own_trace
                del vectors
            of_traces[band] = device.get(trace)
            for each, sums, pick in zip(gram.products, power.sums, picks, strict=True):
                of_t[band, :, each.entries] = device.get(self._entries(sums, *pick))
            del power, sums
            done(
                (bands.edges[band + 1] ** 2 - bands.lmin**2)
                / (bands.edges[-1] ** 2 - bands.lmin**2)
            )
        return traces_of_kernel(layout, totals, entries, total)

    def _weighted_modes(
        self, columns: Columns, ell: Array, mu: Array
    ) -> tuple[list[DeviceArray], DeviceArray]:
        """Return X y for some modes y of every field, by sector, and their part of the trace of each H_ab."""
        layout, sky, device, xp = self._layout, self._problem.sky, self._device, self._device.xp
        root = np.sqrt(self._problem.bands.shape[ell])
        modes = {
            each: self._model.rings(each.rings).harmonics(ell, mu, root * each.beam[ell])
            for each in {sky.responses[a] for a, _ in layout.places}
        }
        responses = [sky.responses[sector.field] for sector in columns.sectors]
        vectors = [
            device.empty(response.size, sector.nvector, ell.size)
            for response, sector in zip(responses, columns.sectors, strict=True)
        ]
        first_sector = np.cumsum([0, *(len(bundle.sectors) for bundle in layout.bundles)])
        for a in sorted({a for a, _ in layout.places}):
            y = modes[sky.responses[a]]
            for b, x in times(self._matrix, {a: xp.reshape(y, (y.shape[0], -1))}).items():
                bundle, sector, place = layout.places[a, b]
                vectors[first_sector[bundle] + sector][:, place : place + y.shape[1], :] = (
                    xp.reshape(x, (-1, *y.shape[1:]))
                )
        traces = (
            xp.reshape(xp.sum(modes[response] @ x.mT, axis=0), (-1,))
            for response, x in zip(responses, vectors, strict=True)
        )
        return vectors, xp.concat(list(traces))

    def _entries(self, sums: DeviceArray, direct: DeviceArray, crossed: DeviceArray) -> DeviceArray:
        """Do what `Gram.entries_of` does for one product, and keep the multipoles or bands of `Totals`."""
        xp, problem = self._device.xp, self._problem
        flat = xp.reshape(sums, (sums.shape[0], -1))
        out = xp.take(flat, direct, axis=1)
        out[:, : crossed.shape[0]] += xp.take(flat, crossed, axis=1)
        if self._windows:
            return out[problem.deprojection.below :, :]
        return self._device.put(band_matrix(problem.bands, sums.shape[0])) @ out

    def with_noise_levels(
        self, traces: Traces, segments: Sequence[Segment], step: int, done: Callable[[float], None]
    ) -> Traces:
        """Add the rows of the free noise levels, from `step` columns of the identity at a time."""
        problem = self._problem
        if problem.derivatives.basis is not None:
            noise = noise_traces(problem, self._times_on_host, self._windows, done)
            return with_noise(self._layout, traces, noise)
        noise = NoiseTraces(*(np.zeros(shape) for shape in noise_shapes(problem, self._windows)))
        both = zip(problem.derivatives.extras, problem.derivatives.noisy_fields, strict=True)
        levels = [written_out(self._model, each, segments, [field]) for each, field in both]
        for place, level in enumerate(levels):
            power, with_levels, noise.q_mean[place] = self._noise_sums(level, levels, step)
            power[..., : problem.deprojection.below] = 0
            by_band = power @ band_matrix(problem.bands, power.shape[2]).T
            noise.matrix[place] = np.append(by_pair(by_band, *problem.index.pairs.T), with_levels)
            if self._windows:
                noise.coupling[place] = by_pair(power, *np.triu_indices(problem.sky.ncomp))
            done((place + 1) / len(levels))
        return with_noise(self._layout, traces, noise)

    def _noise_sums(
        self, level: Triangle, levels: list[Triangle], step: int
    ) -> tuple[Array, Array, float]:
        """Return one level's cross-power (component, component, column of R), its F with all, and its mean q."""
        sky, mixing, device, xp = (
            self._problem.sky,
            self._problem.mixing,
            self._device,
            self._device.xp,
        )
        (field,) = level.group
        (group,) = (each for each in self._layout.user_groups if field in each)
        columns, sharing = fields_as_columns(sky, group)
        power = CrossPower(self._model, columns, *last_multipole(self._problem, self._windows))
        with_levels, mean = device.zeros(len(levels)), device.zeros()
        for first in range(0, level.size, step):
            width = min(step, level.size - first)
            unit = xp.eye(level.size, width, k=-first, dtype=xp.float64, device=device.place)
            spread = level.times({field: unit})
            zeros = {each: device.zeros(sky.rings[each].size, width) for each in group}
            u, v = (
                zeros | mixed(mixing.T, times(self._matrix, mixed(mixing, {field: x})))
                for x in (spread, unit)
            )
            mean += xp.sum(spread * v[field]) / 2
            for place, other in enumerate(levels):
                if other.group[0] in group:
                    with_levels[place] += xp.sum(u[other.group[0]] * other.times(v)) / 2
            power.add(*([xp.stack([x[f] for f in own], axis=1) for own in sharing] for x in (u, v)))
            del u, v, zeros

        # The columns of a sector run over its fields, for E and then for B.
        components = np.concatenate(
            [sky.components_of(own).reshape(len(own), -1).T.ravel() for own in sharing]
        )
        sums = device.get(power.sums[0])
        out = np.zeros((sky.ncomp, sky.ncomp, len(sums)))
        out[components[:, None], components] = sums.transpose(1, 2, 0)
        return out, device.get(with_levels), float(mean)


def _modes(bands: Bins, band: int) -> tuple[Array, Array]:
    """Return ell and mu of each mode of a band."""
    every = range(*bands.edges[band : band + 2])
    ell, mu = np.array([(each, mu) for each in every for mu in range(2 * each + 2) if mu != 1]).T
    return ell, mu


def numbers_per_map(problem: Problem) -> int:
    """Count what `bandpower_forms` holds for each vector."""
    sky, nell = problem.sky, problem.bands.lmax + 1
    harmonics = nell * (6 * ORDERS * sky.ncomp + 3 * sky.ncomp**2)
    sums = 4 * ORDERS * max(rings.nnode for rings in sky.rings)
    return sky.size + sum(map(padded_size, sky.rings)) + harmonics + sums


def maps_per_step(problem: Problem) -> int:
    """Return how many vectors `bandpower_forms` should get at a time."""
    return max(1, _MAP_NUMBERS // numbers_per_map(problem))


def bandpower_forms(model: DeviceSky, problem: Problem, x: Array) -> Array:
    """Return x^T P_A x / 2 with axes (vector, bandpower), for `x` (value, vector) and bands of harmonics."""
    device, xp, sky = model.device, model.device.xp, problem.sky
    nell, width, whole = problem.bands.lmax + 1, x.shape[1], device.put(x)
    fields = [
        (
            rings := model.rings(each.rings),
            rings.padded(whole[rows, :]),
            device.put(each.beam[:nell]),
        )
        for each, rows in zip(sky.responses, sky.values, strict=True)
    ]
    shapes = device.put(band_matrix(problem.bands, nell))
    sums = device.zeros(len(problem.bands), width, sky.ncomp, sky.ncomp)
    for m in runs_of_orders(nell - 1):
        alm = xp.stack([y for rings, own, beam in fields for y in rings.analyse(own, m, beam)])
        alm = xp.reshape(xp.permute_dims(alm, (2, 4, 0, 1, 3)), (-1, width, sky.ncomp, 2 * len(m)))
        sums += xp.tensordot(shapes[:, m.start :], alm @ alm.mT, axes=1)
    a, c = problem.index.pairs.T
    forms = device.get(sums)[:, :, a, c] * pair_factors(a, c)
    return np.asarray(forms.transpose(1, 2, 0).reshape(width, -1))
