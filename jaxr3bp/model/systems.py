"""Named systems. Earth-Moon and Saturn-Titan follow JPL's Three-Body Periodic Orbits catalogue."""

import math

from ..core.arrays import absolute
from ..core.errors import InputError
from .rtbp import RTBP, Units

_AU_KM = 149_597_870.7
_SUN_RADIUS_KM = 695_700.0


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
