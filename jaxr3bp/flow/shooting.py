"""Multiple shooting for any model, by minimum-norm Newton steps on a block-banded system."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float
from scipy.sparse.linalg import splu

from ..core.arrays import Tensor
from ..core.batching import Batched, pointwise
from ..core.cache.programs import Program
from ..core.errors import SolveError
from ..core.progress import progress
from ..model.protocol import Model, is_plain_rtbp
from .dynamics import rates_of
from .job import Status
from .propagation import Flow, propagate_on_host

# (time, state) of an end node -> the values that must vanish there.
Condition = Callable[[Float[Array, ""], Float[Array, "6"]], Float[Array, "conditions"]]
# The end of an arc -> the node after it. As a module, each of its arrays has a row for each arc.
Joint = Callable[[Float[Array, "6"]], Float[Array, "6"]]

_MAX_ITERATIONS = 30
_ROUGH_ITERATIONS = 12
_HALVINGS = 8
# In units of `length`. The first is reached on any sound problem, and iteration goes on towards the second.
_ACCEPTED = 2e-9
_CONVERGED = 2e-11
# Keeps the system solvable when conditions repeat one another, as they do on a planar orbit, or are plain zeros.
_RIDGE = 1e-15


class Nodes(NamedTuple):
    """Durations, unlike times, keep their digits along a long chain."""

    states: Float[np.ndarray, "arcs+1 6"]
    durations: Float[np.ndarray, "arcs"]
    start: float = 0.0

    @property
    def times(self) -> Float[np.ndarray, "arcs+1"]:
        return self.start + np.append(0.0, np.cumsum(self.durations))


class _Linearised(NamedTuple):
    value: Float[np.ndarray, "*batch outputs"]
    by_state: Float[np.ndarray, "*batch outputs 6"]
    by_time: Float[np.ndarray, "*batch outputs"] | None = None


class _Trial(NamedTuple):
    nodes: Nodes
    flow: Flow
    first: _Linearised
    joints: _Linearised
    last: _Linearised
    residual: Float[np.ndarray, "equations"]

    @property
    def miss(self) -> float:
        return float(abs(self.residual).max())


def _condition_slopes(condition: Condition, time: Tensor, state: Tensor) -> tuple[Array, Array, Array]:
    def values(time: Array, state: Array) -> tuple[Array, Array]:
        return (jnp.ravel(jnp.asarray(condition(time, state))),) * 2

    (by_time, by_state), value = jax.jacfwd(values, (0, 1), has_aux=True)(time, state)
    return value, by_state, by_time


_of_any_condition = eqx.filter_jit(_condition_slopes)
_of_arrays = Program(_condition_slopes, "end condition")


def linearised_condition(condition: Condition | None, time: float, state: Tensor) -> _Linearised:
    if condition is None:
        return _Linearised(np.zeros(0), np.zeros((0, 6)), np.zeros(0))
    slopes = _of_arrays if all(map(eqx.is_array, jax.tree.leaves(condition))) else _of_any_condition
    return _Linearised(*map(np.asarray, slopes(condition, np.asarray(time), state)))


@functools.cache
def _joint_kernel(structure: Any, ranks: tuple[int, ...]) -> Batched:
    def slopes(_: None, state: Array, *arrays: Array) -> tuple[Array, Array]:
        joint = jax.tree.unflatten(structure, arrays)
        return joint(state), jax.jacfwd(joint)(state)

    return pointwise(slopes, (1, *ranks), lanes=32)


def _joint_slopes(joint: Joint, states: Tensor) -> tuple[Tensor, Tensor]:
    """In chunks, so that another number of arcs compiles nothing."""
    arrays, structure = jax.tree.flatten(joint)
    return _joint_kernel(structure, tuple(array.ndim - 1 for array in arrays))(None, states, *arrays)


def node_units(length: float, duration: float) -> Float[np.ndarray, "7"]:
    """For a node's state, and then for its clock."""
    return np.append(np.repeat([length, length / duration], 3), duration)


def shoot(
    model: Model,
    nodes: Nodes,
    *,
    length: float,
    duration: float = 1.0,
    first: Condition | None = None,
    last: Condition | None = None,
    joint: Joint | None = None,
    free_times: bool = True,
    rough: float | None = None,
    **options: Any,
) -> Nodes:
    """Move the nodes until `joint` takes each arc's end to the next node, and both conditions vanish.

    States and times are weighed in units of `length` and `duration`. `rough` asks only for that tolerance, and
    gives up early. The options are those of `propagate`. Cost and memory are linear in the number of nodes.
    """
    converged, accepted = (rough, rough) if rough else (_CONVERGED, _ACCEPTED)
    # Where the date does not matter, a change of one duration shifts all later times at no cost.
    by_durations, units = is_plain_rtbp(model), node_units(length, duration)

    def attempt(nodes: Nodes) -> _Trial:
        times, states = nodes.times, nodes.states
        flow = propagate_on_host(model, states[:-1], nodes.durations, start_time=times[:-1], stm=True, **options)
        if joint is None:
            joints = _Linearised(flow.state, np.eye(6))
        else:
            joints = _Linearised(*map(np.asarray, _joint_slopes(joint, flow.state)))
        head, tail = (
            linearised_condition(first, times[0], states[0]),
            linearised_condition(last, times[-1], states[-1]),
        )
        gaps = (joints.value - states[1:]) / units[:6]
        return _Trial(nodes, flow, head, joints, tail, np.concatenate([head.value, gaps.ravel(), tail.value]))

    def moved(nodes: Nodes, step: Float[np.ndarray, "nodes 7"]) -> Nodes:
        states, clocks = step[:, :6] * units[:6], step[:, 6] * duration
        longer = clocks[:-1] if by_durations else np.diff(clocks)
        return Nodes(nodes.states + states, nodes.durations + longer, nodes.start)

    now = attempt(nodes)
    _check_guess(now)
    with progress("shooting") as bar:
        for _ in range(_ROUGH_ITERATIONS if rough else _MAX_ITERATIONS):
            if not now.miss > converged:
                break
            matrix = _jacobian(model, options.get("args"), now, units, by_durations, free_times)
            solve = _least_norm_solver(matrix, len(now.first.value), len(now.last.value))
            if solve is None:
                break
            step = -solve(now.residual)
            for fraction in 0.5 ** np.arange(1 if now.miss < accepted else _HALVINGS):
                trial = attempt(moved(now.nodes, fraction * step.reshape(-1, 7)))
                # Deuflhard's test, in the size of the step. Raw gaps are dominated by the fly-bys.
                if np.linalg.norm(solve(trial.residual)) < (1 - fraction / 4) * np.linalg.norm(step):
                    break
            else:
                break
            now = trial
            bar.update()
    if not now.miss < accepted:
        raise SolveError(f"multiple shooting did not converge: a gap of {now.miss * length:.1e} is left")
    if now.nodes.durations.min() <= 0:
        raise SolveError(f"multiple shooting turned arc {now.nodes.durations.argmin() + 1} backwards in time")
    return now.nodes


def _check_guess(guess: _Trial) -> None:
    if len(failed := np.flatnonzero(~np.asarray(guess.flow.ok))):
        status = Status(int(guess.flow.status[failed[0]])).name
        raise SolveError(f"multiple shooting cannot start: arc {failed[0] + 1} ends with the status {status}")
    for name, condition in (("first", guess.first), ("last", guess.last)):
        if not np.isfinite(condition.value).all():
            raise SolveError(f"multiple shooting cannot start: the condition on the {name} node is not finite")


def _jacobian(
    model: Model, args: Any, now: _Trial, units: Float[np.ndarray, "7"], by_durations: bool, free_times: bool
) -> scipy.sparse.csr_array:
    """Each node has seven columns: its state, then its clock, which is its arc's duration or its own time."""
    times, states, stm = now.nodes.times, now.nodes.states, np.asarray(now.flow.stm)
    arcs = len(stm)
    end_rates = now.joints.by_state @ rates_of(model, args, times[1:], now.flow.state)[..., None]
    own, following = np.zeros((2, arcs, 6, 7))
    own[..., :6], following[..., :6] = now.joints.by_state @ stm, -np.eye(6)
    head, tail = np.zeros((len(now.first.value), arcs + 1, 7)), np.zeros((len(now.last.value), arcs + 1, 7))
    head[:, 0, :6], tail[:, -1, :6] = now.first.by_state, now.last.by_state
    if free_times and by_durations:
        own[..., 6:] = end_rates
        tail[:, :-1, 6] = np.asarray(now.last.by_time)[:, None]
    elif free_times:
        start_rates = rates_of(model, args, times[:-1], states[:-1])[..., None]
        # The first node keeps its date.
        own[1:, :, 6:], following[..., 6:] = -(own[..., :6] @ start_rates)[1:], end_rates
        tail[:, -1, 6] = now.last.by_time
    blocks = np.stack([own, following], axis=1).reshape(-1, 6, 7) * (units / units[:6, None])
    columns = (np.arange(arcs)[:, None] + [0, 1]).ravel()
    middle = scipy.sparse.bsr_array((blocks, columns, 2 * np.arange(arcs + 1)), shape=(6 * arcs, 7 * arcs + 7))
    parts = (head * units).reshape(-1, 7 * arcs + 7), middle, (tail * units).reshape(-1, 7 * arcs + 7)
    return scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in parts], format="csr")


def _least_norm_solver(
    matrix: scipy.sparse.csr_array, first: int, last: int
) -> Callable[[np.ndarray], np.ndarray] | None:
    """Through the normal equations, which are banded. None if they are singular."""
    if not np.isfinite(matrix.data).all():
        return None
    normal, rows = matrix @ matrix.T, np.arange(matrix.shape[0])
    ridge = np.where(normal.diagonal() > 0, _RIDGE * normal.diagonal(), 1.0) * (
        (rows < first) | (rows >= len(rows) - last)
    )
    try:
        factors = splu((normal + scipy.sparse.diags_array(ridge)).tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)
    except RuntimeError:
        return None
    return lambda residual: matrix.T @ factors.solve(residual)
