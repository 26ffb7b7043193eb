"""The tuned path: adaptive Taylor steps on a chunk of orbits at once, each with its own clock."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import Tensor, namespace
from ..model.rtbp import vector_field
from .hints import one_native_function
from .job import RUNNING, Outcome, Settings, crossing_counts, judge, starting_side
from .series import Expansion, Lanes, Series, evaluate, expand, horner, step_size, stored
from .taylor_events import impact_time, nearest_time, pick, stop_at_section

LEADING_CONSTANTS = 4  # before the settings in `pack`: mu, the level and two radii
_SAMPLES_AT_ONCE = 16
_FINEST_EXACT_STEP = 1e-12  # as a share of the time

Tangents = list[Float[Array, "columns lanes"]]


class _Chunk(NamedTuple):
    state: list[Lanes]
    tangents: Tangents
    time: Lanes
    end: Lanes  # the duration, until an impact is found before it
    status: Int[Array, "lanes"]
    steps: Int[Array, "lanes"]
    side: Lanes
    crossings: Lanes
    # For each primary: the least r² so far, its tangents, and whether the present point has it.
    least: list[Lanes]
    least_tangents: Tangents
    least_here: list[Bool[Array, "lanes"]]


class _Step(NamedTuple):
    size: Lanes
    arrived: Bool[Array, "lanes"]
    crossed: Bool[Array, "lanes"]
    nearest: list[Lanes]  # when the step is nearest to each primary, leaving out its start
    series: Expansion


class Samples(NamedTuple):
    """`filled` counts the entries of each array that hold a sample. The state is measured from the smaller primary."""

    filled: Int[Array, ""]
    state: list[Float[Array, "n"]]
    least: list[Float[Array, "n"]]  # r² to each primary
    steps: Int[Array, "n"]


def pack(mu: Float[Tensor, ""], level: Tensor, radii: Tensor, settings: Tensor) -> Float[Tensor, "*batch constants"]:
    """All that a lane needs besides its state and duration."""
    xp = namespace(mu, level, radii, settings)
    leading = xp.array([mu, level, *radii])
    if settings.ndim > 1:
        leading = xp.broadcast_to(leading, (*settings.shape[:-1], LEADING_CONSTANTS))
    return xp.concatenate([leading, settings], axis=-1)


def integrate(
    order: int,
    columns: int,
    states: Float[Array, "lanes 6"],
    durations: Float[Array, "lanes"],
    packed: Float[Array, "lanes constants"],
) -> Outcome:
    """The columns are the initial coordinates, and then mu if there are seven."""
    return _native(order, columns)(jnp.column_stack([states, durations, packed]))


@functools.cache
def _native(order: int, columns: int) -> Callable[..., Any]:
    return one_native_function(functools.partial(_integrate, order, columns))


def single(order: int, inputs: Float[Array, "7+constants"]) -> Outcome:
    """One orbit, from its state, its duration and its constants in one array."""
    return jax.tree.map(lambda leaf: leaf[0], _integrate(order, 0, inputs[None]))


def sample(order: int, inputs: Float[Array, "7+constants"], times: Float[Array, "n"]) -> tuple[Outcome, Samples]:
    """`single`, with its dense output at times that go the same way, in order. NaN stands for no more times."""
    end, samples = _integrate(order, 0, inputs[None], jnp.append(times, np.full(_SAMPLES_AT_ONCE, np.nan)))
    return end, Samples(samples.filled, *jax.tree.map(lambda field: field[: len(times)], samples[1:]))


def _integrate(
    order: int, columns: int, inputs: Float[Array, "lanes 7+constants"], times: Float[Array, "n"] | None = None
) -> Any:
    states, (durations, mu, level, larger_radius, smaller_radius, *rest) = inputs[:, :6], inputs.T[6:]
    settings, radii, zero = Settings(*rest), (larger_radius, smaller_radius), jnp.zeros(len(inputs))
    origin = np.eye(6)[0] * (1 - mu[:, None])
    level = level - jnp.where(settings.axis == 0, 1 - mu, 0.0)
    start = list((states - origin).T)
    # The origin moves with mu, so the seventh tangent starts and ends with a shift in x.
    mu_tangents = np.eye(7)[6, :columns]
    shift = np.outer(np.eye(6)[0], mu_tangents)
    tangents = [row[:, None] + zero for row in np.eye(7)[:6, :columns] + shift]
    inside = [
        starting_side(jnp.sqrt(square) - radius, rate, durations) < 0
        for square, rate, radius in zip(_squares(start), _square_rates(start, start[3:]), radii)
    ]
    valid = jnp.isfinite(states).all(axis=1) & jnp.isfinite(durations + mu + level)
    first = _Chunk(
        state=start,
        tangents=tangents,
        time=zero,
        end=durations,
        status=judge(
            settings,
            valid=valid,
            collided=inside[0] | inside[1],
            crossings=zero,
            out_of_time=durations == 0,
            steps=zero,
        ),
        steps=zero.astype(int),
        side=starting_side(
            pick(start, settings.axis) - level, pick(list(vector_field(mu, states).T), settings.axis), durations
        ),
        crossings=zero,
        least=_squares(start),
        least_tangents=_square_rates(start, tangents),
        least_here=[zero == 0] * 2 if columns else [],
    )
    seeking = (settings.crossings > 0).any()
    linear_reach = (float(math.factorial(order)) * settings.tolerance) ** (1 / order)

    def advance(carry: tuple[_Chunk, Samples | None]) -> tuple[_Chunk, Samples | None]:
        now, samples = carry
        running, left = now.status == RUNNING, now.end - now.time

        def move(state: list[Lanes], mu: Lanes) -> tuple[tuple[list[Lanes], list[Lanes]], _Step]:
            series = expand(state, mu, order, tuned=True)
            frozen = jax.lax.stop_gradient(series)
            # The cap keeps tangents accurate at an equilibrium, where the state's own series vanishes.
            size = jnp.minimum(
                step_size(frozen.position, settings.tolerance), linear_reach / jnp.sqrt(1 + 2 * frozen.pull)
            )
            # A step that the clock can add exactly leaves no rounding to pile up along a long orbit.
            step = size * jnp.sign(durations)
            step = jnp.where(size > _FINEST_EXACT_STEP * abs(now.time), (now.time + step) - now.time, step)
            step = jnp.where(abs(step) >= abs(left), left, step)
            step, crossed = jax.lax.cond(
                seeking,
                lambda: stop_at_section(frozen.position, step, now.side, level, settings.axis),
                lambda: (step, zero > 0),
            )
            moved = evaluate(series.position, step)
            ends = zip(series.squares, _squares(moved), _square_rates(moved, moved[3:]), now.least)
            times, squares = zip(*(_nearest(*each, step, running) for each in ends))
            return (moved, list(squares)), _Step(step, step == left, crossed, list(times), frozen)

        def move_tangent(tangent: list[Lanes], mu_tangent: Tensor) -> Any:
            if columns > 6:
                return jax.jvp(move, (now.state, mu), (tangent, mu_tangent + zero), has_aux=True)
            return jax.jvp(lambda state: move(state, mu), (now.state,), (tangent,), has_aux=True)

        if columns:
            (state, squares), (tangents, square_tangents), step = jax.vmap(move_tangent, out_axes=(None, 0, None))(
                now.tangents, mu_tangents
            )
        else:
            ((state, squares), step), tangents, square_tangents = move(now.state, mu), now.tangents, now.least_tangents
        nearer = [square <= least for square, least in zip(squares, now.least)]
        counted = step.crossed & crossing_counts(settings, now.side, durations, state[0] + 1 - mu)
        crossings, steps, doomed = now.crossings + counted, now.steps + 1, now.end != durations
        after = _Chunk(
            state=state,
            tangents=tangents,
            time=jnp.where(step.arrived, now.end, now.time + step.size),
            end=now.end,
            status=judge(
                settings,
                valid=jnp.isfinite(step.size),
                collided=step.arrived & doomed,
                crossings=crossings,
                out_of_time=step.arrived,
                steps=steps,
            ),
            steps=steps,
            side=jnp.where(step.crossed, -now.side, now.side),
            crossings=crossings,
            least=list(map(jnp.where, nearer, squares, now.least)),
            least_tangents=list(map(jnp.where, nearer, square_tangents, now.least_tangents)),
            least_here=[won & (time == step.size) for won, time in zip(nearer, step.nearest)] if columns else [],
        )
        # A step that enters a body is not taken. The next one ends on its surface.
        larger, smaller = (square < radius**2 for square, radius in zip(squares, radii))
        hits = running & ~doomed & (larger | smaller)
        end = jax.lax.cond(
            hits.any(),
            lambda: jnp.where(hits, now.time + impact_time(step.series.squares, step.nearest, radii, larger), now.end),
            lambda: now.end,
        )
        taken = running & ~(hits & (end != durations))
        after = jax.tree.map(lambda new, old: jnp.where(taken, new, old), after, now)._replace(end=end)
        return after, None if times is None else _record(samples, times, now, after, step, squares)

    blank = None
    if times is not None:
        empty = jnp.zeros(len(times))
        blank = Samples(jnp.array(0), [empty] * 6, [empty] * 2, empty.astype(int))
    last, samples = jax.lax.while_loop(lambda carry: (carry[0].status == RUNNING).any(), advance, (first, blank))
    closest, closest_sensitivity, closest_rate = jnp.sqrt(jnp.stack(last.least, axis=1)), None, None
    if columns:
        closest_sensitivity = jnp.stack(last.least_tangents).transpose(2, 0, 1) / (2 * closest[..., None])
        rates = jnp.where(jnp.stack(last.least_here), jnp.stack(_square_rates(last.state, last.state[3:])), 0.0)
        closest_rate = rates.T / (2 * closest)
    state, sensitivity = jnp.stack(last.state, axis=1) + origin, jnp.stack(last.tangents).transpose(2, 0, 1) - shift
    end = Outcome(state, last.time, last.status, last.steps, closest, sensitivity, closest_sensitivity, closest_rate)
    end = end.masked(settings.keeps_impact)
    return end if samples is None else (end, samples)


def _record(samples: Any, times: Array, now: _Chunk, after: _Chunk, step: _Step, nearest: list[Lanes]) -> Samples:
    """Add the times that one lane has just passed. `nearest` holds r² at the step's `nearest` times."""
    reach = jnp.where(after.time[0] == now.time[0], -1.0, abs(after.time[0]))
    position = [[coefficient[0] for coefficient in axis] for axis in step.series.position]

    def add(samples: Samples) -> Samples:
        """A whole vector of times at once. Those beyond the step are written again by a later one."""
        wanted = jax.lax.dynamic_slice_in_dim(times, samples.filled, _SAMPLES_AT_ONCE)
        state = list(map(stored, evaluate(position, since := wanted - now.time[0])))
        least = [
            jnp.minimum(jnp.minimum(before, here), jnp.where(abs(when) <= abs(since), inside, here))
            for before, here, when, inside in zip(now.least, _squares(state), step.nearest, nearest)
        ]
        written = jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, samples.filled, 0),
            samples[1:],
            (state, least, after.steps.repeat(_SAMPLES_AT_ONCE)),
        )
        return Samples(samples.filled + (abs(wanted) <= reach).sum(), *written)

    return jax.lax.while_loop(lambda samples: abs(times[samples.filled]) <= reach, add, samples)


def _squares(position: Sequence[Lanes]) -> list[Lanes]:
    """r² to the larger and the smaller primary."""
    across = position[1] ** 2 + position[2] ** 2
    return [(position[0] + 1) ** 2 + across, position[0] ** 2 + across]


def _square_rates(position: Sequence[Lanes], change: Sequence[Array]) -> list[Array]:
    smaller = 2 * (position[0] * change[0] + position[1] * change[1] + position[2] * change[2])
    return [smaller + 2 * change[0], smaller]


def _nearest(square: Series, last: Lanes, last_rate: Lanes, least: Lanes, step: Lanes, running: Array) -> Any:
    """When a step is nearest to one primary, and r² there. It looks inside only where that may beat `least`."""
    first, first_rate, last_rate = jax.lax.stop_gradient((square[0], square[1], last_rate))
    dips = running & (first_rate * step < 0) & (last_rate * step > 0)
    # Twice the depth of a parabola with these rates is a safe bound.
    dips &= first + step * first_rate**2 / (first_rate - last_rate) <= least

    def look_inside() -> tuple[Lanes, Lanes]:
        # At a least distance, the change in its time has no effect to first order.
        time = nearest_time(jax.lax.stop_gradient(square), step, first_rate, last_rate, dips)
        return time, jnp.where(time == step, last, horner(square, time))

    return jax.lax.cond(dips.any(), look_inside, lambda: (step, last))
