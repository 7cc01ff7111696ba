"""The files that a job writes. They are checked before the work, and one that fails loses no other."""

import logging
import os
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from .._core.errors import InputError, optional
from .._io.writing import check_writable, replacing, write_maps
from .._results.result import Result
from .._results.sky_maps import FilteredMaps
from .entries import Folder
from .schema import Output

log = logging.getLogger("tomoqml")
FIGURES = ("spectra", "correlation", "windows")


class OutputKey(NamedTuple):
    """One file that a job writes."""

    kind: str
    #: The place of its difference among the checks, or None if it shows the result itself.
    difference: int | None = None


def output_paths(
    keys: Output, job: Path, folder: Folder, inputs: Iterable[Path], differences: int
) -> dict[OutputKey, Path]:
    """Return where each kind of output goes, with the result first."""
    names = {"result": keys.result or f"{job.stem}.h5", "csv": keys.csv, "sacc": keys.sacc}
    # For each kind that the differences have too, what comes before and after their number.
    affixes = {} if keys.csv is None else {"csv": (keys.csv.removesuffix(".csv"), ".csv")}
    if keys.wiener is not None:
        names |= {
            "wiener": keys.wiener,
            "wiener figure": f"{keys.wiener.removesuffix('.fits')}.png",
        }
    if keys.figures is not None:
        figure = Path(keys.figures)
        suffix = figure.suffix if figure.suffix in (".png", ".pdf", ".svg") else ""
        stem, suffix = keys.figures.removesuffix(suffix), suffix or ".png"
        names |= {kind: f"{stem}_{kind}{suffix}" for kind in FIGURES}
        affixes["spectra"] = stem, suffix
        if keys.wiener is not None:
            names["wiener figure"] = f"{stem}_wiener{suffix}"
    if keys.sacc is not None:
        optional("sacc", "sacc")
    named = {OutputKey(kind): name for kind, name in names.items() if name is not None}
    for kind, (before, after) in affixes.items():
        for place in range(differences):
            named[OutputKey(kind, place)] = f"{before}_difference_{place + 1}{after}"
    outputs = {key: check_writable(folder.path(name)) for key, name in named.items()}
    taken = [path.resolve() for path in (job, *inputs)]
    for path in outputs.values():
        resolved = path.resolve()
        if any(resolved.is_relative_to(other) or other.is_relative_to(resolved) for other in taken):
            raise InputError(f"the output {path} is also an input or another output: rename it")
        taken.append(resolved)
    return outputs


class Findings(NamedTuple):
    """What the outputs of a job are made from."""

    result: Result
    #: The keywords of `save_sacc`.
    sacc: Mapping[str, Any]
    #: The two fields of each difference.
    differences: Sequence[Sequence[str]]
    #: Returns the Wiener-filtered maps.
    filtered: Callable[[], FilteredMaps]
    frame: str | None


def write_outputs(findings: Findings, paths: Mapping[OutputKey, Path]) -> None:
    """Write every output that can be written, and then report those that cannot."""
    failures, saved = [], None
    for key, path in paths.items():
        try:
            _write(findings, key, path)
        except Exception as error:  # whatever it is, the other outputs are still wanted
            known = isinstance(error, InputError)
            failures.append(str(error) if known else f"cannot write {path} ({error!r})")
            saved = _rescue(findings.result, path) if key.kind == "result" else saved
        else:
            saved = path if key.kind == "result" else saved
            log.info(f"wrote {path}")
    if failures:
        where = f". The result is safe in {saved}" if saved else ""
        raise InputError("; ".join(failures) + where)


def _write(findings: Findings, key: OutputKey, path: Path) -> None:
    result, kind = findings.result, key.kind
    if key.difference is not None:
        result = result.difference(*findings.differences[key.difference])
    if kind == "result":
        result.save(path)
    elif kind == "csv":
        result.save_csv(path)
    elif kind == "sacc":
        result.save_sacc(path, **findings.sacc)
    elif kind == "wiener":
        maps = findings.filtered()
        write_maps(path, maps, maps.units, findings.frame)
    else:
        figure = findings.filtered().plot() if kind == "wiener figure" else result.plot(kind)
        with replacing(path) as draft:
            figure.savefig(draft)


def _rescue(result: Result, intended: Path) -> Path | None:
    """Save a result under a new name, in the first of some likely folders that takes it."""
    for folder in (intended.parent, Path(), os.environ.get("HOME"), None):
        with suppress(OSError):
            descriptor, name = tempfile.mkstemp(".h5", "tomoqml-result-", folder)
            os.close(descriptor)
            try:
                result.save(name)
            except Exception:
                Path(name).unlink()
            else:
                return Path(name)
    return None
