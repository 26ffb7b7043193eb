"""`Chain`: an orbit in pieces, whose gaps are differentiable and can be closed."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..core.arrays import Tensor, as_float, as_number, finite, is_traced, lengths, namespace, to_device, to_host, within
from ..core.errors import InputError
from ..model.protocol import Model, error_units
from .dynamics import split
from .propagation import DEFAULT_TOLERANCE, Flow, propagate_on_host
from .shooting import Condition, Nodes, node_units, shoot


class Flight(NamedTuple):
    """What the arcs of a `Chain` do, in the model's units. An arc that fails gives NaN.

    Attributes:
        starts: The state at which each arc begins, which is its node.
        ends: The state at which it ends, before the burn.
        gaps: Each end, with its burn, less the next node.
        delta_v: The sum of all jumps in velocity: burns and gaps together.
        elapsed: The time from the first node to the last.
        closest: For each arc, the least distance to each body's centre.
        status: The `Status` of each arc.
    """

    starts: Float[Array, "arcs 6"]
    ends: Float[Array, "arcs 6"]
    gaps: Float[Array, "arcs 6"]
    delta_v: Float[Array, ""]
    elapsed: Float[Array, ""]
    closest: Float[Array, "arcs bodies"]
    status: Int[Array, "arcs"]

    @property
    def gap_sizes(self) -> Float[Array, "arcs 2"]:
        """The length of each gap, in position and in velocity, in the model's units."""
        return to_device(lengths(to_host(self.gaps).reshape(-1, 2, 3)))

    def end_actions(self, nhim: Any) -> Float[Array, "2"]:
        """The tori on which the chain begins and ends.

        Args:
            nhim: An `NHIM` or a `NumericalNHIM` of the chain's problem.

        Returns:
            The action I at the first arc's start and at the last arc's end.

        Raises:
            InputError: If either state is NaN, or lies too far from the tori.
        """
        starts, ends = to_host((self.starts, self.ends))
        return nhim.coordinates(namespace(starts, ends).stack([starts[0], ends[-1]])).action


class _Burn(eqx.Module):
    change: Float[Tensor, "3"]

    def __call__(self, state: Float[Array, "6"]) -> Float[Array, "6"]:
        return state.at[3:].add(self.change)


class Chain(eqx.Module):
    """Multiple shooting: an arc leaves each node at its time, and flies until the time of the next.

    `fly` is differentiable in every array here, so a loss of it can be minimised with optax. `close` then
    removes the gaps that are left. Both cost time and memory in proportion to the number of nodes.

    Args:
        model: An `RTBP`, or any model that `propagate` takes. Its units apply throughout.
        nodes: Two states or more, as rows of (x, y, z, vx, vy, vz).
        times: The model's time at each node, rising.
        burns: A change of velocity at the end of each arc, by default none.
        args: Passed on to the model.
        solver: An adaptive diffrax solver, as in `propagate`.
        tolerance: The error allowed in one step, as in `propagate`.

    Attributes:
        nodes: The state at each node, after any burn.
        times: The model's time at each node.
        burns: The change of velocity at the end of each arc.

    Raises:
        InputError: If the shapes do not fit, a value is not finite, or the times do not rise.

    Examples:
        >>> from jaxr3bp import RTBP
        >>> rough = Chain(RTBP(0.01), [[0.5, 0, 0, 0, 0.9, 0], [0.45, 0.22, 0, -0.4, 0.8, 0]], [0.0, 0.25])
        >>> bool(abs(rough.close().fly().gaps).max() < 1e-11)
        True
    """

    model: Model
    nodes: Float[Tensor, "arcs+1 6"]
    times: Float[Tensor, "arcs+1"]
    burns: Float[Tensor, "arcs 3"]
    args: Any
    solver: Any = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        nodes: ArrayLike,
        times: ArrayLike,
        burns: ArrayLike | None = None,
        *,
        args: Any = None,
        solver: Any = None,
        tolerance: float = DEFAULT_TOLERANCE,
    ):
        self.nodes, self.times = finite(as_float(nodes, "nodes", width=6), "nodes"), finite(times, "times")
        if self.nodes.ndim != 2 or len(self.nodes) < 2 or self.times.shape != self.nodes.shape[:1]:
            raise InputError(
                f"a chain needs two nodes or more and a time for each, not shapes {self.nodes.shape} "
                f"and {self.times.shape}"
            )
        shape = len(self.nodes) - 1, 3
        self.burns = np.zeros(shape) if burns is None else finite(burns, "burns")
        if self.burns.shape != shape:
            raise InputError(f"burns must have a row for each arc, so shape {shape}, not {self.burns.shape}")
        self.model, self.args, self.solver, self.tolerance = model, args, solver, as_number(tolerance, "tolerance")
        self._check_times()

    def fly(self) -> Flight:
        """Integrate every arc.

        Returns:
            A `Flight`, with each arc's gap, closest approaches and status, and the totals.

        Raises:
            InputError: For a solver or a tolerance that `propagate` refuses, or a date outside an `Ephemeris`.
        """
        nodes, times, burns = to_host((self.nodes, self.times, self.burns))
        flow = self._flow(nodes[:-1], times[:-1], times[1:])
        xp = namespace(flow, nodes, burns)
        gaps = flow.state + xp.concatenate([xp.zeros_like(burns), burns], axis=1) - nodes[1:]
        delta_v = lengths(nodes[1:, 3:] - flow.state[:, 3:]).sum()
        return to_device(Flight(nodes[:-1], flow.state, gaps, delta_v, times[-1] - times[0], flow.closest, flow.status))

    def states(self, times: ArrayLike) -> Float[Array, "*batch 6"]:
        """The state at any time of the chain, flown from the node before it. At a node it is the state after the burn.

        Args:
            times: The model's times, of any shape.

        Returns:
            (x, y, z, vx, vy, vz) along the last axis, or NaN where the flight fails.

        Raises:
            InputError: For a time before the first node or after the last.
        """
        nodes, clocks = to_host((self.nodes, self.times))
        wanted = within(times, clocks[0], clocks[-1], "the time", "the chain")
        xp = namespace(nodes, clocks, wanted)
        arc = xp.searchsorted(clocks, wanted, side="right") - 1
        return to_device(self._flow(xp.asarray(nodes)[arc], xp.asarray(clocks)[arc], wanted).state)

    def close(
        self,
        *,
        first: Condition | ArrayLike | None = None,
        last: Condition | ArrayLike | None = None,
        free_times: bool = True,
        length: float | None = None,
        duration: float | None = None,
    ) -> "Chain":
        """The nearest chain with no gaps, by Newton's method. It keeps the burns and the first time.

        Args:
            first: What must hold at the first node: a state, or a JAX function `first(t, state)` whose values
                must vanish. By default nothing.
            last: The same for the last node.
            free_times: Whether the other times may move.
            length: The change of a coordinate that counts as much as `duration`. By default the nodes' median
                distance from the nearest body.
            duration: By default one time unit. In an `Ephemeris` it is the time in which the nodes' median speed
                covers `length`. Velocities count in `length` / `duration`.

        Returns:
            A chain whose gaps are under 2e-9 of `length`, and mostly at rounding error.

        Raises:
            SolveError: If an arc fails, or the gaps do not close.
            InputError: If the chain is traced, an end is neither a state nor a function, or a scale is not positive.
        """
        if is_traced(self, split(self.model, self.args), first, last):
            raise InputError("close needs concrete values: differentiate fly instead")
        self._check_times()
        nodes, times, burns = (np.asarray(part, dtype=float) for part in (self.nodes, self.times, self.burns))
        if length is None:
            distances = self._flow(nodes, times, times).closest
            length = float(np.median(distances.min(axis=1))) if distances.size else 1.0
        if duration is None:
            in_km = error_units(self.model)[0] != 1
            duration = length / float(np.median(lengths(nodes[:, 3:]))) if in_km else 1.0
        if min(as_number(length, "length"), as_number(duration, "duration")) <= 0:
            raise InputError(f"length must be positive, and so must duration, not {length} and {duration}")
        units = node_units(length, duration)[:6]
        closed = shoot(
            self.model,
            Nodes(nodes, np.diff(times), times[0]),
            length=length,
            duration=duration,
            first=_as_condition(first, "first", units),
            last=_as_condition(last, "last", units),
            joint=_Burn(burns) if burns.any() else None,
            free_times=free_times,
            **self._options,
        )
        moved = closed.states, closed.times if free_times else times
        return eqx.tree_at(lambda chain: (chain.nodes, chain.times), self, moved)

    @property
    def _options(self) -> dict[str, Any]:
        return {"args": self.args, "solver": self.solver, "tolerance": self.tolerance}

    def _flow(self, states: Tensor, starts: Tensor, ends: Tensor) -> Flow:
        return propagate_on_host(self.model, states, ends - starts, start_time=starts, **self._options)

    def _check_times(self) -> None:
        if not is_traced(self.times) and len(early := np.flatnonzero(~(np.diff(self.times) > 0))):
            raise InputError(f"the times must rise, and node {early[0] + 2} is no later than the one before")


class _AtState(eqx.Module):
    state: Float[Tensor, "6"]
    units: Float[Tensor, "6"]

    def __call__(self, t: Float[Array, ""], state: Float[Array, "6"]) -> Float[Array, "6"]:
        return jnp.subtract(state, self.state) / self.units


def _as_condition(given: Condition | ArrayLike | None, name: str, units: np.ndarray) -> Condition | None:
    if given is None or callable(given):
        return given
    state = finite(given, name)
    if state.shape != (6,):
        raise InputError(f"{name} must be a function of (t, state), or one state, not an array of shape {state.shape}")
    return _AtState(state, units)
