"""Which column a cell of a header names, and in which unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .measures import NATURAL, Measure, Quantity, fold, stated_unit, unit_named

BRACKETS = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])")
_LONGEST_HEADING = 200
# Where a unit may begin: phi_deg, x km, x/km, periodDays, phi°.
_SUFFIX_START = re.compile(r"[\s_/,:.-]+(?:in[\s_]+)?|(?<=[a-z0-9])(?=[A-Z][A-Za-z])|(?=°)|(?i:(?=days$|deg$|km$))")


class Column(NamedTuple):
    """A column that a reader wants. Its `fallbacks` count only where none of its `names` is present."""

    names: tuple[str, ...]
    quantity: Quantity = "number"
    fallbacks: tuple[str, ...] = ()
    spare: bool = False  # whether a row may end before it
    is_number: bool = True

    @property
    def name(self) -> str:
        return self.names[0]


class Heading(NamedTuple):
    """A cell of a header that names a wanted column."""

    column: Column
    position: int
    text: str
    known_as: str  # which of the column's names it is
    unit: str = ""
    suffixed: bool = False  # whether the unit is part of the name

    @property
    def measure(self) -> Measure | None:
        """None for a unit that is unknown, or of another quantity."""
        if _key(self.unit) in map(_key, self.column.names):
            return NATURAL
        return stated_unit(self.unit, self.column.quantity)

    @property
    def rank(self) -> tuple[bool, ...]:
        """Of several headings for one column, the least is read."""
        return self.known_as in self.column.fallbacks, self.measure is None, self.measure != NATURAL, self.suffixed


def _key(name: str) -> str:
    name = fold(name).replace("′", "'").replace("’", "'")
    # A small t is a time, and a table of times and states is no catalogue.
    if name.strip(" #%") == "T":
        return "T"
    return re.sub(r"[\s_#%-]", "", name.casefold().replace("φ", "phi"))


def find_headings(cells: Sequence[str], columns: Sequence[Column]) -> list[Heading]:
    known = {_key(name): (column, name) for column in columns for name in (*column.fallbacks, *column.names)}
    found = (_heading(cell, position, known) for position, cell in enumerate(cells) if len(cell) <= _LONGEST_HEADING)
    return [heading for heading in found if heading]


def _heading(cell: str, position: int, known: dict[str, tuple[Column, str]]) -> Heading | None:
    text = " ".join(fold(cell).split())
    name, unit = BRACKETS.sub("", text), " ".join(part[1:-1] for part in BRACKETS.findall(text))
    if _key(name) in known:
        column, known_as = known[_key(name)]
        return Heading(column, position, text, known_as, unit)
    for cut in _SUFFIX_START.finditer(name):
        stem, suffix = _key(name[: cut.start()]), name[cut.end() :]
        if stem in known and (measure := unit_named(suffix, known[stem][0].quantity)):
            column, known_as = known[stem]
            agree = not unit or stated_unit(unit, column.quantity) == measure
            return Heading(column, position, text, known_as, suffix if agree else f"{suffix} {unit}", suffixed=True)
    return None
