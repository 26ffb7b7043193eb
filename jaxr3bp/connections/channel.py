"""Channels: a planar connection continued over (I, φ), which gives the exact scattering map."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..core.arrays import Tensor, as_count, finite, is_traced, namespace, to_device, to_host, within
from ..core.errors import SolveError
from ..core.progress import progress
from ..model.problem import Problem
from ..orbits.nhim import NHIM
from .matching import SOURCE, Match, Route, disc_point, fold_determinant, make_route, solve_match
from .planar import planar_matches

_RAYS = 32
_RINGS = 16
# The domain stops just short of the fold, where Newton's method still tells the two sheets apart.
_FOLD_MARGIN = 0.998
# z -> -z turns both vertical pairs by π.
_MIRROR = np.array([1, -1, -1, 1, -1, -1, 1])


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
    converged: Bool[Array, "*batch"]


def as_connection(match: Match) -> Connection:
    ends = match.ends[..., 0, :], match.state, match.ends[..., 1, :]
    times = match.time, match.leg_times.sum(axis=-1)
    return Connection(*match.torus_points(), *times, *ends, match.closest, match.converged)


class Channel(eqx.Module):
    """A family of connections over the annulus 0 <= I <= `max_action`, the largest on which it is a map.

    Calling it gives the exact scattering map, by Newton solves. Derivatives are implicit.
    """

    nhim: NHIM
    destination: NHIM | None  # None for a homoclinic channel
    number: int = eqx.field(static=True)
    max_action: Float[Tensor, ""]
    route: Route
    guesses: Float[Tensor, "rings rays 7"]
    orientation: Float[Tensor, ""]

    @property
    def problem(self) -> Problem:
        return dataclasses.replace(self.nhim.problem, destination=self.destination and self.destination.point)

    def __call__(self, action: ArrayLike, phase: ArrayLike) -> tuple[Array, Array]:
        return to_device(self.certain_match(action, phase).torus_points()[2:])

    def solve(self, action: ArrayLike, phase: ArrayLike) -> Connection:
        """The orbit behind σ at each point, with its own `converged` flag."""
        return to_device(as_connection(self.match(action, phase)))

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
        left, right = ((1 - u) * table[i, k % table.shape[1]] + u * table[i + 1, k % table.shape[1]] for k in (j, j + 1))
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
            max_action, guesses = _continue_channel(route, seed, float(nhim.max_action))
            orientation = np.sign(fold_determinant(seed))
            channels.append(Channel(nhim, destination, index + 1, np.float64(max_action), route, guesses, orientation))
            bar.update()
    return channels


def pick_channel(channels: list[Any], number: int) -> Any:
    return channels[as_count(number, "the channel", 1, len(channels)) - 1]


class _Rays:
    """Solutions along rays of fixed φ, grown outwards from the planar connection."""

    def __init__(self, route: Route, seed: Match, phases: Float[np.ndarray, "rays"]):
        self.route, self.orientation = route, np.sign(fold_determinant(seed))
        self.directions = disc_point(np.ones(()), phases)
        self.radius, self.unknowns = 0.0, np.tile(seed.unknowns, (len(phases), 1))
        self.jacobian = np.tile(seed.jacobian, (len(phases), 1, 1))

    def grow(self, radius: float, resolution: float) -> bool:
        """Move all rays to `radius` = √I, or to within `resolution` of where the first one ends."""
        longest = step = 0.15
        while self.radius < radius and step > resolution:
            reach = min(self.radius + step, radius)
            slopes = np.linalg.solve(self.jacobian, np.pad(self.directions, ((0, 0), (5, 0)))[..., None])[..., 0]
            guesses = self.unknowns + slopes * (reach - self.radius)
            match = solve_match(self.route, guesses, SOURCE, reach * self.directions)
            # A solve that moved far from its guess may have jumped to another family.
            corrections = abs(match.unknowns - guesses).max(axis=1)
            moves = abs(guesses - self.unknowns).max(axis=1)
            if np.all((fold_determinant(match) * self.orientation > 0) & (corrections < moves + 1e-6)):
                self.radius, self.unknowns, self.jacobian = reach, match.unknowns, match.jacobian
                step = min(1.5 * step, longest)
            else:
                longest = step = (reach - self.radius) / 2
        return self.radius >= radius

    def steepest(self) -> int:
        return int(np.argmin(abs(np.linalg.det(self.jacobian))))


def _continue_channel(route: Route, seed: Match, ceiling: float) -> tuple[float, Float[np.ndarray, "rings rays 7"]]:
    """The largest action up to which every ray goes on, and a polar table of solutions below it."""
    phases = np.linspace(0, np.pi, _RAYS, endpoint=False)
    survey = _Rays(route, seed, phases[::2])
    survey.grow(np.sqrt(ceiling), resolution=2e-3)
    # The first fold lies between rays, so a finer fan around the ray nearest to it finds the limit.
    fan = _Rays(route, seed, phases[2 * survey.steepest()] + np.linspace(-2, 2, 16) * phases[1])
    fan.grow(survey.radius + 4e-3, resolution=1e-4)
    radius = np.sqrt(_FOLD_MARGIN) * min(fan.radius, survey.radius + 4e-3)
    while radius > 1e-3:
        rays = _Rays(route, seed, phases)
        rings = [rays.unknowns]
        # Rings crowd towards the fold, where the solutions vary as a square root.
        for fraction in np.sin(np.linspace(0, np.pi / 2, _RINGS + 1)[1:]):
            if not rays.grow(radius * fraction, resolution=1e-4):
                break
            rings.append(rays.unknowns)
        else:
            return radius**2, np.concatenate([rings, np.array(rings) * _MIRROR], axis=1)
        radius = np.sqrt(_FOLD_MARGIN) * rays.radius
    return 0.0, np.tile(seed.unknowns, (2, 1, 1))
