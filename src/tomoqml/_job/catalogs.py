"""The catalogues of a job. Each is read once for all the bins of its [[field]]."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from .._core.errors import InputError
from .._core.types import Array
from .._io.catalogs.binning import Counts, counts_of, shared_weights, value_sums_of
from .._io.catalogs.choice import ObjectChoice
from .._io.catalogs.reading import Sample
from .._model.analysis_pixels import subpixel_nside
from .._model.density import Counted
from .._model.field import Field
from .._model.points.point_field import checked_response, field_of_points
from .._model.randoms import Randoms
from .._model.rotating import rotated
from .._model.selection import finest_nside
from .._sphere.frames import Rotation
from .entries import Entry
from .files import JobFiles
from .masks import JobMasks
from .schema import FieldKeys, ObjectKeys

T = TypeVar("T")
# Counts that move with their mask do so at this many times the nside of the analysis, up to a limit.
_FOR_ROTATION, _FINEST_ROTATION = 32, 2048


class CountedCatalog(NamedTuple):
    """Holds the counts of one field in the job's frame, with where they are observed."""

    counted: Counted
    #: How these maps were rotated, if they were. The rotation of the objects themselves is exact.
    rotation: Rotation | None
    mask: Array | None
    completeness: Array | None


class JobCatalogs:
    """Bins the objects and the randoms of a job's fields."""

    def __init__(self, files: JobFiles, masks: JobMasks) -> None:
        self._files, self._masks = files, masks
        self._last: dict[str, tuple[str, Any]] = {}

    def _once(
        self, role: str, source: ObjectKeys, keys: FieldKeys, nside: int, make: Callable[[], T]
    ) -> T:
        """Return what `make` gives, or gave last in this `role` for the same objects."""
        key = repr(
            (
                source,
                nside,
                keys.mask,
                keys.mask_threshold,
                keys.completeness,
                keys.nest,
                keys.frame,
                keys.randoms,
            )
        )
        if self._last.get(role, ("",))[0] != key:
            self._last.pop(role, None)  # which frees its memory first
            self._last[role] = key, make()
        made: T = self._last[role][1]
        return made

    def _sample(
        self, source: ObjectKeys, keys: FieldKeys, frame: str | None, is_cut: bool
    ) -> Sample:
        """Describe some objects, to be rotated to `frame` if the job rotates anything. The mask may cut them."""
        choice = ObjectChoice(
            source.cuts, source.redshift, source.edges, source.label, source.labels
        )
        path, values = self._files.folder.path(source.file), getattr(source, "values", ())
        sample = Sample(
            path,
            source.lon,
            source.lat,
            source.weight,
            choice,
            source.unit,
            source.table,
            values=values,
        )
        rotation = self._files.rotation(source, sample.stated_frame(), keys.frame)
        own = self._files.rotate_to if rotation is None else rotation.start
        inside = self._masks.inside(keys, frame) if is_cut else None
        return replace(sample, frame=own, rotate_to=frame, inside=inside)

    def _counts(
        self,
        role: str,
        source: ObjectKeys,
        keys: FieldKeys,
        nside: int,
        frame: str | None,
        is_cut: bool,
    ) -> Counts:
        def count() -> Counts:
            return counts_of(
                self._sample(source, keys, frame, is_cut), nside, True, self._files.cap
            )

        return self._once(role, source, keys, nside, count)

    def counted(self, entry: Entry) -> CountedCatalog:
        """Return the counts of a field."""
        keys, (catalog, nside), frame = entry.keys, _needs(entry), self._files.rotate_to
        fine = subpixel_nside(nside)
        if keys.randoms is not None:
            counts = self._counts("objects", catalog, keys, fine, frame, is_cut=True)
            randoms = self._counts("randoms", keys.randoms, keys, fine, frame, is_cut=True)
            place = entry.index if keys.randoms.count > 1 else 0
            own = Randoms(
                randoms.counts[place], randoms.squares[place], f"{keys.randoms!r} {place}"
            )
            counted = Counted(counts.counts[entry.index], counts.squares[entry.index], own)
            return CountedCatalog(counted, None, None, None)
        if keys.mask is None and keys.completeness is None:
            raise InputError(
                f"the catalogue of field {entry.name!r} needs nside, and a mask or completeness, or randoms"
            )

        mask, completeness, rotation = self._masks.unrotated(keys, fine)
        is_cut = self._masks.is_sparse(keys) or rotation is not None
        if (
            rotation is not None
        ):  # the objects are counted in the frame of their mask, and move with it
            frame = rotation.start
            fine = max(fine, nside * min(_FOR_ROTATION, _FINEST_ROTATION // nside))
        else:
            finest = finest_nside(nside, mask, completeness)
            fine = min(fine, finest) if is_cut else finest
        counts = self._counts("objects", catalog, keys, fine, frame, is_cut)
        sums, squares = (
            rotated(each[entry.index], rotation, 0, catalog.file, self._files.cap)
            for each in counts
        )
        return CountedCatalog(
            Counted(sums, squares),
            rotation,
            *self._masks.in_frame(mask, completeness, rotation, fine),
        )

    def points(self, entry: Entry) -> tuple[Field, Array]:
        """Return a field of values at points, and its map."""
        keys, (catalog, nside) = entry.keys, _needs(entry)
        response = checked_response(entry.name, keys.multiplicative_bias or 0.0)
        if not keys.scale:
            raise InputError(f"the scale of field {entry.name!r} must not be zero")
        sums = self._once(
            "objects",
            catalog,
            keys,
            nside,
            lambda: value_sums_of(self._cut(entry), nside, True, self._files.cap),
        )
        return field_of_points(entry.name, sums.cells(entry.index), nside, response / keys.scale)

    def _cut(self, entry: Entry) -> Sample:
        return self._sample(_needs(entry)[0], entry.keys, self._files.rotate_to, is_cut=True)

    def shared(self, a: Entry, b: Entry) -> dict[tuple[int, int], Array]:
        """Return the `shared_weights` of all bins of two fields' catalogue, at the first one's nside."""
        self._last.clear()
        return shared_weights(self._cut(a), self._cut(b), _needs(a)[1], True)


def _needs(entry: Entry) -> tuple[ObjectKeys, int]:
    if entry.keys.catalog is None or entry.keys.nside is None:
        raise InputError(
            f"the catalogue of field {entry.name!r} needs nside, and counts need a mask or completeness, or randoms"
        )
    return entry.keys.catalog, entry.keys.nside
