"""Dates. A moment is held as `et`: seconds of TDB past J2000, which is 2000-01-01T12:00:00 TDB."""

import datetime
from collections.abc import Sequence

import erfa
import numpy as np
from jaxtyping import ArrayLike, Float

from ..core.errors import InputError

DEFAULT_EPOCH = "2030-01-01T00:00:00"
_J2000 = datetime.datetime(2000, 1, 1, 12)
# Before 1972 UTC had no leap seconds, and its second was not the SI second.
_FIRST_UTC_YEAR, _LAST_YEAR = 1972, 9999


def parse_epoch(epoch: str) -> float:
    """The `et` of an ISO date in TDB."""
    try:
        moment = datetime.datetime.fromisoformat(epoch)
    except (ValueError, TypeError):
        raise InputError(f"the epoch must be an ISO date such as {DEFAULT_EPOCH}, not {epoch!r}") from None
    if moment.tzinfo is not None or not 1000 <= moment.year <= 5000:
        raise InputError(f"the epoch is a TDB date with no time zone, in the years 1000 to 5000, not {epoch!r}")
    return (moment - _J2000).total_seconds()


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
