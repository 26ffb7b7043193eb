"""Joining the legs of a return into one orbit, and moving it until both its ends lie on their tori.

The unknowns are the nodes, at fixed dates. At each end one condition keeps the orbit near the centre manifold, and two
set the means of the actions over a whole turn. That makes the system square: the start phases are what gives way.
Burns, where they are allowed, add unknowns, and are then made as small as they go.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.linalg import splu

from ..core.arrays import Tensor, lengths
from ..normal_form.birkhoff import NormalForm
from .chart import Chart
from .coarse import CoarseModel, Scales
from .returns import Legs

# Eleven days apart, the nodes of a turn do not keep step with the Moon's month or half month.
_TURN_ARCS = 16
_MEAN = np.array([0.5, *[1.0] * (_TURN_ARCS - 1), 0.5]) / _TURN_ARCS
_NODE_SPACING = 0.25
# In γ. Nearer to the Earth, a node would have to follow each change in the date of a fly-by.
_NEAREST_NODE = 0.4
_LONGEST_MOVE = 0.05
_SHORTEST_FRACTION = 2e-3
_ITERATIONS = 50
_BURN_ROUNDS = 40
_SMALLEST_BURN = 0.03  # as a share of all

# (states, starts, ends) -> the states at the ends, and their transition matrices.
Flyer = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Nodes(NamedTuple):
    """In the coarse model's units. A burn ends each arc."""

    times: Float[np.ndarray, "arcs+1"]
    states: Float[np.ndarray, "arcs+1 6"]
    burns: Float[np.ndarray, "arcs 3"]

    @property
    def delta_v(self) -> float:
        return float(lengths(self.burns).sum())


def lay_nodes(coarse: CoarseModel, legs: Legs, turns: Float[np.ndarray, "2"], arrival: float) -> Nodes:
    """Along one orbit's legs: a whole first turn, the way to `arrival`, and a whole last turn."""
    between = np.linspace(turns[0], arrival, max(math.ceil((arrival - turns[0]) / _NODE_SPACING), 1) + 1)[1:-1]
    shares = np.linspace(0, 1, _TURN_ARCS + 1)
    times = np.concatenate([turns[0] * shares, between, arrival + turns[1] * shares])
    leg = np.searchsorted(legs.times, times, side="right") - 1
    states = coarse.states(legs.states[leg], legs.times[leg], times)
    kept = ~(lengths(states[:, :3]) < _NEAREST_NODE)
    return Nodes(times[kept], states[kept], np.zeros((kept.sum() - 1, 3)))


class _Trial(NamedTuple):
    nodes: Nodes
    residual: Float[np.ndarray, "equations"]  # the gaps, then the conditions
    stms: Float[np.ndarray, "arcs 6 6"]
    conditions: Float[np.ndarray, "6 arcs+1 6"]  # their derivatives in the nodes

    @property
    def miss(self) -> float:
        return float(np.abs(self.residual).max())


class Ends(NamedTuple):
    """The tori to start and to end on."""

    scales: Scales
    form: NormalForm
    actions: Float[np.ndarray, "2 2"]  # for each end, J_p and J_v


class Lander:
    """For nodes at the dates of `nodes`. It stops at `tolerance`, or within a hundred times that if it stalls."""

    def __init__(self, ends: Ends, nodes: Nodes, flyer: Flyer, inverse: Tensor, tolerance: float):
        self._ends, self._flyer, self._inverse, self._tolerance = ends, flyer, inverse, tolerance
        self._turns = np.arange(_TURN_ARCS + 1) + np.array([[0], [len(nodes.times) - _TURN_ARCS - 1]])
        self._chart = Chart.at(ends.scales, ends.form, nodes.times[self._turns])

    def land(self, nodes: Nodes, freedom: Float[np.ndarray, "arcs"] | None = None) -> Nodes | None:
        """Damped Newton steps. `freedom` says how readily each burn changes, and by default none does."""
        now, fraction = self._attempt(nodes), 1.0
        for _ in range(_ITERATIONS):
            if not now.miss > self._tolerance or (solve := _least_norm(now, freedom)) is None:
                break
            step = solve(now.residual)
            size = np.linalg.norm(step)
            fraction = min(1.0, 2 * fraction, _LONGEST_MOVE / np.abs(step[: now.nodes.states.size]).max())
            while fraction > _SHORTEST_FRACTION:
                trial = self._attempt(_moved(now.nodes, -fraction * step, freedom))
                # Deuflhard's test, in the size of the step. Raw gaps are dominated by the fly-bys.
                if np.linalg.norm(solve(trial.residual)) < (1 - fraction / 2) * size:
                    break
                fraction = 0.0 if now.miss < 100 * self._tolerance else fraction / 3
            else:
                break
            now = trial
        return now.nodes if now.miss < 100 * self._tolerance else None

    def land_with_burns(self, nodes: Nodes) -> Nodes | None:
        """With few burns between the two turns, whose sum is locally least."""
        arcs = np.arange(len(nodes.burns))
        allowed = (arcs >= _TURN_ARCS - 1) & (arcs < len(arcs) - _TURN_ARCS)
        best, pull = self.land(nodes, 1.0 * allowed), 0.03
        if best is None:
            return None
        for _ in range(_BURN_ROUNDS):
            cheaper = self._cheaper(best, pull)
            if cheaper is None or cheaper.delta_v >= best.delta_v:
                pull /= 4
            else:
                best, pull = cheaper, 2 * pull
        sizes = lengths(best.burns)
        large = sizes > _SMALLEST_BURN * sizes.sum()
        return self.land(best._replace(burns=best.burns * large[:, None]), burn_freedom(best) * large) or best

    def hyperbolic_parts(self, nodes: Nodes) -> Float[np.ndarray, "2"]:
        """|q| at the end of the first turn, and |p| at the start of the last."""
        polar = self._chart.polar(self._inverse, nodes.states[self._turns])
        return np.abs([polar.q[0, -1], polar.p[1, 0]])

    def _cheaper(self, nodes: Nodes, pull: float) -> Nodes | None:
        """A step that lowers |move|² + `pull` · Σ|burn|, by least squares with each burn weighed by its own size."""
        now, freedom = self._attempt(nodes), np.asarray(lengths(nodes.burns)) / pull
        if (solve := _least_norm(now, freedom)) is None:
            return None
        without_burns = now.residual.copy()
        without_burns[:-6].reshape(-1, 6)[:, 3:] -= nodes.burns
        moved = _moved(nodes._replace(burns=0 * nodes.burns), -solve(without_burns), freedom)
        return (
            self.land(moved, burn_freedom(moved)) if np.abs(moved.states - nodes.states).max() < _LONGEST_MOVE else None
        )

    def _attempt(self, nodes: Nodes) -> _Trial:
        times, states, burns = nodes
        arrivals, stms = self._flyer(states[:-1], times[:-1], times[1:])
        gaps = arrivals + np.pad(burns, ((0, 0), (3, 0))) - states[1:]
        values, slopes = self._chart.cartesian(self._inverse, states[self._turns])
        misses, conditions = np.zeros((2, 3)), np.zeros((2, 3, len(states), 6))
        # p at the very first node, and q at the very last.
        misses[:, 0] = values[0, 0, 1], values[1, -1, 0]
        conditions[0, 0, 0], conditions[1, 0, -1] = slopes[0, 0, 1], slopes[1, -1, 0]
        for end, rows in enumerate(self._turns):
            pairs, pair_slopes = values[end, :, 2:].reshape(-1, 2, 2), slopes[end, :, 2:].reshape(-1, 2, 2, 6)
            # Radii √(2J) are more nearly linear than the actions.
            radii = np.sqrt(_MEAN @ (pairs**2).sum(axis=-1))
            misses[end, 1:] = radii - np.sqrt(2 * self._ends.actions[end])
            conditions[end][1:, rows] = np.einsum("n,npi,npis,p->pns", _MEAN, pairs, pair_slopes, 1 / radii)
        return _Trial(nodes, np.append(gaps, misses), stms, conditions.reshape(6, -1, 6))


def burn_freedom(nodes: Nodes) -> Float[np.ndarray, "arcs"]:
    """Lets the burns that there are change, each in proportion to its size."""
    return np.asarray(lengths(nodes.burns)) / max(nodes.delta_v, 1e-300)


def _moved(nodes: Nodes, step: np.ndarray, freedom: np.ndarray | None) -> Nodes:
    states, burns = np.split(step, [nodes.states.size])
    changes = 0.0 if freedom is None else np.sqrt(freedom)[:, None] * burns.reshape(-1, 3)
    return Nodes(nodes.times, nodes.states + states.reshape(-1, 6), nodes.burns + changes)


def _least_norm(now: _Trial, freedom: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray] | None:
    """From a residual to the least change of the nodes, and of the scaled burns, that makes it. None if singular."""
    if not (np.isfinite(now.residual).all() and np.isfinite(now.stms).all()):
        return None
    arcs = len(now.stms)
    rows, size = np.arange(arcs), (6 * arcs, 6 * arcs + 6)
    gaps = scipy.sparse.bsr_array((now.stms, rows, np.arange(arcs + 1)), shape=size) - scipy.sparse.eye_array(
        *size, k=6
    )
    matrix = scipy.sparse.vstack([gaps, scipy.sparse.csr_array(now.conditions.reshape(6, -1))], format="csc")
    try:
        if freedom is None:
            return splu(matrix).solve
        pushes = scipy.sparse.kron(
            scipy.sparse.diags_array(np.sqrt(freedom), shape=(arcs + 1, arcs)), np.eye(6, 3, k=-3)
        )
        matrix = scipy.sparse.hstack([matrix, pushes])
        unknowns = matrix.shape[1]
        # The normal equations would square a condition number that the fly-bys already make large.
        factors = splu(
            scipy.sparse.block_array([[scipy.sparse.eye_array(unknowns), matrix.T], [matrix, None]], format="csc")
        )
    except RuntimeError:
        return None
    return lambda residual: factors.solve(np.append(np.zeros(unknowns), residual))[:unknowns]
