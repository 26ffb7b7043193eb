"""Channels: a planar connection continued over (I, φ), which gives the exact scattering map."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..core.arrays import Tensor, finite, is_traced, namespace, to_device, within
from ..core.errors import SolveError
from ..core.progress import progress
from ..model.problem import Problem
from ..tori.nhim import NHIM
from .matching import SOURCE, Match, Route, crossing_angle, disc_point, fold_determinant, make_route, solve_match
from .planar import planar_matches
from .rays import continue_channel


class Connection(NamedTuple):
    """Orbits from one torus to another. (action, phase) -> (new_action, new_phase) is the scattering map σ.

    Where `converged` is false, the other fields are NaN.
    """

    action: Float[Array, "*batch"]
    phase: Float[Array, "*batch"]
    new_action: Float[Array, "*batch"]
    new_phase: Float[Array, "*batch"]
    time: Float[Array, "*batch"]  # of the transition map τ, from Σ to Σ
    flight_time: Float[Array, "*batch"]  # from y₋ to y₊
    departure: Float[Array, "*batch 6"]  # y₋
    state: Float[Array, "*batch 6"]  # on the section
    arrival: Float[Array, "*batch 6"]  # y₊
    closest: Float[Array, "*batch 2"]  # least distance to each primary's centre
    planar_phases: Float[Array, "*batch 2"]  # φ_p at y₋ and y₊, counted from the Σ before and the Σ after
    transversality: Float[Array, "*batch"]  # angle between the two manifolds in the section, in radians
    channel: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]


def as_connection(route: Route, match: Match, channel: int | np.ndarray) -> Connection:
    ends = match.ends[..., 0, :], match.state, match.ends[..., 1, :]
    times = match.time, match.leg_times.sum(axis=-1)
    phases = match.unknowns[..., 0:4:3]
    numbers: Tensor = np.broadcast_to(channel, match.converged.shape)
    angle = crossing_angle(route, match)
    return Connection(*match.torus_points(), *times, *ends, match.closest, phases, angle, numbers, match.converged)


class Channel(eqx.Module):
    """A family of connections over the annulus 0 <= I <= `max_action`, the largest on which it is a map.

    Calling it gives the exact scattering map, by Newton solves. Derivatives are implicit.
    """

    nhim: NHIM
    destination: NHIM | None  # None for a homoclinic channel
    crossings: int = eqx.field(static=True)
    number: int = eqx.field(static=True)
    max_action: Float[Tensor, ""]
    route: Route
    guesses: Float[Tensor, "rings rays 7"]
    orientation: Float[Tensor, ""]

    @property
    def problem(self) -> Problem:
        return dataclasses.replace(self.nhim.problem, destination=self.destination.point if self.destination else None)

    def __call__(self, action: ArrayLike, phase: ArrayLike) -> tuple[Array, Array]:
        return to_device(self.certain_match(action, phase).torus_points()[2:])

    def solve(self, action: ArrayLike, phase: ArrayLike) -> Connection:
        """The orbit behind σ at each point, with its own `converged` flag."""
        return to_device(as_connection(self.route, self.match(action, phase), self.number))

    def transition(self, action: ArrayLike, phase: ArrayLike) -> tuple[Array, Array, Array]:
        """τ = F∘σ∘F, and the real time it takes."""
        match = self.certain_match(*self.nhim.inner_map(self._action(action), phase))
        arrival = self.nhim if self.destination is None else self.destination
        return *arrival.inner_map(*match.torus_points()[2:]), to_device(match.time)

    def match(self, action: ArrayLike, phase: ArrayLike) -> Match:
        action, phase = self._action(action), finite(phase, "phase")
        xp = namespace(self.guesses, action, phase)
        action, phase = xp.broadcast_arrays(action, phase)
        match = solve_match(self.route, self._guess(action, phase), SOURCE, disc_point(action, phase))
        with np.errstate(invalid="ignore"):
            on_sheet = match.converged & (fold_determinant(match) * self.orientation > 0)
        mask = xp.where(on_sheet, 1.0, np.nan)
        fields: Any = [field * mask.reshape(mask.shape + (1,) * (field.ndim - mask.ndim)) for field in match[:-1]]
        return Match._make([*fields, on_sheet])

    def certain_match(self, action: ArrayLike, phase: ArrayLike) -> Match:
        match = self.match(action, phase)
        if not is_traced(match) and not match.converged.all():
            raise SolveError(
                f"{(~match.converged).sum()} of the {match.converged.size} solves in channel {self.number} "
                "did not converge: Channel.solve flags each point"
            )
        return match

    def _action(self, action: ArrayLike) -> Float[Tensor, "*batch"]:
        return within(action, 0.0, self.max_action, "the action", f"the domain of channel {self.number}")

    def _guess(self, action: Tensor, phase: Tensor) -> Float[Tensor, "*batch 7"]:
        """Bilinear interpolation in the stored solutions."""
        xp = namespace(self.guesses, action, phase)
        table = xp.asarray(self.guesses)
        ring = xp.nan_to_num(xp.arcsin(xp.sqrt(action / self.max_action)) * (2 / np.pi) * (len(table) - 1))
        ray = xp.nan_to_num(phase / (2 * np.pi) % 1 * table.shape[1])
        i, j = xp.minimum(ring.astype(int), len(table) - 2), ray.astype(int)
        u, v = (ring - i)[..., None], (ray - j)[..., None]
        left, right = (
            (1 - u) * table[i, k % table.shape[1]] + u * table[i + 1, k % table.shape[1]] for k in (j, j + 1)
        )
        return (1 - v) * left + v * right


def find_channels(nhim: NHIM, destination: NHIM | None = None, *, crossings: int = 1) -> list[Channel]:
    """The homoclinic channels of `nhim`, or the heteroclinic ones to `destination`, by rising flight time.

    A heteroclinic crosses x = 1 - mu `crossings` times. An energy with no connection gives an empty list.
    """
    route = make_route(nhim, destination, crossings)
    planar = planar_matches(route, nhim, nhim if destination is None else destination)
    channels = []
    with progress("channels", len(planar.time), "channel") as bar:
        for index in range(len(planar.time)):
            seed = planar.take(index)
            max_action, guesses = continue_channel(route, seed, float(nhim.max_action))
            orientation = np.sign(fold_determinant(seed))
            channels.append(
                Channel(
                    nhim, destination, int(crossings), index + 1, np.float64(max_action), route, guesses, orientation
                )
            )
            bar.update()
    return channels
