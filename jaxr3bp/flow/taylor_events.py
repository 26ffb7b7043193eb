"""What happens inside one Taylor step: crossings of a section, closest approaches and impacts."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..core.arrays import Tensor
from .series import Lanes, Series, derivative, falling_root, horner

# Samples of the dense output in each step, so that a pair of crossings inside one step is seen.
_SECTION_SAMPLES = 8
_CROSSING_ITERATIONS = 8
_IMPACT_ITERATIONS = 40  # a grazing impact is nearly a double root
_NEAREST_ITERATIONS = 2


def pick(rows: Sequence[Lanes], index: Tensor) -> Lanes:
    chosen = rows[0]
    for row in range(1, len(rows)):
        chosen = jax.lax.select(index == row, rows[row], chosen)
    return chosen


def stop_at_section(
    position: Sequence[Series], step: Lanes, side: Lanes, level: Lanes, axis: Tensor
) -> tuple[Lanes, Bool[Array, "lanes"]]:
    """Shorten the step to its first crossing of the section, if it has one."""
    rows = [*position, *([*derivative(series), jnp.zeros_like(step)] for series in position)]
    # Positive on the side where the orbit is now. XLA stores a quotient, as `stored` explains.
    height = [(pick(column, axis) - (level if k == 0 else 0)) / side for k, column in enumerate(zip(*rows))]
    fractions = np.arange(1, _SECTION_SAMPLES + 1)[:, None] / _SECTION_SAMPLES
    past = jnp.where(horner(height, step * fractions) < 0, fractions, 2.0).min(axis=0)
    crossed = (past <= 1) & (axis >= 0)
    root = falling_root(
        height, step, past - 1 / _SECTION_SAMPLES, past, jnp.where(crossed.any(), _CROSSING_ITERATIONS, 0)
    )
    return jnp.where(crossed, root, step), crossed


def nearest_time(square: Series, step: Lanes, first_rate: Lanes, last_rate: Lanes, dips: Array) -> Lanes:
    """When r² is least in a step where it `dips`, given its rates at both ends. Elsewhere it is the step's end."""

    def improve(_: Any, time: Lanes) -> Lanes:
        value, slope, bend = square[-1], 0.0, 0.0
        for coefficient in reversed(square[:-1]):
            value, slope, bend = value * time + coefficient, slope * time + value, bend * time + slope  # type: ignore
        return time - slope / (2 * bend)

    time = jax.lax.fori_loop(0, _NEAREST_ITERATIONS, improve, step * first_rate / (first_rate - last_rate))
    return jnp.where(dips & (time / step > 0) & (time / step < 1), time, step)


def impact_time(squares: Sequence[Series], deepest: Sequence[Lanes], radii: Sequence[Lanes], larger: Array) -> Lanes:
    """When a step meets the `larger` primary, or else the smaller, given when it is `deepest` in each."""

    def of_hit_body(pair: Sequence[Lanes]) -> Lanes:
        return jnp.where(larger, pair[0], pair[1])

    height = list(map(of_hit_body, zip(*squares)))
    height[0] = height[0] - of_hit_body(radii) ** 2
    zero = jnp.zeros_like(height[0])
    return falling_root(height, of_hit_body(deepest), zero, zero + 1, _IMPACT_ITERATIONS)
