"""From the bytes of a table to its lines, cells and numbers."""

import codecs
import contextlib
import csv
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...core.errors import InputError
from ..files import PathLike, read_bytes

MAX_BYTES = 2**28
ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # how a zip, an old workbook and a gzip begin
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_XML_ENCODING = re.compile(rb"""<\?xml[^>]* encoding=["']([\w-]+)""")
# Fortran writes D for E, and drops the letter from a three-digit exponent.
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)


class DecodedText(NamedTuple):
    content: str
    is_guessed: bool  # whether the file is in a code page, which it cannot name


class Line(NamedTuple):
    number: int
    text: str


def parse_number(text: str) -> float | None:
    match = _NUMBER.fullmatch(text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-").strip())
    if match is None:
        return None
    value = float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    return value if math.isfinite(value) else None


def read_text(path: PathLike) -> DecodedText:
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(ARCHIVES):
        raise InputError(f"{path} is a workbook or an archive: save it as CSV")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    head = content[:200]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text, is_guessed = content.decode(encoding), False
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is not valid {encoding} text") from None
        if declared := _XML_ENCODING.match(content):
            with contextlib.suppress(LookupError, UnicodeError):
                return DecodedText(content.decode(declared[1].decode()), False)
        # Whatever the code page, its digits and column names read the same.
        text, is_guessed = content.decode("cp1252", errors="replace"), True
    return DecodedText(text.replace("\ufeff", "").rstrip("\x1a\x00"), is_guessed)


def split_cells(line: str, delimiter: str) -> list[str]:
    """It raises `csv.Error` for a quoted cell of more than 128 KiB."""
    if delimiter == " ":
        line = " ".join(line.split())
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    return [cell.strip().strip("'") for cell in cells]


def split_lines(text: str) -> list[str]:
    return re.split(r"\r\n|\r|\n", text)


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
