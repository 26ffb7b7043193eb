"""Continuation of a planar connection outwards, along rays of fixed φ, up to the first fold."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..shooting.continuation import continue_from
from .jumps import MIRROR, SOURCE, disc_point, fold_determinant
from .matching import MATCHED, Match, Route, solve_match

_RAYS = 32
_RINGS = 16
# The domain stops just short of the fold, where Newton's method still tells the two sheets apart.
_FOLD_MARGIN = 0.998


class Ring(NamedTuple):
    """One solution on each ray, at `radius` = √I."""

    radius: float
    phases: Float[np.ndarray, "rays"]
    match: Match


def first_ring(seed: Match, phases: Float[np.ndarray, "rays"]) -> Ring:
    return Ring(0.0, phases, Match._make(np.broadcast_to(field, (len(phases), *np.shape(field))) for field in seed))


def grow(route: Route, ring: Ring, radius: float, resolution: float) -> Ring:
    """The ring at `radius`, or within `resolution` of where its first ray ends."""
    directions, orientation = disc_point(np.ones(()), ring.phases), np.sign(fold_determinant(ring.match))

    def attempt(ring: Ring, step: float) -> Ring | None:
        reach = min(ring.radius + step, radius)
        slopes = np.linalg.solve(ring.match.jacobian, np.pad(directions, ((0, 0), (MATCHED, 0)))[..., None])[..., 0]
        moves = slopes * (reach - ring.radius)
        match = solve_match(route, ring.match.unknowns + moves, SOURCE, reach * directions, together=True)
        # A solve that ends far from its guess may have jumped to another family.
        near = np.abs(match.unknowns - ring.match.unknowns - moves).max(axis=1) < abs(moves).max(axis=1) + 1e-6
        return Ring(reach, ring.phases, match) if np.all(near & (fold_determinant(match) * orientation > 0)) else None

    steps = continue_from(ring, attempt, longest=0.2, shortest=resolution)
    while ring.radius < radius and (following := next(steps, None)):
        ring = following
    return ring


def continue_channel(route: Route, seed: Match, ceiling: float) -> tuple[float, Float[np.ndarray, "rings rays 7"]]:
    """The largest action up to which every ray goes on, and a polar table of solutions below it."""
    phases = np.linspace(0, np.pi, _RAYS, endpoint=False)
    survey = grow(route, first_ring(seed, phases[::2]), np.sqrt(ceiling), 2e-3)
    # The first fold lies between rays, so a finer fan around the ray nearest to it finds the limit.
    nearest = survey.phases[np.abs(fold_determinant(survey.match)).argmin()]
    fan = grow(route, first_ring(seed, nearest + np.linspace(-2, 2, 16) * phases[1]), survey.radius + 4e-3, 1e-4)
    radius = np.sqrt(_FOLD_MARGIN) * fan.radius
    while radius > 1e-3:
        rings = [first_ring(seed, phases)]
        # Rings crowd towards the fold, where the solutions vary as a square root.
        for wanted in radius * np.sin(np.linspace(0, np.pi / 2, _RINGS + 1)[1:]):
            rings.append(grow(route, rings[-1], wanted, 1e-4))
            if rings[-1].radius < wanted:
                break
        else:
            table = np.array([ring.match.unknowns for ring in rings])
            return radius**2, np.concatenate([table, table * MIRROR], axis=1)
        radius = np.sqrt(_FOLD_MARGIN) * rings[-1].radius
    return 0.0, np.tile(seed.unknowns, (2, 1, 1))
