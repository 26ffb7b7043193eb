"""The one reader of tables of numbers, as people and spreadsheets save them."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...core.errors import InputError
from ...core.files import PathLike
from ...core.text import parse_number, split_lines
from ...model.rtbp import Units
from ..cut_numbers import ROWS_COMPARED, Ending, describe_cut, describe_doubt, ending_of
from .cells import Line, split_cells, table_lines
from .headings import BRACKETS, Column, Heading, find_headings
from .measures import NATURAL, Measure, fold, is_unit, stated_unit, unit_named
from .rows import Slot, is_marked, split_rows, summary_rows

_HEADER_SEARCH_LINES = 100
_DELIMITERS = ("\t", ";", ",", "|", " ")


class NoHeader(InputError):
    """No line of the file names the wanted columns."""


class Table(NamedTuple):
    path: PathLike
    headings: list[Heading]
    rows: list[Slot]
    header: str  # where the headings stand, for messages
    remarks: str = ""  # the title and the comments
    place: str = "line"  # what a row's number counts

    def candidates(self, column: Column) -> list[Heading]:
        """The headings that name `column`, best first."""
        return sorted((each for each in self.headings if each.column == column), key=lambda each: each.rank)

    def heading(self, column: Column) -> Heading | None:
        if not (candidates := self.candidates(column)):
            return None
        best, *others = candidates
        if any((other.rank, other.measure) == (best.rank, best.measure) for other in others):
            raise InputError(f"{self.path}, {self.header}: two columns are named {column.name}")
        return best

    def measure(self, heading: Heading) -> Measure:
        if heading.measure is None:
            quantity = heading.column.quantity
            raise InputError(
                f"{self.path}, {self.header}: cannot convert the unit {heading.unit!r} of the column {heading.text!r}: "
                + (
                    f"{heading.column.name} has no unit"
                    if quantity == "number"
                    else f"it is no known unit of {quantity}"
                )
            )
        return heading.measure

    def numbers(
        self, columns: Sequence[Column], units: Units | None = None
    ) -> tuple[Float[np.ndarray, "rows columns"], dict[int, str]]:
        """The values in the problem's units, with NaN in each unreadable row, and why those are so by index."""
        headings = [heading for column in columns if (heading := self.heading(column))]
        factors = [self._factor(heading, units) for heading in headings]
        self.check_decimal_marks(headings)
        values, faults = np.full((len(self.rows), len(columns)), np.nan), {}
        for index, row in enumerate(self.rows):
            parsed = [parse_number(row.cell(heading)) for heading in headings]
            if row.fault:
                faults[index] = f"{self.place} {row.line}: {row.fault}"
            elif None in parsed:
                heading = headings[parsed.index(None)]
                content = f"{row.cell(heading)[:40]!r}, not a finite number" if row.cell(heading) else "empty"
                faults[index] = f"{self.place} {row.line}: {heading.column.name} is {content}"
            else:
                values[index] = parsed
        return values * factors, faults

    def all_numbers(self, columns: Sequence[Column]) -> Float[np.ndarray, "rows columns"]:
        values, faults = self.numbers(columns)
        if faults:
            raise InputError(f"{self.path}, {next(iter(faults.values()))}")
        return values

    def _factor(self, heading: Heading, units: Units | None) -> float:
        size, length, time = self.measure(heading)
        if not length and not time:
            return size
        if units is None:
            raise InputError(
                f"{self.path}, {self.header}: cannot convert the unit {heading.unit!r} of the column {heading.text!r}, "
                "since the system has no physical units: add the columns 'LU (km)' and 'TU (s)'"
            )
        return size / (units.length_km**length * units.time_s**time)

    def check_decimal_marks(self, headings: Sequence[Heading]) -> None:
        cells = [(row.line, row.cell(heading)) for row in self.rows if not row.fault for heading in headings]
        commas = [cell for cell in cells if "," in cell[1] and parse_number(cell[1]) is not None]
        point = (
            next((cell for cell in cells if "." in cell[1] and parse_number(cell[1]) is not None), None)
            if commas
            else None
        )
        if point:
            raise InputError(
                f"{self.path}, line {commas[0][0]}: {commas[0][1]!r} has a comma, but {point[1]!r} on line {point[0]} "
                "has a decimal point: use one decimal mark and no thousands separators"
            )


def warn(path: PathLike, text: str) -> None:
    """Say how a table was read, where it could also have been read another way."""
    warnings.warn(f"{path}, {text}", stacklevel=2)


def parse_table(path: PathLike, text: str, required: Sequence[Column], optional: Sequence[Column] = ()) -> Table:
    """The rows under the first line that names all the required columns."""
    lines = split_lines(text)
    heads = {each: list(itertools.islice(table_lines(lines, each), _HEADER_SEARCH_LINES + 1)) for each in _DELIMITERS}
    trials = [(line, each, index) for each in heads for index, line in enumerate(heads[each][:_HEADER_SEARCH_LINES])]
    nearest, fewest = "", len(required)
    for line, delimiter, index in sorted(trials, key=lambda trial: trial[0].number):
        cells = _header_cells(line.text, delimiter, [*required, *optional])
        headings = find_headings(cells, [*required, *optional])
        missing = [column.name for column in required if all(each.column != column for each in headings)]
        if 0 < len(missing) < fewest:
            nearest, fewest = f": line {line.number} lacks {', '.join(missing)}{_others(cells, headings)}", len(missing)
        # A title may mention the columns too, but no row of numbers stands under it.
        if missing or (delimiter == " " and _is_title(heads[delimiter][index + 1 : index + 2], len(cells))):
            continue
        while delimiter == "," and not cells[-1]:
            cells.pop()
        above = "\n".join(lines[: line.number - 1])
        body = list(itertools.islice(table_lines(lines, delimiter), index + 1, None))
        table = Table(path, headings, [], f"line {line.number}", above)
        return _with_last_row_checked(_with_body(table, body, delimiter, len(cells), required), lines)
    if not trials:
        raise InputError(f"{path} is empty")
    raise NoHeader(f"{path} has no header with the columns {', '.join(column.name for column in required)}{nearest}")


def _others(cells: Sequence[str], headings: Sequence[Heading]) -> str:
    named = {heading.position for heading in headings}
    others = [repr(cell[:30]) for position, cell in enumerate(cells) if cell and position not in named]
    return f", and its other columns are {', '.join(others[:20])}" if others else ""


def _header_cells(line: str, delimiter: str, columns: Sequence[Column]) -> list[str]:
    line = fold(line)
    if len(line) >= csv.field_size_limit():
        return []
    if delimiter == " ":
        # A unit stays with the name before it, and the words of a name stay together.
        line = BRACKETS.sub(lambda found: "_".join(found[1].split()), line.lstrip("#% \t"))
        line = line[found.end() :] if (found := BRACKETS.match(line)) else line
        for name in (name for column in columns for name in (*column.names, *column.fallbacks) if " " in name):
            line = re.sub(re.escape(name), name.replace(" ", "_"), line, flags=re.IGNORECASE)
    # A trailing prime is part of a name, where `split_cells` would take it for a quote.
    return split_cells(re.sub(r"(?<!['\w])'([^',;\t]*)'", r"\1", line).replace("'", "′"), delimiter)


def _is_title(following: list[Line], width: int) -> bool:
    cells = [cell for line in following for cell in line.text.lstrip("#% ").split()]
    if any(map(is_unit, cells)):
        return False
    return bool(following) and len(cells) != width and all(parse_number(cell.strip('"')) is None for cell in cells)


def _with_body(table: Table, body: list[Line], delimiter: str, width: int, required: Sequence[Column]) -> Table:
    read = [heading for heading in table.headings if heading.column in required]
    # Comments may stand between the header and its row of units, and that row may be a comment itself.
    for index, line in enumerate(body[:_HEADER_SEARCH_LINES]):
        if (units := _units_row(table, line, delimiter, width, read)) is not None:
            headings = [_with_unit(table, heading, units) for heading in table.headings]
            table, body = table._replace(headings=headings), body[:index] + body[index + 1 :]
            break
        if not is_marked(line.text):
            break
    read = [heading for heading in table.headings if heading.column in required]
    last = max(heading.position for heading in table.headings if _counts(table, heading))
    needed = width if delimiter == " " else last + 1
    rows, comments = split_rows(body, delimiter, read, width, needed)
    if doubtful := [row.line for row in rows if row.cells and re.match(r"[#%]+\s", row.cells[0])]:
        warn(table.path, f"line {doubtful[0]}: read as a row and not as a comment, since it has a row's numbers")
    summaries = summary_rows(rows, read)
    for index, label in itertools.islice(summaries.items(), 10):
        warn(table.path, f"line {rows[index].line}: the row {label!r} sums up the others, and is left out")
    rows = [row for index, row in enumerate(rows) if index not in summaries]
    return table._replace(rows=rows, remarks="\n".join([table.remarks, *comments]))


def _with_last_row_checked(table: Table, lines: Sequence[str]) -> Table:
    """A last row that stops inside a number that is read gets a fault, or a warning where that is not sure."""
    if not table.rows or (row := table.rows[-1]).fault:
        return table
    position = len(row.cells) - 1
    if not any(each.position == position and each.column.is_number for each in table.headings):
        return table
    cell, line = row.cells[position], lines[row.line - 1]
    above = [cell for each in table.rows[-ROWS_COMPARED - 1 : -1] for cell in each.cells[position : position + 1]]
    ending = ending_of(cell, above, row.cells[position - 1])
    is_last_line, is_bare = row.line == len(lines), line.endswith(cell)
    if line.count('"') % 2 and line.rstrip().endswith(f'"{cell}'):
        fault = f"it is cut off inside its last cell, {cell!r}, whose quote is not closed"
    elif is_last_line and is_bare and ending is Ending.CUT:
        fault = describe_cut(cell)
    else:
        # An editor may have added a line end since.
        if is_bare and ((is_last_line and ending is Ending.SHORT) or (ending is Ending.CUT and parse_number(cell))):
            warn(table.path, f"line {row.line}: {describe_doubt(cell, ending)}")
        return table
    return table._replace(rows=[*table.rows[:-1], row._replace(fault=fault)])


def _counts(table: Table, heading: Heading) -> bool:
    """Whether a row must reach this column. It may stop short of a spare one."""
    return heading == table.candidates(heading.column)[0] and not heading.column.spare


def _units_row(table: Table, line: Line, delimiter: str, width: int, read: Sequence[Heading]) -> list[str] | None:
    if delimiter == " ":
        cells = re.findall(r"\([^()]*\)|\[[^\[\]]*\]|\S+", line.text.lstrip("#% \t").replace('"', ""))
    else:
        cells = _header_cells(line.text.lstrip(" ").lstrip("#%"), delimiter, [])
    stated = [cells[heading.position] if heading.position < len(cells) else "" for heading in read]
    if any(parse_number(cell) is not None and cell != "1" for cell in stated):
        return None
    if is_marked(line.text):
        # Prose is no row of units, even where it has a word like "km" in it.
        whole = len(cells) == width and all(stated_unit(cell, "number") or is_unit(cell) for cell in stated)
        return cells if whole and any(map(is_unit, stated)) else None
    if any(is_unit(cell) or BRACKETS.fullmatch(cell) for cell in stated):
        if delimiter == " " and len(cells) != width:
            raise InputError(f"{table.path}, line {line.number}: give each column a unit, or '-' for none")
        return cells
    only_dashes = all(re.fullmatch(r":?[-–—]*:?", cell) or is_unit(cell) for cell in cells)
    # Unknown units differ from column to column, as the marks of a missing row do not.
    are_words = len(set(stated)) > 1 and all(re.fullmatch(r"-|[^\W\d][\w/^ -]*", cell) for cell in stated)
    missing = any(cell.casefold() in ("nan", "inf", "na", "n/a", "null", "none") for cell in stated)
    repeated = bool(find_headings(stated, [heading.column for heading in read]))
    return cells if only_dashes or (are_words and not missing and not repeated) else None


def _with_unit(table: Table, heading: Heading, units: Sequence[str]) -> Heading:
    unit = units[heading.position].strip("()[] ") if heading.position < len(units) else ""
    below = heading._replace(unit=unit)
    if not heading.unit or (heading.measure == NATURAL and not is_unit(heading.unit)):
        return below
    if below.measure != heading.measure and (is_unit(unit) or below.measure is None):
        raise InputError(f"{table.path}, {table.header}: the column {heading.text!r} has the unit {unit!r} under it")
    return heading


def parse_bare_table(path: PathLike, text: str, columns: Sequence[Column]) -> Table:
    """A table that starts with `columns`, whatever the lines above its numbers call them."""
    all_lines, count = split_lines(text), len(columns)
    lines = list(table_lines(all_lines, ","))
    for index, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for delimiter in ("\t", ";", " ", ",") if len(line.text) < csv.field_size_limit() else ():
            cells = split_cells(line.text.rstrip(delimiter), delimiter) if not is_marked(line.text) else []
            readable = [parse_number(cell) is not None and not cell.endswith(",") for cell in cells]
            if len(cells) < count or sum(readable) < min(count, len(cells) - 1) or not any(readable):
                continue
            if not all(readable) and delimiter == " " and "," in line.text:
                continue
            if cells == [str(position) for position in range(len(cells))]:
                warn(path, f"line {line.number}: taken for the numbers of the columns, and left out")
                break
            above = lines[max(index - 2, 0) : index]
            start = index - 1 if above and _is_damaged_row(above[-1], delimiter, len(cells)) else index
            headings = [
                Heading(column, position, column.name, column.name, _unit_above(above, delimiter, len(cells), position))
                for position, column in enumerate(columns)
            ]
            remarks = "\n".join(all_lines[: line.number - 1])
            table = Table(path, headings, [], f"above line {line.number}", remarks)
            return _with_last_row_checked(_with_body(table, lines[start:], delimiter, len(cells), columns), all_lines)
    raise InputError(f"{path} has no rows of {count} numbers")


def _is_damaged_row(line: Line, delimiter: str, width: int) -> bool:
    """A first row whose numbers cannot be read must not pass for a title."""
    cells = _header_cells(line.text, delimiter, [])
    return len(cells) == width and all(re.match(r"(?i)[+-]?(\d*[.,]\d|nan$|inf$|\*+$)", cell) for cell in cells[:2])


def _unit_above(lines: Sequence[Line], delimiter: str, width: int, position: int) -> str:
    """The unit that ends a column's cell in these lines. They may be a title, so only a known unit counts."""
    for line in reversed(lines):
        cells = _header_cells(line.text, delimiter, [])
        words = re.findall(r"[^\W_]+|°", cells[position]) if len(cells) == width else []
        if words and words[-1] != "degree" and unit_named(words[-1], "angle"):
            return words[-1]
    return ""


def format_csv(columns: Mapping[str, Iterable[Any]], *, quote_all: bool = False) -> str:
    """Numbers keep full precision, and text stays text in a spreadsheet."""

    def cell(value: Any) -> Any:
        risky = (
            isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) and parse_number(value) is None
        )
        return f"'{value}" if risky else value

    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL)
    writer.writerow(columns)
    lists = (column.tolist() if hasattr(column, "tolist") else map(cell, column) for column in columns.values())
    writer.writerows(zip(*lists))
    return stream.getvalue()
