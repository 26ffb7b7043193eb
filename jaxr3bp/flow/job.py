"""What the two integration loops take and give, lane by lane."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import Tensor

RUNNING = -1
# A start this close to a section counts as on it.
_ON_SECTION = 1e-13


class Status(enum.IntEnum):
    """How an orbit's integration ended."""

    DONE = 0
    NO_CROSSING = 1
    COLLISION = 2
    STEP_LIMIT = 3
    INVALID = 4


class Settings(NamedTuple):
    """Each field is a float, so that a batch travels as one array. No section: `crossings` 0, `axis` -1."""

    mu: Tensor
    level: Tensor
    axis: Tensor
    direction: Tensor
    x_low: Tensor
    x_high: Tensor
    crossings: Tensor
    larger_radius: Tensor
    smaller_radius: Tensor
    tolerance: Tensor
    max_steps: Tensor


class Outcome(NamedTuple):
    """`sensitivity` has a column for each initial coordinate and then mu, or fewer if fewer were asked for."""

    state: Float[Array, "*batch 6"]
    time: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    closest: Float[Array, "*batch 2"]
    sensitivity: Float[Array, "*batch 6 columns"]


def starting_side(height: Array, rate: Array, duration: Array) -> Array:
    """The side of the section on which an orbit begins, or to which it leaves."""
    return jnp.where(jnp.where(abs(height) > _ON_SECTION, height, rate * duration) < 0, -1.0, 1.0)


def crossing_counts(settings: Settings, side_left: Array, duration: Array, x: Array) -> Bool[Array, "..."]:
    rising = -side_left * jnp.sign(duration)
    return (rising * settings.direction >= 0) & (x > settings.x_low) & (x < settings.x_high)


def judge(
    settings: Settings,
    *,
    valid: Array,
    closest: Sequence[Array] | Array,
    crossings: Array,
    out_of_time: Array,
    steps: Array,
) -> Int[Array, "..."]:
    """The status after a step, or RUNNING."""
    seeking = settings.crossings > 0
    verdicts = [
        (~valid, Status.INVALID),
        ((closest[0] <= settings.larger_radius) | (closest[1] <= settings.smaller_radius), Status.COLLISION),
        (jnp.where(seeking, crossings >= settings.crossings, out_of_time), Status.DONE),
        (out_of_time, Status.NO_CROSSING),
        (steps >= settings.max_steps, Status.STEP_LIMIT),
    ]
    status = jnp.full(valid.shape, RUNNING, dtype=int)
    for condition, verdict in reversed(verdicts):
        status = jnp.where(condition, int(verdict), status)
    return status
