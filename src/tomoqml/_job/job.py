"""A job file: checked whole and read, then planned or run, and summed up with the tests under [checks]."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from .._core.errors import InputError, listing
from .._core.types import Array, FilePath, Pair
from .._estimator.estimator import Estimator, plan
from .._estimator.options import Options
from .._estimator.request import cross_groups, estimated_pairs
from .._estimator.survey import Survey
from .._inference.chi_squared import chi_squared, in_words
from .._inference.iteration.iterate import iterate_without_model
from .._inference.iteration.planning import options_without_model, plan_iteration
from .._io.containers.files import existing
from .._model.bins import Bins
from .._model.data import Data
from .._model.field import Field, check_fields
from .._model.spectra import chosen_pairs
from .._model.tracers import check_quantities
from .._results.differences import check_difference
from .._results.result import Result, measurement_of, with_notes
from .._results.sky_maps import FilteredMaps
from .._results.tables import remarks
from .._runtime.machine import parse_size
from .._solvers.plan import Plan
from .catalogs import JobCatalogs
from .cross_noise import with_cross_noise
from .entries import Entry, Folder, entries, has_values, holds_counts, named_files
from .files import JobFiles, LowMultipoles
from .masks import JobMasks
from .observe import Observation, Observer
from .outputs import Findings, OutputKey, output_paths, write_outputs
from .schema import BinKeys, Checks, Theory, parse
from .theory import JobCosmology, JobTheory, redshift_distributions, refuse_tracer_keys


class Job:
    """Reads the inputs of a job file. They are found from `data`, and outputs go to `output`.

    Both are by default the job file's folder.
    """

    def __init__(
        self, path: FilePath, data: FilePath | None = None, output: FilePath | None = None
    ) -> None:
        self._path = existing(path)
        self._keys, self._text = parse(self._path)
        keys, here = self._keys, self._path.parent
        self._folder, self._out = Folder(Path(data or here)), Folder(Path(output or here))
        self.bins = _bins(keys.bins)
        self._options: dict[str, Any] = dict(keys.estimator)
        if "free_above" not in keys.estimator.model_fields_set:  # type: ignore[attr-defined]
            del self._options["free_above"]  # its default depends on whether there is a theory
        Options.from_keywords(self._options).gpu()  # a missing one is named before any file is read
        cap = None if self._options["memory"] is None else parse_size(self._options["memory"])
        listed = entries(keys, self._folder)
        self._inputs = self._check_inputs(listed)
        self._input_sizes = [{"name": p.name, "bytes": _size(p)} for p in self._inputs]
        self.outputs = output_paths(
            keys.output, self._path, self._out, self._inputs, len(keys.checks.differences)
        )
        self._quantities = _quantities(listed)
        self._nz = redshift_distributions(listed, self._folder)
        low = LowMultipoles(self.bins.lmin, self._options["deproject_below"])
        theory = self._theory(listed, low)

        files = JobFiles(self._folder, cap, keys.rotate_to, low)
        masks = JobMasks(files)
        catalogs = JobCatalogs(files, masks)
        observer = Observer(
            files, masks, catalogs, self._options["lmax"], keys.seed, theory is not None
        )
        dense = {name for each in keys.cross_noise if each.dense_noise for name in each.fields}
        observations = [
            observer.observe(entry, bool(entry.keys.dense_noise) or entry.name in dense)
            for entry in listed
        ]
        check_fields([each.field for each in observations])
        self.fields = with_cross_noise(files, catalogs, listed, observations, keys.cross_noise)
        low.apply(self.fields)
        self.maps = {each.field.name: each.values for each in observations}
        self.fiducial = None if theory is None else theory.fiducial(observations)
        self._notes = {} if theory is None else theory.notes
        self._mocks, self._frame = _mocks(observations, keys.theory), files.frame
        self._estimator: Estimator | None = None
        _verify_checks(keys.checks, self.fields, self._options, theory is not None)

    def _check_inputs(self, listed: list[Entry]) -> list[Path]:
        """Return the paths of all inputs, or name those that are missing before any is read."""
        keys = self._keys
        names = [
            n for entry in listed for n in named_files([entry.source, entry.keys], self._folder)
        ]
        names += [
            *named_files(keys.cross_noise, self._folder),
            *([keys.theory.file] if keys.theory and keys.theory.file else []),
        ]
        paths, missing = [], []
        for name in dict.fromkeys(names):
            try:
                paths.append(existing(self._folder.path(name), or_folder=True))
            except InputError as error:
                missing.append(str(error))
        if missing:
            more = f"; and {len(missing) - 4} more are missing" if len(missing) > 4 else ""
            raise InputError("; ".join(missing[:4]) + more)
        return paths

    def _theory(self, listed: list[Entry], low: LowMultipoles) -> JobTheory | JobCosmology | None:
        keys = self._keys.theory
        if keys is not None and (keys.file is None) == (keys.cosmology is None):
            raise InputError("[theory] takes either a file or a cosmology")
        if keys is not None and keys.file is None:
            return JobCosmology(keys, listed, self._quantities, self._nz, self._options["lmax"])
        refuse_tracer_keys(keys, listed)
        if keys is None or keys.file is None:
            for entry in (entry for entry in listed if entry.theory):
                raise InputError(
                    f"field {entry.name!r} names a theory, but the job has no [theory] table"
                )
            return None
        return JobTheory(self._folder.path(keys.file), keys, listed, self._quantities, low)

    def _keywords(self, client: Any) -> dict[str, Any]:
        """Return the options of the estimator. A cluster takes the place of the workdir."""
        keywords = self._options
        if client is not None:
            return keywords | {"client": client, "workdir": None}
        return keywords | {"workdir": keywords["workdir"] and self._out.path(keywords["workdir"])}

    def plan(self, client: Any = None) -> Plan:
        """Return what this job takes, with the rounds that find a fiducial if it has no theory table."""
        if self.fiducial is None:
            return plan_iteration(
                self.fields,
                self.bins,
                options_without_model(self._keywords(client)),
                is_only_planned=True,
            )
        return plan(self.fields, self.fiducial, self.bins, **self._keywords(client))

    def run(
        self, client: Any = None, progress: bool | Callable[[str, float], None] = True
    ) -> Result:
        """Estimate the spectra. With no theory table, the fiducial is found from the maps."""
        keywords: dict[str, Any] = self._keywords(client) | {"progress": progress}
        if self.fiducial is None:
            found, self._estimator = iterate_without_model(
                self.fields, self.maps, self.bins, keywords
            )
            result = found.result
        else:
            self._estimator = Estimator(self.fields, self.fiducial, self.bins, **keywords)
            result = self._estimator.estimate(self.maps)
        if self._mocks:
            spectra = self.fiducial if self._keys.theory and self._keys.theory.of_mocks else None
            result = result.with_mocks(self._estimator.estimate(self._mocks), spectra)
        if OutputKey("wiener") not in self.outputs:
            self._estimator = None  # the outputs get its memory
        return with_notes(result, job=self._text, inputs=self._input_sizes, **self._notes)

    def write(self, result: Result) -> None:
        """Write every output, the result first."""

        @cache
        def filtered() -> FilteredMaps:
            assert self._estimator is not None
            return self._estimator.wiener_filter(self.maps)

        differences = self._keys.checks.differences
        sacc = {
            "quantities": self._quantities,
            "nz": self._nz,
            "negate_shear": self._keys.output.negate_shear,
            "format": self._keys.output.sacc_format,
        }
        write_outputs(Findings(result, sacc, differences, filtered, self._frame), self.outputs)

    def summary(self, result: Result) -> list[str]:
        """Return a few lines on a result of this job, and on its checks."""
        return list(_summary(result, self._keys.checks, self.fiducial is not None))


def _size(path: Path) -> int:
    """Return the bytes of a file, or of all files in a folder."""
    files = filter(Path.is_file, path.rglob("*")) if path.is_dir() else [path]
    return sum(each.stat().st_size for each in files)


def _mocks(observations: list[Observation], theory: Theory | None) -> dict[str, Array]:
    """Return the maps of the mocks by field name, if there are any."""
    mocks = {each.field.name: each.mocks for each in observations}
    counts = {name: len(maps) for name, maps in mocks.items()}
    if not any(counts.values()):
        if theory is not None and theory.of_mocks:
            raise InputError("[theory] sets of_mocks, but no field has mocks")
        return {}
    if len(set(counts.values())) > 1 or min(counts.values()) < 4:
        raise InputError(
            f"every field needs the same number of mocks, and at least 4, not {counts}"
        )
    # This refuses blanks, before the work.
    Data([each.field for each in observations], mocks).vectors()
    return mocks


def _bins(keys: BinKeys) -> Bins:
    if keys.edges is not None and (keys.lmin, keys.lmax, keys.width) == (None, None, None):
        return Bins.from_edges(keys.edges, shape=keys.shape)
    if keys.edges is not None or keys.lmin is None or keys.lmax is None:
        raise InputError("[bins] takes either edges, or lmin and lmax with an optional width")
    return Bins.linear(
        keys.lmin, keys.lmax, 1 if keys.width is None else keys.width, shape=keys.shape
    )


def _quantities(listed: list[Entry]) -> dict[str, str]:
    """Return what each field measures. By default counts are a galaxy density, and two values a shear."""
    out = {}
    for entry in listed:
        keys = entry.keys
        default = (
            "galaxy_density"
            if holds_counts(keys)
            else "galaxy_shear"
            if has_values(keys) and keys.spin
            else None
        )
        if quantity := keys.quantity or default:
            out[entry.name] = quantity
    check_quantities(out, {entry.name: entry.keys.spin for entry in listed})
    return out


def _verify_checks(
    keys: Checks, fields: Sequence[Field], options: dict[str, Any], has_theory: bool
) -> None:
    """Refuse checks that the result of a job with these `options` could not serve."""
    if keys.chi_squared and not has_theory:
        raise InputError("chi_squared under [checks] needs a [theory] table to compare with")
    listed = [each for each in (keys.chi_squared, keys.zero) if each and isinstance(each, list)]
    if not (listed or keys.differences):
        return
    survey = Survey(fields, {}, options["lmax"], "the checks")
    names, groups = survey.components, cross_groups(survey, options["cross_only"])
    estimated = {
        (names[a], names[b])
        for a, b in map(sorted, estimated_pairs(survey, options["pairs"], groups))
    }
    for pairs in listed:
        asked = [(names[a], names[b]) for a, b in map(sorted, chosen_pairs(pairs, names))]
        if absent := [pair for pair in asked if pair not in estimated]:
            raise InputError(
                f"[checks] names {listing(absent, 4)}, which the job does not estimate: add them to "
                "pairs under [estimator]"
            )
    for both in keys.differences:
        first, second = (fields[survey.index(name, "differences")] for name in both)
        check_difference(first, second, estimated)


def _summary(result: Result, keys: Checks, has_theory: bool) -> Iterator[str]:
    """Yield the lines with which a run ends."""
    measurement = measurement_of(result)
    yield measurement.summary()
    yield from remarks(measurement, keys.templates)
    against_theory = has_theory if keys.chi_squared is None else keys.chi_squared
    for pairs, theory, what in (against_theory, None, "the theory"), (keys.zero, 0, "zero"):
        if pairs:
            chosen = None if pairs is True else [(a, b) for a, b in pairs]
            yield _line(f"{_named(chosen)} against {what}", result, theory, chosen)
    for a, b in keys.differences:
        try:
            yield _line(f"{a} less {b} against zero", result.difference(a, b), 0, None)
        except InputError as error:
            yield str(error)


def _named(pairs: Sequence[Pair] | None) -> str:
    if pairs is None:
        return "all spectra"
    return ", ".join(map(" x ".join, pairs)) if len(pairs) <= 3 else f"{len(pairs)} spectra"


def _line(what: str, result: Result, theory: int | None, pairs: Sequence[Pair] | None) -> str:
    try:
        return f"chi-squared of {what}: {in_words(chi_squared(result, theory, pairs=pairs))}"
    except InputError as error:  # too few mocks, say; the spectra are still good
        return f"no chi-squared of {what}: {error}"
