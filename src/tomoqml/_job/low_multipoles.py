"""What a job does about files that start above ell 2, and so say nothing of the lowest multipoles."""

from collections.abc import Iterable

from .._core.errors import InputError, warn
from .._model.field import Field, footprint_of


class LowMultipoles:
    """Finds the first multipole that all of a job's files hold. Those below it are deprojected.

    Args:
        lmin: The first multipole of the bands.
        deproject_below: The job's own, if it has one.
    """

    def __init__(self, lmin: int, deproject_below: int | None) -> None:
        self._lmin, self._stated = lmin, deproject_below
        self._first, self._file = 2, ""

    def note(self, file: str, first: int, usual: int = 2) -> None:
        """Take note that a `file` starts at ell `first`. Nothing is missing if that is its `usual` start."""
        if first > max(self._lmin, usual):
            raise InputError(
                f"{file} starts at ell {first}, but the bands at {self._lmin}: start them at "
                f"{first} or above, or give a file that starts lower"
            )
        if self._stated is not None and first > max(self._stated, 2):
            raise InputError(
                f"{file} starts at ell {first}, but deproject_below = {self._stated} keeps lower "
                f"multipoles: raise that to {first}, leave it out, or give a file that starts lower"
            )
        if first > self._first:
            self._first, self._file = first, file

    def apply(self, fields: Iterable[Field]) -> None:
        """Have the estimator deproject what some file lacks, and say so."""
        if self._first == 2 or self._stated is not None:
            return
        for field in fields:
            footprint_of(field).first_known = self._first
        warn(
            f"{self._file} starts at ell {self._first}, so lower multipoles are deprojected. On a "
            "small part of the sky, that widens the errors of the first bands: a file that starts "
            "at ell 2 would avoid it"
        )
