"""The labels by which tables name the spectrum of two components, such as `TE` or `W1xW2`."""

from collections.abc import Iterable

_SEPARATORS = ("x", "X", "×", "-", "*", "_", ",", " x ", " × ", "_x_", "")


def labels_of(first: str, second: str) -> list[str]:
    """Return all labels of a pair, in either order."""
    orders = dict.fromkeys([(first, second), (second, first)])
    return [a + separator + b for a, b in orders for separator in _SEPARATORS]


def names_with_autos(labels: Iterable[str]) -> list[str]:
    """Return the names of the components whose auto-spectra are among some labels."""
    names = [
        label[:size]
        for label in labels
        for separator in _SEPARATORS
        for size in [(len(label) - len(separator)) // 2]
        if size > 0 and label == label[:size] + separator + label[:size]
    ]
    return list(dict.fromkeys(names))
