"""A transfer as a table of RTBP states."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import Tensor, absolute, is_traced, lengths, namespace, wrap
from ..core.errors import InputError, SolveError
from ..flow.chain import Chain
from ..flow.propagation import propagate_on_host
from ..flow.shooting import Nodes
from ..model.rtbp import RTBP
from ..normal_form.birkhoff import to_polar
from ..planning.plan import Plan
from ..tori.nhim import ACTION_SCALE

MAX_ROW_SPACING = 0.05
# Rows are also this close in the angle seen from the nearer primary, so that fly-bys draw smoothly.
_MAX_ROW_ANGLE = 0.12
# The action is read only where q and p are this small.
_NEAR_TORUS = 0.02
# Shooting holds a phase to better than this, in radians.
_HELD_PHASE = 1e-7
_NODE_SPACING = 0.4
# Nodes keep this far from the smaller primary, in units of γ: the flow is far from linear near it.
_NODE_CLEARANCE = 0.4


class Trajectory(eqx.Module):
    """Each row follows from the one before by the flow, unless `segment` changes: a jump or a burn.

    `actions` and `phases` hold (I, φ on Σ) before each jump and at the end, by the inverse normal form.
    `defect` is the largest miss, in any coordinate, when each row is integrated to the next.
    """

    plan: Plan
    times: Float[np.ndarray, "rows"]
    states: Float[np.ndarray, "rows 6"]
    segment: Int[np.ndarray, "rows"]
    passage_times: Float[np.ndarray, "stages"]
    actions: Float[np.ndarray, "stages"]
    phases: Float[np.ndarray, "stages"]
    start_action: Float[np.ndarray, ""]
    defect: Float[np.ndarray, ""]
    closest: Float[np.ndarray, "2"]  # least distance to each primary's centre
    refined: bool = eqx.field(static=True)
    breaks: int = eqx.field(static=True)  # changes of segment

    @property
    def elapsed(self) -> float | Array:
        return _number(self.times[-1] - self.times[0])

    @property
    def start_phase(self) -> float | Tensor:
        """φ at the first row, in radians. `refine` may have moved it from the plan's, whose branch it keeps."""
        planned = _number(self.plan.controls.start_phase)
        if not self.refined:
            return planned
        phase = to_polar(self.plan.nhim.normal_form.coordinates(self.states[0]))[5]
        moved = wrap(phase - planned)
        if is_traced(moved):
            return planned + moved
        return float(planned + moved) if absolute(moved) > _HELD_PHASE else planned

    @property
    def end_action(self) -> float | Array:
        return _number(self.actions[-1])

    @property
    def jumps(self) -> Float[Tensor, "breaks 2"]:
        """The size of the jump in position, and in velocity, at each change of segment."""
        xp = namespace(self.states, self.segment)
        rows = xp.argsort(xp.diff(self.segment) == 0, stable=True)[: self.breaks]
        return lengths(xp.diff(self.states, axis=0)[rows].reshape(-1, 2, 3))

    @property
    def delta_v(self) -> float | Array:
        """The sum of the velocity jumps, in the problem's units."""
        return _number(self.jumps[:, 1].sum())

    def action_history(self) -> Float[np.ndarray, "rows"]:
        """I at each row, or NaN where the orbit is away from the NHIM."""
        form, xp = self.plan.nhim.normal_form, namespace(self)
        linear = xp.linalg.solve(form.linear, (self.states - form.origin).T)
        near = abs(linear[:2]).max(axis=0) < 10 * _NEAR_TORUS
        if xp is np:
            points = np.full(self.states.shape, np.nan)
            points[near] = form.coordinates(self.states[near])
        else:
            # The series would overflow far away, so the first row stands in there.
            points = form.coordinates(xp.where(near[:, None], self.states, self.states[0]))
        near = near & (absolute(points[:, :2]).max(axis=1) < _NEAR_TORUS)
        return xp.where(near, ACTION_SCALE * (points[:, 4:] ** 2).sum(axis=1) / 2, np.nan)

    def chain(self, *, solver: Any = None) -> Chain:
        """This orbit as a `Chain`, to optimise or to close in your own way.

        It has a node at the start of each segment, and others about 0.4 time units apart and off the fly-bys.
        The plan's burns are its burns, and a pseudo-orbit's other jumps are its gaps. `solver` is as in `propagate`.
        """
        if is_traced(self):
            raise InputError("chain needs a concrete trajectory: make the chain first, and trace that")
        rows, burn_rows = node_rows(self, np.flatnonzero(np.diff(self.segment)) + 1), self.burn_rows()
        burns = np.zeros((len(rows) - 1, 3))
        burns[np.searchsorted(rows, burn_rows) - 1] = self.states[burn_rows, 3:] - self.states[burn_rows - 1, 3:]
        return Chain(self.plan.nhim.system, self.states[rows], self.times[rows], burns, solver=solver)

    def burn_rows(self) -> Int[np.ndarray, "burns"]:
        """The first row after each of the plan's burns."""
        breaks, burning = np.flatnonzero(np.diff(self.segment)) + 1, np.flatnonzero(self.plan.controls.burn_size)
        if self.refined or not len(burning):
            return breaks[: len(burning)]
        times = np.asarray(self.plan.path().burn_time)[burning]
        return breaks[abs(self.times[breaks] - times[:, None]).argmin(axis=1)]


def _number(value: Any) -> float | Array:
    return value if is_traced(value) else float(value)


def node_rows(orbit: Trajectory, required: Int[np.ndarray, "n"]) -> Int[np.ndarray, "nodes"]:
    """The rows that serve as nodes for shooting: both ends, the `required` ones, and enough between them."""
    nhim, times = orbit.plan.nhim, orbit.times
    clear = nhim.system.distances(orbit.states)[:, 1] > _NODE_CLEARANCE * nhim.gamma
    fixed = [0, *required, len(times) - 1]
    rows = []
    for begin, end in zip(fixed, fixed[1:]):
        rows.append(begin)
        for row in range(begin, end):
            waited = times[row] - times[rows[-1]]
            if waited > _NODE_SPACING * (1 if clear[row] else 4) and times[end] - times[row] > _NODE_SPACING / 2:
                rows.append(row)
    return np.array([*rows, fixed[-1]])


class Arcs(NamedTuple):
    """Pieces of orbit. Arc k covers `edges[k]` to `edges[k + 1]`, and passes its anchor state at its anchor time."""

    anchors: Float[np.ndarray, "arcs 6"]
    anchor_times: Float[np.ndarray, "arcs"]
    edges: Float[np.ndarray, "arcs+1"]
    segment: Int[np.ndarray, "arcs"]


def chain_arcs(chain: Nodes) -> Arcs:
    edges = chain.times
    return Arcs(chain.states[:-1], edges[:-1], edges, np.zeros(len(chain.durations), dtype=int))


def coarse_rows(system: RTBP, times: Float[np.ndarray, "rows"], states: Float[np.ndarray, "rows 6"]) -> np.ndarray:
    """The rows after which the orbit turns too far, as seen from the nearer primary."""
    rates = np.linalg.norm(states[:, 3:], axis=1) / system.distances(states).min(axis=1)
    return np.flatnonzero(np.diff(times) * np.maximum(rates[1:], rates[:-1]) > _MAX_ROW_ANGLE)


def tabulate(
    plan: Plan, arcs: Arcs, passage_times: Float[np.ndarray, "stages"], *, refined: bool, solver: Any
) -> Trajectory:
    system = RTBP(plan.nhim.system.mu)
    counts = np.ceil(np.diff(arcs.edges) / MAX_ROW_SPACING + 1e-6).astype(int)
    arc = np.repeat(np.arange(len(counts)), counts + 1)
    times = np.concatenate([np.linspace(arcs.edges[k], arcs.edges[k + 1], count + 1) for k, count in enumerate(counts)])
    while True:
        states = propagate_on_host(system, arcs.anchors[arc], times - arcs.anchor_times[arc], solver=solver).state
        coarse = coarse_rows(system, times, states)
        if not len(coarse):
            break
        times, arc = (
            np.insert(times, coarse + 1, (times[coarse] + times[coarse + 1]) / 2),
            np.insert(arc, coarse + 1, arc[coarse]),
        )
    # Where two arcs of one segment meet, one row is enough.
    kept = np.append((np.diff(arc) == 0) | (np.diff(arcs.segment[arc]) > 0), True)
    times, states, segment = times[kept], states[kept], arcs.segment[arc[kept]]
    joined = np.diff(segment) == 0
    check = propagate_on_host(system, states[:-1][joined], np.diff(times)[joined], solver=solver)
    defect = abs(check.state - states[1:][joined]).max()
    rows = np.minimum(np.searchsorted(times, passage_times + 1e-9), len(times) - 1)
    polar = to_polar(plan.nhim.normal_form.coordinates(states[[0, *rows]]))
    actions = ACTION_SCALE * np.asarray(polar)[:, 4]
    if not np.isfinite(defect + actions.sum()):
        raise SolveError("the orbit hits a primary, or strays too far from the NHIM to read its action")
    # A planar phase just short of a whole turn belongs to the Σ ahead.
    since_sigma = (polar[1:, 3] + 0.1) % (2 * np.pi) - 0.1
    phases = np.asarray(plan.nhim.inner_map(actions[1:], polar[1:, 5], -since_sigma / (2 * np.pi))[1])
    closest = check.closest.min(axis=0)
    return Trajectory(
        plan,
        times,
        states,
        segment,
        times[rows],
        actions[1:],
        phases,
        actions[0],
        defect,
        closest,
        refined,
        int((~joined).sum()),
    )
