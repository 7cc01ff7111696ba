"""The options of an estimator: their types, and their defaults.

The keywords of `Estimator`, `plan`, `iterate` and `forecast`, the keys under [estimator] in a job file, and
what saved estimators and results record are all made from these. To add an option, add a line to `Keywords`
and to `Options`, and describe it in the docstring of `Estimator` and on the page on job files. Tests hold
all four to one another.
"""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypedDict, TypeVar, get_args

from annotated_types import Len
from numpy.typing import ArrayLike

from .._core.checks import one_of
from .._core.errors import InputError, suggest
from .._core.types import FilePath, Pair, Spectra
from .._model.noise import Weights
from .._runtime.device import Device, cuda
from .._runtime.progress import Report
from .._runtime.resources import Resources

Function = TypeVar("Function", bound=Callable[..., Any])
Basis = Mapping[str, Sequence[ArrayLike]]
Precision = Literal["double", "single"]
SolverName = Literal["auto", "direct", "dense", "iterative"]
DeviceName = Literal["cpu", "cuda"]
NamedWeights = Literal["optimal", "decoupled", "uniform"]
#: A job file writes a pair as a list.
TwoNames = Annotated[list[str], Len(2, 2)]

NAMED_WEIGHTS = get_args(NamedWeights)
#: The NumPy type of each precision.
PRECISIONS = {"double": "float64", "single": "float32"}


class Keywords(TypedDict, total=False):
    """These are the keywords of an estimator, for type checkers."""

    pairs: Sequence[Pair] | None
    deproject_below: int | None
    lmax: int | None
    cross_only: bool | Sequence[Sequence[str]]
    free_noise: bool | Sequence[str]
    free_above: bool
    weights: NamedWeights | Spectra | Weights
    basis: Basis | None
    precision: Precision
    solver: SolverName
    accuracy: float
    seed: int
    memory: str | int | None
    workdir: FilePath | None
    client: Any
    device: DeviceName | None
    progress: bool | Report


def _what(default: Any, in_jobs: Any = None) -> Any:
    """Declare an option that decides the result. `in_jobs` is its type in a job file, if it has one."""
    return dataclasses.field(default=default, metadata={"in jobs": in_jobs, "decides": True})


def _where(default: Any, in_jobs: Any = None) -> Any:
    """Declare an option that only says where or how the work is done, and is therefore not stored."""
    return dataclasses.field(default=default, metadata={"in jobs": in_jobs, "decides": False})


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """Holds the keywords of an estimator. The docstring of `Estimator` says what each means."""

    pairs: Sequence[Pair] | None = _what(None, list[TwoNames] | None)
    deproject_below: int | None = _what(None, int | None)
    lmax: int | None = _what(None, int | None)
    cross_only: bool | Sequence[Sequence[str]] = _what(False, bool | list[list[str]])
    free_noise: bool | Sequence[str] = _what(False, bool | str | list[str])
    free_above: bool = _what(False, bool)
    weights: NamedWeights | Spectra | Weights = _what("optimal", NamedWeights)
    basis: Basis | None = _what(None)
    precision: Precision = _what("double", Precision)
    solver: SolverName = _what("auto", SolverName)
    accuracy: float = _what(0.1, float)
    seed: int = _what(0, int)
    memory: str | int | None = _where(None, str | int | None)
    workdir: FilePath | None = _where(None, str | None)
    client: Any = _where(None)
    device: DeviceName | None = _where(None, DeviceName | None)
    progress: bool | Report = _where(True)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Gather a user's keywords. An unknown one is a `TypeError`, as for any function."""
        for name in keywords.keys() - _DECLARED.keys():
            raise TypeError(f"an estimator has no keyword {name!r}: {suggest(name, _DECLARED)}")
        return cls(**keywords)

    @property
    def dtype(self) -> str:
        """This is the NumPy type of the precision."""
        return PRECISIONS[one_of(self.precision, "precision", PRECISIONS)]

    @property
    def is_iterative(self) -> bool:
        """This says whether the solver is the iterative one."""
        return one_of(self.solver, "solver", get_args(SolverName)) == "iterative"

    def resources(self, is_only_planned: bool = False) -> Resources:
        """Return the place that these options give the job."""
        return Resources(self.memory, self.workdir, self.client, is_only_planned, self.gpu())

    def gpu(self) -> Device | None:
        """Return any GPU that these options ask for, or say why they cannot have it."""
        if self.device in (None, "cpu"):
            return None
        if self.device != "cuda":
            raise InputError(
                f"device cannot be {self.device!r}: give 'cuda' for a GPU, and choose among several "
                "with the environment variable CUDA_VISIBLE_DEVICES"
            )
        if one_of(self.solver, "solver", get_args(SolverName)) not in ("auto", "dense"):
            raise InputError(
                f'device="cuda" runs the dense solver, not the {self.solver} one: leave out solver or device'
            )
        if self.client is not None:
            raise InputError(
                'device="cuda" runs on one GPU of this machine, not on a cluster: leave out '
                "device, or else client, --workers or --scheduler"
            )
        return cuda()


_DECLARED = {option.name: option for option in dataclasses.fields(Options)}

#: The names of the options that decide the result.
DECIDING = tuple(name for name, option in _DECLARED.items() if option.metadata["decides"])

#: The type and the default of each option that a job file can set.
JOB_KEYS: dict[str, Any] = {
    name: (option.metadata["in jobs"], option.default)
    for name, option in _DECLARED.items()
    if option.metadata["in jobs"] is not None
}


def shows_options(function: Function) -> Function:
    """Make `help` and `inspect.signature` list each option in place of a function's `**options`."""
    *given, _ = inspect.signature(function).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in given]
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default)
        for name, option in _DECLARED.items()
    ]
    function.__signature__ = inspect.Signature([*plain, *keywords])  # type: ignore[attr-defined]
    return function
