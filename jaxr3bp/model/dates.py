"""Dates. A moment is held as `et`: seconds of TDB past J2000, which is 2000-01-01T12:00:00 TDB."""

import datetime
import re
from collections.abc import Sequence

import erfa
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ..core.arrays import as_number
from ..core.errors import InputError

Date = str | float

DEFAULT_EPOCH = "2030-01-01T00:00:00"
DAY = erfa.DAYSEC
_SUFFIX = re.compile(r"(.*?)\s*(TDB|UTC|Z|\+00:00)?", re.IGNORECASE | re.DOTALL)
_JULIAN = re.compile(r"JD\s*(\d{1,9})(\.\d*)?", re.IGNORECASE)
_LEAP_SECOND = re.compile(r"(\d\d:\d\d:)60")
# Before 1972 UTC had no leap seconds, and its second was not the SI second.
_FIRST_UTC_YEAR, _LAST_YEAR = 1972, 9999
_TT_AHEAD_OF = {"TT": 0.0, "TAI": erfa.TTMTAI, "UTC": erfa.TTMTAI, "GPS": erfa.TTMTAI + 19}
_TIME_SYSTEMS = ("TDB", *_TT_AHEAD_OF)
_FIRST_MIDNIGHT = erfa.DJ00 - 0.5  # the Julian date at which day 0 begins


def parse_date(date: Date) -> float:
    """A date as `et`, the time of an `Ephemeris`: seconds of TDB past J2000.

    Args:
        date: An ISO date, which is in TDB unless it ends in "UTC" or "Z". Or a Julian date such as "JD 2462460.7",
            likewise. A number is an `et` already. Leap seconds come from ERFA's table, with none after its last.

    Returns:
        Seconds of TDB past J2000.

    Raises:
        InputError: For any other text, a year outside 1000 to 5000, or UTC before 1972.

    Examples:
        >>> parse_date("2000-01-02"), round(parse_date("2000-01-01T12:00:00 UTC"), 3)
        (43200.0, 64.184)
    """
    if not isinstance(date, str):
        if isinstance(date, datetime.date):
            return parse_date(date.isoformat())
        return as_number(date, f"a date that is no ISO date such as {DEFAULT_EPOCH}")
    text, suffix = _SUFFIX.fullmatch(date.strip()).groups()  # type: ignore[union-attr]
    scale = "UTC" if (suffix or "TDB").upper() != "TDB" else "TDB"
    if julian := _JULIAN.fullmatch(text):
        day, seconds = split_julian_date(int(julian[1]), float(f"0{julian[2] or ''}"))
        year = 2000 + day / erfa.DJY
    else:
        moment, leap = _iso_moment(text, scale, date)
        year, day = moment.year, day_number(moment.date())
        seconds = 3600 * moment.hour + 60 * moment.minute + moment.second + leap + moment.microsecond / 1e6
    first = _FIRST_UTC_YEAR if scale == "UTC" else 1000
    if not first <= year < 5001:
        raise InputError(f"a date in {scale} must lie in the years {first} to 5000, not {date!r}")
    return float(to_et(np.array([day]), np.array([seconds]), scale)[0])


def _iso_moment(text: str, scale: str, date: str) -> tuple[datetime.datetime, bool]:
    """A leap second, which `datetime` lacks, is given as the second before it and True."""
    leap = scale == "UTC" and bool(_LEAP_SECOND.search(text))
    try:
        moment = datetime.datetime.fromisoformat(_LEAP_SECOND.sub(r"\g<1>59", text) if leap else text)
    except ValueError:
        raise InputError(f"a date must be an ISO date such as {DEFAULT_EPOCH}, not {date!r}") from None
    if moment.tzinfo is not None:
        raise InputError(f"a date has no time zone: it is in TDB, or ends in UTC, and {date!r} does neither")
    if leap and (moment.hour, moment.minute) != (23, 59):
        raise InputError(f"UTC had no leap second at {date!r}")
    return moment, leap


def day_number(date: datetime.date) -> int:
    """Days since 1 January 2000."""
    return (date - datetime.date(2000, 1, 1)).days


def split_julian_date(whole: int, fraction: float) -> tuple[int, float]:
    """The `day_number` of a Julian date, and its seconds past midnight."""
    carry, seconds = divmod(fraction * DAY + DAY / 2, DAY)
    return int(whole - 0.5 - _FIRST_MIDNIGHT + carry), seconds


def to_et(days: Int[np.ndarray, "rows"], seconds: Float[np.ndarray, "rows"], system: str) -> Float[np.ndarray, "rows"]:
    """From each date's `day_number` and its seconds past midnight, which pass 86,400 only in a leap second."""
    if system not in _TIME_SYSTEMS:
        raise InputError(f"the time system {system} is not supported: use one of {', '.join(_TIME_SYSTEMS)}")
    leaps, day_length = 0.0 * seconds, DAY
    if system == "UTC":
        if (days < day_number(datetime.date(_FIRST_UTC_YEAR, 1, 1))).any():
            raise InputError(f"UTC before {_FIRST_UTC_YEAR} is not supported: use TDB")
        leaps = _leap_seconds(days)
        day_length = DAY + _leap_seconds(days + 1) - leaps
    if len(late := np.flatnonzero(seconds >= day_length)):
        year, month, day, _ = erfa.jd2cal(_FIRST_MIDNIGHT, days[late[0]])
        raise InputError(f"{system} had no leap second on {year}-{month:02}-{day:02}")
    if system != "TDB":
        seconds = seconds + leaps + _TT_AHEAD_OF[system]
        seconds = seconds + erfa.dtdb(_FIRST_MIDNIGHT + days, seconds / DAY, 0.0, 0.0, 0.0, 0.0)
    return (days - 0.5) * DAY + seconds


def _leap_seconds(days: Int[np.ndarray, "rows"]) -> Float[np.ndarray, "rows"]:
    # The bare ufunc does not warn of years that its table cannot foresee.
    return erfa.ufunc.dat(*erfa.jd2cal(_FIRST_MIDNIGHT, days))[0]


def format_date(et: float, time_system: str = "TDB") -> str:
    """The inverse of `parse_date`.

    Args:
        et: Seconds of TDB past J2000.
        time_system: "TDB" or "UTC", which ends the text.

    Returns:
        An ISO date, to the microsecond.

    Raises:
        InputError: For another time system, an `et` that is not one finite number, a year outside 1 to 9999, or UTC
            before 1972.
    """
    return f"{format_dates([as_number(et, 'et')], time_system)[0]} {time_system}"


def julian_date(et: ArrayLike) -> tuple[Float[np.ndarray, "*batch"], Float[np.ndarray, "*batch"]]:
    """The Julian date in TDB as whole days and a fraction, since one float resolves only 40 microseconds."""
    days, seconds = np.divmod(np.asarray(et, dtype=float), erfa.DAYSEC)
    return erfa.DJ00 + days, seconds / erfa.DAYSEC


def format_dates(et: Float[np.ndarray, "dates"] | Sequence[float], time_system: str = "TDB") -> list[str]:
    """ISO dates to the microsecond, in "TDB" or "UTC". UTC assumes no leap second after `last_leap_second()`."""
    if time_system not in ("TDB", "UTC"):
        raise InputError(f"the time system must be 'TDB' or 'UTC', not {time_system!r}")
    date = julian_date(np.asarray(et))
    if time_system == "UTC":
        tdb_minus_tt = erfa.dtdb(*date, 0.0, 0.0, 0.0, 0.0)  # at the Earth's centre
        # The bare ufuncs return a status, where ERFA's wrappers warn of every year that its table cannot foresee.
        date = erfa.ufunc.taiutc(*erfa.tttai(*erfa.tdbtt(*date, tdb_minus_tt)))[:2]
    years, months, days, clocks, status = erfa.ufunc.d2dtf(time_system, 6, *date)
    first_year = _FIRST_UTC_YEAR if time_system == "UTC" else 1
    if ((status < 0) | (years < first_year) | (years > _LAST_YEAR)).any():
        raise InputError(f"a date in {time_system} must lie in the years {first_year} to {_LAST_YEAR}")
    return [
        f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{microsecond:06}"
        for year, month, day, (hour, minute, second, microsecond) in zip(years, months, days, clocks.tolist())
    ]


def last_leap_second() -> datetime.date:
    """The day that began after the last leap second in ERFA's table."""
    last = erfa.leap_seconds.get()[-1]
    return datetime.date(last["year"], last["month"], 1)
