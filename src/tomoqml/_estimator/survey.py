"""Fields and spectra, by name, as the arrays of `_qml`."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._catalogs.shared_objects import with_shared_randoms
from .._core.checks import whole_number
from .._core.errors import InputError
from .._core.types import Array, Spectra
from .._geometry.averaging.integrand import AveragedField
from .._geometry.averaging.mean_response import QUICKEST, Fidelity
from .._model.field import Field, check_fields, footprint_of, place_of, template_values
from .._model.noise import Noise, NoiseModel, Terms, check_noise, terms_of
from .._model.spectra import Tables, as_array, possible, require_finite, tables_of
from .._qml.covariance import Covariance
from .._qml.deprojection import Deprojection
from .._qml.roots import root, sparse_root
from .._qml.sky import DataLayout, Sky
from .._qml.terms import DenseTerm, HarmonicTerm, SparseTerm, Term
from .._solvers.protocol import Transforms
from .responses import averaged_fields, default_limit, highest_lmax, sky_of


class Survey:
    """Checks some fields and their `spectra`, which messages call `what`, and holds them as arrays.

    The signal of each field goes as far as `lmax`, or by default as the spectra go. `below` is the first
    multipole that is not deprojected.
    """

    def __init__(
        self, fields: Sequence[Field], spectra: Spectra, lmax: int | None, what: str, below: int = 0
    ) -> None:
        self.fields = with_shared_randoms(check_fields(fields))
        self.footprints = [footprint_of(field) for field in self.fields]
        self.names = [field.name for field in self.fields]
        self.components = [name for field in self.fields for name in field.components]
        self.tables, self.below = tables_of(spectra, self.components, what), below
        if lmax is not None:
            lmax = whole_number(lmax, "lmax", least=0, most=highest_lmax(self.fields))
        #: By field: the last multipole of its signal, and what sets it.
        self.limits = [self._limit(field, lmax, what) for field in self.fields]
        self.layout = DataLayout(
            [each.size for each in self.footprints],
            [each.ncomp for each in self.footprints],
            max(2, *(limit for limit, _ in self.limits)),
        )

    @property
    def used(self) -> Array:
        """This says where a spectrum has any effect, with axes (component, ell)."""
        ell = np.arange(self.layout.lmax + 1)
        by_field = [
            (ell >= max(self.below, field.spin)) & (ell <= limit)
            for field, (limit, _) in zip(self.fields, self.limits, strict=True)
        ]
        return np.array(by_field)[self.layout.field_of_component]

    @cached_property
    def _averaged(self) -> list[AveragedField | None]:
        return averaged_fields(self.fields)

    def sky(
        self,
        transforms: Transforms | None = None,
        last_band: int = 0,
        fidelity: Fidelity = QUICKEST,
    ) -> Sky:
        """Return the fields' responses; see `sky_of`."""
        limits = [limit for limit, _ in self.limits]
        return sky_of(self.fields, self._averaged, limits, transforms, last_band, fidelity)

    def _limit(self, field: Field, lmax: int | None, what: str) -> tuple[int, str]:
        numbers = [self.components.index(name) for name in field.components]
        lengths = [self.tables[a, a].size for a in numbers if (a, a) in self.tables]
        lengths = lengths or [table.size for table in self.tables.values()]
        limits = []
        if lengths:
            limits.append((max(lengths) - 1, f"{what} has {max(lengths)} values"))
        if (beam := field.beam) is not None:
            limits.append((beam.size - 1, f"its beam has {beam.size} values"))
        if lmax is not None:
            if limits and min(limits)[0] < lmax:
                raise InputError(
                    f"lmax = {lmax} needs {lmax + 1} values, but for field {field.name!r} "
                    f"{min(limits)[1]}: extend it, or lower lmax"
                )
            return lmax, f"lmax is {lmax}"
        return min([*limits, default_limit(field)])

    def index(self, name: Any, what: str) -> int:
        """Return the place of a field."""
        return place_of(name, self.names, what)

    def signal(self, tables: Tables, what: str) -> Array:
        """Return checked spectra with axes (component, component, ell), before the beams."""
        return possible(as_array(tables, self.components, self.used, what), self.components, what)

    def deprojection(self, sky: Sky) -> Deprojection:
        """Return what is deprojected: the multipoles under `below`, and the templates."""
        return Deprojection(sky, self.below, [template_values(field) for field in self.fields])

    def noise(self, changes: NoiseModel | None = None, reach: int = 0) -> Covariance:
        """Return the fields' noise, with some replaced. Noise spectra must go as far as ell `reach`."""
        layout = self.layout
        cl = np.zeros((layout.ncomp, layout.ncomp, layout.lmax + 1))
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        dense: dict[tuple[int, int], Array] = {}
        for (a, b), noise in self.noise_by_pair(changes).items():
            for terms in terms_of(noise, self.footprints[a], self.footprints[b]):
                if terms.local is not None:
                    block = terms.local.tocoo()
                    rows, columns = (
                        block.row + layout.values[a].start,
                        block.col + layout.values[b].start,
                    )
                    entries.append((block.data, rows, columns))
                    if a != b:
                        entries.append((block.data, columns, rows))
                self._add_spectrum(cl, terms, a, b, reach)
                if terms.dense is not None:
                    key, matrix = ((a, b), terms.dense) if a >= b else ((b, a), terms.dense.T)
                    dense[key] = matrix + dense[key] if key in dense else matrix
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        local = sparse.csr_array((values, (rows, columns)), shape=(layout.size, layout.size))
        local.eliminate_zeros()
        cl = np.where(self.used[:, None] & self.used, cl, 0)
        require_finite(cl, self.components, "the noise")
        _check_noise(cl, local, is_mixed=bool(dense))
        parts: list[Term] = [HarmonicTerm(cl)] if cl.any() else []
        parts += [SparseTerm(local)] if local.nnz else []
        return Covariance(parts + [DenseTerm(*pair, matrix) for pair, matrix in dense.items()])

    def noise_alone(self, own: Mapping[int, Noise | None]) -> Covariance:
        """Return the covariance if some fields, by place, had this noise, and there were no other."""
        names = self.names
        changes: dict[Any, Any] = {(names[a], names[b]): None for a, b in self.noise_by_pair()}
        return self.noise(changes | {(names[a], names[a]): noise for a, noise in own.items()})

    def _add_spectrum(self, cl: Array, terms: Terms, a: int, b: int, reach: int) -> None:
        if terms.spectrum is None:
            return
        length, needed = terms.spectrum.shape[2], min(reach, self.limits[a][0], self.limits[b][0])
        if length <= needed:
            raise InputError(
                f"the SpectrumNoise of field {self.names[a]!r} has {length} values, but bands to "
                f"ell {needed} need {needed + 1}: extend it"
            )
        part, of_field = terms.spectrum[..., : cl.shape[2]], self.layout.components
        if a == b and not np.array_equal(part, part.transpose(1, 0, 2), equal_nan=True):
            raise InputError(f"the SpectrumNoise of field {self.names[a]!r} must have EB = BE")
        cl[of_field[a], of_field[b], : part.shape[2]] += part
        if a != b:
            cl[of_field[b], of_field[a], : part.shape[2]] += part.transpose(1, 0, 2)

    def noise_by_pair(self, changes: NoiseModel | None = None) -> dict[tuple[int, int], Noise]:
        """Return the noise of and between fields, with some replaced. Each pair stands in one order."""
        out: dict[tuple[int, int], Noise | None] = {}
        for a, field in enumerate(self.fields):
            out[a, a] = field.noise
            for other, noise in field.cross_noise.items():
                b = self.index(other, f"cross_noise of field {field.name!r}")
                if (b, a) in out:
                    raise InputError(
                        f"the noise between {field.name!r} and {other!r} is stated twice: give "
                        "cross_noise on one of two different fields"
                    )
                out[a, b] = noise
        if not isinstance(changes, Mapping | None):
            raise InputError(f"give other noise by field name, as in {{{self.names[0]!r}: noise}}")
        for key, change in (changes or {}).items():
            pair = key if isinstance(key, tuple) and len(key) == 2 else (key, key)
            a, b = (self.index(name, "the other noise") for name in pair)
            out.pop((b, a), None)
            out[a, b] = change if change is None else check_noise(change, f"the noise of {key!r}")
        return {pair: noise for pair, noise in out.items() if noise is not None}


def _check_noise(cl: Array, local: sparse.csr_array, is_mixed: bool) -> None:
    """Refuse impossible noise. Where kinds are mixed, only the inverse can tell."""
    if np.einsum("aal->al", cl).min() < 0:
        raise InputError("a field's SpectrumNoise is negative: it must be zero or more")
    if is_mixed or (local.nnz and cl.any()):
        return
    linked = local.nnz > np.count_nonzero(local.diagonal())
    if (linked and sparse_root(local) is None) or (
        cl.any() and root(cl.transpose(2, 0, 1)) is None
    ):
        raise InputError(
            "the noise between fields is larger than their own noise allows: each field's noise "
            "must include the part that it shares"
        )
