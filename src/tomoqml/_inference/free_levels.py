"""The fields of an iteration, whose free noise follows the levels that the rounds find."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from .._estimator.nuisances import freed_fields
from .._estimator.options import Options
from .._model.field import Field, changed
from .._model.noise import WhiteNoise, scaled_noise


def with_guessed_noise(
    fields: Sequence[Field], options: Options, white: Mapping[str, float]
) -> tuple[list[Field], Options]:
    """Give some fields with no noise a first guess of `white` noise by name, and make its level free."""
    fields = [changed(f, noise=WhiteNoise(white[f.name])) if f.name in white else f for f in fields]
    asked = {fields[place].name for place in freed_fields(options.free_noise, fields)}
    names = [field.name for field in fields if field.name in asked or field.name in white]
    return fields, replace(options, free_noise=names)


def at_levels(fields: Sequence[Field], levels: Mapping[str, float]) -> list[Field]:
    """Return the fields, with the noise of some multiplied by their levels."""
    return [
        field
        if field.noise is None or levels.get(field.name, 1) == 1
        else changed(field, noise=scaled_noise(field.noise, levels[field.name]))
        for field in fields
    ]
