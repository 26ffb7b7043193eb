"""Periodic orbits of any model at a fixed period, by multiple shooting."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import Tensor, absolute, frozen, is_traced, namespace
from ..core.batching import pointwise
from ..core.errors import InputError
from ..core.newton import Newton
from ..flow.dynamics import Dynamics, rates_of, split
from ..flow.propagation import propagate_on_host
from ..model.protocol import Model, PointMasses, is_plain_rtbp
from ..model.rtbp import RTBP
from .periodic import FARTHEST_CORRECTION, SMALLEST_ORBIT

_ARCS = 15  # odd, so that no node stands where the two flights of a guess meet
_SHARES = np.arange(_ARCS) / _ARCS
_NEWTON = Newton(tolerance=1e-9, max_iterations=30, max_step=0.05, max_residual=1e-10)
_TOLERANCE = 1e-14
# Fields that agree this well, relatively, are the same field.
_SAME_FIELD = 1e-9


class _Field(eqx.Module):
    """A model's field alone. As in the RTBP, a periodic orbit may pass through a body."""

    dynamics: Dynamics

    def __call__(self, t: Array, state: Array, args: None) -> Array:
        return self.dynamics.field(t, state)


def _equations(unknowns: Float[Array, "6*arcs"], parameters: Any) -> Any:
    dynamics, start, period, guess, heading = parameters
    nodes, times = unknowns.reshape(_ARCS, 6), start + period * _SHARES
    # Arcs that meet halfway treat both directions of time alike. A symmetric guess then keeps its symmetry, and
    # Newton's method does not slide along the orbit, which a weak forcing barely resists.
    spans = period / _ARCS * np.array([[0.5], [-0.5]])
    ahead, behind = propagate_on_host(_Field(dynamics), nodes, spans, start_time=times, tolerance=_TOLERANCE).state
    return jnp.append(ahead - jnp.roll(behind, -1, axis=0), heading @ (nodes[0] - guess)), jnp.zeros(0)


def _solve(
    dynamics: Dynamics, nodes: Float[Array, "arcs 6"], guess: Array, start: Array, period: Array
) -> Float[Array, "arcs 6"]:
    field = dynamics.field(start, guess)
    # A model that ignores the time has a whole circle of answers, so one phase is chosen.
    autonomous = (field == dynamics.field(start + period / np.e, guess)).all()
    heading = jax.lax.stop_gradient(jnp.where(autonomous, field / jnp.linalg.norm(field), 0.0))
    return _NEWTON.solve(_equations, nodes.ravel(), (dynamics, start, period, guess, heading)).value.reshape(-1, 6)


_solve_batch = pointwise(_solve, (2, 1, 0, 0), lanes=2, unit="orbit")


def _first_nodes(model: Model, states: Tensor, starts: Tensor, periods: Tensor) -> Float[Tensor, "tries *batch arcs 6"]:
    """The guess flown half a period both ways: in the model, and in any plain RTBP inside it.

    The second serves a guess from the circular problem, which the model's own forces would throw far off.
    """
    inner = [leaf for leaf in jax.tree.leaves(model, is_leaf=is_plain_rtbp) if is_plain_rtbp(leaf)]
    models: list[Model] = [PointMasses(model), *(RTBP(system.mu) for system in inner[:1])]
    spans = periods[..., None] * (_SHARES - (_SHARES > 0.5))
    flights = [
        propagate_on_host(each, states[..., None, :], spans, start_time=starts[..., None]).state for each in models
    ]
    return namespace(flights).stack(flights)


def correct_forced(model: Model, guesses: Float[Tensor, "*batch 7"], start: Tensor) -> Float[Tensor, "*batch 6"]:
    """The state at `start` of the orbit near each guess of (state, period), or NaN."""
    states, periods, xp = guesses[..., :6], guesses[..., 6], namespace(model, guesses, start)
    dynamics, starts = split(model, None), start + 0 * periods
    before, after = (rates_of(model, None, time, states) for time in (starts, starts + periods))
    repeats = ~(absolute(after - before).max(axis=-1) > _SAME_FIELD * (1 + absolute(before).max(axis=-1)))
    if not is_traced(repeats) and not np.all(repeats):
        period = np.asarray(periods)[~repeats].flat[0]
        raise InputError(f"{type(model).__name__} does not repeat after {period:.12g}, so no orbit has that period")
    first = _first_nodes(*frozen(model, states, starts, periods))
    nodes = _solve_batch(*frozen(dynamics, first, first[..., 0, :], starts, periods))
    size, moved = abs(nodes - nodes[..., :1, :]).max(axis=(-1, -2)), abs(nodes[..., 0, :] - states).max(axis=-1)
    # A forced orbit may lie a few of its own sizes from the equilibrium that it replaces.
    reach = FARTHEST_CORRECTION * xp.maximum(size, xp.minimum(10 * size, 0.05))
    sound = repeats & (periods > 0) & (size > SMALLEST_ORBIT) & (moved < reach)
    nearest = xp.where(sound, moved, np.inf).argmin(axis=0)[None, ..., None, None]
    found = xp.take_along_axis(nodes, nearest, axis=0)[0]
    if xp is jnp:
        # Only the winner is differentiated: in reverse mode a failed try would spoil it with NaN.
        found = _solve_batch(dynamics, found, states, starts, periods)
    return found[..., 0, :] * xp.where(sound.any(axis=0), 1.0, np.nan)[..., None]
