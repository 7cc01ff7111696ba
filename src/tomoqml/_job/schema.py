"""The keys of a job file, checked before any other file is opened."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    ValidationError,
    create_model,
)

from .._core.errors import InputError, suggest
from .._estimator.options import JOB_KEYS, TwoNames
from .._io.containers.files import read_text
from .._io.maps.read_map import MAX_NSIDE


class Section(BaseModel):
    """A table of the job file. Values keep their TOML types, and unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class File(Section):
    """Names a file, with what is needed to read it. Its path alone stands for the defaults."""

    file: str
    column: int | str | list[int | str] | None = None
    scale: float = 1.0
    nest: bool | None = None
    nside: Annotated[int, Field(ge=1, le=MAX_NSIDE)] | None = None
    fill: float | None = None
    frame: str | None = None


class EllFile(File):
    """Names a beam or a noise spectrum, and says whether it has the factor of D_ell."""

    kind: Literal["Cl", "Dl"] | None = None


class NoiseFile(File):
    """Names a file of noise in pixels, and says what its values are."""

    kind: Literal["covariance", "inverse", "deviation"] | None = None
    sigma_0: Annotated[float, Field(gt=0)] | None = None

    @property
    def stated_kind(self) -> str | None:
        """The `kind`, which a `sigma_0` implies."""
        if self.sigma_0 is not None and self.kind not in (None, "inverse"):
            raise InputError(
                f"{self.file} has a sigma_0, which goes with hits or an inverse: leave out that or kind"
            )
        return self.kind if self.sigma_0 is None else "inverse"


def _as_file(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


def _as_catalog(value: Any) -> Any:
    return {"file": value} if isinstance(value, str | list) else value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Source = Annotated[File, BeforeValidator(_as_file)]
EllSource = Annotated[EllFile, BeforeValidator(_as_file)]
NoiseSource = Annotated[NoiseFile, BeforeValidator(_as_file)]
Sources = Annotated[list[Source], BeforeValidator(_as_list)]
Positive = Annotated[float, Field(gt=0)]
Texts = Annotated[list[str], BeforeValidator(_as_list)]
#: One number for all fields of a [[field]], or one for each.
Numbers = float | list[float] | None
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]


class ObjectKeys(Section):
    """The keywords of a `Catalog`."""

    file: str | Annotated[list[str], Field(min_length=1)]
    columns: list[str] | None = None
    lon: str = "ra"
    lat: str = "dec"
    weight: str | None = None
    redshift: str | None = None
    edges: list[float] | None = None
    label: str | None = None
    labels: list[int] | list[float] | list[str] | None = None
    cuts: Texts = Field(default_factory=list)
    unit: str | None = None
    table: str | None = None
    frame: str | None = None

    @property
    def names(self) -> list[str]:
        """Its paths or patterns."""
        return [self.file] if isinstance(self.file, str) else self.file

    @property
    def count(self) -> int:
        """The number of its bins."""
        return max(len(self.edges or []) - 1, len(self.labels or []), 1)


class CatalogKeys(ObjectKeys):
    values: Texts = Field(default_factory=list)


class RandomKeys(ObjectKeys, File):  # type: ignore[misc]  # a list of files is refused for a map
    """Randoms are a catalogue if the objects are, and else a map."""


class RedshiftKeys(Section):
    file: str
    column: int | str | None = None
    z: int | str | None = None
    z_at: Literal["centre", "start", "end"] | None = None
    table: str | None = None


class NoiseKeys(Section):
    white_noise: float | None = None
    pixel_noise: float | NoiseSource | None = None
    spectrum_noise: EllSource | None = None
    dense_noise: NoiseSource | None = None


class CrossNoise(NoiseKeys):
    fields: TwoNames
    shared: Annotated[float, Field(ge=0)] | Source | None = None


class FieldKeys(NoiseKeys):
    """The keys of one [[field]], which may stand for many, or the [defaults] of all."""

    name: str | list[str] | None = None
    map: Sources | None = None
    counts: Sources | None = None
    catalog: Annotated[CatalogKeys, BeforeValidator(_as_catalog)] | None = None
    squares: Source | None = None
    randoms: Annotated[RandomKeys, BeforeValidator(_as_catalog)] | None = None
    random_squares: Source | None = None
    multiplicative_bias: Numbers | list[Pair] = None
    spin: Literal[0, 2] = 0
    nside: Annotated[int, Field(ge=1)] | None = None
    scale: float = 1.0
    nest: bool | None = None
    frame: str | None = None
    unit: str | None = None
    quantity: str | None = None
    theory: str | list[str] | None = None
    nz: Annotated[RedshiftKeys, BeforeValidator(_as_file)] | None = None
    bias: Numbers = None
    magnification: Numbers = None
    rsd: bool | None = None
    alignment: Numbers = None
    mask: Source | None = None
    mask_threshold: float | None = None
    completeness: Source | None = None
    min_coverage: Annotated[float, Field(ge=0, le=1)] | None = None
    beam: EllSource | None = None
    fwhm_arcmin: Positive | None = None
    pixel_window: bool | None = None
    templates: Sources = Field(default_factory=list)
    white_noise: Numbers = None  # type: ignore[assignment]
    add_noise: Positive | None = None
    noise_simulations: Sources = Field(default_factory=list)
    splits: Sources = Field(default_factory=list)
    hits: Source | None = None
    mocks: Sources = Field(default_factory=list)


class BinKeys(Section):
    lmin: int | None = None
    lmax: int | None = None
    width: int | None = None
    edges: list[int] | None = None
    shape: Literal["Cl", "Dl"] | list[float] = "Cl"


class Theory(Section):
    file: str | None = None
    cosmology: dict[str, JsonValue] | None = None
    limber: bool = False
    columns: list[str] | None = None
    kind: Literal["Cl", "Dl"] | None = None
    scale: Positive = 1.0
    of_mocks: bool = False


EstimatorKeys = create_model("EstimatorKeys", __base__=Section, **JOB_KEYS)


class Checks(Section):
    chi_squared: bool | list[TwoNames] | None = None
    zero: bool | list[TwoNames] = False
    differences: list[TwoNames] = Field(default_factory=list)
    templates: bool = True


class Output(Section):
    result: str | None = None
    sacc: str | None = None
    sacc_format: Literal["fits", "hdf5"] = "fits"
    negate_shear: bool | None = None
    csv: str | None = None
    figures: str | None = None
    wiener: str | None = None


class JobKeys(Section):
    seed: Annotated[int, Field(ge=0)] = 0
    rotate_to: str | None = None
    bins: BinKeys
    theory: Theory | None = None
    defaults: FieldKeys = Field(default_factory=FieldKeys)
    field: Annotated[list[FieldKeys], BeforeValidator(_as_list), Field(min_length=1)]
    cross_noise: Annotated[list[CrossNoise], BeforeValidator(_as_list)] = Field(
        default_factory=list
    )
    estimator: EstimatorKeys = Field(default_factory=EstimatorKeys)  # type: ignore[valid-type]
    checks: Checks = Field(default_factory=Checks)
    output: Output = Field(default_factory=Output)


_SECTIONS: dict[str, type[Section]] = {
    "bins": BinKeys,
    "theory": Theory,
    "field": FieldKeys,
    "defaults": FieldKeys,
    "cross_noise": CrossNoise,
    "estimator": EstimatorKeys,
    "checks": Checks,
    "output": Output,
}
# The tables within a field that are no plain `File`.
_TABLES: dict[str, type[Section]] = {
    "catalog": CatalogKeys,
    "randoms": RandomKeys,
    "nz": RedshiftKeys,
    "pixel_noise": NoiseFile,
    "dense_noise": NoiseFile,
    "spectrum_noise": EllFile,
    "beam": EllFile,
}
_KINDS: list[type[Section]] = [JobKeys, File, *_TABLES.values(), *_SECTIONS.values()]
_KEYS = {key for kind in _KINDS for key in kind.model_fields}


def parse(path: Path) -> tuple[JobKeys, str]:
    """Return the checked keys of a job file, and its text. All mistakes are reported together."""
    text = read_text(path, "a job file")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. {_syntax_hint(text, str(error))}"
        ) from None
    if "\ufffd" in repr(document):
        raise InputError(f"{path} has accents in an unknown encoding: save it as UTF-8")
    try:
        return JobKeys.model_validate(document), text
    except ValidationError as error:
        complaints = _complaints(error)
        more = f"; and {len(complaints) - 8} more" if len(complaints) > 8 else ""
        raise InputError(f"in {path}, {'; '.join(complaints[:8])}{more}") from None


def _complaints(error: ValidationError) -> list[str]:
    """Return one complaint for each wrong value, with unknown keys first."""
    found: dict[tuple[Any, ...], Any] = {}
    for each in sorted(error.errors(), key=lambda each: each["type"] != "extra_forbidden"):
        # A value that may have several types fails once for each, with the type in its place.
        *outer, last = each["loc"]
        place = [part for part in outer if isinstance(part, int) or part in _KEYS]
        if each["type"] == "extra_forbidden" or last in _KEYS:
            place.append(last)
        while isinstance(place[-1], int):
            place.pop()
        found.setdefault(tuple(place), each)
    return [
        _complaint(place, each)
        for place, each in found.items()
        if not any(other != place and other[: len(place)] == place for other in found)
    ]


def _syntax_hint(text: str, message: str) -> str:
    place = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if "\\" in line:
        return "Write paths with / or in 'single quotes'"
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return "Use straight quotes, not curly ones"
    if re.search("[\xa0\u200b]", line):
        return "That line holds a non-breaking or invisible space: type it again"
    if re.search(r"=\s*-?\d+,\d", line):
        return "Write numbers with a decimal point and no grouping"
    return "Text needs quotes, true and false are lower case, and each key stands once"


def _complaint(place: tuple[Any, ...], error: Any) -> str:
    *outer, key = place
    inner = [part for part in outer[1:] if isinstance(part, str)]
    kind: type[Section] = JobKeys
    where = "at the top"
    if outer:
        kind = _TABLES.get(inner[-1], File) if inner else _SECTIONS[outer[0]]
        numbered = len(outer) > 1 and isinstance(outer[1], int)
        where = f"in [[{outer[0]}]] number {outer[1] + 1}" if numbered else f"in [{outer[0]}]"
        where += "".join(f", {part}" for part in inner)
    if error["type"] == "missing":
        return f"{key!r} is missing {where}"
    if error["type"] == "extra_forbidden":
        homes = [f"in [{name}]" for name, other in _SECTIONS.items() if key in other.model_fields]
        homes += ["at the top, before any section"] * (key in JobKeys.model_fields)
        hint = f"it belongs {' or '.join(homes)}" if homes else suggest(key, kind.model_fields)
        return f"{key!r} is no key {where}: {hint}"
    wanted = re.sub("^(Input|List) ", "", error["msg"]).replace(" after validation", "")
    wanted = re.sub(
        r"dictionary or instance of ((Noise|Ell)?File|(Catalog|Random|Redshift)Keys)",
        "path, or a table with a file",
        wanted,
    )
    wanted = re.sub(r"dictionary or instance of \w+", "table", wanted)
    return f"{key!r} {where} {wanted} (it is {error['input']!r:.60})"
