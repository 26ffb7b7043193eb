"""The units that a table may state, and their worth in the problem's own."""

import math
import re
import unicodedata
from typing import Literal, NamedTuple

from ...model.rtbp import SECONDS_PER_YEAR

Quantity = Literal["number", "angle", "length", "speed", "time"]


class Measure(NamedTuple):
    """A unit, as `size` · km^`length` · s^`time`. With no power of either it needs no system."""

    size: float = 1.0
    length: int = 0
    time: int = 0


NATURAL = Measure()


def _spelled(measures: dict[str, Measure]) -> dict[str, Measure]:
    return {name: measure for names, measure in measures.items() for name in names.split()}


_PURE = _spelled(
    {
        "nd ndu ndim nondim nondimensional dimensionless unitless adim adimensional normalized normalised norm "
        "canonical scaled": NATURAL
    }
)
_ANGLES = _spelled(
    {
        "rad rads radian radians": NATURAL,
        "° deg degs degree degrees": Measure(math.pi / 180),
        "arcmin": Measure(math.pi / 180 / 60),
        "arcsec": Measure(math.pi / 180 / 3600),
        "mrad": Measure(1e-3),
        "rev revs revolutions turn turns cycle cycles": Measure(2 * math.pi),
    }
)
_LENGTHS = _spelled(
    {
        "lu du ul": NATURAL,
        "km kilometer kilometers kilometre kilometres": Measure(1.0, length=1),
        "m meter meters metre metres": Measure(1e-3, length=1),
        "au": Measure(149_597_870.7, length=1),
    }
)
_TIMES = _spelled(
    {
        "tu ut": NATURAL,
        "s sec secs second seconds": Measure(1.0, time=1),
        "min mins minute minutes": Measure(60.0, time=1),
        "h hr hrs hour hours": Measure(3600.0, time=1),
        "d day days": Measure(86400.0, time=1),
        "yr yrs year years": Measure(SECONDS_PER_YEAR, time=1),
    }
)
_SPEEDS = {
    form.format(length, time): Measure(distance.size / duration.size, distance.length, -duration.time)
    for length, distance in _LENGTHS.items()
    for time, duration in _TIMES.items()
    for form in ("{}/{}", "{}{}", "{}{}1", "{}p{}", "{}per{}")
}
_MEASURES: dict[Quantity, dict[str, Measure]] = {
    "number": _PURE,
    "angle": _PURE | _ANGLES,
    "length": _PURE | _LENGTHS,
    "speed": _PURE | _SPEEDS | {"vu": NATURAL},
    "time": _PURE | _TIMES | {"rad": NATURAL},
}
# What people put in a heading's brackets, other than a unit.
_REMARK = re.compile(
    r"(?<![^\s_,;])(?:in|units?|none|n/a|initial|final|start|end|input|output|old|new|source|image|before|after"
    r"|rotating|synodic|barycentric|frame|cr3bp|crtbp|rtbp|vertical|action|phase|angle|t_?=?_?0"
    r"|=?[\s_]*1000[\s_*·×]*j_?v|(?:mod|0[\s_]*(?:to|-|–|\.\.))[\s_]*2[\s_*]*(?:pi|π))(?![^\s_,;])"
)


def fold(text: str) -> str:
    """Text with its look-alike characters made one. Many keyboards give º for the degree sign."""
    return unicodedata.normalize("NFKC", text.replace("º", "°").replace("˚", "°"))


def unit_named(text: str, quantity: Quantity) -> Measure | None:
    """The unit of `quantity` that `text` names, if it does."""
    return _MEASURES[quantity].get(re.sub(r"[\s_.,;:^*·⋅−–—()\[\]{}-]", "", fold(text).casefold()))


def stated_unit(text: str, quantity: Quantity) -> Measure | None:
    """The same for the text in a heading's brackets or a row of units, which may say that there is no unit."""
    rest = _REMARK.sub("", re.sub(r"[()\[\]]", " ", fold(text).casefold()))
    return NATURAL if re.fullmatch(r"[\s_,;:=/−–—-]*[01]?[\s_]*", rest) else unit_named(rest, quantity)


def is_unit(text: str) -> bool:
    return any(unit_named(text, quantity) for quantity in _MEASURES)
