"""The tuned path: adaptive Taylor steps on a chunk of orbits at once, each with its own clock."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import Tensor
from ..model.rtbp import vector_field
from .job import RUNNING, Outcome, Settings, crossing_counts, judge, starting_side
from .series import Lanes, Series, derivative, evaluate, horner, position_series, step_size

# Samples of the dense output in each step, so that a pair of crossings inside one step is seen.
_SECTION_SAMPLES = 8
_ROOT_ITERATIONS = 8
_NEAREST_TERMS = 6
# Asks XLA for one native function in place of hundreds of kernel launches a step.
_ONE_NATIVE_FUNCTION = {"xla_cpu_small_call": "true", "inlineable": "false"}


class _Chunk(NamedTuple):
    state: list[Lanes]
    tangents: list[Float[Array, "columns lanes"]]
    time: Lanes
    status: Int[Array, "lanes"]
    steps: Int[Array, "lanes"]
    closest: list[Lanes]
    side: Lanes
    crossings: Lanes


def integrate(
    order: int,
    columns: int,
    states: Float[Array, "lanes 6"],
    durations: Float[Array, "lanes"],
    packed: Float[Array, "lanes settings"],
) -> Outcome:
    inputs = jnp.column_stack([states, durations, packed])
    call = jaxpr_as_fun(_traced_call(order, columns, inputs.shape))
    # The call takes a single array, because jaxlib 0.10 aborts on a hinted call with an unused argument.
    with set_xla_metadata(**(_ONE_NATIVE_FUNCTION if jax.default_backend() == "cpu" else {})):
        return Outcome(*call(inputs))


@functools.cache
def _traced_call(order: int, columns: int, shape: tuple[int, ...]) -> Any:
    """Traced apart, so that every program reuses it, and so that the hint reaches no call inside it."""
    return jax.make_jaxpr(jax.jit(functools.partial(_integrate, order, columns)))(jax.ShapeDtypeStruct(shape, float))


def _integrate(order: int, columns: int, inputs: Float[Array, "lanes 7+settings"]) -> Outcome:
    states, durations, settings = inputs[:, :6], inputs[:, 6], Settings(*inputs.T[7:])
    zero = jnp.zeros(len(durations))
    origin = np.eye(6)[0] * (1 - settings.mu[:, None])
    level = settings.level - jnp.where(settings.axis == 0, 1 - settings.mu, 0.0)
    start = list((states - origin).T)
    # The origin moves with mu, so the seventh tangent starts and ends with a shift in x.
    mu_tangents = np.eye(7)[6, :columns]
    shift = np.outer(np.eye(6)[0], mu_tangents)
    valid = jnp.isfinite(states).all(axis=1) & jnp.isfinite(durations + settings.mu + level)
    closest = _distances(start)
    rate = _pick(list(vector_field(settings.mu, states).T), settings.axis)
    first = _Chunk(
        state=start,
        tangents=[row[:, None] + zero for row in np.eye(7)[:6, :columns] + shift],
        time=zero,
        status=judge(settings, valid=valid, closest=closest, crossings=zero, out_of_time=durations == 0, steps=zero),
        steps=zero.astype(int),
        closest=closest,
        side=starting_side(_pick(start, settings.axis) - level, rate, durations),
        crossings=zero,
    )
    seeking = (settings.crossings > 0).any()
    linear_reach = (float(math.factorial(order)) * settings.tolerance) ** (1 / order)

    def advance(now: _Chunk) -> _Chunk:
        def move(state: list[Lanes], mu: Lanes) -> tuple[list[Lanes], Any]:
            position = position_series(state, mu, order)
            frozen = jax.lax.stop_gradient(position)
            left = durations - now.time
            # The cap keeps tangents accurate at an equilibrium, where the state's own series vanishes.
            size = jnp.minimum(step_size(frozen, settings.tolerance), linear_reach / _linear_rate(now.state, settings))
            step = jnp.where(size >= abs(left), left, size * jnp.sign(durations))
            step, crossed = jax.lax.cond(
                seeking,
                lambda: _stop_at_section(frozen, step, now.side, level, settings.axis),
                lambda: (step, zero > 0),
            )
            return evaluate(position, step), (step, step == left, crossed, _nearest(frozen, step))

        def move_tangent(tangent: list[Lanes], mu_tangent: Tensor) -> Any:
            if columns > 6:
                return jax.jvp(move, (now.state, settings.mu), (tangent, mu_tangent + zero), has_aux=True)
            return jax.jvp(lambda state: move(state, settings.mu), (now.state,), (tangent,), has_aux=True)

        if columns:
            state, tangents, report = jax.vmap(move_tangent, out_axes=(None, 0, None))(now.tangents, mu_tangents)
        else:
            (state, report), tangents = move(now.state, settings.mu), now.tangents
        step, arrived, crossed, nearest = report
        counted = crossed & crossing_counts(settings, now.side, durations, state[0] + 1 - settings.mu)
        closest = [jnp.minimum(*pair) for pair in zip(now.closest, nearest)]
        crossings, steps = now.crossings + counted, now.steps + 1
        status = judge(
            settings, valid=jnp.isfinite(step), closest=closest, crossings=crossings, out_of_time=arrived, steps=steps
        )
        time = jnp.where(arrived, durations, now.time + step)
        after = _Chunk(
            state, tangents, time, status, steps, closest, jnp.where(crossed, -now.side, now.side), crossings
        )
        return jax.tree.map(lambda new, old: jnp.where(now.status == RUNNING, new, old), after, now)

    last = jax.lax.while_loop(lambda now: (now.status == RUNNING).any(), advance, first)
    sensitivity = jnp.stack(last.tangents).transpose(2, 0, 1) - shift
    state, nearest = jnp.stack(last.state, axis=1) + origin, jnp.stack(last.closest, axis=1)
    return Outcome(state, last.time, last.status, last.steps, nearest, sensitivity)


def _pick(rows: Sequence[Lanes], index: Lanes) -> Lanes:
    chosen = rows[0]
    for row in range(1, len(rows)):
        chosen = jax.lax.select(index == row, rows[row], chosen)
    return chosen


def _distances(position: Sequence[Lanes]) -> list[Lanes]:
    across = position[1] ** 2 + position[2] ** 2
    return [jnp.sqrt((position[0] + 1) ** 2 + across), jnp.sqrt(position[0] ** 2 + across)]


def _linear_rate(state: Sequence[Lanes], settings: Settings) -> Lanes:
    far, near = _distances(state)
    return jnp.sqrt(1 + 2 * ((1 - settings.mu) / far**3 + settings.mu / near**3))


def _nearest(position: Sequence[Series], step: Lanes) -> list[Lanes]:
    """The least distance to each primary in the step, at the vertex of a parabola through r²."""
    slope = sum(axis[0] * axis[1] for axis in position)
    curvature = sum(axis[1] ** 2 + 2 * axis[0] * axis[2] for axis in position)
    nearest = []
    for body, offset in enumerate((1.0, 0.0)):
        bend = curvature + 2 * offset * position[0][2]
        vertex = -(slope + offset * position[0][1]) / (bend * step)
        fraction = jnp.where((bend > 0) & (vertex < 1), jnp.maximum(vertex, 0.0), 1.0)
        nearest.append(_distances([horner(axis[:_NEAREST_TERMS], fraction * step) for axis in position])[body])
    return nearest


def _stop_at_section(
    position: Sequence[Series], step: Lanes, side: Lanes, level: Lanes, axis: Lanes
) -> tuple[Lanes, Bool[Array, "lanes"]]:
    """Shorten the step to its first crossing of the section, if it has one."""
    rows = [*position, *([*derivative(series), jnp.zeros_like(step)] for series in position)]
    # Positive on the side where the orbit is now. The quotient is stored, as in `position_series`.
    height = [(_pick(column, axis) - (level if k == 0 else 0)) / side for k, column in enumerate(zip(*rows))]
    fractions = np.arange(1, _SECTION_SAMPLES + 1)[:, None] / _SECTION_SAMPLES
    past = jnp.where(horner(height, step * fractions) < 0, fractions, 2.0).min(axis=0)
    crossed = (past <= 1) & (axis >= 0)

    def narrow(_: Any, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, after, guess = bracket
        value = horner(height, guess * step)
        before, after = jnp.where(value > 0, guess, before), jnp.where(value > 0, after, guess)
        newton = guess - value / (horner(derivative(height), guess * step) * step)
        return before, after, jnp.where((newton >= before) & (newton <= after), newton, (before + after) / 2)

    width = 1 / _SECTION_SAMPLES
    iterations = jnp.where(crossed.any(), _ROOT_ITERATIONS, 0)
    *_, root = jax.lax.fori_loop(0, iterations, narrow, (past - width, past, past - width / 2))
    return jnp.where(crossed, root * step, step), crossed
