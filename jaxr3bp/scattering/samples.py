"""Tables of points and their images under a scattering map."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..connections.channel import Channel
from ..connections.jumps import Jump
from ..core.arrays import Tensor, finite, is_traced, namespace
from ..core.concrete import require_concrete
from ..core.errors import InputError
from ..model.problem import Problem


class Details(NamedTuple):
    """What a transfer needs to know about the orbit behind each point of a map.

    Tables, series and stored files hold these along a last axis, in this order.
    """

    time: Float[Tensor, "*batch"]  # from Σ to Σ
    flight_time: Float[Tensor, "*batch"]  # from y₋ to y₊
    departure_phase: Float[Tensor, "*batch"]  # φ_p at y₋
    arrival_phase: Float[Tensor, "*batch"]  # φ_p at y₊
    log_closest_larger: Float[Tensor, "*batch"]
    log_closest_smaller: Float[Tensor, "*batch"]

    @classmethod
    def from_columns(cls, columns: Float[Tensor, "*batch 6"]) -> "Details":
        return cls(*namespace(columns).moveaxis(columns, -1, 0))

    def columns(self) -> Float[Tensor, "*batch 6"]:
        return namespace(self).stack(self, axis=-1)

    @property
    def log_closest(self) -> Float[Tensor, "*batch 2"]:
        """The logarithm of the least distance to each primary's centre."""
        return namespace(self).stack([self.log_closest_larger, self.log_closest_smaller], axis=-1)


class MapSamples(eqx.Module):
    """Points (action, phase) and their images, as flat arrays. They may come from any source.

    A negative action raises `InputError`, or becomes NaN if it is traced.
    """

    action: Float[Tensor, "n"]
    phase: Float[Tensor, "n"]
    new_action: Float[Tensor, "n"]
    new_phase: Float[Tensor, "n"]
    details: Float[Tensor, "n 6"] | None
    problem: Problem | None = eqx.field(static=True)
    channel: int | None = eqx.field(static=True)

    def __init__(
        self,
        action: ArrayLike,
        phase: ArrayLike,
        new_action: ArrayLike,
        new_phase: ArrayLike,
        *,
        details: Float[Tensor, "n 6"] | None = None,
        problem: Problem | None = None,
        channel: int | None = None,
    ):
        columns = [finite(column, "each sample") for column in (action, phase, new_action, new_phase)]
        if len({column.shape for column in columns}) > 1:
            raise InputError(f"the four columns must have one shape, not {[column.shape for column in columns]}")
        action, self.phase, new_action, self.new_phase = (column.ravel() for column in columns)
        self.action, self.new_action = _not_negative(action), _not_negative(new_action)
        self.details, self.problem, self.channel = details, problem, channel

    def __len__(self) -> int:
        return len(self.action)

    def take(self, index: Tensor) -> "MapSamples":
        """The rows that `index` picks: row numbers, or a concrete mask."""
        xp = namespace(self, index)
        columns = (xp.asarray(column)[index] for column in (self.action, self.phase, self.new_action, self.new_phase))
        details = None if self.details is None else xp.asarray(self.details)[index]
        return MapSamples(*columns, details=details, problem=self.problem, channel=self.channel)


def _not_negative(actions: Float[Tensor, "n"]) -> Float[Tensor, "n"]:
    if is_traced(actions):
        return actions * jnp.where(actions < 0, jnp.nan, 1.0)
    if (actions < 0).any():
        raise InputError("the actions of a sampled map must be zero or more")
    return actions


def sample_map(channel: Channel, action: ArrayLike, phase: ArrayLike) -> MapSamples:
    """The exact map at each point. The two arguments broadcast, so `action[:, None], phase` is a grid."""
    require_concrete("sample_map", channel, action, phase)
    action, phase = (part.ravel() for part in np.broadcast_arrays(finite(action, "action"), finite(phase, "phase")))
    match = channel.certain_match(action, phase)
    jump = Jump.of(match.unknowns)
    details = Details(match.time, match.flight_time, jump.departure_phase, jump.arrival_phase, *np.log(match.closest).T)
    points = action, phase, jump.new_action, jump.new_phase
    return MapSamples(*points, details=details.columns(), problem=channel.problem, channel=channel.number)
