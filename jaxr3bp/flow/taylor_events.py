"""What happens inside one Taylor step: crossings of a section, closest approaches and impacts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .series import Lanes, Series, derivative, horner

# Samples of the dense output in each step, so that a pair of crossings inside one step is seen.
_SECTION_SAMPLES = 8
_CROSSING_ITERATIONS = 8
_IMPACT_ITERATIONS = 40  # a grazing impact is nearly a double root
_NEAREST_ITERATIONS = 3


class Approach(NamedTuple):
    """The point of a step that is nearest to one body, leaving out its start."""

    time: Lanes
    square: Lanes


def pick(rows: Sequence[Lanes], index: Lanes) -> Lanes:
    chosen = rows[0]
    for row in range(1, len(rows)):
        chosen = jax.lax.select(index == row, rows[row], chosen)
    return chosen


def _root(height: Series, step: Lanes, before: Lanes, after: Lanes, iterations: Any) -> Lanes:
    """The time at which `height` falls through zero, between two fractions of the step."""

    def narrow(_: Any, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, after, guess = bracket
        value = horner(height, guess * step)
        before, after = jnp.where(value > 0, guess, before), jnp.where(value > 0, after, guess)
        newton = guess - value / (horner(derivative(height), guess * step) * step)
        return before, after, jnp.where((newton >= before) & (newton <= after), newton, (before + after) / 2)

    return jax.lax.fori_loop(0, iterations, narrow, (before, after, (before + after) / 2))[2] * step


def stop_at_section(
    position: Sequence[Series], step: Lanes, side: Lanes, level: Lanes, axis: Lanes
) -> tuple[Lanes, Bool[Array, "lanes"]]:
    """Shorten the step to its first crossing of the section, if it has one."""
    rows = [*position, *([*derivative(series), jnp.zeros_like(step)] for series in position)]
    # Positive on the side where the orbit is now. The quotient is stored, as in `expand`.
    height = [(pick(column, axis) - (level if k == 0 else 0)) / side for k, column in enumerate(zip(*rows))]
    fractions = np.arange(1, _SECTION_SAMPLES + 1)[:, None] / _SECTION_SAMPLES
    past = jnp.where(horner(height, step * fractions) < 0, fractions, 2.0).min(axis=0)
    crossed = (past <= 1) & (axis >= 0)
    root = _root(height, step, past - 1 / _SECTION_SAMPLES, past, jnp.where(crossed.any(), _CROSSING_ITERATIONS, 0))
    return jnp.where(crossed, root, step), crossed


def approach(square: Series, step: Lanes, running: Bool[Array, "lanes"]) -> Approach:
    """The least r², at the step's end or where its slope turns from falling to rising."""
    slope = derivative(square)
    first, last = slope[0] * step, horner(slope, step) * step
    dips = (first < 0) & (last > 0)

    def improve(_: Any, fraction: Lanes) -> Lanes:
        newton = horner(slope, fraction * step) / (horner(derivative(slope), fraction * step) * step)
        return jnp.where(dips, jnp.clip(fraction - newton, 0.0, 1.0), 1.0)

    iterations = jnp.where((dips & running).any(), _NEAREST_ITERATIONS, 0)
    time = jax.lax.fori_loop(0, iterations, improve, jnp.where(dips, first / (first - last), 1.0)) * step
    return Approach(time, horner(square, time))


def stop_at_surface(
    squares: Sequence[Series], step: Lanes, nearest: list[Approach], hits: list[Array], radii: Sequence[Lanes]
) -> tuple[Lanes, list[Approach]]:
    """Shorten the step to its impact on the body that it `hits`, if any. No step is long enough to hit both."""

    def of_hit_body(larger: Lanes, smaller: Lanes) -> Lanes:
        return jnp.where(hits[0], larger, smaller)

    height = list(map(of_hit_body, *squares))
    height[0] = height[0] - of_hit_body(*radii) ** 2
    deepest, zero = of_hit_body(*(each.time for each in nearest)), jnp.zeros_like(step)
    step = jnp.where(hits[0] | hits[1], _root(height, deepest, zero, zero + 1, _IMPACT_ITERATIONS), step)
    times = [jnp.where(abs(each.time) < abs(step), each.time, step) for each in nearest]
    return step, [Approach(time, horner(square, time)) for time, square in zip(times, squares)]
