"""Families of periodic orbits, their bifurcations, and the families that branch from them."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..core.arrays import Tensor, as_count, as_number, is_traced, namespace, to_device, to_host, within
from ..core.concrete import require_concrete
from ..core.errors import InputError, SolveError
from ..core.progress import progress
from ..model.libration import libration_point
from ..model.protocol import require_plain_rtbp
from ..model.rtbp import RTBP, Units
from ..model.systems import resonant_period
from .bifurcation import Bifurcation, branch_start, find_bifurcations, is_planar
from .course import MEETS_FAMILY, Course
from .loops import Loops, Solved, ends_of, loop_jacobian, nodes_of, own_units, sample_loop
from .origins import POINTS, Origin, families_at, family_name, find_origin, tracer_for
from .periodic import PeriodicOrbit, as_orbit
from .selection import Places, Table, loop_at, solve_member, tabulate
from .tracing import DEFAULT_STEP, Tracer, reversed_way

MAX_ORBITS = 10_000
_WHOLE_FAMILY = 2000
# How far a selected orbit may lie from the table's cubic, as a share of a step. Other families pass close by.
_FARTHEST = 0.3


class _Criterion(NamedTuple):
    """What was asked for: `value` = `factor` · (the measure - `origin`)."""

    label: str
    value: ArrayLike
    measure: str
    factor: float = 1.0
    origin: Any = 0.0


class Family(eqx.Module):
    """Orbits in order along a family, from `periodic_family`, `family_through` or `Family.branch`.

    Attributes:
        orbits: The members, as one batch of `PeriodicOrbit`.
        bifurcations: Each `Bifurcation` along it, in order.
        point: Its libration point, or None if it has none.
        ended: Why it stops at its last orbit.
        planar: Whether all its orbits lie in the plane z = 0.
        through_bodies: Whether it was followed through the bodies.
        table: Internal. What `select` interpolates in.
    """

    orbits: PeriodicOrbit
    bifurcations: tuple[Bifurcation, ...]
    point: str | None = eqx.field(static=True)
    ended: str = eqx.field(static=True)
    planar: bool = eqx.field(static=True)
    through_bodies: bool = eqx.field(static=True)
    table: Table

    @property
    def amplitude(self) -> Float[Array, "orbits"]:
        """How far each initial state lies from the point, or else from the smaller primary, in length units.

        That is in x for a planar family, and otherwise in z.
        """
        axis = self._amplitude(0.0, self.orbits.system)
        return to_device(axis.factor * (to_host(self.orbits.state)[:, "xyz".index(axis.measure)] - axis.origin))

    @property
    def clears_bodies(self) -> Bool[Array, "orbits"]:
        """Whether each orbit stays above the surfaces of both primaries."""
        return to_device(to_host(self.table.clears)[-len(self.orbits) :])

    def select(
        self,
        *,
        jacobi: ArrayLike | None = None,
        period: ArrayLike | None = None,
        period_days: ArrayLike | None = None,
        resonance: str | tuple[int, int] | None = None,
        amplitude: ArrayLike | None = None,
        x_amplitude_km: ArrayLike | None = None,
        y_amplitude_km: ArrayLike | None = None,
        z_amplitude_km: ArrayLike | None = None,
        periapsis: ArrayLike | None = None,
        periapsis_km: ArrayLike | None = None,
        occurrence: int | None = None,
        system: RTBP | None = None,
    ) -> PeriodicOrbit:
        """The orbit with one given value, differentiable in it. An array of values gives a batch.

        Args:
            jacobi: The Jacobi constant, in JPL's convention.
            period: In time units.
            period_days: In days, by the system's own time unit.
            resonance: "9:2" or (9, 2) for nine revolutions in two synodic months.
            amplitude: As `Family.amplitude`, in length units.
            x_amplitude_km: Half of the orbit's range in x.
            y_amplitude_km: Half of its range in y.
            z_amplitude_km: Its greatest |z|.
            periapsis: Its least distance from the smaller primary's centre, in length units.
            periapsis_km: The same in km.
            occurrence: Which orbit to take where several have the value, from 0 along the family. By default the
                first that clears both bodies, with a warning if there are others.
            system: Solve for this nearby mass ratio instead, which makes the orbit differentiable in mu.

        Returns:
            A `PeriodicOrbit`. In a batch, each orbit that fails is NaN.

        Raises:
            InputError: If a value is outside the family, with its range in the message. Also unless exactly one value
                is given, if it needs units that the system lacks, or if there is no such occurrence.
            SolveError: If a single orbit does not converge, as may happen at a fold or at the very end.
        """
        own = self.orbits.system
        system = own if system is None else require_plain_rtbp(system, "a family")
        in_km = {
            "x_amplitude": x_amplitude_km,
            "y_amplitude": y_amplitude_km,
            "z_amplitude": z_amplitude_km,
            "periapsis": periapsis_km,
        }
        given = [
            *(
                _Criterion(name, value, name)
                for name, value in (("jacobi", jacobi), ("period", period))
                if value is not None
            ),
            *(_in_km(own, name, value) for name, value in in_km.items() if value is not None),
        ]
        if period_days is not None:
            given.append(_Criterion("period in days", period_days, "period", _units(own, "period_days").time_s / 86400))
        if periapsis is not None:
            given.append(_Criterion("periapsis", periapsis, "periapsis"))
        if resonance is not None:
            given.append(_Criterion("period of that resonance", resonant_period(own, resonance), "period"))
        if amplitude is not None:
            given.append(self._amplitude(amplitude, own))
        if len(given) != 1:
            raise InputError(
                "select takes exactly one of jacobi, period, resonance, amplitude and periapsis, "
                "or of their forms in days or km"
            )
        (asked,) = given
        step, share, wanted = self._place(asked, occurrence)
        if amplitude is not None:
            wanted = wanted - asked.origin + self._amplitude(amplitude, system).origin
        guess = self._carried(loop_at(self.table, step, share), system)
        xp = namespace(guess, wanted, system)
        row = xp.where(share > 0.5, step + 1, xp.maximum(step, len(self.table.loops) - len(self.orbits)))
        found = solve_member(system, self.table, row, guess, asked.measure, wanted)
        # Close to the origin the parent family, which has the same value, is nearer than a step.
        reach = _FARTHEST * xp.asarray(self.table.steps)[step] * xp.where(step == 0, share + 1e-7, 1.0)
        strayed = xp.linalg.norm((found - guess) / xp.asarray(self.table.units)[row], axis=-1)
        sound = (strayed < reach + abs(system.mu / own.mu - 1)) & (
            xp.ptp(nodes_of(found), axis=-2).max(axis=-1) > 1e-10
        )
        if not is_traced(sound) and sound.shape == () and not sound:
            raise SolveError(
                f"no orbit of the family was found at that {asked.label}: it may be a fold, or its very end"
            )
        return as_orbit(system, ends_of(found) * xp.where(sound, 1.0, np.nan)[..., None])

    def branch(
        self, bifurcation: Bifurcation, *, side: int = 1, count: int | None = None, step: float = DEFAULT_STEP
    ) -> "Family":
        """The family that leaves this one at a bifurcation.

        Args:
            bifurcation: One of `bifurcations`, of the kind "branch" or "doubling".
            side: 1 or -1, for one of its two halves. 1 is north for a halo.
            count: As in `periodic_family`.
            step: As in `periodic_family`.

        Returns:
            The new `Family`. It is followed through the bodies if this one was.

        Raises:
            InputError: For a fold or a collision, an option out of range, a traced family, or a branch of which no
                orbit clears the bodies.
            SolveError: If no family leaves the bifurcation.
        """
        require_concrete("Family.branch", self)
        if bifurcation.kind in ("fold", "collision"):
            where = "a fold of the Jacobi constant" if bifurcation.kind == "fold" else "a collision of multipliers"
            raise InputError(f"no family branches at {where}")
        if side not in (-1, 1):
            raise InputError(f"side must be 1 or -1, not {side!r}")
        system, tracer = self.orbits.system, tracer_for(self.orbits.system, self.point)
        start = branch_start(tracer, bifurcation)
        origin = Origin(start if side == 1 else reversed_way(start), singular=True)
        return _grow(system, self.point, tracer, origin, _Extent(count, step, self.through_bodies))

    def _amplitude(self, value: ArrayLike, system: RTBP) -> _Criterion:
        if self.planar:
            origin = 1 - system.mu if self.point is None else libration_point(system, self.point).state[0]
        else:
            origin = 0.0
        measure = "x" if self.planar else "z"
        offsets = getattr(self.table.levels, measure) - origin
        return _Criterion("amplitude", value, measure, namespace(offsets).sign(offsets[1]), origin)

    def _place(self, asked: _Criterion, occurrence: int | None) -> tuple[Tensor, Tensor, Tensor]:
        """The step and the share of it at which the table has the value, and that value as a measure."""
        span = asked.factor * (Places(self.table, asked.measure, np.zeros(())).fine_levels() - asked.origin)
        value = within(asked.value, span.min(), span.max(), f"the {asked.label}", "the family")
        places = Places(self.table, asked.measure, value / asked.factor + asked.origin)
        brackets, xp = places.brackets(), namespace(places.table, places.wanted)
        if occurrence is None:
            clear = brackets & places.clear_parts()
            chosen = xp.where(clear.any(axis=-1, keepdims=True), clear, brackets)
        else:
            chosen = brackets & (xp.cumsum(brackets, axis=-1) == as_count(occurrence, "occurrence", 0, MAX_ORBITS) + 1)
        if xp is np and not chosen.any(axis=-1).all():
            raise InputError(f"the family does not take that {asked.label} {(occurrence or 0) + 1} times")
        part = chosen.argmax(axis=-1)
        if xp is np and occurrence is None:
            _warn_of_repeats(asked.label, np.asarray(value), places, part)
        step, share = places.position(part)
        return step, share * xp.where(chosen.any(axis=-1), 1.0, np.nan), places.wanted

    def _carried(self, loops: Float[Tensor, "*batch size"], system: RTBP) -> Float[Tensor, "*batch size"]:
        """Another mass ratio moves a family with its libration point, or with the smaller primary."""
        own = self.orbits.system
        if system is own:
            return loops
        xp, nodes = namespace(loops, system), nodes_of(loops)
        if self.point is None:
            moved = nodes + (own.mu - system.mu) * np.eye(6)[0]
        else:
            old, new = (libration_point(each, self.point) for each in (own, system))
            moved = new.state + (nodes - old.state) * new.gamma / old.gamma
        return xp.concatenate([moved.reshape(*loops.shape[:-1], -1), loops[..., -1:]], axis=-1)


def _units(system: RTBP, option: str) -> Units:
    if system.units is None:
        raise InputError(f"{option} needs physical units, and this mass ratio has none")
    return system.units


def _in_km(system: RTBP, measure: str, value: ArrayLike) -> _Criterion:
    return _Criterion(f"{measure.replace('_', ' ')} in km", value, measure, _units(system, f"{measure}_km").length_km)


def _warn_of_repeats(label: str, values: np.ndarray, places: Places, parts: Tensor) -> None:
    brackets = np.asarray(places.brackets()).reshape(values.size, -1)
    if not len(repeated := np.flatnonzero(brackets.sum(axis=1) > 1)):
        return
    found = np.flatnonzero(brackets[repeated[0]])
    one = places._replace(wanted=np.ravel(places.wanted)[repeated[0]])
    periods = ", ".join(f"{period:.6g}" for period in loop_at(places.table, *one.position(found))[:, -1])
    taken = found.tolist().index(np.ravel(parts)[repeated[0]])
    more = f" So do {len(repeated) - 1} more of the values." if len(repeated) > 1 else ""
    warnings.warn(
        f"the {label} {values.flat[repeated[0]]:.10g} occurs {len(found)} times along the family, at the periods "
        f"{periods}.{more} This is occurrence {taken}, counting from 0: choose another with occurrence",
        stacklevel=4,
    )


class _Extent(NamedTuple):
    most: int | None  # orbits
    step: float
    through_bodies: bool


def periodic_family(
    system: RTBP,
    point: str | None,
    kind: str,
    *,
    count: int | None = None,
    step: float = DEFAULT_STEP,
    through_bodies: bool = False,
) -> Family:
    """Grow a named family of periodic orbits from the mass ratio alone.

    Args:
        system: The problem, whose units apply throughout.
        point: "L1" to "L5", or None for the family's usual point or for a family that has none.
        kind: "planar", "vertical", "halo-north", "axial", "short", "long", "butterfly-north", "dragonfly-north",
            any of these with "-south" for "-north", "axial-south", "dro", "dpo", "lpo-east", "lpo-west", or a
            resonant family such as "resonant-3:2", with three revolutions to two of the primaries.
        count: The most orbits to find, from 2 to 10,000. By default the family goes on to its end, or to 2,000.
        step: The longest step between two orbits, as a share of an orbit's own size, from 1e-6 to 1.
        through_bodies: Follow point masses through the bodies, as JPL's catalogue does. Otherwise the family is the
            first stretch that clears both, up to the orbit that grazes one.

    Returns:
        A `Family`. An orbit that is symmetric in y starts on y = 0.

    Raises:
        InputError: If the family is unknown, or does not exist at that point. The message lists those that do. Also for
            an option out of range, a traced mass ratio, or a family of which no orbit clears the bodies.
        SolveError: If the family is not found at this mass ratio.

    Example:
        ```python
        retrograde = periodic_family(EARTH_MOON, None, "dro")
        orbits = retrograde.select(period_days=[7.0, 14.0])
        ```
    """
    as_number(require_plain_rtbp(system, "a family").mu, "the mass ratio of a family")
    name, extent = family_name(kind), _checked(_Extent(count, step, through_bodies))
    if point is not None:
        libration_point(system, point)
    points = POINTS.get(name, ())
    if not points and point is not None:
        warnings.warn(f"the point has no effect: the {name} family belongs to no libration point", stacklevel=2)
    elif points and point is not None and point not in points:
        raise InputError(
            f"there is no {name} family at {point}, only at {', '.join(points)}: "
            f"those at {point} are {', '.join(families_at(point))}"
        )
    point = (point or points[0]) if points else None
    tracer = tracer_for(system, point)
    return _grow(system, point, tracer, find_origin(tracer, point, name), extent)


def family_through(
    orbit: PeriodicOrbit, *, count: int | None = None, step: float = DEFAULT_STEP, through_bodies: bool = False
) -> Family:
    """The family that one periodic orbit of the RTBP belongs to, followed both ways from it.

    Args:
        orbit: One orbit, such as `correct_orbit` gives.
        count: As in `periodic_family`, for both ways together.
        step: As in `periodic_family`.
        through_bodies: As in `periodic_family`.

    Returns:
        A `Family`, in which the Jacobi constant falls at `orbit`.

    Raises:
        InputError: Unless this is one concrete, converged orbit of the RTBP. Also for an option out of range, or an
            orbit through a body without `through_bodies`.
        SolveError: If the orbit does not close, lies at a bifurcation, or cannot be continued.
    """
    require_concrete("family_through", orbit)
    system, extent = require_plain_rtbp(orbit.system, "a family"), _checked(_Extent(count, step, through_bodies))
    if np.shape(orbit.period) != () or not orbit.converged:
        raise InputError("family_through takes one orbit that has converged: pick one from a batch by its index")
    tracer = tracer_for(system, None)
    loop = sample_loop(tracer.system, np.asarray(orbit.state), float(orbit.period))
    units = own_units(loop, tracer.floor)
    heading = np.linalg.svd(loop_jacobian(tracer.system, loop) * units / units[:, None])[2][-1] * units
    start = tracer.correct(loop, heading).take(0)
    if not tracer.length(start.value - loop, loop) < 1e-3:
        raise SolveError("this orbit does not close, or lies at a bifurcation: correct it first, or take a neighbour")
    start = start if tracer.jacobi_slope(start) < 0 else reversed_way(start)
    return _grow(system, None, tracer, Origin(start, singular=False, both_ways=True), extent)


def periodic_orbit(system: RTBP, kind: str, point: str | None = None, **selection: Any) -> PeriodicOrbit:
    """One periodic orbit by its family's name and one value, differentiable in that value.

    It grows the whole family, through the bodies too, and warns if the orbit passes through one. For several
    calls, grow the family once with `periodic_family`.

    Args:
        system: The problem.
        kind: The family, as in `periodic_family`.
        point: Its libration point, by default its usual one.
        **selection: The value, and perhaps `occurrence`, as in `Family.select`.

    Returns:
        A `PeriodicOrbit`.

    Raises:
        InputError: If the family is unknown or does not exist at that point, or the value is outside it.
        SolveError: If the family is not found at this mass ratio, or a single orbit does not converge.

    Example:
        ```python
        gateway = periodic_orbit(EARTH_MOON, "halo-south", "L2", resonance="9:2")
        ```
    """
    orbit = periodic_family(system, point, kind, through_bodies=True).select(**selection)
    if (
        not is_traced(orbit)
        and (inside := (np.asarray(orbit.closest()) <= system.radii).reshape(-1, 2).any(axis=0)).any()
    ):
        assert system.units is not None
        bodies = " and ".join(np.array(system.units.bodies)[inside])
        warnings.warn(f"the orbit is one of point masses, and passes through {bodies}", stacklevel=2)
    return orbit


def _checked(extent: _Extent) -> _Extent:
    count = _WHOLE_FAMILY if extent.most is None else as_count(extent.most, "count", 2, MAX_ORBITS)
    return _Extent(count, float(within(extent.step, 1e-6, 1.0, "step", "the usable ones")), bool(extent.through_bodies))


def _grow(system: RTBP, point: str | None, tracer: Tracer, origin: Origin, extent: _Extent) -> Family:
    count, step, through_bodies = _checked(extent)
    assert count is not None
    radii = None if through_bodies else system.radii

    def run(start: Solved, count: int) -> tuple[list[Solved], Course]:
        course, found = Course(tracer, start, step, count, radii), []
        with progress("family", unit="orbit") as bar:
            for member in course:
                found.append(member)
                bar.update()
        return found, course

    behind: list[Solved] = []
    began = None
    if origin.both_ways:
        behind, back = run(reversed_way(origin.start), (count - 1) // 2)
        behind, began = [reversed_way(each) for each in reversed(behind)], back.ended
        if back.began_inside:
            raise InputError("the family's first orbit passes through a body: pass through_bodies=True to follow it")
        if began == "returns to its start":
            behind = []
    ahead, course = run(origin.start, count - len(behind) - (not origin.singular))
    points = ahead if course.began_inside else [*behind, origin.start, *ahead]
    members = points[1:] if origin.singular and not course.began_inside else points
    if len(points) < 2:
        if course.began_inside:
            raise InputError("no orbit of this family clears both bodies: pass through_bodies=True to follow it")
        raise SolveError(f"no family of periodic orbits leaves this start: it {course.ended}")
    # Where two families meet, a test is zero and has no sign.
    inner = members[int(began == MEETS_FAMILY) : len(members) - int(course.ended == MEETS_FAMILY)]
    loops: Loops = np.array([member.value for member in members])
    bifurcations, table = find_bifurcations(system, tracer, inner), tabulate(system, tracer, points)
    return Family(
        as_orbit(system, ends_of(loops)), bifurcations, point, course.ended, is_planar(loops), through_bodies, table
    )
