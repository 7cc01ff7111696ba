"""The files that a job writes. They are checked before the work, and one that fails loses no other."""

import logging
import os
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from .._core.errors import InputError, optional
from .._io.saving.writing import check_writable, replacing
from .._results.result import Result
from .entries import Folder
from .schema import Output

log = logging.getLogger("tomoqml")
FIGURES = ("spectra", "correlation", "windows")


def output_paths(
    keys: Output, job: Path, folder: Folder, inputs: Iterable[Path]
) -> dict[str, Path]:
    """Return where each kind of output goes, with the result first."""
    names = {"result": keys.result or f"{job.stem}.h5", "csv": keys.csv, "sacc": keys.sacc}
    if keys.figures is not None:
        figure = Path(keys.figures)
        suffix = figure.suffix if figure.suffix in (".png", ".pdf", ".svg") else ""
        stem = keys.figures.removesuffix(suffix)
        names |= {kind: f"{stem}_{kind}{suffix or '.png'}" for kind in FIGURES}
    if keys.sacc is not None:
        optional("sacc", "sacc")
    outputs = {
        k: check_writable(folder.path(name)) for k, name in names.items() if name is not None
    }
    taken = [path.resolve() for path in (job, *inputs)]
    for path in outputs.values():
        resolved = path.resolve()
        if any(resolved.is_relative_to(other) or other.is_relative_to(resolved) for other in taken):
            raise InputError(f"the output {path} is also an input or another output: rename it")
        taken.append(resolved)
    return outputs


def write_outputs(result: Result, paths: Mapping[str, Path], quantities: Mapping[str, str]) -> None:
    """Write every output that can be written, and then report those that cannot."""
    failures, saved = [], None
    for kind, path in paths.items():
        try:
            _write(result, kind, path, quantities)
        except Exception as error:  # whatever it is, the other outputs are still wanted
            known = isinstance(error, InputError)
            failures.append(str(error) if known else f"cannot write {path} ({error!r})")
            saved = _rescue(result, path) if kind == "result" else saved
        else:
            saved = path if kind == "result" else saved
            log.info(f"wrote {path}")
    if failures:
        where = f". The result is safe in {saved}" if saved else ""
        raise InputError("; ".join(failures) + where)


def _write(result: Result, kind: str, path: Path, quantities: Mapping[str, str]) -> None:
    if kind == "result":
        result.save(path)
    elif kind == "csv":
        result.save_csv(path)
    elif kind == "sacc":
        result.save_sacc(path, quantities)
    else:
        figure = result.plot(kind)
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
