"""The seed from which each named family is continued. All seeds come from the mass ratio alone."""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError, SolveError
from ..flow.propagation import propagate_on_host
from ..flow.section import Section
from ..model.libration import libration_point
from ..model.rtbp import RTBP
from ..shooting.continuation import continue_from
from .bifurcation import branch_start, find_bifurcations
from .course import Course, hill_radius
from .kepler import MeanMotionResonance
from .multiple_shooting import ARCS, SHARES, ShootingVectors, Solved, patch_points_of, shooting_vector, vector_through
from .tracing import DEFAULT_STEP, Tracer, as_start, reversed_way

_COLLINEAR, _TRIANGULAR = ("L1", "L2", "L3"), ("L4", "L5")
# The points at which each family exists, the usual one first. Those with none belong to a primary.
POINTS: dict[str, tuple[str, ...]] = {
    "planar": _COLLINEAR,
    "vertical": _COLLINEAR + _TRIANGULAR,
    "halo-north": _COLLINEAR,
    "halo-south": _COLLINEAR,
    "axial": _COLLINEAR + _TRIANGULAR,
    "axial-south": _COLLINEAR + _TRIANGULAR,
    "short": _TRIANGULAR,
    "long": _TRIANGULAR,
    "butterfly-north": ("L2",),
    "butterfly-south": ("L2",),
    "dragonfly-north": ("L2",),
    "dragonfly-south": ("L2",),
    "dro": (),
    "dpo": (),
    "lpo-east": (),
    "lpo-west": (),
    "resonant-P:Q": (),
    "resonant-P:Q-opposite": (),
}
# JPL's own names.
_ALIASES = {"lyapunov": "planar", "longp": "long", "axial-north": "axial"}
_ROUTH = (1 - math.sqrt(23 / 27)) / 2
_MOST_PARENTS = 1500
_HALO_SEARCH_STEP = 0.15
_SCAN_POINTS = 256
# At this mass ratio the butterflies begin well clear of the smaller primary.
_ROOMY_MASS_RATIO = 0.01
_BUTTERFLY_STEPS = 15
_KEPLER_MASS_RATIO = 1e-5
_SMALLEST_CIRCLE = 0.01  # of the Hill radius


class Seed(NamedTuple):
    """A first shooting vector, with the direction in which to continue.

    A `singular` seed is an equilibrium or a bifurcation, and is not itself a member of the family.
    """

    start: Solved
    singular: bool
    both_ways: bool = False
    symmetric: bool = False  # whether the family is continued with its symmetry in y imposed


def family_name(kind: str) -> str:
    """The name in `POINTS`, or a resonant family's with its ratio."""
    name = str(kind).strip().lower().replace("_", "-")
    name = _ALIASES.get(name, name)
    if name not in POINTS and MeanMotionResonance.named(name) is None:
        raise InputError(f"the family must be one of {', '.join(POINTS)}, not {kind!r}")
    return name


def families_at(point: str) -> list[str]:
    return [name for name, points in POINTS.items() if point in points]


def tracer_for(system: RTBP, point: str | None) -> Tracer:
    """The continuation for this system. Near a libration point an orbit is tiny, so γ sets the least unit."""
    floor = 0.0 if point is None else min(float(libration_point(system, point).gamma), 0.5)
    return Tracer(RTBP(system.mu), floor)


def find_seed(tracer: Tracer, point: str | None, name: str) -> Seed:
    if name.endswith("-south"):
        north = find_seed(tracer, point, family_name(name.replace("-south", "-north")))
        return north._replace(start=_mirrored_in_z(north.start))
    if (resonance := MeanMotionResonance.named(name)) is not None:
        return _resonant(tracer, resonance)
    if name in ("dro", "lpo-west"):
        return Seed(_small_circle(tracer, prograde=name != "dro"), singular=False)
    if name in ("dpo", "lpo-east"):
        fold = _prograde_fold(tracer)
        return Seed(fold if name == "dpo" else reversed_way(fold), singular=False)
    assert point is not None
    if name in ("planar", "vertical", "short", "long"):
        return Seed(_linear_mode(tracer.system, point, name), singular=True)
    if name == "butterfly-north":
        return _butterfly(tracer)
    if name == "dragonfly-north":
        # At their far end the dragonflies cross y = 0 aslant, so they leave the halo in y, vx or vz.
        starts = (start for start in _halo_doublings(tracer) if abs(start.tangent[:6]).argmax() % 2)
        if (start := next(starts, None)) is None:
            raise SolveError("at this mass ratio the L2 halos lack the doubling that starts the dragonfly family")
        return Seed(start, singular=True)
    return Seed(_branch(tracer, point, name), singular=True)


def _mirrored_in_z(orbit: Solved) -> Solved:
    signs = np.tile([1.0, 1.0, -1.0], 2)
    mirror = shooting_vector(np.tile(signs, (ARCS, 1)), 1.0)
    return Solved(orbit.value * mirror, orbit.tangent * mirror, orbit.monodromy * np.outer(signs, signs), orbit.closest)


def _linear_mode(system: RTBP, point: str, name: str) -> Solved:
    centre, angles = libration_point(system, point), 2 * np.pi * SHARES
    if name == "vertical":
        rate, mode = centre.rates[2], np.array([0, 0, 1 + 0j])
    else:
        if point in _TRIANGULAR and system.mu >= _ROUTH:
            raise InputError(
                f"{point} has no {name}-period family above Routh's mass ratio {_ROUTH:.5f}: "
                "its families here are vertical, axial and axial-south"
            )
        rate = centre.rates[0 if name == "long" else 1]
        offsets = [
            (mass, centre.state[:2] - np.array([x, 0]))
            for mass, x in ((1 - system.mu, -system.mu), (system.mu, 1 - system.mu))
        ]
        xx, xy = np.eye(2)[0] + sum(
            mass * (3 * offset[0] * offset / (offset @ offset) - np.eye(2)[0]) / (offset @ offset) ** 1.5
            for mass, offset in offsets
        )
        # From the equation of motion in x. The orbit starts on the side away from the smaller primary.
        mode = np.array([1, -(rate**2 + xx) / (xy + 2j * rate), 0]) * np.sign(offsets[1][1][0])
    if point in _TRIANGULAR:
        # Start on the ellipse's minor axis, where the flow is fastest and growth is normal to it.
        mode = mode * np.exp(-0.5j * np.angle(-mode @ mode))
    waves = np.exp(1j * angles)[:, None] * np.concatenate([mode, 1j * rate * mode])
    return as_start(
        shooting_vector(np.tile(centre.state, (ARCS, 1)), 2 * np.pi / float(rate)), shooting_vector(waves.real, 0.0)
    )


def _branch(tracer: Tracer, point: str, name: str) -> Solved:
    """The start of a family that leaves another."""
    if point in _TRIANGULAR:
        start = _first_branch(tracer, point, "vertical", name, lambda heading: True)
        # The two halves are mirror images in z, and the northern one rises on average.
        return start if patch_points_of(start.tangent)[:, 2].sum() > 0 else reversed_way(start)
    # A halo leaves the plane by its height on y = 0, and an axial orbit by its vertical speed there.
    entry = 2 if name == "halo-north" else 5
    return _first_branch(tracer, point, "planar", name, lambda heading: abs(heading[:6]).argmax() == entry)


def _first_branch(
    tracer: Tracer, point: str, parent: str, name: str, wanted: Callable[[ShootingVectors], bool]
) -> Solved:
    # At L1 and L2 the halos are the first to branch, and no other bifurcation is near enough to hide them.
    step = _HALO_SEARCH_STEP if name == "halo-north" and point != "L3" else DEFAULT_STEP
    coarse = tracer if step == DEFAULT_STEP else tracer._replace(first_step=step / 2)
    course = Course(coarse, _linear_mode(tracer.system, point, parent), step, _MOST_PARENTS)
    members, window = iter(course), list[Solved]()
    while more := list(itertools.islice(members, 3)):
        window = window[-2:] + more
        for found in find_bifurcations(tracer.system, tracer, window):
            if found.kind == "branch" and wanted((start := branch_start(tracer, found)).tangent):
                return start
    raise SolveError(f"at this mass ratio no {name} family leaves the {parent} family of {point}, which {course.ended}")


def _halo_doublings(tracer: Tracer) -> list[Solved]:
    halos = list(Course(tracer, _branch(tracer, "L2", "halo-north"), DEFAULT_STEP, _MOST_PARENTS))
    found = find_bifurcations(tracer.system, tracer, halos)
    return [branch_start(tracer, each) for each in found if each.kind == "doubling"]


def _butterfly(tracer: Tracer) -> Seed:
    """The halos' doubling among the near-rectilinear orbits, whose period is under half of the first halo's.

    At a small mass ratio that orbit all but hits the point mass. A butterfly is then continued from a larger one.
    """
    starts = _halo_doublings(tracer)
    if starts and starts[-1].value[-1] < 2 * np.pi / libration_point(tracer.system, "L2").rates[1]:
        return Seed(starts[-1], singular=True)
    known = tracer_for(RTBP(_ROOMY_MASS_RATIO), "L2")
    *_, member = Course(known, _halo_doublings(known)[-1], DEFAULT_STEP, _BUTTERFLY_STEPS)

    def resized(vector: ShootingVectors, old: float, new: float) -> ShootingVectors:
        # Near the smaller primary all lengths and speeds scale with the Hill radius.
        centres = [(1 - ratio) * np.eye(6)[0] for ratio in (old, new)]
        return shooting_vector(centres[1] + (patch_points_of(vector) - centres[0]) * (new / old) ** (1 / 3), vector[-1])

    continued = _continue_in_mu(
        tracer, member.value, np.eye(len(member.value))[-1], _ROOMY_MASS_RATIO, resized, "butterfly"
    )
    return Seed(continued, singular=False, both_ways=True)


def _continue_in_mu(
    tracer: Tracer,
    vector: ShootingVectors,
    normal: ShootingVectors,
    ratio: float,
    guess: Callable[[ShootingVectors, float, float], ShootingVectors],
    what: str,
) -> Solved:
    """An orbit of the mass ratio `ratio`, continued to the tracer's mass ratio on planes with this normal."""
    goal = float(tracer.system.mu)

    def attempt(state: tuple[float, Solved], step: float) -> tuple[float, Solved] | None:
        old, near = state
        new = goal if abs(np.log(goal / old)) <= step else old * np.exp(np.copysign(step, goal - old))
        guessed, there = guess(near.value, old, new), Tracer(RTBP(new), 0.0, symmetric=tracer.symmetric)
        found = there.correct(guessed, normal).take(0)
        return (new, found) if there.length(found.value - guessed, guessed) < 0.1 else None

    for reached, found in continue_from((ratio, as_start(vector, normal)), attempt, longest=1.0, shortest=1e-3):
        if reached == goal:
            return found._replace(tangent=found.tangent / tracer.length(found.tangent, found.value))
    raise SolveError(f"the first {what} orbit could not be continued to this mass ratio")


def _corrected(tracer: Tracer, guess: ShootingVectors, normal: ShootingVectors, what: str) -> Solved:
    found = tracer.correct(guess, normal).take(0)
    if not found.converged:
        raise SolveError(f"at this mass ratio the first {what} did not converge")
    return found


def _small_circle(tracer: Tracer, *, prograde: bool) -> Solved:
    """A near-circular orbit close to the smaller primary, where the larger barely matters.

    A prograde orbit starts on the side of the larger primary.
    """
    mu = float(tracer.system.mu)

    def circle(radius: float) -> ShootingVectors:
        rate = math.sqrt(mu / radius**3) * (1 if prograde else -1) - 1
        position = radius * (-1 if prograde else 1) * np.exp(2j * np.pi * np.sign(rate) * SHARES)
        return _planar_vector(1 - mu + position, 1j * rate * position, 2 * np.pi / abs(rate))

    radius = _SMALLEST_CIRCLE * hill_radius(tracer.system)
    return _corrected(tracer, circle(radius), circle(1.01 * radius) - circle(radius), "circular orbit")


def _planar_vector(position: np.ndarray, velocity: np.ndarray, period: float) -> ShootingVectors:
    zero = np.zeros(ARCS)
    return shooting_vector(
        np.column_stack([position.real, position.imag, zero, velocity.real, velocity.imag, zero]), period
    )


def _prograde_fold(tracer: Tracer) -> Solved:
    """Where the eastern low prograde orbits turn into the distant ones, heading for those.

    That family touches no other. A scan at L2's energy finds an eastern orbit: the outermost that
    crosses y = 0 at a right angle on both sides of the smaller primary.
    """
    system, gate = tracer.system, libration_point(tracer.system, "L2")
    starts = np.zeros((_SCAN_POINTS, 6))
    starts[:, 0] = 1 - system.mu + gate.gamma * np.linspace(0.3, 0.95, _SCAN_POINTS)
    starts[:, 4] = np.sqrt(system.jacobi(starts) - gate.jacobi)
    halves = propagate_on_host(system, starts, np.pi, section=Section("y"))
    with np.errstate(invalid="ignore"):
        slants = np.where(halves.state[:, 0] < 1 - system.mu, halves.state[:, 3] / halves.state[:, 4], np.nan)
        roots = np.flatnonzero((slants[:-1] * slants[1:] < 0) & (abs(np.diff(slants)) < 0.2))
    if len(roots):
        inner, outer = (vector_through(system, starts[row], 2 * halves.time[row]) for row in roots[-1] + np.arange(2))
        share = slants[roots[-1]] / (slants[roots[-1]] - slants[roots[-1] + 1])
        before = _corrected(tracer, inner + share * (outer - inner), inner - outer, "low prograde orbit")
        before = before if tracer.jacobi_slope(before) > 0 else reversed_way(before)
        for after in Course(tracer, before, DEFAULT_STEP / 2, _MOST_PARENTS):
            if tracer.jacobi_slope(after) < 0 and (fold := tracer.locate(tracer.jacobi_slope, before, after, 1e-9)):
                return fold
            before = after
    raise SolveError("at this mass ratio no eastern or distant prograde family was found")


def _resonant(tracer: Tracer, resonance: MeanMotionResonance) -> Seed:
    """The first of the resonance's Kepler ellipses that can be continued from a tiny mass ratio up to the true one.

    A weak resonance barely fixes the line of apsides, and Newton's method goes astray unless it keeps the symmetry.
    """

    def ellipse(eccentricity: float) -> ShootingVectors:
        return _planar_vector(*resonance.ellipse(eccentricity, SHARES), 2 * np.pi * resonance.months)

    attempts = [(eccentricity, True) for eccentricity in resonance.eccentricities()]
    if not resonance.opposite and resonance.eccentricity is None:
        # Released programs count occurrences along the family as it is continued without the symmetry.
        attempts.insert(0, (attempts[0][0], False))
    tiny = min(float(tracer.system.mu), _KEPLER_MASS_RATIO)
    for eccentricity, symmetric in attempts:
        first, continuer = ellipse(eccentricity), tracer._replace(symmetric=symmetric)
        normal = ellipse(eccentricity + 1e-3) - first
        with contextlib.suppress(SolveError):
            found = _continue_in_mu(continuer, first, normal, tiny, lambda vector, old, new: vector, "resonant")
            return Seed(found, singular=False, both_ways=True, symmetric=symmetric)
    advice = "its family may end at a smaller one" if resonance.eccentricity is None else "try another eccentricity"
    raise SolveError(f"no Kepler ellipse of this resonance could be continued to this mass ratio: {advice}")
