"""The paper's Dijkstra planner: make the move that begins the shortest path from the centre of the current cell."""

import numpy as np

from .cells import Cells, time_to_goal
from .goal import Window
from .greedy import greedy_policy
from .move_by_move import Policy, all_moves, follow_policies
from .moves import Itinerary, Moves, Points, Step

DEFAULT_CELLS = (30, 30)


def search(
    moves: Moves, starts: Step, windows: list[Window], cells: tuple[int, int] = DEFAULT_CELLS
) -> Itinerary | None:
    """The fastest run through the windows from any of the starts, or None if none gets through."""
    edges = [edge for window in windows for edge in (window.low, window.high) if np.isfinite(edge)]
    ends = [*starts.action, *edges]
    low, high = max(min(ends), 0.0), min(max(ends), moves.top)
    if high - low <= 0.1 * moves.top:
        low, high = 0.0, moves.top
    grid = Cells(*cells, low, high)
    images = all_moves(moves, *grid.centres())
    return follow_policies(moves, starts, windows, [_policy(moves, grid, images, window) for window in windows])


def _policy(moves: Moves, grid: Cells, images: Step, window: Window) -> Policy:
    """`images` holds where each move leads from the centre of each cell."""
    # Centres can all miss a narrow window, so there the graph aims at its neighbourhood.
    reach = (grid.high - grid.low) / grid.rings / 2 if np.isfinite(window.high - window.low) else 0.0
    heads = np.where(window.distance(images.action) <= reach, grid.size, grid.locate(images.action, images.phase))
    times = np.nan_to_num(images.time, nan=np.inf)
    costs = times + time_to_goal(heads, times)[heads]
    greedy = greedy_policy(window)
    visited: set[int] = set()

    def policy(action: Points, phase: Points, options: Step) -> int:
        here = grid.locate(action, phase).item()
        move = int(costs[:, here].argmin())
        # A true state is not at its cell's centre, so the graph's moves can cycle. Greedy ones cannot.
        trusted = here not in visited and np.isfinite(costs[move, here]) and options.action[move] <= moves.top
        visited.add(here)
        return move if trusted and window.distance(action).item() > 0 else greedy(action, phase, options)

    return policy
