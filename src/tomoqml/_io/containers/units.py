"""The units of angles and of temperatures, in the spellings that files use."""

import math
import re

#: The temperature of the CMB in kelvin, which is the unit of "dimensionless" CMB spectra.
T_CMB = 2.7255

# Degrees in each unit.
_ANGLES = {
    r"deg(ree)?s?|d|°": 1.0,
    r"rad(ian)?s?": 180 / math.pi,
    r"h(r|our)?s?|hour ?angle|15 ?deg": 15.0,
    r"arc ?min(ute)?s?": 1 / 60,
    r"arc ?sec(ond)?s?": 1 / 3600,
    r"mas": 1 / 3_600_000,
}
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "n": 1e-9}
_PREFIXES |= dict.fromkeys(("u", "mu", "µ", "μ", "micro"), 1e-6)
_KELVIN = rf"({'|'.join(_PREFIXES)})-?k(?:elvin)?(?:[_,]?(?:cmb|thermo(?:dynamic)?))?"
_SQUARE = r"(?:\^|\*\*)?2|²"


def stated_unit(text: object) -> str | None:
    """Return a unit as written, or None for the words that stand for no statement."""
    unit = str(text or "").strip()
    return None if unit.lower() in ("", "-", "--", "---", "unknown", "none", "n/a") else unit


def degrees_in(unit: str) -> float | None:
    """Return the degrees in a unit of angle, or None if it is no such unit."""
    text = re.sub(r"^decimal |[ ,]*\(?(j2000|icrs)\)?$", "", unit.strip().lower())
    return next((size for word, size in _ANGLES.items() if re.fullmatch(word, text)), None)


def kelvin_in(unit: str | None, squared: bool = False) -> float | None:
    """Return the kelvins in a unit of CMB temperature, or None if it is no such unit.

    If `squared`, the unit must be a square, and both mK^2 and mK2 give 1e-3.
    """
    text = re.sub(r"[\s()\[\]{}$\\]|mathrm|rm\b", "", (unit or "").lower())
    match = re.fullmatch(f"{_KELVIN}(?:{_SQUARE})" if squared else _KELVIN, text)
    return None if match is None else _PREFIXES[match[1]]


def temperature_power(unit: str | None) -> tuple[float, int] | None:
    """Return the size in kelvin of a unit such as mK, K^2 or 1/uK^2, and its power: 1, 2 or -2."""
    square = reciprocal(unit)
    sizes = {1: kelvin_in(unit), 2: kelvin_in(unit, True), -2: kelvin_in(square, True)}
    return next(((size, power) for power, size in sizes.items() if size), None)


def reciprocal(unit: str | None) -> str | None:
    """Return the unit whose inverse this is, as in 1/K^2, K-2 or (km/s)^-2."""
    if match := re.fullmatch(r"1? ?/(.+)", unit or ""):
        return match[1]
    match = re.fullmatch(r"(\(.+\)|[^\s*^]+?) ?(\^|\*\*)?[({]?-2[)}]?", unit or "")
    return match and f"{match[1]}^2"


def squared_units_in(text: str) -> set[float]:
    """Return the sizes in kelvin of the temperature units whose squares some remarks mention."""
    plain = re.sub(r"[(){}\[\]$\\]", "", text).replace("mu K", "muK").replace("micro K", "microK")
    words = re.findall(rf"(?<![\w*/^])[\wµ-]*?K\w*?(?:{_SQUARE})(?![\w*/])", plain)
    return {size for word in words if (size := kelvin_in(word, squared=True))}


def is_unit(text: str) -> bool:
    """Return whether some text is a unit that this module knows."""
    return bool(degrees_in(text) or kelvin_in(text) or kelvin_in(text, squared=True))


def is_power_of_a_thousand(number: float) -> bool:
    """Return whether a factor is that of an SI prefix, to within 1%, as people round T_CMB."""
    return 0 < number < math.inf and abs(math.remainder(math.log(number), math.log(1000))) < 0.01


def kelvin_after(kelvin: float | None, scale: float) -> float | None:
    """Return the size of a unit of temperature after values are multiplied by `scale`, if that is clear."""
    if kelvin is None or not is_power_of_a_thousand(abs(scale)):
        return None
    return float(kelvin / 1000.0 ** round(math.log(abs(scale), 1000)))
