"""One Taylor step of the RTBP, by its own recurrences.

Each coordinate is an array of its own, because XLA does not vectorise across slices and stacks.
Positions are measured from the smaller primary, which saves digits there.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..core.arrays import Tensor

DEFAULT_ORDER = 16

Lanes = Float[Array, "*lanes"]
Series = Sequence[Lanes]


def _over_one(value: Lanes) -> Lanes:
    return lax.div(value, ((lax.bitcast_convert_type(value, jnp.int64) | 1) & 1).astype(value.dtype))


@jax.custom_jvp
def stored(value: Lanes) -> Lanes:
    """`value`, computed once, which makes the step several times faster.

    XLA recomputes cheap operations in every consumer, but stores a quotient. So this divides by a one that XLA
    cannot see through. LLVM can, and then drops the division.
    """
    return _over_one(value)


@stored.defjvp
def _stored_jvp(primals: Any, tangents: Any) -> tuple[Lanes, Lanes]:
    return stored(*primals), _over_one(*tangents)


def _total(terms: Iterable[Any]) -> Any:
    return functools.reduce(lax.add, terms)


def _product(left: Series, right: Series, k: int) -> Lanes:
    return _total(lax.mul(left[j], right[k - j]) for j in range(k + 1))


class Expansion(NamedTuple):
    position: list[list[Lanes]]  # coefficients 0 to `order` of x, y and z
    squares: list[list[Lanes]]  # coefficients 0 to `order` - 2 of r², to the larger and the smaller primary
    pull: Lanes  # the sum of mass / r³ at the start


def expand(state: Sequence[Lanes], mu: Lanes, order: int, *, tuned: bool) -> Expansion:
    """The orbit's Taylor series. A `tuned` one is much faster, but has derivatives in forward mode only."""

    def keep(value: Lanes) -> Lanes:
        return stored(value) if tuned else value

    x, y, z = position = [[state[axis], state[axis + 3]] for axis in range(3)]
    far: list[Lanes] = []  # r² to the larger primary
    near: list[Lanes] = []
    far_pull: list[Lanes] = []  # mass / r³
    near_pull: list[Lanes] = []
    pull: list[Lanes] = []
    for k in range(order - 1):
        pairs = [lax.mul(axis[j], axis[k - j]) for axis in position for j in range((k + 1) // 2)]
        middles = [0.5 * axis[k // 2] ** 2 for axis in position if k % 2 == 0]
        near.append(keep(2 * _total(pairs + middles)))
        far.append(keep(near[k] + 2 * x[k] + (k == 0)))
        if k == 0:
            bodies = [(1 - mu, far, far_pull, 1 / far[0]), (mu, near, near_pull, 1 / near[0])]
        for mass, square, power, inverse in bodies:
            if k == 0:
                power.append(keep(mass * inverse * jnp.sqrt(inverse)))
            else:
                terms = (lax.mul(lax.mul(0.5 * j / k - 1.5, square[k - j]), power[j]) for j in range(k))
                power.append(keep(_total(terms) * inverse))
        pull.append(keep(far_pull[k] + near_pull[k]))
        frame: tuple[Any, ...] = (
            x[k] + 2 * (k + 1) * y[k + 1] - far_pull[k] + (1 - mu if k == 0 else 0),
            y[k] - 2 * (k + 1) * x[k + 1],
            0.0,
        )
        for axis, force in zip(position, frame):
            axis.append(keep((force - _product(axis, pull, k)) * (1 / ((k + 1) * (k + 2)))))
    return Expansion(position, [far, near], pull[0])


def horner(series: Series, step: Lanes) -> Lanes:
    return functools.reduce(lambda total, coefficient: total * step + coefficient, reversed(series))


def derivative(series: Series) -> list[Lanes]:
    return [k * coefficient for k, coefficient in enumerate(series) if k]


def evaluate(position: Sequence[Series], step: Lanes) -> list[Lanes]:
    return [horner(axis, step) for axis in (*position, *map(derivative, position))]


def step_size(position: Sequence[Series], tolerance: Tensor) -> Lanes:
    """The step at which the last term of the velocity falls to `tolerance`."""
    order = len(position[0]) - 1
    lower, top = (functools.reduce(lax.max, (abs(axis[k]) for axis in position)) for k in (order - 1, order))
    # The lower term only guards against a chance zero of the top one.
    return jnp.exp(jnp.log(tolerance / (order * jnp.maximum(top, lower))) / (order - 1))


def falling_root(height: Series, step: Lanes, before: Lanes, after: Lanes, iterations: Any) -> Lanes:
    """The time at which `height` falls through zero, between two fractions of the step."""

    def narrow(_: Any, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, after, guess = bracket
        value = horner(height, guess * step)
        before, after = jnp.where(value > 0, guess, before), jnp.where(value > 0, after, guess)
        newton = guess - value / (horner(derivative(height), guess * step) * step)
        return before, after, jnp.where((newton >= before) & (newton <= after), newton, (before + after) / 2)

    return jax.lax.fori_loop(0, iterations, narrow, (before, after, (before + after) / 2))[2] * step
