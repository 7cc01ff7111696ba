"""A file of any format as a list of parts, each with a header and columns of numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..._core.types import Array
from .header import Header


@dataclass(frozen=True)
class Column:
    """Stands for a column of a table, or for a whole array."""

    name: str
    #: The first axis counts rows.
    shape: tuple[int, ...]
    #: Takes some rows, and returns their values as `Header.values` does. None for text and the like.
    read: Callable[[slice], Array] | None
    unit: str | None = None
    #: For a column of text, takes some rows, and returns them as an array of str or bytes.
    read_text: Callable[[slice], Array] | None = None

    def values(self, rows: slice = slice(None)) -> Array:
        """Return the values of a column of numbers."""
        assert self.read is not None
        return self.read(rows)


@dataclass(frozen=True)
class Part:
    """A part is an extension of a FITS file, an array or a table of a NumPy or HDF5 file, or a table in text."""

    name: str
    header: Header
    columns: list[Column]
    #: Whether the columns share their rows. If not, there is one column, which is an array.
    is_table: bool
    #: Free text that describes the columns.
    remarks: Sequence[str] = ()
