"""The two planners of Delshams, Gidea and Roldan: each follows one exact state and picks its next move."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra as shortest_paths

from .goal import Window
from .moves import Itinerary, Moves, Points, Step

DEFAULT_CELLS = (30, 30)
MOST_MOVES = 3000

# (action now, phase now, where each move leads) -> the move to make. Move 0 is the turn.
Policy = Callable[[Points, Points, Step], int]


def _all_moves(moves: Moves, action: Points, phase: Points) -> Step:
    steps = [moves.turn(action, phase), *(moves.jump(index, action, phase) for index in range(len(moves.maps)))]
    return Step(*map(np.stack, zip(*steps)))


def _follow(
    moves: Moves, starts: Step, windows: list[Window], make_policy: Callable[[Window], Policy]
) -> Itinerary | None:
    policies, best, least = [make_policy(window) for window in windows], None, np.inf
    for start in range(len(starts.action)):
        action, phase, time = (field[start : start + 1] for field in starts)
        word: list[tuple[int, int]] = []
        turns = stage = 0
        for _ in range(MOST_MOVES):
            options = Step(*(field[:, 0] for field in _all_moves(moves, action, phase)))
            window = windows[stage]
            hits = window.holds(options.action, options.phase)
            # A torus counts as met only when a jump lands on it.
            hits[0] &= window.phase is not None and bool(word)
            move = (
                int(np.where(hits, options.time, np.inf).argmin())
                if hits.any()
                else policies[stage](action, phase, options)
            )
            action, phase, time = (options.action[move, None], options.phase[move, None], time + options.time[move])
            if move:
                word.append((turns, move - 1))
            turns, stage = 0 if move else turns + 1, stage + int(hits[move])
            if stage == len(windows) or not time[0] < least:
                break
        if stage == len(windows) and time[0] < least:
            best, least = Itinerary(start, word, turns), time[0]
    return best


def _greedy_move(window: Window, options: Step) -> int:
    return int(np.nanargmin(np.maximum(window.distance(options.action), 0)))


def greedy(moves: Moves, starts: Step, windows: list[Window]) -> Itinerary | None:
    """Jump whenever that brings the action nearer to its goal, however little. Otherwise turn."""
    return _follow(moves, starts, windows, lambda window: lambda action, phase, options: _greedy_move(window, options))


def dijkstra(
    moves: Moves, starts: Step, windows: list[Window], cells: tuple[int, int] = DEFAULT_CELLS
) -> Itinerary | None:
    """Make the move that begins the shortest path from the centre of the current cell."""
    ends = [*starts.action, *(edge for window in windows for edge in window[:2] if np.isfinite(edge))]
    low, high = max(min(ends), 0.0), min(max(ends), moves.top)
    low, high = (low, high) if high - low > 0.1 * moves.top else (0.0, moves.top)
    rings, sectors = cells
    count = rings * sectors

    def cell(action: Float[np.ndarray, "*batch"], phase: Float[np.ndarray, "*batch"]) -> Int[np.ndarray, "*batch"]:
        ring = np.clip(np.nan_to_num(action - low) / (high - low) * rings, 0, rings - 1).astype(int)
        return ring * sectors + (np.nan_to_num(phase) / np.pi % 1 * sectors).astype(int) % sectors

    ring, sector = np.divmod(np.arange(count), sectors)
    images = _all_moves(moves, low + (ring + 0.5) / rings * (high - low), (sector + 0.5) / sectors * np.pi)

    def make_policy(window: Window) -> Policy:
        # Centres can all miss a narrow window, so there the graph aims at its neighbourhood.
        reach = (high - low) / rings / 2 if np.isfinite(window.high - window.low) else 0.0
        heads = np.where(window.distance(images.action) <= reach, count, cell(images.action, images.phase))
        times = np.nan_to_num(images.time, nan=np.inf)
        costs = times + time_to_goal(heads, times)[heads]
        visited: set[int] = set()

        def policy(action: Points, phase: Points, options: Step) -> int:
            here = int(cell(action, phase)[0])
            move = int(costs[:, here].argmin())
            # A true state is not at its cell's centre, so the graph's moves can cycle. Greedy ones cannot.
            trusted = here not in visited and np.isfinite(costs[move, here]) and options.action[move] <= moves.top
            visited.add(here)
            return move if trusted and window.distance(action[0]) > 0 else _greedy_move(window, options)

        return policy

    return _follow(moves, starts, windows, make_policy)


def time_to_goal(
    heads: Int[np.ndarray, "moves cells"], times: Float[np.ndarray, "moves cells"]
) -> Float[np.ndarray, "cells+1"]:
    count = heads.shape[1]
    tails = np.broadcast_to(np.arange(count), heads.shape)
    # Of several moves between two cells only the quickest is an edge.
    order = np.argsort(times, axis=None)[: np.isfinite(times).sum()]
    edges = order[np.unique((heads * (count + 1) + tails).flat[order], return_index=True)[1]]
    graph = coo_array((times.flat[edges], (heads.flat[edges], tails.flat[edges])), shape=(count + 1,) * 2)
    return shortest_paths(graph.tocsr(), indices=count)
