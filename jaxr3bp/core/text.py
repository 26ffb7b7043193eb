"""From the bytes of a text file to its lines and numbers."""

import codecs
import contextlib
import math
import re
import unicodedata
from typing import NamedTuple

from .errors import InputError
from .files import PathLike, read_bytes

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


def split_lines(text: str) -> list[str]:
    return re.split(r"\r\n|\r|\n", text)
