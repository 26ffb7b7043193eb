"""Named systems. Earth-Moon and Saturn-Titan follow JPL's Three-Body Periodic Orbits catalogue."""

import math
import numbers
import re

from ..core.arrays import absolute
from ..core.errors import InputError
from .rtbp import RTBP, Units

_AU_KM = 149_597_870.7
_SUN_RADIUS_KM = 695_700.0
_SYNODIC_MONTH_DAYS, _SIDEREAL_MONTH_DAYS = 29.530589, 27.321662


def _time_unit(period_days: float) -> float:
    return period_days * 86400 / (2 * math.pi)


# The mass ratio counts the Moon with the Earth, as Delshams, Gidea and Roldan do.
SUN_EARTH = RTBP(
    3.040423398444176e-6,
    Units(_AU_KM, _time_unit(365.256363), (_SUN_RADIUS_KM, 6378.137), "sun-earth", ("Sun", "Earth")),
)
EARTH_MOON = RTBP(
    0.01215058560962404, Units(389703.264829278, 382981.289129055, (6378.137, 1737.1), "earth-moon", ("Earth", "Moon"))
)
SUN_JUPITER = RTBP(
    9.537e-4, Units(5.2026 * _AU_KM, _time_unit(4332.589), (_SUN_RADIUS_KM, 71492.0), "sun-jupiter", ("Sun", "Jupiter"))
)
SATURN_TITAN = RTBP(
    2.366393158331484e-4,
    Units(1195677.151917583, 212238.2726842311, (60268.0, 2574.7), "saturn-titan", ("Saturn", "Titan")),
)

SYSTEMS = {system.units.name: system for system in (SUN_EARTH, EARTH_MOON, SUN_JUPITER, SATURN_TITAN) if system.units}


def named_system(name: str) -> RTBP:
    key = name.strip().lower().replace("_", "-").replace("–", "-").replace(" ", "-")
    if key not in SYSTEMS:
        raise InputError(f"unknown system {name!r}: choose from {', '.join(SYSTEMS)}")
    return SYSTEMS[key]


def system_with_mass_ratio(mu: float) -> RTBP:
    """The problem for `mu`, with the units of a named system whose mass ratio is within 1% of it."""
    matches = (system.units for system in SYSTEMS.values() if absolute(mu / system.mu - 1) < 0.01)
    return RTBP(mu, next(matches, None))


def is_pair(units: Units | None, name: str) -> bool:
    """Whether these are the units of a pair such as "sun-earth", by their own name or by those of their bodies."""
    return units is not None and name in (units.name.lower(), "-".join(units.bodies).lower())


def resonant_period(system: RTBP, resonance: str | tuple[int, int]) -> float:
    """The period, in time units, of p revolutions in q synodic months. `resonance` is "p:q" or (p, q).

    >>> round(resonant_period(EARTH_MOON, "9:2"), 5)
    1.50915
    """
    revolutions, months = _resonance_counts(resonance)
    days, units = _SYNODIC_MONTH_DAYS * months / revolutions, system.units
    if is_pair(units, "earth-moon"):
        # One turn of the frame is the sidereal month, though JPL's time unit would make it 27.85 days.
        return 2 * math.pi * days / _SIDEREAL_MONTH_DAYS
    if units is not None and is_pair(units, "sun-earth"):
        return days * 86400 / units.time_s
    which = "a system without units" if units is None else f"the system {units.name!r}"
    raise InputError(
        f"a resonance counts synodic months of the Moon, so it needs earth-moon or sun-earth, not {which}: "
        "give the period instead"
    )


def _resonance_counts(resonance: str | tuple[int, int]) -> tuple[int, int]:
    counts: object = resonance
    if isinstance(resonance, str) and (found := re.fullmatch(r"\s*(\d{1,9})\s*:\s*(\d{1,9})\s*", resonance)):
        counts = int(found[1]), int(found[2])
    match counts:
        case (numbers.Integral() as p, numbers.Integral() as q) if min(int(p), int(q)) > 0:
            return int(p), int(q)
    raise InputError(f'a resonance is two positive whole numbers, as in "9:2" or (9, 2), not {resonance!r}')
