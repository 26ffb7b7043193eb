"""The functions of an orbit whose zeros end a step of the general path, and where a step first meets one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import Tensor
from .dynamics import Dynamics
from .series import falling_root, horner

# Samples of each step, so that a pair of crossings inside one step is seen.
_SAMPLES = 8
_ROOT_ITERATIONS = 4


class Events(NamedTuple):
    """One entry for each thing that is watched."""

    section: Array  # the height above the section
    surface: Array  # the height above each body
    approach: Array  # the rate of the distance to each body


class Gauge(NamedTuple):
    value: Events
    rate: Events
    distance: Float[Array, "bodies"]


def read_gauges(dynamics: Dynamics, t: Tensor, state: Array, axis: Tensor, level: Tensor, radii: Tensor) -> Gauge:
    def values(t: Array, state: Array) -> tuple[Events, Array]:
        drift = jnp.concatenate([state[3:], jnp.zeros(3)])
        distance, approach = jax.jvp(dynamics.distances, (t, state), (jnp.ones_like(t), drift))
        return Events(jnp.where(jnp.arange(6) == axis, state, 0.0).sum() - level, distance - radii, approach), distance

    return Gauge(*jax.jvp(values, (t, state), (jnp.ones_like(t), dynamics.field(t, state)), has_aux=True))


def first_event(before: Gauge, after: Gauge, sides: Events, landed: Events, step: Array) -> Float[Array, ""]:
    """The share of the step at which a gauge first changes sign, by Hermite's cubics. It is 1 if none does."""
    side, on_event, first, first_rate, last, last_rate = (
        jnp.hstack(events) for events in (sides, landed, before.value, before.rate, after.value, after.rate)
    )
    # A step that follows an event may begin a hair on its wrong side.
    start = jnp.maximum(side * first, 0.0)
    rise, slope, last_slope = side * (last - first), side * first_rate * step, side * last_rate * step
    bend, twist = 3 * rise - 2 * slope - last_slope, slope + last_slope - 2 * rise

    height, shares = [start, slope, bend, twist], np.arange(1, _SAMPLES + 1)[:, None] / _SAMPLES
    past = jnp.where((horner(height, jnp.asarray(shares)) < 0) & ~(on_event & (shares == 1)), shares, 2.0).min(axis=0)

    root = falling_root(height, jnp.ones(()), past - 1 / _SAMPLES, past, _ROOT_ITERATIONS)
    return jnp.where(past <= 1, jnp.minimum(root, 1 - 1e-9), 1.0).min()
