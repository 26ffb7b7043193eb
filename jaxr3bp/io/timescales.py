"""The dates of other people's files, in their time systems, as `et`."""

import datetime

import erfa
import numpy as np
from jaxtyping import Float, Int

from ..core.errors import InputError
from ..model.dates import DAY

_TT_AHEAD_OF = {"TT": 0.0, "TAI": erfa.TTMTAI, "UTC": erfa.TTMTAI, "GPS": erfa.TTMTAI + 19}
TIME_SYSTEMS = ("TDB", *_TT_AHEAD_OF)
FIRST_MIDNIGHT = erfa.DJ00 - 0.5  # the Julian date at which day 0 begins


def day_number(date: datetime.date) -> int:
    """Days since 1 January 2000."""
    return (date - datetime.date(2000, 1, 1)).days


def to_et(days: Int[np.ndarray, "rows"], seconds: Float[np.ndarray, "rows"], system: str) -> Float[np.ndarray, "rows"]:
    """From each date's `day_number` and its seconds past midnight, which pass 86,400 only in a leap second."""
    if system not in TIME_SYSTEMS:
        raise InputError(f"the time system {system} is not supported: use one of {', '.join(TIME_SYSTEMS)}")
    leaps, day_length = 0.0 * seconds, DAY
    if system == "UTC":
        if (days < day_number(datetime.date(1972, 1, 1))).any():
            raise InputError("UTC before 1972 is not supported: use TDB")
        leaps = _leap_seconds(days)
        day_length = DAY + _leap_seconds(days + 1) - leaps
    if len(late := np.flatnonzero(seconds >= day_length)):
        year, month, day, _ = erfa.jd2cal(FIRST_MIDNIGHT, days[late[0]])
        raise InputError(f"{system} had no leap second on {year}-{month:02}-{day:02}")
    if system != "TDB":
        seconds = seconds + leaps + _TT_AHEAD_OF[system]
        seconds = seconds + erfa.dtdb(FIRST_MIDNIGHT + days, seconds / DAY, 0.0, 0.0, 0.0, 0.0)
    return (days - 0.5) * DAY + seconds


def _leap_seconds(days: Int[np.ndarray, "rows"]) -> Float[np.ndarray, "rows"]:
    # The bare ufunc does not warn of years that its table cannot foresee.
    return erfa.ufunc.dat(*erfa.jd2cal(FIRST_MIDNIGHT, days))[0]
