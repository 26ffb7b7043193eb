"""A transfer as a table of RTBP states."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..core.arrays import wrap
from ..core.errors import SolveError
from ..flow.propagation import propagate_on_host
from ..model.rtbp import RTBP
from ..normal_form.birkhoff import to_polar
from ..planning.plan import Plan
from ..tori.nhim import ACTION_SCALE
from .shooting import Chain

MAX_ROW_SPACING = 0.05
# Rows are also this close in the angle seen from the smaller primary, so that fly-bys draw smoothly.
_MAX_ROW_ANGLE = 0.12
# The action is read only where q and p are this small.
_NEAR_TORUS = 0.02
# Shooting holds a phase to better than this, in radians.
_HELD_PHASE = 1e-7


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

    @property
    def elapsed(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def start_phase(self) -> float:
        """φ at the first row, in radians. `refine` may have moved it from the plan's, whose branch it keeps."""
        planned = float(self.plan.controls.start_phase)
        if not self.refined:
            return planned
        phase = to_polar(self.plan.nhim.normal_form.coordinates(self.states[0]))[5]
        moved = float(wrap(phase - planned))
        return planned + moved if abs(moved) > _HELD_PHASE else planned

    @property
    def end_action(self) -> float:
        return float(self.actions[-1])

    @property
    def jumps(self) -> Float[np.ndarray, "breaks 2"]:
        """The size of the jump in position, and in velocity, at each change of segment."""
        gaps = np.diff(self.states, axis=0)[np.diff(self.segment) > 0]
        return np.linalg.norm(gaps.reshape(-1, 2, 3), axis=2)

    @property
    def delta_v(self) -> float:
        """The sum of the velocity jumps, in the problem's units."""
        return float(self.jumps[:, 1].sum())

    def action_history(self) -> Float[np.ndarray, "rows"]:
        """I at each row, or NaN where the orbit is away from the NHIM."""
        nhim = self.plan.nhim
        linear = np.linalg.solve(nhim.normal_form.linear, (self.states - nhim.normal_form.origin).T)
        near = np.flatnonzero(abs(linear[:2]).max(axis=0) < 10 * _NEAR_TORUS)
        polar = to_polar(nhim.normal_form.coordinates(self.states[near]))
        history = np.full(len(self.times), np.nan)
        history[near] = np.where(abs(polar[:, :2]).max(axis=1) < _NEAR_TORUS, ACTION_SCALE * polar[:, 4], np.nan)
        return history


class Arcs(NamedTuple):
    """Pieces of orbit. Arc k covers `edges[k]` to `edges[k + 1]`, and passes its anchor state at its anchor time."""

    anchors: Float[np.ndarray, "arcs 6"]
    anchor_times: Float[np.ndarray, "arcs"]
    edges: Float[np.ndarray, "arcs+1"]
    segment: Int[np.ndarray, "arcs"]


def chain_arcs(chain: Chain) -> Arcs:
    edges = np.append(0.0, np.cumsum(chain.durations))
    return Arcs(chain.nodes[:-1], edges[:-1], edges, np.zeros(len(chain.durations), dtype=int))


def tabulate(plan: Plan, arcs: Arcs, passage_times: Float[np.ndarray, "stages"], *, refined: bool) -> Trajectory:
    system = RTBP(plan.nhim.system.mu)
    counts = np.ceil(np.diff(arcs.edges) / MAX_ROW_SPACING + 1e-6).astype(int)
    arc = np.repeat(np.arange(len(counts)), counts + 1)
    times = np.concatenate([np.linspace(arcs.edges[k], arcs.edges[k + 1], count + 1) for k, count in enumerate(counts)])
    while True:
        states = propagate_on_host(system, arcs.anchors[arc], times - arcs.anchor_times[arc]).state
        rates = np.linalg.norm(states[:, 3:], axis=1) / system.distances(states)[:, 1]
        coarse = np.flatnonzero(np.diff(times) * np.maximum(rates[1:], rates[:-1]) > _MAX_ROW_ANGLE)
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
    check = propagate_on_host(system, states[:-1][joined], np.diff(times)[joined])
    defect = abs(check.state - states[1:][joined]).max()
    rows = np.minimum(np.searchsorted(times, passage_times + 1e-9), len(times) - 1)
    polar = to_polar(plan.nhim.normal_form.coordinates(states[[0, *rows]]))
    actions = ACTION_SCALE * polar[:, 4]
    if not np.isfinite(defect + actions.sum()):
        raise SolveError("the orbit hits a primary, or strays too far from the NHIM to read its action")
    # A planar phase just short of a whole turn belongs to the Σ ahead.
    since_sigma = (polar[1:, 3] + 0.1) % (2 * np.pi) - 0.1
    phases = np.asarray(plan.nhim.inner_map(actions[1:], polar[1:, 5], -since_sigma / (2 * np.pi))[1])
    closest = check.closest.min(axis=0)
    return Trajectory(
        plan, times, states, segment, times[rows], actions[1:], phases, actions[0], defect, closest, refined
    )
