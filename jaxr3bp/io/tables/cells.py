"""From the lines of a table to its rows and cells."""

import csv
from collections.abc import Iterator, Sequence
from typing import NamedTuple


class Line(NamedTuple):
    number: int
    text: str


def split_cells(line: str, delimiter: str) -> list[str]:
    """It raises `csv.Error` for a quoted cell of more than 128 KiB."""
    if delimiter == " ":
        line = " ".join(line.split())
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    return [cell.strip().strip("'") for cell in cells]


def table_lines(lines: Sequence[str], delimiter: str) -> Iterator[Line]:
    """The lines that hold something. Those that a quoted cell runs across come as one."""
    start = 0
    while start < len(lines):
        stop = _end_of_row(lines, start, delimiter)
        text = "\n".join(lines[start:stop])
        if text.strip().strip(',;|"\t ') and not text.startswith("```"):
            yield Line(start + 1, text)
        start = stop


def _end_of_row(lines: Sequence[str], start: int, delimiter: str) -> int:
    if lines[start].count('"') % 2 == 0:
        return start + 1
    stop = next((index + 1 for index in range(start + 1, len(lines)) if lines[index].count('"') % 2), start + 1)
    # A stray quote must not swallow the rows up to the next one, so only strict CSV is joined.
    try:
        rows = list(csv.reader(lines[start:stop], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return start + 1
    return stop if len(rows) == 1 else start + 1
