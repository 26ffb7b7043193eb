"""Planar connections, found by a scan of both Lyapunov orbits' manifolds."""

import numpy as np
from jaxtyping import Float

from ..core.arrays import wrap
from ..flow.propagation import propagate_on_host
from ..tori.nhim import NHIM
from .matching import SOURCE, UNKNOWNS, Match, Route, solve_match

_SCAN_POINTS = 2048
# Neighbours further apart than this, in local units, lie on either side of a jump in the curve.
_LONGEST_EDGE = 0.5


def planar_matches(route: Route, origin: NHIM, destination: NHIM) -> Match:
    """Every transversal planar connection on the route, by rising flight time."""
    phases = np.linspace(0, 2 * np.pi, _SCAN_POINTS + 1)
    along = 1 - int(route.section.axis)
    curves, speeds = [], []
    for nhim, stable in ((origin, False), (destination, True)):
        start = nhim.local_manifold(0.0, phases, 0.0, stable=stable)
        time = -route.max_time if stable else route.max_time
        states = propagate_on_host(route.system, start, time, section=route.section, crossings=route.crossings).state
        curves.append(states[:, [along, along + 3]] / route.length)
        speeds.append(states[:, 4 - along])
    first, second = _intersections(*curves)
    same_way = speeds[0][first.astype(int)] * speeds[1][second.astype(int)] > 0
    guesses = np.zeros((same_way.sum(), UNKNOWNS))
    guesses[:, 0], guesses[:, 3] = (index[same_way] * phases[1] for index in (first, second))
    found = solve_match(route, guesses, SOURCE, np.zeros(2))
    found = distinct(found.take(found.converged))
    if not len(found.time):
        return found
    # τ leaves Σ less than a turn before y₋ and reaches it less than a turn after y₊.
    guesses = found.unknowns.copy()
    guesses[:, 0], guesses[:, 3] = _unwrap(guesses[:, 0]), -_unwrap(-guesses[:, 3])
    found = solve_match(route, guesses, SOURCE, np.zeros(2))
    return found.take(np.argsort(found.leg_times.sum(axis=1).round(8), kind="stable")[: found.converged.sum()])


def distinct(matches: Match) -> Match:
    """One of each set of solves that reached the same orbit."""
    gaps = abs(matches.state[:, None] - matches.state).max(axis=-1, initial=0.0)
    return matches.take(~np.tril(gaps < 1e-8, -1).any(axis=1))


def _unwrap(phases: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    """Representatives that lie together, with the least in [0, 2π), so that channels count turns alike."""
    centre = np.angle(np.exp(1j * phases).sum())
    together = centre + wrap(phases - centre)
    return together - 2 * np.pi * np.floor(together.min() / (2 * np.pi))


def _intersections(first: Float[np.ndarray, "n 2"], second: Float[np.ndarray, "m 2"]) -> tuple[np.ndarray, np.ndarray]:
    """Fractional indices at which two polylines cross."""
    a, b = (curve[:, 0] + 1j * curve[:, 1] for curve in (first, second))
    a_edges, b_edges = (np.where(abs(edges) < _LONGEST_EDGE, edges, np.nan) for edges in (np.diff(a), np.diff(b)))
    offsets = b[:-1] - a[:-1, None]
    i, j = np.nonzero(abs(offsets) <= abs(a_edges)[:, None] + abs(b_edges))
    with np.errstate(divide="ignore", invalid="ignore"):
        area = (a_edges[i].conj() * b_edges[j]).imag
        s, t = ((offsets[i, j].conj() * edges).imag / area for edges in (b_edges[j], a_edges[i]))
    hits = (s >= 0) & (s < 1) & (t >= 0) & (t < 1)
    return (i + s)[hits], (j + t)[hits]
