"""What kind of field some keys describe, and which keys go together."""

from .._core.errors import InputError
from .schema import FieldKeys, File, ObjectKeys

_DATA_KEYS = ("map", "counts", "catalog")


def has_values(keys: FieldKeys) -> bool:
    """Return whether a field is made of values at points."""
    return keys.catalog is not None and bool(keys.catalog.values)


def holds_counts(keys: FieldKeys) -> bool:
    """Return whether a field is an overdensity of counts."""
    return keys.map is None and not has_values(keys)


def _check_objects(keys: FieldKeys, where: str) -> None:
    """Refuse keys for catalogues and randoms that do not go together."""
    if keys.multiplicative_bias is not None and not has_values(keys):
        raise InputError(
            f"{where} has a multiplicative_bias, which needs a catalog with values: for a map, use scale"
        )
    if keys.catalog and keys.catalog.values:
        if len(keys.catalog.values) != (2 if keys.spin else 1):
            raise InputError(
                f"{where} has spin {keys.spin} and the values {keys.catalog.values}: name one "
                "column, or two with spin = 2"
            )
        if keys.pixel_noise is not None or keys.dense_noise or keys.min_coverage is not None:
            raise InputError(
                f"{where} holds values at points, which give its pixels and their noise: leave out "
                "pixel_noise, dense_noise and min_coverage"
            )
    if keys.random_squares and not (keys.randoms and keys.counts):
        raise InputError(f"{where} has random_squares, which go with maps of counts and of randoms")
    if keys.randoms is None:
        return
    if keys.completeness or keys.mocks:
        raise InputError(
            f"{where} has randoms, which take the place of a completeness and serve no mocks"
        )
    kind, words = (ObjectKeys, "a catalogue") if keys.catalog else (File, "a map")
    for key in sorted(keys.randoms.model_fields_set - set(kind.model_fields)):
        raise InputError(
            f"the randoms of {where} are {words}, like its objects, and take no {key!r}"
        )
    if not keys.catalog and isinstance(keys.randoms.file, list):
        raise InputError(f"the randoms of {where} are a map, like its objects: name one file")
    if keys.catalog and keys.randoms.count not in (1, keys.catalog.count):
        raise InputError(
            f"{where} has {keys.catalog.count} bins, but its randoms have {keys.randoms.count}: give "
            "them as many, or none"
        )


def check_keys(keys: FieldKeys, where: str) -> None:
    """Refuse keys that do not go together."""
    if sum(getattr(keys, key) is not None for key in _DATA_KEYS) != 1:
        raise InputError(f"{where} needs exactly one of map, counts and catalog")
    if holds_counts(keys) and (keys.spin or keys.scale != 1):
        raise InputError(
            f"{where} holds counts, which take no spin or scale: leave those out"
            + (", or name the catalog's values" if keys.catalog else "")
        )
    if not holds_counts(keys) and (keys.completeness or keys.squares or keys.randoms):
        raise InputError(
            f"{where} {'is a map' if keys.map else 'holds values'}, but completeness and squares "
            "apply to counts only, as do randoms"
        )
    if (keys.noise_simulations or keys.splits) and (
        keys.map is None or (keys.noise_simulations and keys.splits)
    ):
        raise InputError(f"{where} takes either noise_simulations or splits, and only with a map")
    if keys.hits and not (keys.noise_simulations or keys.splits):
        raise InputError(
            f"{where} has hits, which serve noise_simulations or splits: add one, or give that file "
            "as pixel_noise, with a sigma_0"
        )
    if keys.mocks and (keys.catalog or keys.squares):
        raise InputError(f"{where} has mocks, which must be maps, or counts with no weights")
    _check_objects(keys, where)
