"""Reading a CCSDS Orbit Ephemeris Message, in its keyword form or in XML."""

import contextlib
import datetime
import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from jaxtyping import Float

from ...core.errors import InputError
from ...core.text import parse_number, split_lines
from ...model.date_text import day_number
from ...model.dates import to_et
from ..cut_numbers import ROWS_COMPARED, Ending, describe_cut, describe_doubt, ending_of
from .file_states import FileStates, centre_of, from_ecliptic, without_repeats
from .spice import body_number, solar_system_number

_EQUATORIAL = ("ICRF", "ICRF1", "ICRF2", "ICRF3", "GCRF", "EME2000", "J2000")
_ECLIPTIC = ("ECLIPJ2000", "J2000_ECLIPTIC")
_REQUIRED = ("OBJECT_NAME", "CENTER_NAME", "REF_FRAME", "TIME_SYSTEM")
_SPAN = ("START_TIME", "STOP_TIME", "USEABLE_START_TIME", "USEABLE_STOP_TIME")
_OPTIONAL = ("OBJECT_ID", "REF_FRAME_EPOCH", "INTERPOLATION", "INTERPOLATION_DEGREE", *_SPAN)
_XML_UNITS = {"X": "km", "Y": "km", "Z": "km", "X_DOT": "km/s", "Y_DOT": "km/s", "Z_DOT": "km/s"}
_DATE = re.compile(r"(\d{4})-(?:(\d\d)-(\d\d)|(\d{3}))T([01]\d|2[0-3]):([0-5]\d):((?:[0-5]\d|60)(?:\.\d*)?)Z?", re.I)
# The metadata may give a date to fewer digits than the rows do.
_SPAN_SLACK_S, _SAME_DATE_S = 1.0, 1e-6


class _Block(NamedTuple):
    place: str
    metadata: dict[str, str]
    rows: list[tuple[str, list[str]]]  # where each stands, and its cells


def is_oem(text: str) -> bool:
    return bool(re.search(r"CCSDS_OEM_VERS|<(\w+:)?oem[\s>]", text, re.IGNORECASE))


def read_oem(text: str, body: str | int | None, remarks: list[str]) -> tuple[str, list[FileStates]]:
    """The object's name and its blocks. Doubts that do not stop the reading are added to `remarks`."""
    is_xml = text.lstrip().startswith("<")
    blocks = list(_xml_blocks(text)) if is_xml else _keyword_blocks(text)
    if not blocks:
        raise InputError("it has no block of states")
    for block in blocks:
        if missing := [key for key in _REQUIRED if not block.metadata.get(key)]:
            raise InputError(f"{block.place}: the metadata lack {', '.join(missing)}")
    chosen = _chosen(blocks, body)
    # The file's last line is empty if it has a line end.
    last_line = f"line {len(split_lines(text))}"
    unfinished = any(place == last_line for place, _ in chosen[-1].rows[-1:])
    parts = [_rows(block, remarks, unfinished and block is chosen[-1]) for block in chosen]
    if not is_xml and chosen[-1] is blocks[-1]:
        _check_last_number(blocks[-1], unfinished and not text[-1].isspace(), remarks)
    if not any(len(part.et) for part in parts):
        raise InputError("it has no row between USEABLE_START_TIME and USEABLE_STOP_TIME")
    return chosen[0].metadata["OBJECT_NAME"], [part for part in parts if len(part.et)]


def _chosen(blocks: list[_Block], body: str | int | None) -> list[_Block]:
    objects = [(block.metadata["OBJECT_NAME"].upper(), block.metadata.get("OBJECT_ID", "").upper()) for block in blocks]
    found = {each for each in objects if body is None or str(body).strip().upper() in each}
    if not found and (wanted := body_number(str(body))) is not None:
        # Only a craft's identifier is taken for NAIF's: many files just count their objects.
        found = {each for each in objects if wanted == body_number(each[0]) or (wanted < 0 and each[1] == str(wanted))}
    listed = ", ".join(f"{name} ({number})" if number else name for name, number in dict.fromkeys(objects))
    if len(found) != 1:
        raise InputError(f"it holds {listed}" + (": choose one with body=" if found else f", and no body {body!r}"))
    return [block for block, each in zip(blocks, objects) if each in found]


def _check_last_number(block: _Block, ends_file: bool, remarks: list[str]) -> None:
    *above, (place, cells) = block.rows[-ROWS_COMPARED - 1 :]
    # Accelerations are left out, so only the last velocity matters.
    if len(cells) > 7:
        return
    ending = ending_of(cells[6], [row[6] for _, row in above], cells[5])
    if ends_file and ending is Ending.CUT:
        raise InputError(f"{place}: {describe_cut(cells[6])}")
    # An editor may have added a line end since.
    if (ends_file and ending is not Ending.WHOLE) or (ending is Ending.CUT and parse_number(cells[6])):
        remarks.append(f"{place}: {describe_doubt(cells[6], ending)}")


def _keyword_blocks(text: str) -> list[_Block]:
    blocks: list[_Block] = []
    section = "header"
    for number, line in enumerate(map(str.strip, split_lines(text)), 1):
        place, word = f"line {number}", line.upper()
        key, equals, value = (part.strip() for part in line.partition("="))
        key = key.upper()
        if not line or word.startswith(("COMMENT", "```")):
            continue
        if key == "CCSDS_OEM_VERS" and section in ("header", "data"):
            _check_version(value)
            section = "header"
        elif word == "META_START" and section in ("header", "data"):
            blocks.append(_Block(f"the block on {place}", {}, []))
            section = "META"
        elif word == "COVARIANCE_START" and section == "data":
            section = "COVARIANCE"
        elif word == f"{section}_STOP":
            section = "data"
        elif section == "META" and equals:
            _add_keyword(blocks[-1], key, value, place)
        elif section == "META" or word == "META_START":
            raise InputError(f"{place}: {section}_STOP must come before {line[:40]!r}")
        elif section == "data":
            blocks[-1].rows.append((place, line.split()))
        elif section == "header" and (word == "META_STOP" or _DATE.match(line)):
            raise InputError(f"{place}: META_START must come before {line[:40]!r}")
    if section in ("META", "COVARIANCE"):
        raise InputError(f"it is cut off: {section}_STOP is missing")
    return blocks


def _xml_blocks(text: str) -> Iterator[_Block]:
    # Entities could blow a small file up, and the standard has no use for them.
    if "<!DOCTYPE" in text:
        raise InputError("an OEM in XML has no DOCTYPE: remove it")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(f"its XML is not valid: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    for message in root.iter("oem"):
        _check_version(message.get("version", ""))
        for number, segment in enumerate(message.iter("segment"), 1):
            block = _Block(f"segment {number}", {}, [])
            for entry in segment.iterfind("metadata/*"):
                if entry.tag != "COMMENT":
                    _add_keyword(block, entry.tag, (entry.text or "").strip(), block.place)
            for row, state in enumerate(segment.iter("stateVector"), 1):
                place = f"segment {number}, state {row}"
                for entry in state:
                    if (unit := _XML_UNITS.get(entry.tag)) and entry.get("units", unit).lower() != unit:
                        raise InputError(f"{place}: {entry.tag} must be in {unit}, not {entry.get('units')}")
                block.rows.append((place, [state.findtext(tag, "").strip() for tag in ("EPOCH", *_XML_UNITS)]))
            yield block


def _check_version(version: str) -> None:
    if not re.fullmatch(r"[123](\.\d+)?", version):
        raise InputError(f"OEM version {version[:40]!r} is not supported: only 1.0 to 3.0 are")


def _add_keyword(block: _Block, key: str, value: str, place: str) -> None:
    # A keyword that is passed over might have changed the meaning of the rows.
    if key not in (*_REQUIRED, *_OPTIONAL):
        raise InputError(f"{place}: {key[:40]!r} is no keyword of an OEM's metadata")
    if block.metadata.setdefault(key, value) != value:
        raise InputError(f"{place}: {key} is given twice")


def _rows(block: _Block, remarks: list[str], unfinished: bool) -> FileStates:
    frame, centre = block.metadata["REF_FRAME"].upper(), block.metadata["CENTER_NAME"]
    if frame not in (*_EQUATORIAL, *_ECLIPTIC):
        raise InputError(f"{block.place}: the frame {frame} is not supported: use ICRF, EME2000 or ECLIPJ2000")
    origin = centre_of(solar_system_number(centre), centre)
    if not block.rows:
        raise InputError(f"{block.place} has no states")
    states = np.array([_state(place, cells) for place, cells in block.rows])
    system = block.metadata["TIME_SYSTEM"].upper()
    et = _dates([(place, cells[0]) for place, cells in block.rows], system)
    et, states = without_repeats(et, states, [place for place, _ in block.rows])
    span = {
        key: _dates([(f"{block.place}, {key}", date)], system)[0] for key in _SPAN if (date := block.metadata.get(key))
    }
    first, last = span.get("USEABLE_START_TIME", -np.inf), span.get("USEABLE_STOP_TIME", np.inf)
    # Rows after the useable span are left out anyway.
    if et[-1] < min(last, span.get("STOP_TIME", -np.inf)) - _SPAN_SLACK_S:
        if unfinished:
            raise InputError(f"it is cut off on {block.rows[-1][0]}, before its STOP_TIME")
        remarks.append(f"{block.rows[-1][0]}: the rows end before STOP_TIME, so some may be missing")
    kept = (et >= first - _SAME_DATE_S) & (et <= last + _SAME_DATE_S)
    return FileStates(et[kept], from_ecliptic(states[kept]) if frame in _ECLIPTIC else states[kept], origin)


def _state(place: str, cells: list[str]) -> list[float]:
    if len(cells) not in (7, 10):
        raise InputError(f"{place}: a row needs a date and 6 or 9 numbers, not {' '.join(cells)[:60]!r}")
    numbers = []
    for cell in cells[1:]:
        if "," in cell or (number := parse_number(cell)) is None:
            raise InputError(f"{place}: {cell[:40]!r} is not a finite number with a decimal point")
        numbers.append(number)
    return numbers[:6]


def _dates(dates: list[tuple[str, str]], system: str) -> Float[np.ndarray, "rows"]:
    days, seconds = zip(*(_day_and_seconds(place, text) for place, text in dates))
    return to_et(np.array(days), np.array(seconds), system)


def _day_and_seconds(place: str, text: str) -> tuple[int, float]:
    if match := _DATE.fullmatch(text):
        year, month, day, day_of_year, hour, minute = (int(part or 1) for part in match.groups()[:6])
        with contextlib.suppress(ValueError, OverflowError):
            date = datetime.date(year, month, day) + datetime.timedelta(day_of_year - 1)
            if date.year == year and (float(match[7]) < 60 or (hour, minute) == (23, 59)):
                return day_number(date), 3600 * hour + 60 * minute + float(match[7])
    raise InputError(f"{place}: {text[:40]!r} is not a date such as 2030-01-31T00:00:00 or 2030-031T00:00:00")
