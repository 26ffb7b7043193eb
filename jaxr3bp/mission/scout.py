"""A fast, rough flow of the Sun, the Earth and the Moon, for the search. Its results are only ever guesses.

It is centred on the Earth-Moon barycentre, where the Moon's month barely shakes a distant orbit, and leaves out the
planets, whose tides are 1e-4 of the Sun's at most. Each step is Gauss's collocation, of a size that follows from the
state, so that none is rejected. Lanes run along the last axis, where XLA vectorises.
"""

import enum
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import Tensor, choose
from ..core.batching import Batched
from ..flow.hints import one_native_function
from ..flow.series import horner, stored
from ..model.ephemeris import Ephemeris
from ..model.libration import side_of_smaller_primary
from ..model.planets import EARTH_MOON_BARYCENTRE
from ..model.systems import AU_KM
from ..tori.nhim import NHIM
from .orbit import INNER_ZONE

# In the problem's time units, and in γ.
HORIZON = 56.0
_TABLE_STEP = 0.005
_LONGEST_STEP = 0.12
_OUTER_ZONE = 1.6
_STEP_SHARE = 0.3  # of the time to pass a body
_TERMS = 6
_STAGES = 4


def _collocation() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss's nodes on (0, 1), their weights, and the matrix that integrates twice from 0 to each node."""
    roots, weights = np.polynomial.legendre.leggauss(_STAGES)
    nodes, powers = (roots + 1) / 2, np.arange(_STAGES)
    twice = nodes[:, None] ** (powers + 2) / ((powers + 1) * (powers + 2))
    return nodes, weights / 2, twice @ np.linalg.inv(nodes[:, None] ** powers)


_NODES, _WEIGHTS, _TWICE = _collocation()


class Sky(NamedTuple):
    """Lengths are in γ and times in the problem's units, from the epoch."""

    table: Float[Tensor, "dates 2 3 terms"]  # Taylor series of the Moon from the Earth, and of the Sun
    gm: Float[Tensor, "3"]  # the Earth's, the Moon's and the Sun's
    push: Float[Tensor, ""]  # radiation pressure, as a loss of the Sun's GM
    lowest: Float[Tensor, "2"]  # the least distances allowed from the Earth and the Moon
    side: Float[Tensor, ""]  # 1 if the libration point lies towards the Sun


class Scales(NamedTuple):
    """Between the scout's states and times, and those of the ephemeris."""

    model: Ephemeris
    epoch: float
    length_km: float
    time_s: float

    @property
    def units(self) -> Float[np.ndarray, "6"]:
        return np.repeat([self.length_km, self.length_km / self.time_s], 3)

    def et(self, times: np.ndarray) -> np.ndarray:
        return self.epoch + self.time_s * times

    def geocentric(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        return states * self.units + self._centre(times)

    def local(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        return (states - self._centre(times)) / self.units

    def _centre(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(self.model.state_of(EARTH_MOON_BARYCENTRE, self.et(times)))


def make_sky(scales: Scales, nhim: NHIM, lowest_km: Float[np.ndarray, "2"]) -> Sky:
    """At its end, or past the kernel's, the table is NaN, and an orbit that gets there is lost."""
    model, et = scales.model, scales.et(np.arange(0, HORIZON, _TABLE_STEP))
    terms = [
        [
            model.planets.positions([body], et, centre=centre, derivative=order)[:, 0]
            * (scales.time_s**order / math.factorial(order) / scales.length_km)
            for order in range(_TERMS)
        ]
        for body, centre in (("moon", "earth"), ("sun", EARTH_MOON_BARYCENTRE))
    ]
    table = np.ascontiguousarray(np.transpose(terms, (2, 0, 3, 1)))
    table[-1] = np.nan
    masses, unit = dict(zip(model.bodies, np.asarray(model.gm))), scales.length_km**3 / scales.time_s**2
    return jax.device_put(
        Sky(
            table,
            np.array([masses[body] for body in ("earth", "moon", "sun")]) / unit,
            np.asarray(model.radiation_pressure) * AU_KM**2 / 1000 / unit,
            lowest_km / scales.length_km,
            np.asarray(side_of_smaller_primary(nhim.point), dtype=float),
        )
    )


# One array for each axis, because XLA does not vectorise across slices and stacks.
Vector = list[Array]


class _Point(NamedTuple):
    position: Vector
    velocity: Vector
    time: Float[Array, "lanes"]
    stride: Float[Array, "lanes"]
    least: list[Float[Array, "lanes"]]  # the squared distances from the Earth and the Moon so far
    sunward: Bool[Array, "lanes"]


def _combine(weights: Float[np.ndarray, "*rows stages"], values: Float[Array, "stages lanes"]) -> Array:
    """A product with a tiny matrix, written out so that it fuses."""
    return functools.reduce(operator.add, (values[stage] * weights[..., stage, None] for stage in range(_STAGES)))


def _dot(first: Vector, second: Vector) -> Array:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def _pull(gm: Tensor, towards: Vector) -> Vector:
    square = _dot(towards, towards)
    strength = jnp.divide(gm, square * jnp.sqrt(square))
    return [strength * axis for axis in towards]


def _step(sky: Sky, now: _Point, step: Float[Array, "lanes"]) -> _Point:
    row = jnp.round((now.time + step / 2) / _TABLE_STEP)
    spans = step * _NODES[:, None]
    offsets = now.time - row * _TABLE_STEP + spans
    series = jnp.moveaxis(jnp.asarray(sky.table).at[row.astype(int)].get(mode="clip"), 0, -1)
    series = stored(series)
    moon, sun = ([stored(horner(list(axis), offsets)) for axis in body] for body in series)
    share = sky.gm[1] / (sky.gm[0] + sky.gm[1])
    frame = _pull(sky.gm[2], sun)

    def separations(acceleration: Vector) -> list[Vector]:
        """To the Earth, the Moon and the Sun, at each stage."""
        parts = zip(now.position, now.velocity, acceleration)
        places = [stored(x + v * spans + step**2 * _combine(_TWICE, a)) for x, v, a in parts]
        bodies = (-share, moon), (1 - share, moon), (1.0, sun)
        return [[factor * there - here for there, here in zip(body, places)] for factor, body in bodies]

    def iterate(_: Any, acceleration: Vector) -> Vector:
        pulls = map(_pull, (sky.gm[0], sky.gm[1], sky.gm[2] - sky.push), separations(acceleration))
        return [
            by_earth + by_moon + (by_sun - on_centre) for by_earth, by_moon, by_sun, on_centre in zip(*pulls, frame)
        ]

    # Each pass gains two orders, so as many passes as stages reach the method's own order.
    acceleration = jax.lax.fori_loop(0, _STAGES, iterate, [0 * spans] * 3)
    parts = list(zip(now.position, now.velocity, acceleration))
    position = [x + step * (v + step * _combine(_WEIGHTS * (1 - _NODES), a)) for x, v, a in parts]
    velocity = [v + step * _combine(_WEIGHTS, a) for _, v, a in parts]

    (earth, to_moon, _), moving = jax.lax.stop_gradient((separations(acceleration), velocity))
    past_moon = [v - axis[1] for v, axis in zip(moving, series[0])]
    rate, least = jnp.asarray(_LONGEST_STEP**-2), []
    for body, (towards, speed) in enumerate(((earth, moving), (to_moon, past_moon))):
        squares = _dot(towards, towards)
        least.append(functools.reduce(jnp.minimum, [now.least[body], *squares]))
        rate += (_dot(speed, speed) + sky.gm[body] / jnp.sqrt(squares[-1])) / (squares[-1] * _STEP_SHARE**2)
    sunward = _dot(position, [axis[-1] for axis in sun]) > 0
    return _Point(position, velocity, now.time + step, 1 / jnp.sqrt(rate), least, sunward)


def _first_point(states: Float[Array, "6 lanes"], times: Float[Array, "lanes"]) -> _Point:
    """A first step of zero finds the stride."""
    least, sunward = [jnp.full_like(times, np.inf)] * 2, jnp.zeros(len(times), dtype=bool)
    return _Point(list(states[:3]), list(states[3:]), times, 0 * times, least, sunward)


def _is_clear(sky: Sky, point: _Point) -> Bool[Array, "lanes"]:
    return (point.least[0] > sky.lowest[0] ** 2) & (point.least[1] > sky.lowest[1] ** 2)


def _fly(sky: Sky, states: Float[Array, "6 lanes"], starts: Array, ends: Array) -> Float[Array, "6 lanes"]:
    def going(now: _Point) -> Array:
        return (now.time < ends) & _is_clear(sky, now)

    def advance(now: _Point) -> _Point:
        arriving = now.stride >= ends - now.time
        after = _step(sky, now, jnp.where(arriving, ends - now.time, now.stride))
        return choose(going(now), after._replace(time=jnp.where(arriving, ends, after.time)), now)

    last = jax.lax.while_loop(lambda now: going(now).any(), advance, _first_point(states, starts))
    return jnp.stack(last.position + last.velocity) * jnp.where(_is_clear(sky, last), 1.0, np.nan)


def _batched(chunk: Callable[..., Any], lanes: int) -> Batched:
    """For `chunk(sky, states, starts, limits)`. The sky's small parts travel as one array, so that none is unused."""

    def unpacked(table: Array, constants: Array, *items: Array) -> Any:
        return chunk(Sky(table, constants[:3], constants[3], constants[4:6], constants[6]), *items)

    native = one_native_function(unpacked)
    return Batched(lambda sky, *items: native(sky.table, jnp.hstack(sky[1:]), *items), (1, 0, 0), lanes, "orbit")


def _fly_chunk(sky: Sky, states: Float[Array, "lanes 6"], starts: Array, ends: Array) -> Float[Array, "lanes 6"]:
    return _fly(sky, states.T, starts, ends).T


def _vary_chunk(sky: Sky, states: Float[Array, "lanes 6"], starts: Array, ends: Array) -> tuple[Array, Array]:
    def along(direction: Float[Array, "6"]) -> tuple[Array, Array]:
        change = jnp.broadcast_to(direction[:, None], states.T.shape)
        return jax.jvp(lambda moved: _fly(sky, moved, starts, ends), (states.T,), (change,))

    last, columns = jax.vmap(along, out_axes=(None, 0))(jnp.eye(6))
    return last.T, columns.T


# Each takes (sky, states, starts, ends) and flies forwards. An orbit that passes too low gives NaN.
scout_states = _batched(_fly_chunk, lanes=32)
scout_stms = _batched(_vary_chunk, lanes=16)


class Exit(enum.IntEnum):
    """Any other value counts the passes by the Earth before an orbit left outwards, through its libration point."""

    LOST = -1
    ROAMING = -2


class Fate(NamedTuple):
    exit: Int[Array, "*batch"]
    returned: Float[Array, "*batch"]  # when it last came out of the inner zone
    ended: Float[Array, "*batch"]
    moon: Float[Array, "*batch"]  # the least distance from it


# The longest that an orbit may spend near the libration point, and on each pass by the Earth.
_LONGEST_STAY, _LONGEST_PASS = 13.0, 2.0


def _roam_chunk(sky: Sky, states: Float[Array, "lanes 6"], starts: Array, most_passes: Array) -> Fate:
    def advance(carry: tuple[_Point, Fate, Array, Array]) -> tuple[_Point, Fate, Array, Array]:
        now, fate, passes, inside = carry
        after = _step(sky, now, now.stride)
        radius = jnp.sqrt(_dot(after.position, after.position))
        # An orbit may start in the inner zone, on its way out.
        within = (radius < INNER_ZONE) & (inside | (_dot(after.position, after.velocity) < 0))
        entering = within & ~inside
        since = jnp.where(within != inside, after.time, fate.returned)
        late = after.time - since > jnp.where(within, _LONGEST_PASS, _LONGEST_STAY)
        lost = late | (passes + entering > most_passes) | ~_is_clear(sky, after)
        outwards = jnp.where(after.sunward == (sky.side > 0), passes, Exit.LOST.value)
        exit = jnp.where(lost, Exit.LOST.value, jnp.where(radius > _OUTER_ZONE, outwards, Exit.ROAMING.value))
        following = after, Fate(exit, since, after.time, jnp.sqrt(after.least[1])), passes + entering, within
        return choose(fate.exit == Exit.ROAMING.value, following, carry)

    fate = Fate(jnp.full(starts.shape, Exit.ROAMING.value, dtype=int), starts, starts, starts)
    first = (
        _first_point(states.T, starts),
        fate,
        jnp.zeros(starts.shape, dtype=int),
        jnp.zeros(starts.shape, dtype=bool),
    )
    return jax.lax.while_loop(lambda carry: (carry[1].exit == Exit.ROAMING.value).any(), advance, first)[1]


# Takes (sky, states, starts, most passes by the Earth), and flies each orbit until it leaves or is lost.
scout_fates = _batched(_roam_chunk, lanes=32)
