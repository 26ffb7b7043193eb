"""How long a Taylor step may be."""

import functools
import math
from collections.abc import Iterable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..series import Lanes, stored
from .forms import Expansion
from .graph import Kind
from .system import System, reachable

# The last term but one only guards against a chance zero of the last, so it may be this many bits larger.
_GUARD_BITS = 4
# Tangents and watched functions follow the state's steps, unless they would be this much worse than the state.
_TANGENT_SLACK, _WATCHED_SLACK = 3000.0, 100.0
# Shares of the time, or of one unit at first: the step over a kink, and the first step of series that vanish.
_SHORTEST, _FIRST_BLIND = 2.0**-46, 1e-6


def _largest(values: Iterable[Array]) -> Array:
    return functools.reduce(lax.max, values)


def _logarithm(value: Lanes) -> Lanes:
    """In base 2 and to within 0.09, from the bits. XLA's own calls the C library for each lane."""
    return lax.bitcast_convert_type(value, jnp.int64).astype(float) * 2.0**-52 - 1023


def _reach(last: Lanes, before: Lanes, degree: int, tolerance: Lanes) -> Lanes:
    """The step at which a term of this degree falls to the tolerance. It is infinite if both terms vanish."""
    allowed = _logarithm(tolerance)
    exponents = (
        (allowed - _logarithm(last)) * (1 / degree),
        (allowed + _GUARD_BITS - _logarithm(before)) * (1 / (degree - 1)),
    )
    return jnp.where(last + before == 0, jnp.inf, jnp.exp(jnp.minimum(*exponents) * math.log(2)))


def step_size(
    system: System,
    order: int,
    series: Expansion,
    column_units: Array | None,
    tolerance: Lanes,
    start: Lanes,
    time: Lanes,
    duration: Lanes,
) -> Lanes:
    """The size at which the last terms of the states fall to the tolerance, both absolute and relative.

    `column_units` count as one in the input of each column.
    """
    degree, units, values = order - 1, system.error_units, series.states.term(0)
    # A state whose rate is another state is more accurate than that one.
    judged = [index for index, rate in enumerate(system.rates) if rate.kind is not Kind.STATE]
    judged, unit_time = judged or list(range(len(units))), jnp.minimum(abs(duration), 1.0)
    weights = {index: 1 / jnp.maximum(abs(values[index]), units[index]) for index in judged}
    last, before = (
        _largest(abs(terms[index]) * weight for index, weight in weights.items())
        for terms in map(series.states.term, (degree, degree - 1))
    )
    if column_units is not None:
        # At an equilibrium the state's own series vanishes, and only the tangents show how fast it is left.
        def sizes(k: int, among: Iterable[int]) -> Array:
            terms = series.tangents.term(k)
            return _largest(abs(terms[index]) * (1 / units[index]) for index in among)

        weight = 1 / (_TANGENT_SLACK * jnp.maximum(sizes(0, range(len(units))), 1 / column_units))
        last, before = (
            _largest([own, *stored(sizes(k, judged) * weight)]) for own, k in ((last, degree), (before, degree - 1))
        )
    size = _reach(last, before, degree, tolerance)
    size = jnp.where(size == jnp.inf, jnp.maximum(2 * abs(time), _FIRST_BLIND * unit_time), size)
    for terms in sorted({cut.data for *_, cut in system.cuts}):
        last, before = (
            _largest(
                abs(term) * weights[index]
                for term, (index, _, cut) in zip(series.cuts.term(k), system.cuts)
                if cut.data == terms
            )
            for k in (0, 1)
        )
        size = jnp.minimum(size, _reach(last, before, terms, tolerance))
    # Bodies that move may do so faster than the state.
    moving = any(node.kind is Kind.POLYNOMIAL for node in reachable(system.squares))
    for functions, own_degree in [(series.gauges, degree), *[(series.squares, degree - 1)] * moving]:
        # Their units are unknown, so each counts against its own change in a step.
        bounded = jnp.minimum(size, abs(duration))
        for value, rate, bend, last, before in zip(*map(functions.term, (0, 1, 2, own_degree, own_degree - 1))):
            scale = _WATCHED_SLACK * (abs(value) + bounded * (abs(rate) + bounded * abs(bend)))
            own = _reach(abs(last) / scale, abs(before) / scale, own_degree, tolerance)
            size = jnp.where((scale > 0) & (own < size), own, size)
    rate, bend = series.hazards.term(0)
    limit = 1 / jnp.maximum(rate, jnp.sqrt(jnp.maximum(bend, 0.0)) + 1e-300)
    return stored(jnp.minimum(size, jnp.maximum(limit, _SHORTEST * (abs(start) + abs(time) + unit_time))))
