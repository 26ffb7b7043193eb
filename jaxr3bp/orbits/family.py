"""Families of periodic orbits, their bifurcations, and the families that branch from them."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.arrays import Tensor, as_count, as_number, is_traced, namespace, to_device, to_host, within
from ..core.continuation import Corrector, CurvePoint, trace_curve
from ..core.errors import InputError, SolveError
from ..core.progress import progress
from ..model.libration import libration_point, side_of_smaller_primary
from ..model.protocol import require_plain_rtbp
from ..model.rtbp import RTBP
from ..normal_form.lie import linear_change
from .bifurcation import Bifurcation, find_bifurcations
from .correction import HELD, closure_jacobian, solve_periodic
from .periodic import PeriodicOrbit, as_orbit

KINDS = ("planar", "vertical", "halo-north", "halo-south")
MAX_ORBITS = 10_000
# A family of point masses ends this near to one, in units of γ.
_CLOSEST_PASS = 2e-3
_GRAZING_BISECTIONS = 24


class Family(eqx.Module):
    """Orbits in order along a family. `ended` says why it stops there.

    `origin` is the (state, period) that it grows from: a libration point, or an orbit of another family.
    """

    orbits: PeriodicOrbit
    bifurcations: tuple[Bifurcation, ...]
    point: str = eqx.field(static=True)
    ended: str = eqx.field(static=True)
    origin: Float[np.ndarray, "7"]

    @property
    def amplitude(self) -> Float[Array, "orbits"]:
        """The distance of each orbit's initial state from the point: in x for planar orbits, otherwise in z."""
        _, origin, sign = self._amplitude_axis(self.orbits.system)
        return to_device(sign * (to_host(self.orbits.state)[:, 0 if self._planar else 2] - origin))

    def select(
        self,
        *,
        jacobi: ArrayLike | None = None,
        period: ArrayLike | None = None,
        amplitude: ArrayLike | None = None,
        occurrence: int = 0,
        system: RTBP | None = None,
    ) -> PeriodicOrbit:
        """The orbit with one given value, differentiable in it. `occurrence` counts repeats along the family.

        `system` solves for a nearby mass ratio instead, which makes the orbit differentiable in mu.
        """
        given = {
            name: value
            for name, value in (("jacobi", jacobi), ("period", period), ("amplitude", amplitude))
            if value is not None
        }
        if len(given) != 1:
            raise InputError("select takes exactly one of jacobi, period and amplitude")
        ((name, value),) = given.items()
        system = self.orbits.system if system is None else require_plain_rtbp(system, "a family")
        table = namespace(self.orbits).column_stack([self.orbits.state, self.orbits.period])
        table = namespace(table).vstack([self.origin, table])
        levels = self._levels(name, table)
        wanted = within(value, levels.min(), levels.max(), f"the {name}", "the family")
        xp = namespace(levels, wanted)
        below = levels < wanted[..., None]
        brackets = (below[..., 1:] != below[..., :-1]) | ((levels[:-1] == wanted[..., None]) & ~below[..., 1:])
        chosen = brackets & (xp.cumsum(brackets, axis=-1) == as_count(occurrence, "occurrence", 0, MAX_ORBITS) + 1)
        if xp is np and not chosen.any(axis=-1).all():
            raise InputError(f"the family does not take that {name} {occurrence + 1} times")
        index = chosen.argmax(axis=-1)
        levels, table = xp.asarray(levels), xp.asarray(table)
        share = xp.where(chosen.any(axis=-1), (wanted - levels[index]) / (levels[index + 1] - levels[index]), np.nan)
        if name != "amplitude":
            # At its origin a family has a mirror image, so these values grow as the amplitude's square.
            share = xp.where(index == 0, xp.sqrt(xp.where(index == 0, share, 1.0)), share)
        chord = table[index + 1] - table[index]
        guess = table[index] + share[..., None] * chord
        if name == "amplitude":
            name, origin, sign = self._amplitude_axis(system)
            wanted = origin + sign * wanted
        # Another mass ratio moves the whole family along with its libration point.
        points = [libration_point(each, self.point) for each in (self.orbits.system, system)]
        if system is not self.orbits.system:
            xp, growth = namespace(guess, system), points[1].gamma / points[0].gamma
            moved = points[1].state + (guess[..., :6] - points[0].state) * growth
            guess = xp.concatenate([moved, guess[..., 6:] + 0 * moved[..., :1]], axis=-1)
        found = solve_periodic(RTBP(system.mu), guess, HELD[name], wanted).value
        scale, xp = _scale(self.orbits.system, self.point), namespace(found)
        # Other families, the parent among them, take the same value close by.
        reach = 0.6 * xp.linalg.norm(chord / scale, axis=-1) * xp.where(index == 0, share, 1.0)
        reach = reach + abs(system.mu / self.orbits.system.mu - 1)
        on_family = xp.linalg.norm((found - guess) / scale, axis=-1) < reach
        if not is_traced(found) and found.ndim == 1 and not on_family:
            raise SolveError(f"no orbit of the family was found at that {next(iter(given))}: it may be its very end")
        return as_orbit(system, found * xp.where(on_family, 1.0, np.nan)[..., None])

    def _levels(self, name: str, table: Float[Tensor, "orbits 7"]) -> Float[Tensor, "orbits"]:
        if name == "amplitude":
            coordinate, origin, sign = self._amplitude_axis(self.orbits.system)
            return sign * (table[:, "xyz".index(coordinate)] - origin)
        return table[:, 6] if name == "period" else self.orbits.system.jacobi(table[:, :6])

    def branch(self, bifurcation: Bifurcation, *, side: int = 1, count: int = 150, step: float = 0.06) -> "Family":
        """The family that leaves this one there. `side` picks one of its two halves: 1 is north for a halo."""
        if bifurcation.kind == "fold":
            raise InputError("no family branches at a fold of the Jacobi constant")
        if side not in (-1, 1):
            raise InputError(f"side must be 1 or -1, not {side!r}")
        system, scale = self.orbits.system, _scale(self.orbits.system, self.point)
        laps = np.array([1] * 6 + [2 if bifurcation.kind == "doubling" else 1])
        start = np.append(bifurcation.orbit.state, bifurcation.orbit.period) * laps
        plane = np.linalg.svd(closure_jacobian(RTBP(system.mu), start) * scale)[2][-2:]
        first, second = plane @ (bifurcation.tangent * laps / scale)
        heading = np.array([-second, first]) @ plane / np.hypot(first, second)
        heading *= side * np.sign(heading[abs(heading[:6]).argmax()])
        return _grow(system, self.point, start, heading, count, step)

    @property
    def _planar(self) -> Any:
        return bool(abs(np.asarray(self.orbits.state)[:, 2]).max() < 1e-9)

    def _amplitude_axis(self, system: RTBP) -> tuple[str, Any, float]:
        if self._planar:
            return "x", libration_point(system, self.point).state[0], -side_of_smaller_primary(self.point)
        return "z", 0.0, np.sign(np.asarray(self.orbits.state)[:, 2].sum())


def periodic_family(system: RTBP, point: str, kind: str, *, count: int = 150, step: float = 0.06) -> Family:
    """Grow the "planar" or "vertical" Lyapunov family, "halo-north" or "halo-south" from L1 or L2.

    It has up to `count` orbits, at most `step` apart in period and in the state over γ, and ends where
    it grazes a body. Each orbit starts on y = 0: away from the smaller primary, or at its greatest |z|.
    """
    side = side_of_smaller_primary(point)
    as_number(require_plain_rtbp(system, "a family").mu, "the mass ratio of a family")
    if kind not in KINDS:
        raise InputError(f"the family must be one of {', '.join(KINDS)}, not {kind!r}")
    centre = libration_point(system, point)
    mode = linear_change(centre.rates)[:, 4] if kind == "vertical" else -side * linear_change(centre.rates)[:, 3]
    start = np.append(centre.state, 2 * np.pi / centre.rates[2 if kind == "vertical" else 1])
    heading = np.append(mode, 0.0) / np.linalg.norm(mode)
    if not kind.startswith("halo"):
        return _grow(system, point, start, heading, count, step)
    as_count(count, "count", 2, MAX_ORBITS)
    for reach in (16, 64, 256):
        planar = _grow(system, point, start, heading, reach, 0.06)
        if forks := [found for found in planar.bifurcations if found.kind == "branch"]:
            return planar.branch(forks[0], side=1 if kind == "halo-north" else -1, count=count, step=step)
    raise SolveError(f"the planar family at {point} shows no halo bifurcation: it {planar.ended}")


def _scale(system: RTBP, point: str) -> Float[np.ndarray, "7"]:
    gamma = libration_point(system, point).gamma
    return np.eye(7)[6] + gamma * (1 - np.eye(7)[6])


def _grow(system: RTBP, point: str, start: np.ndarray, heading: np.ndarray, count: int, step: float) -> Family:
    masses, scale = RTBP(system.mu), _scale(system, point)
    count, step = (as_count(count, "count", 2, MAX_ORBITS), float(within(step, 1e-6, 1.0, "step", "the usable ones")))

    def correct(guess: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray, None]:
        root = solve_periodic(masses, guess * scale, np.append(normal / scale, 0.0), np.asarray(normal @ guess))
        return np.asarray(root.value) / scale, np.asarray(root.jacobian)[:7] * scale, None

    # The start is an equilibrium or a bifurcation, so the first orbit is a short step away.
    first = next(
        trace_curve(CurvePoint(start / scale, heading, None), correct, longest=min(step, 5e-3), shortest=1e-5), None
    )
    if first is None:
        raise SolveError("no family of periodic orbits leaves this point")
    points, ended, limits = ([first], "cannot be continued further", np.maximum(system.radii, _CLOSEST_PASS * scale[0]))

    def clears(value: np.ndarray) -> bool:
        return bool((np.asarray(as_orbit(system, value * scale).closest()) > limits * (1 + 1e-8)).all())

    with progress("family", count, "orbit") as bar:
        for found in itertools.islice(trace_curve(first, correct, longest=step, shortest=1e-4 * step), count - 1):
            if not clears(found.value):
                ended = "reaches a primary"
                points += _last_that_clears(points[-1], found, correct, clears)
                break
            points.append(found)
            bar.update()
    orbits = as_orbit(system, np.array([found.value for found in points]) * scale)
    if len(points) == count and ended != "reaches a primary":
        ended = "has its count of orbits"
    return Family(orbits, find_bifurcations(system, points, correct, scale), point, ended, start)


def _last_that_clears(
    clear: CurvePoint, blocked: CurvePoint, correct: Corrector, clears: Callable[[np.ndarray], bool]
) -> list[CurvePoint]:
    """The orbit between these two that grazes the body, by bisection."""
    found = []
    for _ in range(_GRAZING_BISECTIONS):
        middle = clear._replace(value=correct((clear.value + blocked.value) / 2, clear.tangent)[0])
        if clears(middle.value):
            clear, found = middle, [middle]
        else:
            blocked = middle
    return found
