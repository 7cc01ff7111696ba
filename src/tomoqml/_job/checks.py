"""The referee's checks of a job. They are verified before the work, and summed up after it."""

from collections.abc import Iterator, Sequence
from typing import Any

from .._core.errors import InputError, listing
from .._core.types import Pair
from .._estimator.pairs import cross_groups, estimated_pairs
from .._estimator.survey import Survey
from .._inference.chi_squared import chi_squared, in_words
from .._model.field import Field
from .._model.spectra import chosen_pairs
from .._results.differences import check_difference
from .._results.remarks import remarks
from .._results.result import Result, measurement_of
from .schema import Checks


def verify(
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


def summary(result: Result, keys: Checks, has_theory: bool) -> Iterator[str]:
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
