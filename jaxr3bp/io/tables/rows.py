"""The lines under a header: which are rows, which are comments, and which only sum up the rest."""

import csv
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.text import parse_number
from .cells import Line, split_cells
from .headings import Heading

_SPREADSHEET_ERRORS = ("#N/A", "#VALUE", "#DIV", "#REF", "#NUM", "#NAME", "#NULL", "#SPILL")
_TOTAL = re.compile(
    r"(?:(?:grand|sub)[\s_-]?)?(?:totals?|totale|totaal|sum|summe|somme|suma|gesamt|итого|合计|合計)"
    r"(?:\s*\(.*\)|\s+\d+\s+rows)?[\s:.]*",
    re.IGNORECASE,
)
_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    **dict.fromkeys(("mean", "average", "avg"), np.mean),
    **dict.fromkeys(("min", "minimum"), np.min),
    **dict.fromkeys(("max", "maximum"), np.max),
    **dict.fromkeys(("std", "stdev"), lambda values: np.std(values, ddof=1)),
    "median": np.median,
    "count": len,
}


class Slot(NamedTuple):
    line: int
    cells: list[str]
    fault: str | None  # why the row could not be split into its columns

    def cell(self, heading: Heading | None) -> str:
        return self.cells[heading.position] if heading and heading.position < len(self.cells) else ""


def is_marked(line: str) -> bool:
    """Whether the line starts as a comment does."""
    return line.lstrip().startswith(("#", "%")) and not line.lstrip().upper().startswith(_SPREADSHEET_ERRORS)


def split_rows(
    lines: Iterable[Line], delimiter: str, read: Sequence[Heading], width: int, needed: int
) -> tuple[list[Slot], list[str]]:
    """The rows and the comments. A row has from `needed` to `width` cells, and numbers under `read`."""
    rows, comments = [], []
    for line in lines:
        row = _row(line, delimiter, width, needed)
        if is_marked(line.text) and not _has_marked_label(row, delimiter, read):
            comments.append(line.text)
        else:
            rows.append(row)
    return rows, comments


def _row(line: Line, delimiter: str, width: int, needed: int) -> Slot:
    try:
        cells = split_cells(line.text, delimiter)
    except csv.Error as error:
        return Slot(line.number, [], str(error))
    if len(cells) >= needed and not any(cells[width:]):
        return Slot(line.number, cells, None)
    hint = (
        ": with decimal commas, separate the columns by semicolons" if delimiter == "," and len(cells) > width else ""
    )
    return Slot(line.number, cells, f"it has {len(cells)} columns in place of {width}{hint}")


def _has_marked_label(row: Slot, delimiter: str, read: Sequence[Heading]) -> bool:
    """Whether a line that starts with # or % is a row whose label does."""
    if not row.cells:
        return False
    label = row.cells[0]
    if re.match(r'[#%]+\s*"', label) or (delimiter == " " and not label.strip("#%")):
        return False
    if first := next((heading for heading in read if heading.position == 0), None):
        # In a column of numbers a mark puts the row aside, but a run of them is a number too wide for its cell.
        return re.fullmatch("#{3,}", row.cell(first)) is not None and _all_numbers(row.cells[1:])
    numbers = [parse_number(row.cell(heading)) is not None for heading in read]
    if re.match(r"[#%]+\s", label) or delimiter == " ":
        return all(numbers) and not row.fault
    # A damaged row is still a row, to be reported.
    return _all_numbers(row.cells[1:]) if row.fault else any(numbers)


def _all_numbers(cells: Sequence[str]) -> bool:
    return bool(cells) and all(parse_number(cell) is not None for cell in cells)


def summary_rows(rows: Sequence[Slot], read: Sequence[Heading]) -> dict[int, str]:
    """The labels, by index, of totals, and of closing rows that hold the statistic that they name."""
    totals = {index: cell for index, row in enumerate(rows) for cell in row.cells if _TOTAL.fullmatch(cell)}
    # Where most rows say "total", it is a value of their column.
    found = totals if 2 * len(totals) <= len(rows) else {}
    end = len(rows)
    while end and (end - 1 in found or _statistic_label(rows[end - 1])):
        end -= 1
    if end < len(rows):
        body = [row for index, row in enumerate(rows[:end]) if index not in found]
        values = np.array([[parse_number(row.cell(heading)) for heading in read] for row in body], dtype=float)
        for index in range(end, min(len(rows), end + len(_STATISTICS))):
            label = _statistic_label(rows[index])
            if label and len(body) > 1 and _holds_statistic(rows[index], label, values, read):
                found[index] = label
    return found


def _statistic_label(row: Slot) -> str | None:
    return next((cell for cell in row.cells if cell.casefold().strip(" :.") in _STATISTICS), None)


def _holds_statistic(row: Slot, label: str, values: np.ndarray, read: Sequence[Heading]) -> bool:
    statistic = _STATISTICS[label.casefold().strip(" :.")]
    stated = [(parse_number(row.cell(heading)), column) for heading, column in zip(read, values.T)]
    # A spreadsheet saves such a row as it shows it, often with two decimals.
    return all(value is None or abs(value - statistic(column)) <= 0.005 for value, column in stated)
