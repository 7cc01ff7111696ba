"""Type aliases that the whole package shares."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, TypeAlias

from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Pair: TypeAlias = tuple[str, str]
Spectra: TypeAlias = Mapping[Pair, ArrayLike]
Maps: TypeAlias = Mapping[str, ArrayLike]
FilePath: TypeAlias = str | PathLike[str]
