"""The integrations on which we are timed against heyoka, and how the error of a result is measured."""

from typing import NamedTuple

import numpy as np
from timing import DURATION, EARTH_MOON_MU, MU

# The long-double reference is slow, so the error of a batch is taken on this many of its orbits.
CHECKED = 64
RETROGRADE = np.array([0.8, 0.0, 0.01, 0.0, 0.526, 0.0])
THRUST, EXHAUST_SPEED, ECCENTRICITY = 0.01, 20.0, 0.0549
SUN_MASS, SUN_DISTANCE, SUN_RATE = 328900.54, 388.81114, 0.925195985520347
FORCES = ("thrust", "bicircular", "elliptic")


class Workload(NamedTuple):
    mu: float
    states: np.ndarray
    time: float | np.ndarray  # for a Poincaré map, the longest wait
    repeats: int
    stm: bool = False
    crossings: int = 0  # of y = 0, upwards
    force: str = ""  # one of `FORCES`, or none for the plain RTBP

    @property
    def checked(self) -> slice:
        """The rows of a result that the reference covers."""
        return slice(None, None, max(1, len(self.states) // CHECKED)) if self.states.ndim > 1 else slice(None)


def _earth_orbits(count: int) -> np.ndarray:
    """Of mixed size and eccentricity, from their apogees."""
    random = np.random.default_rng(0)
    axis, eccentricity = random.uniform(0.08, 0.35, count), random.uniform(0.0, 0.7, count)
    radius, tilt = axis * (1 + eccentricity), random.uniform(0.0, 0.5, count)
    speed = np.sqrt((1 - EARTH_MOON_MU) * (1 - eccentricity) / radius)
    states = np.zeros((count, 6))
    states[:, 0], states[:, 4], states[:, 5] = (
        radius - EARTH_MOON_MU,
        speed * np.cos(tilt) - radius,
        speed * np.sin(tilt),
    )
    return states


def workloads() -> dict[str, Workload]:
    manifold, near_retrograde = np.load("workload.npy"), RETROGRADE + np.outer(np.linspace(0, 0.01, 64), np.eye(6)[4])
    cloud = RETROGRADE + np.random.default_rng(0).uniform(-0.01, 0.01, (1024, 6))
    starts = dict.fromkeys(FORCES, cloud) | {"thrust": np.column_stack([cloud, np.ones(len(cloud))])}
    return {
        **{force: Workload(EARTH_MOON_MU, starts[force], 3.0, 8, force=force) for force in FORCES},
        **{f"{force}_stm": Workload(EARTH_MOON_MU, starts[force], 3.0, 2, True, force=force) for force in FORCES},
        "trajectory": Workload(EARTH_MOON_MU, RETROGRADE, np.linspace(0, 100, 20_000), 10),
        "long_orbit": Workload(EARTH_MOON_MU, RETROGRADE, 10_000.0, 1),
        "short_call": Workload(EARTH_MOON_MU, RETROGRADE, 3.0, 300),
        "mixed_batch": Workload(EARTH_MOON_MU, _earth_orbits(2048), 6.0, 1),
        "poincare": Workload(EARTH_MOON_MU, near_retrograde, 10.0, 1, crossings=200),
        "states": Workload(MU, manifold, DURATION, 15),
        "stm": Workload(MU, manifold, DURATION, 2, stm=True),
    }


def error(found: np.ndarray, reference: np.ndarray) -> float:
    """The root mean square of the differences. Beside an STM, they are relative to each row's largest entry."""
    scale = np.maximum(abs(reference).max(axis=-1, keepdims=True), 1) if reference.shape[-1] > 7 else 1
    return float(np.sqrt((((found - reference) / scale) ** 2).mean()))
