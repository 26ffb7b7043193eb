"""Trajectories of the plain RTBP, read from the Taylor polynomials of one flight."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import Tensor, is_traced
from ..core.programs import Program
from . import taylor_loop
from .job import Outcome, Settings, Status

# One program takes this many times in a call, and the next call goes on from the last of them.
_WINDOW = 1024
_MAX_STEPS = taylor_loop.LEADING_CONSTANTS + Settings._fields.index("max_steps")


class _Row(NamedTuple):
    """A sample's results, which travel as one array."""

    state: Float[Tensor, "*batch 6"]
    closest: Float[Tensor, "*batch 2"]
    time: Float[Tensor, "*batch 1"]
    status: Float[Tensor, "*batch 1"]
    steps: Float[Tensor, "*batch 1"]

    @staticmethod
    def of(rows: Float[Tensor, "*batch 11"]) -> "_Row":
        return _Row(rows[..., :6], rows[..., 6:8], rows[..., 8:9], rows[..., 9:10], rows[..., 10:])


_UNFLOWN = np.array([np.inf, np.inf, 0.0, Status.DONE.value, 0.0])
_INVALID = np.array([*[np.nan] * 8, 0.0, Status.INVALID.value, 0.0])


def _window(order: int, last: Float[Array, "11"], packed: Array, times: Float[Array, "n"]) -> Float[Array, "n 11"]:
    """The rows at these times, which follow that of `last` in order. NaN stands for no more."""
    before, ahead = _Row.of(last), times - _Row.of(last).time
    duration = jnp.nan_to_num(ahead[jnp.nan_to_num(abs(ahead), nan=-1.0).argmax()])
    # The step that ended on the last row was cut short for it, and does not count.
    earlier = jnp.maximum(before.steps - 1, 0)
    end, samples = taylor_loop.sample(order, before.state, duration, packed.at[_MAX_STEPS].add(-earlier[0]), ahead)

    def row(state: Array, closest: Array, time: Array, status: Array, steps: Array) -> Array:
        times, steps = time[:, None], earlier + steps[:, None]
        return jnp.hstack(_Row(state, jnp.minimum(closest, before.closest), times, status[:, None], steps))

    state, least, steps = jnp.split(samples.rows, [6, 8], axis=1)
    origin, done = np.eye(6)[0] * (1 - packed[0]), jnp.full(len(times), float(Status.DONE))
    reached = row(state + origin, jnp.sqrt(least), times, done, steps[:, 0] * (times != 0))
    ended = row(end.state, end.closest, before.time + end.time, end.status.astype(float), end.steps)
    rows = jnp.where((np.arange(len(times)) < samples.count)[:, None], reached, ended)
    return jnp.where(before.status == Status.DONE.value, rows, last)


@functools.cache
def _program(order: int) -> Program:
    return Program(functools.partial(_window, order), f"taylor {order} dense")


def dense_output(
    order: int,
    states: Float[Tensor, "orbits 6"],
    times: Float[Tensor, "orbits samples"],
    packed: Float[Tensor, "orbits constants"],
) -> Outcome:
    if is_traced(states, times, packed):
        rows = jax.lax.map(lambda orbit: _traced_orbit(_program(order), *orbit), (states, times, packed))
    else:
        rows = np.empty((*times.shape, len(_INVALID)))
        for orbit in zip(states, times, packed, rows):
            _concrete_orbit(_program(order), *orbit)
    found = _Row.of(rows)
    status, steps, none = (
        found.status[..., 0].astype(int),
        found.steps[..., 0].astype(int),
        np.zeros((*times.shape, 6, 0)),
    )
    return Outcome(found.state, found.time[..., 0], status, steps, found.closest, none, None, None)  # type: ignore[arg-type]


def _concrete_orbit(window: Program, state: Tensor, times: Tensor, packed: Tensor, rows: np.ndarray) -> None:
    rows[~np.isfinite(times)] = _INVALID
    for way in (times >= 0, times < 0):
        chosen, last = np.flatnonzero(way & np.isfinite(times)), np.concatenate([state, _UNFLOWN])
        chosen = chosen[np.argsort(abs(times[chosen]), kind="stable")]
        for first in range(0, len(chosen), _WINDOW):
            part, wanted = chosen[first : first + _WINDOW], np.full(_WINDOW, np.nan)
            wanted[: len(part)] = times[part]
            found = np.asarray(window(last, packed, wanted))
            rows[part], last = found[: len(part)], found[-1]


def _traced_orbit(window: Program, state: Array, times: Array, packed: Array) -> Float[Array, "samples 11"]:
    def one_way(way: Array) -> Array:
        wanted = jnp.where(way & jnp.isfinite(times), times, jnp.nan)
        order = jnp.argsort(abs(wanted))
        return window(jnp.concatenate([state, _UNFLOWN]), packed, wanted[order])[jnp.argsort(order)]

    rows: Any = jax.lax.map(one_way, jnp.stack([times >= 0, times < 0]))
    return jnp.where(jnp.isfinite(times)[:, None], jnp.where((times < 0)[:, None], rows[1], rows[0]), _INVALID)
