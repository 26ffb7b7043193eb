"""Polynomials in the time since a step began, as lists of coefficients with a value for each lane."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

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


def horner(series: Series, step: Lanes) -> Lanes:
    return functools.reduce(lambda total, coefficient: total * step + coefficient, reversed(series))


def derivative(series: Series) -> list[Lanes]:
    return [k * coefficient for k, coefficient in enumerate(series) if k]
