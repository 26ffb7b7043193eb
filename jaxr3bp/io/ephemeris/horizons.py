"""Reading a vector table of JPL's Horizons: CSV or plain, with or without labels, or inside the API's JSON."""

import datetime
import json
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...core.errors import InputError
from ...core.text import parse_number, split_lines
from ...model.date_text import MONTHS, day_number, split_julian_date
from ...model.dates import DAY, to_et
from ...model.systems import AU_KM
from ..tables.cells import Line
from .file_states import FileStates, centre_of, from_ecliptic, without_repeats
from .spice import body_number

_STATE = ("X", "Y", "Z", "VX", "VY", "VZ")
_RANGE = ("LT", "RG", "RR")
# The columns of each "Output format".
_FORMATS = {"1": _STATE[:3], "2": _STATE, "3": _STATE + _RANGE, "4": _STATE[:3] + _RANGE, "5": _STATE[3:], "6": _RANGE}
_UNITS = {"KM-S": (1.0, 1.0), "KM-D": (1.0, DAY), "AU-D": (AU_KM, DAY)}
# CT is the older name of TDB here, and UT has meant UTC since 1962.
_TIME_SYSTEMS = {"CT": "TDB", "UT": "UTC"}
_EQUATOR = "EARTH MEAN EQUATOR AND EQUINOX OF REFERENCE EPOCH"
_ECLIPTIC = "ECLIPTIC AND MEAN EQUINOX OF REFERENCE EPOCH"
_KEYS = re.compile(
    r"(Target body name|Center body name|Center-site name|Center geodetic|Start time|Output units|Output type|"
    r"Output format|Reference frame|Coordinate syste?m) ?:([^{]*)",
    re.IGNORECASE,
)
_DATES = re.compile(
    r"(?P<whole>\d{7})(?P<fraction>\.\d*)?(?![\dE])[\s,=]*"
    r"(?:(?P<era>A\.D\.|B\.C\.) (?P<year>\d{4})-(?P<month>[A-Z]{3})-(?P<day>\d\d) "
    r"(?P<hour>\d\d):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r"(?: \(?(?P<system>TDB|CT|TT|UTC|UT)\b ?\)?)?)?(?: ?\[DEL_T=[^\]]*\])?"
)
_LABELLED = re.compile(r"([A-Z]\w*) ?= ?(\S+?)(?= |$)")
# A Julian date has nine decimals, and a calendar date four of a second.
_DATE_ROUNDING_S = 1e-4
_SIGNS = re.compile(r"\$\$SOE|JPL[ /]HORIZONS|/ Horizons|Target body name|No ephemeris for|doc/horizons", re.IGNORECASE)
_CENTRAL_SITES = ("BODY CENTER", "BODYCENTRIC", "GEOCENTRIC")
_LONGEST_QUOTE = 400


class _HorizonsRow(NamedTuple):
    line: int
    dates: re.Match[str]
    rest: list[str]  # what follows the dates, line by line


def is_horizons(text: str) -> bool:
    return bool(_SIGNS.search(text))


def read_horizons(text: str, body: str | int | None, remarks: list[str]) -> tuple[str, list[FileStates]]:
    """The target's name and its rows. Doubts that do not stop the reading are added to `remarks`."""
    above, table, below = _parts(_unwrapped(text))
    header = {
        match[1].lower().replace("system", "systm"): match[2].strip(" ,")
        for line in above
        if (match := _KEYS.match(line))
    }
    columns = _columns(above, header)
    delayed = _is_delayed(header, below, remarks)
    ecliptic, centre, name = _is_ecliptic(header), _centre(header), _target(header, body)
    if (units := _stated(header, "Output units").upper()) not in _UNITS:
        raise InputError(f"the units {units} are not supported: use one of {', '.join(_UNITS)}")
    if not (records := list(_records(table))):
        raise InputError("it has no rows between $$SOE and $$EOE")
    system = _time_system(above, header, records)
    days, seconds = zip(*map(_day_and_seconds, records))
    et = to_et(np.array(days), np.array(seconds), system)
    length, time = _UNITS[units]
    states = np.array([_state(record, columns) for record in records]) * np.repeat([length, length / time], 3)
    et, states = without_repeats(et, states, [f"line {record.line}" for record in records])
    return name, [FileStates(et, from_ecliptic(states) if ecliptic else states, centre, delayed)]


def _unwrapped(text: str) -> str:
    if not (text.lstrip().startswith("{") or re.search(r'"signature"\s*:', text)):
        return text
    try:
        reply = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"its JSON is cut off or not valid: {error}") from None
    if not isinstance(reply, dict):
        raise InputError("its JSON must be one reply of Horizons, and is a list")
    if fault := reply.get("error") or not isinstance(reply.get("result"), str) and reply.get("message", "no result"):
        raise InputError(f"Horizons gave no table: {_quoted(str(fault))}")
    return reply["result"]


def _quoted(reply: str) -> str:
    """Its words on one line. Of a long one both ends, since the reason may follow a page of facts about the body."""
    words, half = " ".join(re.sub(r"[*-]{5,}", " ", reply).split()), _LONGEST_QUOTE // 2
    return words if len(words) <= _LONGEST_QUOTE else f"{words[:half]} ... {words[-half:]}"


def _parts(text: str) -> tuple[list[str], list[Line], str]:
    """The lines above the table, its own, and the text under it."""
    # A spreadsheet adds quotes and commas to fill each line, and may write semicolons for commas.
    lines = [" ".join(line.replace('"', "").replace(";", ",").split()).rstrip(", ") for line in split_lines(text)]
    starts, ends = ([index for index, line in enumerate(lines) if line.upper() == mark] for mark in ("$$SOE", "$$EOE"))
    if not starts:
        raise InputError(
            f"it has no line $$SOE, with which a table of Horizons begins. It says: {_quoted(text) or 'nothing'}"
        )
    if len(starts) > 1:
        raise InputError(f"a second table begins on line {starts[1] + 1}: keep each in a file of its own")
    if not ends or ends[0] < starts[0]:
        raise InputError("it is cut off: the line $$EOE is missing")
    table = [Line(index + 1, lines[index].upper()) for index in range(starts[0] + 1, ends[0]) if lines[index]]
    return lines[: starts[0]], table, " ".join(lines[ends[0] :])


def _stated(header: dict[str, str], key: str) -> str:
    if not header.get(key.lower()):
        raise InputError(f"its header lacks the line {key!r}: keep the whole of a vector table as Horizons gives it")
    return header[key.lower()]


def _heading(above: list[str]) -> str:
    """The names of the columns, which stand last above the table. Empty if there are none."""
    start = next(
        (index for index in reversed(range(len(above))) if re.match(r"(?i)JD[A-Z]{2,3}\b", above[index])), None
    )
    return "" if start is None else " ".join(above[start:]).upper().partition("*")[0]


def _columns(above: list[str], header: dict[str, str]) -> tuple[str, ...]:
    """The names of a row's numbers after its dates. Empty if only the rows' own labels can tell."""
    kind = header.get("output type", "")
    if "ELEMENTS" in kind.upper() or any(line.upper().startswith("DATE_") for line in above):
        raise InputError(f"it is a table of {kind or 'observations'}: ask Horizons for a vector table")
    names = re.sub(r"CALENDAR DATE ?\([^)]*\)|,", " ", _heading(above)).split()[1:]
    columns = tuple(names) or _FORMATS.get(header.get("output format", "").lstrip("0").partition(" ")[0], ())
    if columns:
        _require_state(columns)
    return columns


def _require_state(names: tuple[str, ...]) -> None:
    if missing := [name for name in _STATE if name not in names]:
        kind = "a position-only table" if missing == list(_STATE[3:]) else "not a table of states"
        raise InputError(f"it is {kind}, with no {', '.join(missing)}: ask Horizons for VEC_TABLE=2")


def _is_delayed(header: dict[str, str], below: str, remarks: list[str]) -> bool:
    kind = header.get("output type", "")
    correction = kind.upper().removesuffix("CARTESIAN STATES").strip()
    if correction == "LT CORRECTED":
        return True
    if correction not in ("GEOMETRIC", ""):
        raise InputError(
            f"it holds {kind}, and only light time alone (LT) can be undone, not stellar aberration: "
            "ask Horizons for geometric states, with VEC_CORR=NONE"
        )
    if re.search(r"(?i)have been corrected for|VEC_CORR ?= ?'?LT", below):
        raise InputError("its notes say that it is corrected for light time, and its 'Output type' does not")
    if not correction and not re.search(r"(?i)Geometric state", below):
        remarks.append("the header has no 'Output type': the states are taken as geometric, with no light time")
    return False


def _is_ecliptic(header: dict[str, str]) -> bool:
    plane = header.get("coordinate systm", "")
    if plane.upper() not in ("", _EQUATOR, _ECLIPTIC):
        frame = plane
    elif (frame := _stated(header, "Reference frame")).upper() == "ECLIPTIC OF J2000.0":
        return True
    elif frame.upper() == "ICRF":
        return plane.upper() == _ECLIPTIC
    elif frame.upper() == "ICRF/J2000.0":
        # Older tables say this of the ecliptic too.
        return _stated(header, "Coordinate systm").upper() == _ECLIPTIC
    raise InputError(f"the frame {frame!r} is not supported: ask Horizons for the ICRF, or the ecliptic of J2000")


def _centre(header: dict[str, str]) -> str:
    name, site = _stated(header, "Center body name"), header.get("center-site name", "BODY CENTER")
    if site.upper() not in _CENTRAL_SITES or re.search("[1-9]", header.get("center geodetic", "")):
        raise InputError(f"the centre is the topocentric site {site!r} on {name}: ask Horizons for the body's centre")
    number = re.search(r"\((-?\d{1,9})\)$", name)
    return centre_of(int(number[1]) if number else None, name)


def _target(header: dict[str, str], body: str | int | None) -> str:
    name = _stated(header, "Target body name")
    known = {name, name.partition("(")[0].strip(), *re.findall(r"\(([^()]*)\)", name)}
    if body is not None and str(body).strip().upper() not in {each.upper() for each in known}:
        number = body_number(str(body))
        if number is None or not name.endswith(f"({number})"):
            raise InputError(f"it holds {name}, and no body {body!r}")
    return name


def _records(table: list[Line]) -> Iterator[_HorizonsRow]:
    record = None
    for number, text in table:
        if dates := _DATES.match(text):
            if record:
                yield record
            record = _HorizonsRow(number, dates, [text[dates.end() :]])
        elif record is None:
            raise InputError(f"line {number}: a row must begin with a Julian date, not {text[:40]!r}")
        else:
            record.rest.append(text)
    if record:
        yield record


def _time_system(above: list[str], header: dict[str, str], records: list[_HorizonsRow]) -> str:
    stated = {record.dates["system"] for record in records if record.dates["system"]}
    stated.update(re.findall(r"^JD([A-Z]+)", _heading(above)))
    stated.update(re.findall(r"\d ([A-Z]+)$", header.get("start time", "").upper()))
    systems = sorted({_TIME_SYSTEMS.get(name, name) for name in stated})
    if len(systems) != 1:
        raise InputError(f"it must name one time system, and names {' and '.join(systems) or 'none'}")
    return systems[0]


def _day_and_seconds(record: _HorizonsRow) -> tuple[int, float]:
    dates = record.dates
    day, seconds = split_julian_date(int(dates["whole"]), float(f"0{dates['fraction'] or ''}"))
    # Before 1583 the calendar may be the Julian one.
    if dates["era"] != "A.D." or int(dates["year"]) < 1583:
        return day, seconds
    try:
        written = day_number(datetime.date(int(dates["year"]), MONTHS.index(dates["month"]) + 1, int(dates["day"])))
    except ValueError:
        raise InputError(f"line {record.line}: {dates[0]!r} is not a date") from None
    second = dates["second"]
    clock = 3600 * int(dates["hour"]) + 60 * int(dates["minute"]) + float(second or 0)
    apart = abs((written - day) * DAY + clock - seconds)
    if apart > _DATE_ROUNDING_S + (10.0 ** -len(second.partition(".")[2]) if second else 60):
        raise InputError(f"line {record.line}: the Julian date and the calendar date are {apart:.3g} s apart")
    # A whole second is what was asked for, and the Julian date is then the rounded one.
    return (written, clock) if clock.is_integer() and apart < _DATE_ROUNDING_S else (day, seconds)


def _state(record: _HorizonsRow, columns: tuple[str, ...]) -> Float[np.ndarray, "6"]:
    text = " ".join(record.rest).strip(" ,")
    if "=" in text:
        if stray := _LABELLED.sub("", text).strip():
            raise InputError(f"the row on line {record.line}: {stray[:40]!r} has no label")
        columns, cells = zip(*_LABELLED.findall(text))
        if any(columns.count(name) != 1 for name in _STATE):
            if not set(columns) & set(_STATE[3:]):
                _require_state(columns)
            raise InputError(f"the row on line {record.line} must give each of {', '.join(_STATE)} once")
    else:
        cells = tuple(re.split(r" ?, ?| ", text)) if text else ()
        if not columns:
            raise InputError("its header names no columns and no 'Output format', and its rows have no labels")
        if len(cells) != len(columns):
            raise InputError(f"the row on line {record.line} has {len(cells)} values for {', '.join(columns)}")
    state = []
    for name in _STATE:
        if "," in (cell := cells[columns.index(name)]) or (number := parse_number(cell)) is None:
            raise InputError(f"the row on line {record.line}: {name} is {cell[:40]!r}, not a finite number")
        state.append(number)
    return np.array(state)
