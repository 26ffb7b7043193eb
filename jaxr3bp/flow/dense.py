"""Trajectories of the plain RTBP, read from the Taylor polynomials of one flight."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import Tensor, choose, is_traced, namespace
from ..core.programs import TUNED, Program
from . import taylor_loop
from .hints import one_native_function
from .job import Outcome, Settings, Status

# One program takes this many times in a call, and the next call goes on from the last of them.
_WINDOW = 2048
_MAX_STEPS = taylor_loop.LEADING_CONSTANTS + Settings._fields.index("max_steps")


def _rows(state: Any, time: Any, status: Any, steps: Any, closest: Any) -> Outcome:
    """A trajectory has no sensitivities, so they are left out until it is whole."""
    return Outcome(state, time, status, steps, closest, None, None, None)  # type: ignore[arg-type]


_INVALID = _rows(np.full(6, np.nan), np.zeros(()), np.array(Status.INVALID.value), np.array(0), np.full(2, np.nan))


def _unflown(state: Float[Tensor, "6"]) -> Float[Tensor, "11"]:
    """One row as one array, which is how it travels from call to call."""
    return namespace(state).concatenate([state, np.array([0.0, Status.DONE.value, 0.0, np.inf, np.inf])])


def _window(order: int, last: Float[Array, "11"], packed: Array, times: Float[Array, "n"]) -> tuple[Outcome, Array]:
    """The rows at these times, which follow that of `last` in order, and the last of them. NaN stands for no more."""
    start, (time, status, taken), closest = jnp.split(last, [6, 9])
    before = _rows(start, time, status.astype(int), taken.astype(int), closest)
    ahead = times - before.time
    known = jnp.where(jnp.isnan(ahead), 0.0, ahead)
    duration = jnp.where(known.min() < 0, known.min(), known.max())
    # The step that ended on the last row was cut short for it, and does not count.
    earlier = jnp.maximum(before.steps - 1, 0)
    constants = packed - earlier * (np.arange(len(packed)) == _MAX_STEPS)
    end, samples = taylor_loop.sample(order, jnp.hstack([before.state, duration, constants]), ahead)
    end = jax.tree.map(lambda leaf: leaf[0], end)

    x, *others = samples.state
    state, least = jnp.stack([x + (1 - packed[0]), *others], axis=1), jnp.stack(samples.least, axis=1)
    steps = earlier + samples.steps * (times != 0)
    reached = _rows(state, times, jnp.array([Status.DONE.value]), steps, jnp.minimum(jnp.sqrt(least), before.closest))
    ended = _rows(
        end.state, before.time + end.time, end.status, earlier + end.steps, jnp.minimum(end.closest, before.closest)
    )
    flying = before.status == Status.DONE.value
    rows = choose(flying & (np.arange(len(times)) < samples.filled), reached, _spread(choose(flying, ended, before)))
    return rows, jnp.hstack([field[-1] for field in jax.tree.leaves(rows)])


def _spread(row: Outcome) -> Outcome:
    """One row that stands for all times."""
    return jax.tree.map(lambda field: field[None], row)


@functools.cache
def _program(order: int) -> Program:
    return Program(one_native_function(functools.partial(_window, order)), f"taylor {order} dense", effort=TUNED)


def dense_output(
    order: int,
    states: Float[Tensor, "orbits 6"],
    times: Float[Tensor, "orbits samples"],
    packed: Float[Tensor, "orbits constants"],
) -> Outcome:
    rows: Any
    if is_traced(states, times, packed):
        rows = jax.lax.map(lambda orbit: _traced_orbit(_program(order), *orbit), (states, times, packed))
    else:
        rows = jax.tree.map(lambda field: np.empty(times.shape + field.shape, field.dtype), _INVALID)
        for index, orbit in enumerate(zip(states, times, packed)):
            _concrete_orbit(_program(order), *orbit, [field[index] for field in jax.tree.leaves(rows)])
    return rows._replace(sensitivity=np.zeros((*times.shape, 6, 0)))


def _concrete_orbit(window: Program, state: Tensor, times: Tensor, packed: Tensor, rows: list[np.ndarray]) -> None:
    def fill(places: slice | np.ndarray) -> None:
        chosen, last, parts = times[places], _unflown(state), []
        padded = np.concatenate([chosen, np.full(-len(chosen) % _WINDOW, np.nan)])
        # No call waits for the one before it to come back to the host.
        for wanted in padded.reshape(-1, _WINDOW):
            part, last = window(last, packed, wanted)
            parts.append(jax.tree.leaves(part))
        for field, pieces in zip(rows, zip(*parts)):
            field[places] = np.concatenate([np.asarray(piece) for piece in pieces])[: len(chosen)]

    if times[0] >= 0 and np.isfinite(times[-1]) and (times[1:] >= times[:-1]).all():
        fill(slice(None))
        return
    for field, invalid in zip(rows, jax.tree.leaves(_INVALID)):
        field[~np.isfinite(times)] = invalid
    for way in (times >= 0, times < 0):
        places = np.flatnonzero(way & np.isfinite(times))
        fill(places[np.argsort(np.abs(times[places]), kind="stable")])


def _traced_orbit(window: Program, state: Array, times: Array, packed: Array) -> Outcome:
    def one_way(way: Array) -> Outcome:
        wanted = jnp.where(way & jnp.isfinite(times), times, jnp.nan)
        order = jnp.argsort(abs(wanted))
        back = jnp.argsort(order)
        return jax.tree.map(lambda field: field[back], window(_unflown(state), packed, wanted[order])[0])

    both = jax.lax.map(one_way, jnp.stack([times >= 0, times < 0]))
    rows = jax.tree.map(lambda field: choose(times < 0, field[1], field[0]), both)
    return choose(jnp.isfinite(times), rows, _spread(_INVALID))
