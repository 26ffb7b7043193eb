"""Multiple shooting with free times, by minimum-norm Newton steps on a block-banded system."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.linalg import splu

from ..core.errors import SolveError
from ..core.progress import progress
from ..flow.propagation import propagate_on_host
from ..model.rtbp import RTBP

States = Float[np.ndarray, "*batch 6"]
Conditions = Callable[[States], Float[np.ndarray, "*batch conditions"]]

_MAX_ITERATIONS = 30
_ROUGH_ITERATIONS = 12
# In units of `length`. The first is reached on any sound problem, and iteration goes on towards the second.
_ACCEPTED = 2e-9
_CONVERGED = 2e-11


class Chain(NamedTuple):
    nodes: Float[np.ndarray, "arcs+1 6"]
    durations: Float[np.ndarray, "arcs"]


def _slopes(
    function: Callable[[States], np.ndarray], states: States, step: float
) -> Float[np.ndarray, "*batch outputs 6"]:
    """Central differences: the residuals are exact, so Newton's method needs no more."""
    offsets = step * np.stack([np.eye(6), -np.eye(6)]).reshape(2, 6, *[1] * (states.ndim - 1), 6)
    ahead, behind = function(states + offsets)
    return np.moveaxis(ahead - behind, 0, -1) / (2 * step)


def shoot(
    system: RTBP,
    chain: Chain,
    *,
    first: Conditions,
    last: Conditions,
    length: float,
    joint: Callable[[States], States] = lambda states: states,
    tolerance: float | None = None,
) -> Chain:
    """Correct the chain until `joint` takes each arc's end to the next node and both conditions vanish.

    States are weighed in units of `length`. A `tolerance` asks for a rough answer, and gives up early.
    Cost and memory are linear in the number of nodes.
    """
    converged, accepted = (tolerance, tolerance) if tolerance else (_CONVERGED, _ACCEPTED)

    def residual(chain: Chain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        flow = propagate_on_host(system, chain.nodes[:-1], chain.durations, stm=True)
        gaps = (joint(flow.state) - chain.nodes[1:]) / length
        return (np.concatenate([first(chain.nodes[0]), gaps.ravel(), last(chain.nodes[-1])]), flow.state, flow.stm)

    def jacobian(chain: Chain, ends: np.ndarray, stm: np.ndarray) -> scipy.sparse.csr_array:
        """Each node has seven columns: its state, then its arc's duration."""
        arcs, step = len(ends), 1e-6 * length
        blocks = _slopes(joint, ends, step) @ np.concatenate(
            [stm, system.vector_field(ends)[..., None] / length], axis=2
        )
        pairs = np.stack([blocks, np.broadcast_to(-np.eye(6, 7), blocks.shape)], axis=1).reshape(-1, 6, 7)
        columns = (np.arange(arcs)[:, None] + [0, 1]).ravel()
        middle = scipy.sparse.bsr_array((pairs, columns, 2 * np.arange(arcs + 1)), shape=(6 * arcs, 7 * arcs + 7))
        head = np.pad(length * _slopes(first, chain.nodes[0], step), ((0, 0), (0, 7 * arcs + 1)))
        tail = np.pad(length * _slopes(last, chain.nodes[-1], step), ((0, 0), (7 * arcs, 1)))
        return scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in (head, middle, tail)], format="csr")

    values, ends, stm = residual(chain)
    with progress("shooting") as bar:
        for _ in range(_ROUGH_ITERATIONS if tolerance else _MAX_ITERATIONS):
            if not abs(values).max() > converged:
                break
            matrix = jacobian(chain, ends, stm)
            if not np.isfinite(matrix.data).all():
                break
            normal = splu((matrix @ matrix.T).tocsc(), permc_spec="NATURAL")
            step = -(matrix.T @ normal.solve(values)).reshape(-1, 7)
            for fraction in 0.5 ** np.arange(1 if abs(values).max() < accepted else 8):
                trial = Chain(chain.nodes + fraction * length * step[:, :6], chain.durations + fraction * step[:-1, 6])
                attempt = residual(trial)
                # Deuflhard's test, in the size of the step. Raw gaps are dominated by the fly-bys.
                if np.linalg.norm(matrix.T @ normal.solve(attempt[0])) < (1 - fraction / 4) * np.linalg.norm(step):
                    break
            else:
                break
            chain, (values, ends, stm) = trial, attempt
            bar.update()
    if not abs(values).max() < accepted or chain.durations.min() <= 0:
        raise SolveError(f"multiple shooting did not converge: a gap of {abs(values).max() * length:.1e} is left")
    return chain
