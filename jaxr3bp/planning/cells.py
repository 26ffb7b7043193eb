"""The grid of cells in (I, φ) that the planners share, and shortest times on a graph of cells."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra as shortest_paths


class Cells(NamedTuple):
    """`rings` in I from `low` to `high`, each cut into `sectors` in φ modulo π. Cells are numbered ring by ring.

    Rings are even in I, or with `by_amplitude` in √I, which gives more of them to low actions, where jumps are small.
    """

    rings: int
    sectors: int
    low: float
    high: float
    by_amplitude: bool = False

    @property
    def size(self) -> int:
        return self.rings * self.sectors

    def locate(
        self, action: Float[np.ndarray, "*batch"], phase: Float[np.ndarray, "*batch"]
    ) -> Int[np.ndarray, "*batch"]:
        """The cell of each point. An action off the grid gets the nearest ring.

        NaN, the image of a move that is not allowed, gets the first ring or sector: its time must rule it out.
        """
        share = np.clip(np.nan_to_num(action - self.low) / (self.high - self.low), 0, 1)
        if self.by_amplitude:
            share = np.sqrt(share)
        ring = np.minimum(share * self.rings, self.rings - 1).astype(int)
        sector = (np.nan_to_num(phase) / np.pi % 1 * self.sectors).astype(int) % self.sectors
        return ring * self.sectors + sector

    def centres(self) -> tuple[Float[np.ndarray, "cells"], Float[np.ndarray, "cells"]]:
        """The action and the phase at the centre of each cell."""
        ring, sector = np.divmod(np.arange(self.size), self.sectors)
        share = (ring + 0.5) / self.rings
        if self.by_amplitude:
            share = share**2
        return self.low + share * (self.high - self.low), (sector + 0.5) / self.sectors * np.pi


def time_to_goal(
    heads: Int[np.ndarray, "moves cells"], times: Float[np.ndarray, "moves cells"]
) -> Float[np.ndarray, "cells+1"]:
    """The least time from each cell to the goal, which is numbered after the last cell.

    Each move leads from a cell to its entry in `heads`, and takes its entry in `times`: infinity if it is not allowed.
    """
    count = heads.shape[1]
    tails = np.broadcast_to(np.arange(count), heads.shape)
    # Of several moves between two cells only the quickest is an edge.
    order = np.argsort(times, axis=None)[: np.isfinite(times).sum()]
    edges = order[np.unique((heads * (count + 1) + tails).flat[order], return_index=True)[1]]
    graph = coo_array((times.flat[edges], (heads.flat[edges], tails.flat[edges])), shape=(count + 1,) * 2)
    return shortest_paths(graph.tocsr(), indices=count)
