"""Which objects of a catalogue count, and in which bin: cuts on columns, edges of redshift, and labels."""

import numbers
import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import float_array, may_hold_blanks
from ..._core.errors import InputError
from ..._core.types import Array
from ..containers.parts import floats

_COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}
_CUT = re.compile(rf"\s*([^<>=!]+?)\s*({'|'.join(_COMPARISONS)})\s*(.+?)\s*")
_INTEGER = r"0x[\da-fA-F]+|0b[01]+|\d+"
_FLAGS = re.compile(rf"\(?\s*(.+?)\s*&\s*({_INTEGER})\s*\)?")
_MOST_BINS = 10_000


class Cut(NamedTuple):
    """A comparison of a column with a number, or with a word."""

    column: str
    comparison: str
    #: A Python number, so that NumPy compares it in the column's own type.
    value: float | str
    #: The flags of the column that are compared, if not all of it is.
    bits: int | None = None


class Binned(NamedTuple):
    """The bin of each row of a chunk, or -1 for none, and why rows have none."""

    bins: Array
    #: How many rows fail a cut.
    cut: int
    #: How many of the rest have no value in the column of the bins.
    blank: int


def parse_cut(text: object) -> Cut:
    """Read a cut such as `"mag_i < 24.5"`, `"flags & 6 == 0"` or `"kind == 'LRG'"`."""
    if match := _CUT.fullmatch(text) if isinstance(text, str) else None:
        column, comparison, value = match.groups()
        if (word := re.fullmatch(r"""(['"])([^'"]*)\1""", value)) and comparison in ("==", "!="):
            return Cut(column, comparison, word[2])
        flags = _FLAGS.fullmatch(column)
        column, bits = (flags[1], _integer(flags[2])) if flags else (column, None)
        if value.lower() in ("true", "false"):
            return Cut(column, comparison, int(value.lower() == "true"), bits)
        if re.fullmatch(rf"[-+]?({_INTEGER})", value):
            return Cut(column, comparison, _integer(value), bits)
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value):
            return Cut(column, comparison, float(value), bits)
    raise InputError(
        f"the cut {text!r} is not understood: each is one column, one of "
        f"{' '.join(_COMPARISONS)}, and a number or quoted text, as in "
        """["mag > 17", "mag < 24.5", "flags & 6 == 0", "kind == 'LRG'"]"""
    )


class ObjectChoice:
    """Puts the rows that pass all `cuts` into bins, by the `edges` of a redshift or by `labels`."""

    def __init__(
        self,
        cuts: Sequence[str] | str,
        redshift: str | None,
        edges: ArrayLike | None,
        label: str | None,
        labels: Sequence[float | str] | None,
    ) -> None:
        if (redshift is None) != (edges is None):
            raise InputError("give both the redshift column and the edges of its bins, or neither")
        if (label is None) != (labels is None):
            raise InputError("give both the label column and the labels of its bins, or neither")
        if redshift is not None and label is not None:
            raise InputError("bins go by redshift or by label, not both: make one of the two a cut")
        self._cuts = [
            parse_cut(each) for each in (cuts if isinstance(cuts, list | tuple) else [cuts])
        ]
        self._edges = None if edges is None else _checked_edges(edges)
        self._labels = [] if labels is None else _checked_labels(labels)
        #: The column that gives the bins, if any does.
        self.column = label if redshift is None else redshift
        self.count = max(len(self._labels), 1) if self._edges is None else self._edges.size - 1
        if self.count > _MOST_BINS:
            raise InputError(f"{self.count} bins are above the limit of {_MOST_BINS}: merge some")
        compared = [(cut.column, cut.value) for cut in self._cuts]
        compared += [(str(label), each) for each in self._labels]
        #: The columns that are needed, and for those of text, the words to look for.
        self.columns = [*filter(None, [self.column]), *(cut.column for cut in self._cuts)]
        self.words: dict[str, list[str]] = {}
        for column, value in dict.fromkeys(compared):
            if isinstance(value, str):
                self.words.setdefault(column, []).append(value)
        numeric = {column for column, value in compared if not isinstance(value, str)} | {redshift}
        for name in numeric & set(self.words):
            raise InputError(f"{name!r} is compared both with text and with numbers: choose one")

    def describe(self, place: int) -> str:
        """Return what sets one bin apart, to follow "has no objects" in a message."""
        if self._edges is not None:
            return f" from {self.column} {self._edges[place]:g} to {self._edges[place + 1]:g}"
        return f" whose {self.column} is {self._labels[place]!r}" if self._labels else ""

    def _as_number(self, column: str, value: float | str) -> float:
        """Return a value as chunks hold it: a word is its index among the column's `words`."""
        return self.words[column].index(value) if isinstance(value, str) else value

    @np.errstate(over="ignore")
    def apply(self, chunk: Mapping[str, Array], size: int) -> Binned:
        """Return the bins of a chunk of `size` rows. A missing value fails any cut on its column."""
        # Sums of comparisons are many times faster than a search, or than assigning through a mask.
        bin_from_one, passes = np.zeros(size, np.int16), np.ones(size, bool)
        for each in self._cuts:
            values, is_known = _comparable(chunk[each.column])
            if each.bits is not None:
                values = _flags(each.column, each.bits, values, is_known)
            passes &= _COMPARISONS[each.comparison](
                values, self._as_number(each.column, each.value)
            )
            passes &= is_known
        cut, blank = size - int(np.count_nonzero(passes)), 0
        if self.column is None:
            bin_from_one += 1
        else:
            values, is_known = _comparable(chunk[self.column])
            blank = int(np.count_nonzero(passes & ~is_known))
            passes &= is_known
            for place, label in enumerate(self._labels, 1):
                bin_from_one += (values == self._as_number(self.column, label)) * np.int16(place)
            if self._edges is not None:
                *starts, end = self._edges.tolist()
                for edge in starts:
                    bin_from_one += values >= edge
                passes &= values < end
        return Binned(bin_from_one * passes - np.int16(1), cut, blank)


def _checked_edges(edges: ArrayLike) -> Array:
    limits = float_array(edges, "the redshift edges")
    if limits.ndim != 1 or limits.size < 2 or not np.all(limits[1:] > limits[:-1]):
        raise InputError("the redshift edges must be two or more increasing numbers")
    return limits


def _checked_labels(labels: Any) -> list[float | str]:
    listed = list(labels) if np.iterable(labels) and not isinstance(labels, str) else []
    is_alike = any(all(isinstance(each, kind) for each in listed) for kind in (str, numbers.Real))
    if not listed or not is_alike or len(set(listed)) < len(listed):
        raise InputError(f"labels must list different numbers, or different words, not {labels!r}")
    return [each.item() if isinstance(each, np.generic) else each for each in listed]


def _integer(text: str) -> int:
    return int(text, 0 if re.search("0[xb]", text) else 10)


def _flags(column: str, bits: int, stored: Array, is_known: Array) -> Array:
    """Return some `bits` of a column. pandas saves whole numbers as floats if some are missing."""
    whole = np.where(is_known, stored, 0)
    is_float = whole.dtype.kind == "f"
    if bits >= 2**64 or (is_float and (np.any(np.abs(whole) > 2**53) or np.any(whole % 1))):
        raise InputError(f"the column {column!r} does not hold such bit flags: check its cut")
    return np.asarray((whole.astype(np.int64) if is_float else whole).astype(np.uint64) & bits)


def _comparable(column: Array) -> tuple[Array, Array]:
    """Return a column in its own type and in native order, and where it has a value."""
    stored = np.ma.getdata(column)
    native = np.int8 if stored.dtype == bool else stored.dtype.newbyteorder("=")
    values = np.ascontiguousarray(stored, native)
    is_blank = np.isnan(floats(column)) if may_hold_blanks(values) else np.ma.getmaskarray(column)
    return values, ~is_blank
