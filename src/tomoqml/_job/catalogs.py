"""The catalogues of a job. Each is read once for all the bins of its [[field]]."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from .._catalogs.counts import Counted
from .._catalogs.point_field import field_of_points, shear_responses
from .._catalogs.randoms import Randoms
from .._catalogs.selection import finest_nside
from .._catalogs.sums import ValueSums
from .._core.errors import InputError
from .._core.types import Array
from .._geometry.frames import Rotation
from .._io.catalogs.catalog import Counts, counts_of, shared_weights, value_sums_of
from .._io.catalogs.choice import ObjectChoice
from .._io.catalogs.reading import Sample
from .._model.analysis_pixels import subpixel_nside
from .._model.field import Field
from .._model.rotation import rotated
from .entries import Entry, has_values
from .files import JobFiles
from .masks import JobMasks
from .schema import CatalogKeys, FieldKeys, ObjectKeys

T = TypeVar("T")
# Counts that move with their mask do so at this many times the nside of the analysis, up to a limit.
_FOR_ROTATION, _FINEST_ROTATION = 32, 2048


class CountedCatalog(NamedTuple):
    """The counts of one field in the job's frame, with where they are observed."""

    counted: Counted
    #: How these maps were rotated, if they were. The rotation of the objects themselves is exact.
    rotation: Rotation | None = None
    mask: Array | None = None
    completeness: Array | None = None


class JobCatalogs:
    """Bins the objects and the randoms of a job's fields."""

    def __init__(self, files: JobFiles, masks: JobMasks) -> None:
        self._files, self._masks = files, masks
        self._last: dict[type, tuple[str, Any]] = {}

    def _cached(self, source: ObjectKeys, keys: FieldKeys, nside: int, make: Callable[[], T]) -> T:
        """Return what `make` gives. The last result for objects, and that for randoms, are cached."""
        seen = keys.mask, keys.mask_threshold, keys.completeness, keys.nest, keys.frame
        role = type(source)
        key = repr((source, nside, seen, keys.randoms is None, keys.multiplicative_bias))
        if self._last.get(role, ("",))[0] != key:
            self._last.pop(role, None)  # which frees its memory first
            self._last[role] = key, make()
        made: T = self._last[role][1]
        return made

    def _sample(self, source: ObjectKeys, keys: FieldKeys, frame: str | None) -> Sample:
        """Describe the objects inside a field's mask, to be rotated to `frame` if the job rotates anything."""
        bins = source.redshift, source.edges, source.label, source.labels
        columns = source.lon, source.lat, source.weight, ObjectChoice(source.cuts, *bins)
        sample = Sample(
            self._files.folder.catalog_paths(source),
            *columns,
            source.unit,
            source.table,
            columns=source.columns,
        )
        rotation = self._files.rotation(source, sample.stated_frame(), keys.frame)
        return replace(
            sample,
            frame=self._files.rotate_to if rotation is None else rotation.start,
            rotate_to=frame,
            values=source.values if isinstance(source, CatalogKeys) else (),
            inside=self._masks.inside(keys, frame),
        )

    def _counts(self, source: ObjectKeys, keys: FieldKeys, nside: int, frame: str | None) -> Counts:
        def count() -> Counts:
            return counts_of(self._sample(source, keys, frame), nside, True, self._files.cap)

        return self._cached(source, keys, nside, count)

    def counted(self, entry: Entry) -> CountedCatalog:
        """Return the counts of a field."""
        keys, (catalog, nside) = entry.keys, _catalog_and_nside(entry)
        fine, frame = subpixel_nside(nside), self._files.rotate_to
        if keys.randoms is not None:
            sums, squares = self._counts(catalog, keys, fine, frame)
            randoms = self._randoms(keys.randoms, entry, fine)
            return CountedCatalog(Counted(sums[entry.index], squares[entry.index], randoms))

        mask, completeness, rotation = self._masks.unrotated(keys, fine)
        finest = finest_nside(nside, mask, completeness)
        if rotation is None:
            fine = min(fine, finest) if self._masks.is_sparse(keys) else finest
        else:
            # The objects are counted in the frame of their mask, and then move with it.
            frame = rotation.start
            fine = max(fine, nside * min(_FOR_ROTATION, _FINEST_ROTATION // nside))
        sums, squares = (
            rotated(each[entry.index], rotation, 0, catalog.names[0], self._files.cap)
            for each in self._counts(catalog, keys, fine, frame)
        )
        observed = self._masks.in_frame(mask, completeness, rotation, fine)
        return CountedCatalog(Counted(sums, squares), rotation, *observed)

    def _randoms(self, source: ObjectKeys, entry: Entry, nside: int) -> Randoms:
        sums, squares = self._counts(source, entry.keys, nside, self._files.rotate_to)
        place = entry.index if source.count > 1 else 0
        return Randoms(sums[place], squares[place])

    def points(self, entry: Entry) -> tuple[Field, Array]:
        """Return a field of values at points, and its map."""
        keys, (catalog, nside) = entry.keys, _catalog_and_nside(entry)
        if not keys.scale:
            raise InputError(f"the scale of field {entry.name!r} must not be zero")

        def add_up() -> ValueSums:
            return value_sums_of(self._objects(entry), nside, True, self._files.cap)

        cells = self._cached(catalog, keys, nside, add_up).cells(entry.index)
        return field_of_points(entry.name, cells, nside, 1 / keys.scale)

    def _objects(self, entry: Entry) -> Sample:
        sample = self._sample(_catalog_and_nside(entry)[0], entry.keys, self._files.rotate_to)
        return replace(sample, responses=_responses(entry))

    def shared(self, a: Entry, b: Entry) -> dict[tuple[int, int], Array]:
        """Return the `shared_weights` of two fields' bins in the files that both read, at the first one's nside."""
        ones, others = (
            self._files.folder.catalog_paths(_catalog_and_nside(each)[0]) for each in (a, b)
        )
        common = sorted({each.resolve() for each in ones} & {each.resolve() for each in others})
        if not common:
            return {}
        self._last.clear()
        first, second = (replace(self._objects(each), files=common) for each in (a, b))
        return shared_weights(first, second, _catalog_and_nside(a)[1], True)


def _responses(entry: Entry) -> Array | None:
    """Return 1 + m for all bins of a field's catalogue, if it has values."""
    catalog, bias = entry.keys.catalog, entry.keys.multiplicative_bias
    if catalog is None or not catalog.values:
        return None
    where = f"[[field]] number {entry.group}"
    return shear_responses(0 if bias is None else bias, catalog.count, len(catalog.values), where)


def _catalog_and_nside(entry: Entry) -> tuple[ObjectKeys, int]:
    """Return a field's catalogue and its nside, and refuse counts that have nothing to be compared with."""
    keys = entry.keys
    is_placed = has_values(keys) or keys.mask or keys.completeness or keys.randoms
    if keys.catalog is None or keys.nside is None or not is_placed:
        more = "" if has_values(keys) else ", and a mask or completeness, or else randoms"
        raise InputError(f"the catalogue of field {entry.name!r} needs nside{more}")
    return keys.catalog, keys.nside
