"""The one reader of tables of numbers, as people and spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.errors import InputError
from .files import PathLike, read_bytes

MAX_BYTES = 2**28
_HEADER_SEARCH_LINES = 100
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DELIMITERS = ("\t", ";", ",", "|", " ")
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])")
# Fortran writes D for E, and drops the letter from a three-digit exponent.
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)

# For each column, its own name and then any others it may go by.
Columns = Sequence[tuple[str, ...]]


class Row(NamedTuple):
    line: int
    cells: dict[str, str]
    fault: str | None  # why the row could not be split into its columns


class Table(NamedTuple):
    path: PathLike
    rows: list[Row]
    place: str = "line"  # what a row's number counts

    def numbers(self, names: Sequence[str]) -> tuple[Float[np.ndarray, "rows columns"], dict[int, str]]:
        """The values, with NaN in each unreadable row, and what is wrong with those rows by index."""
        self._check_decimal_marks(names)
        values, faults = np.full((len(self.rows), len(names)), np.nan), {}
        for index, row in enumerate(self.rows):
            parsed = [] if row.fault else [parse_number(row.cells[name]) for name in names]
            if row.fault or None in parsed:
                name = "" if row.fault else names[parsed.index(None)]
                reason = row.fault or (
                    f"{name} is {row.cells[name][:40]!r}, not a finite number"
                    if row.cells[name]
                    else f"{name} is empty"
                )
                faults[index] = f"{self.place} {row.line}: {reason}"
            else:
                values[index] = parsed
        return values, faults

    def all_numbers(self, names: Sequence[str]) -> Float[np.ndarray, "rows columns"]:
        values, faults = self.numbers(names)
        if faults:
            raise InputError(f"{self.path}, {next(iter(faults.values()))}")
        return values

    def _check_decimal_marks(self, names: Sequence[str]) -> None:
        cells = [(row.line, row.cells[name]) for row in self.rows if not row.fault for name in names]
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


def parse_number(text: str) -> float | None:
    match = _NUMBER.fullmatch(text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-").strip())
    if match is None:
        return None
    value = float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    return value if np.isfinite(value) else None


def read_text(path: PathLike) -> str:
    content = read_bytes(path, MAX_BYTES)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or an archive: save it as CSV")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    head = content[:200]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is not valid {encoding} text") from None
        # Whatever the code page, its digits and column names read the same.
        text = content.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a\x00")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    return [cell.strip().strip("'") for cell in cells]


def _key(name: str) -> str:
    name = unicodedata.normalize("NFKC", _UNIT.sub("", name)).casefold().replace("′", "'").replace("’", "'")
    return re.sub(r"[\s_#%-]", "", name.replace("φ", "phi"))


def _header(line: str, delimiter: str, columns: Columns) -> list[str | None]:
    """Our name for each of the line's cells."""
    line = unicodedata.normalize("NFKC", line)
    known = {_key(alias): aliases[0] for aliases in columns for alias in aliases}
    if delimiter == " ":
        line = _UNIT.sub("", line).lstrip("#% ")
        for alias in (alias for aliases in columns for alias in aliases if " " in alias):
            line = re.sub(re.escape(alias), alias.replace(" ", "_"), line, flags=re.IGNORECASE)
    # A trailing prime is part of a name, where `_split` would take it for a quote.
    cells = _split(re.sub(r"(?<!['\w])'([^',;\t]*)'", r"\1", line).replace("'", "′"), delimiter)
    return [known.get(_key(cell)) for cell in cells]


def _lines(text: str) -> list[tuple[int, str]]:
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    return [(number, line) for number, line in numbered if line.strip().strip(',;|"\t ') and not line.startswith("```")]


def _rows(lines: Iterable[tuple[int, str]], delimiter: str, names: Sequence[str | None]) -> list[Row]:
    rows = []
    for number, line in lines:
        if line.lstrip().startswith(("#", "%")) and not line.lstrip().upper().startswith(
            ("#N/A", "#VALUE", "#DIV", "#REF", "#NUM", "#NAME")
        ):
            continue
        try:
            cells = _split(line, delimiter)
        except csv.Error as error:
            rows.append(Row(number, {}, str(error)))
            continue
        needed = len(names) if delimiter == " " else max(index for index, name in enumerate(names) if name) + 1
        fault = None
        if len(cells) < needed or any(cells[len(names) :]):
            hint = ": with decimal commas, separate the columns by semicolons" * (
                delimiter == "," and len(cells) > len(names)
            )
            fault = f"it has {len(cells)} columns in place of {len(names)}{hint}"
        rows.append(Row(number, {name: cell for name, cell in zip(names, cells) if name}, fault))
    return rows


def parse_table(path: PathLike, text: str, required: Columns, optional: Columns = ()) -> Table:
    """The rows under the first line that names all the required columns."""
    lines, best = _lines(text), (0, 0, [aliases[0] for aliases in required])
    for position, (number, line) in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for delimiter in _DELIMITERS if len(line) < csv.field_size_limit() else ():
            names = _header(line, delimiter, [*required, *optional])
            missing = [aliases[0] for aliases in required if aliases[0] not in names]
            best = max(best, (len(required) - len(missing), -number, missing))
            # A title may mention the columns too, but no row of numbers stands under it.
            if missing or (delimiter == " " and _is_title(lines[position + 1 : position + 2], len(names))):
                continue
            if twice := [name for name in names if name and names.count(name) > 1]:
                raise InputError(f"{path}, line {number}: two columns are named {twice[0]}")
            if delimiter == "," and not _split(line, ",")[-1]:
                names = names[: max(index for index, cell in enumerate(_split(line, ",")) if cell) + 1]
            return Table(path, _rows(lines[position + 1 :], delimiter, names))
    if not lines:
        raise InputError(f"{path} is empty")
    wanted = ", ".join(aliases[0] for aliases in required)
    nearest = f": line {-best[1]} lacks {', '.join(best[2])}" if best[0] else ""
    raise InputError(f"{path} has no header with the columns {wanted}{nearest}")


def _is_title(following: list[tuple[int, str]], width: int) -> bool:
    cells = [cell for _, line in following for cell in line.split()]
    return bool(following) and len(cells) != width and all(parse_number(cell.strip('"')) is None for cell in cells)


def read_columns(path: PathLike, columns: Columns) -> Float[np.ndarray, "rows columns"]:
    return parse_table(path, read_text(path), columns).all_numbers([aliases[0] for aliases in columns])


def read_bare_columns(path: PathLike, count: int) -> Float[np.ndarray, "rows count"]:
    """The first `count` columns of a table that needs no header. Any lines above its numbers are skipped."""
    lines = _lines(read_text(path))
    for position, (_, line) in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for delimiter in ("\t", ";", " ", ",") if len(line) < csv.field_size_limit() else ():
            cells = _split(line.rstrip(delimiter), delimiter)
            readable = [parse_number(cell) is not None and not cell.endswith(",") for cell in cells]
            if len(cells) >= count and sum(readable) >= min(count, len(cells) - 1) and readable.count(True):
                if not all(readable) and delimiter == " " and "," in line:
                    continue
                names = [f"column {index + 1}" for index in range(len(cells))]
                return Table(path, _rows(lines[position:], delimiter, names)).all_numbers(names[:count])
    raise InputError(f"{path} has no rows of {count} numbers")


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
