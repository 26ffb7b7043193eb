"""What can be stored: each kind's fields, and what must hold between them.

These names are the format. A change to them needs a new FORMAT_VERSION and a migration in `load`.
To store a new class, add one `Kind`: to RESULTS if `save` should take it, and otherwise to PARTS.
Its `version` is the new FORMAT_VERSION, so that an older release asks for an upgrade.
"""

import math
from typing import Any

import equinox as eqx
import numpy as np

from ..connections.channel import Channel
from ..connections.jumps import make_route
from ..core.errors import InputError
from ..mission.keeping import StationKeeping
from ..mission.orbit import EphemerisOrbit
from ..model.dates import DAY
from ..model.ephemeris import DE440_GM, Ephemeris
from ..model.libration import libration_point
from ..model.planets import Link, Planets
from ..model.problem import Problem
from ..model.rotating import real_pair
from ..model.rtbp import RTBP, Units
from ..normal_form.birkhoff import MAX_ORDER, BirkhoffHamiltonian, NormalForm
from ..orbits.periodic import PeriodicOrbit
from ..planning.goal import Goal
from ..planning.plan import Controls, Plan
from ..scattering.samples import MapSamples
from ..scattering.ssm import AnnulusSeries, ScatteringMap
from ..tori.nhim import NHIM
from ..transfer.trajectory import Trajectory
from .archive import Damage
from .ephemeris_export import check_rows
from .fields import (
    ANY,
    ASCENDING,
    FINITE,
    NOT_NEGATIVE,
    POSITIVE,
    Array,
    Flag,
    Kind,
    Many,
    Maybe,
    Number,
    Pair,
    Reader,
    Record,
    Rule,
    Setting,
    Text,
    Whole,
)

# What the results of one file have in common.
PROBLEM_KEYS = ("mu", "point", "jacobi", "order")

_MASS_RATIO = Rule("in (0, 0.5]", lambda mu: (mu > 0) & (mu <= 0.5))
_POSITIVE_OR_NAN = Rule("positive, or NaN", lambda values: np.isnan(values) | (values > 0))
_NOT_NEGATIVE_OR_NAN = Rule("zero or more, or NaN", lambda values: np.isnan(values) | (values >= 0))
# Of planets before and after a stored orbit, so that it can be corrected or flown on.
_MARGIN_S = 60 * DAY
_POINT, _ORDER = Text("L1", "L2"), Whole(2, MAX_ORDER)


def _own(shape: str, rule: Rule = FINITE) -> Array:
    """An array that users may supply, and that no constructor turns into float64."""
    return Array(shape, rule, "real numbers")


def _require(holds: Any, complaint: str) -> None:
    if not holds:
        raise Damage(complaint)


def _check_normal_form(form: NormalForm) -> None:
    terms, side = math.comb(form.order + 6, 6), len(form.hamiltonian.coefficients)
    _require(len(form.forward) == terms, f"order {form.order} needs {terms} monomials, not {len(form.forward)}")
    _require(side == form.order // 2 + 1, f"the Hamiltonian is not of order {form.order}")
    centre = libration_point(form.system, form.point)
    _require(np.allclose(form.origin, centre.state, rtol=0, atol=1e-9), f"the origin is not this system's {form.point}")


def _check_nhim(nhim: NHIM) -> None:
    centre = libration_point(nhim.system, nhim.point)
    jacobi = centre.jacobi - 2 * centre.gamma**2 * nhim.energy
    _require(abs(jacobi - nhim.jacobi) < 1e-10, f"the energy belongs to C = {jacobi}, not {nhim.jacobi}")


def _check_channel(channel: Channel) -> None:
    rings, rays, _ = channel.guesses.shape
    _require(rings >= 2 and rays >= 1, "the guesses need two rings and a ray")


def _route(channel: Channel, reader: Reader) -> dict[str, Any]:
    # The reader gives one object for equal records, so the channels of an NHIM share their route.
    key = "route", id(channel.nhim), id(channel.destination), channel.crossings
    return {"route": reader.rebuild(key, lambda: make_route(channel.nhim, channel.destination, channel.crossings))}


def _check_series(series: AnnulusSeries) -> None:
    _require(len(series.mean), "the series has no terms")
    _require(series.domain[0] < series.domain[1], f"the domain {series.domain} is empty")


def _check_map(fit: ScatteringMap) -> None:
    _require(fit.series.mean.ndim == 1, "the series must have one value at each point")
    _require(fit.details is None or fit.details.mean.shape[1:] == (6,), "the details must have six values")


def _check_plan(plan: Plan) -> None:
    stages, burns = len(plan.word) + 1, len(plan.controls.burn_size)
    _require(burns == stages, f"the word has {stages} stages, and the controls have {burns}")
    _require(plan.maps, "there are no maps")
    unknown = {channel for _, channel in plan.word} - {fit.channel or 0 for fit in plan.maps}
    _require(not unknown, f"the word uses channel {min(unknown, default=None)}, which has no map")
    for fit in plan.maps:
        if fit.problem is not None:
            plan.nhim.problem.require_same(fit.problem, PROBLEM_KEYS)


def _check_trajectory(orbit: Trajectory) -> None:
    stages, passages = len(orbit.plan.word) + 1, len(orbit.actions)
    _require(passages == stages, f"the plan has {stages} stages, and the orbit has {passages}")
    _require(len(orbit.times) >= 2, "there must be two rows or more")


def _check_planets(planets: Planets) -> None:
    (records, terms, _), (first, last) = planets.bits.shape, planets.span
    counted = sum(link.count for link in planets.links)
    _require(records and terms, "the series have no terms")
    _require(counted == records, f"the links count {counted} records, and the table has {records}")
    _require(len({link.target for link in planets.links}) == len(planets.links), "two links give one body")
    _require(first < last, "the span is empty")
    for link in planets.links:
        covered = link.start <= first and last <= link.start + link.count * link.length
        _require(covered, f"the records of body {link.target} do not cover the span")


def _check_ephemeris(model: Ephemeris) -> None:
    ordered = tuple(body for body in DE440_GM if body in model.bodies or body == "earth")
    _require(model.bodies == ordered, f"the bodies must be the tuple {ordered}")
    _require(len(model.gm) == len(ordered), f"there are {len(ordered)} bodies, and {len(model.gm)} values of gm")
    model.planets.weights([*model.bodies, "sun", "moon"], "earth")  # raises if the links lack one


def _check_ephemeris_orbit(orbit: EphemerisOrbit) -> None:
    check_rows(orbit)
    real_pair(orbit.system)
    orbit.model.planets.require_dates(orbit.et)
    _require((orbit.nhim is None) == (orbit.tori is None), "nhim and tori must come together")
    _require(orbit.nhim is None or orbit.nhim.system.mu == orbit.system.mu, "the nhim is of another system")


def _with_own_dates(orbit: EphemerisOrbit) -> EphemerisOrbit:
    """The orbit with only the planets' records that it needs: kilobytes, of a kernel's hundred megabytes."""
    check_rows(orbit)
    if not isinstance(orbit.model, Ephemeris):
        raise InputError(f"cannot store an orbit in a {type(orbit.model).__name__}: only the plain Ephemeris is stored")
    orbit.model.planets.require_dates(orbit.et)
    planets = orbit.model.planets.cut(float(orbit.et[0]) - _MARGIN_S, float(orbit.et[-1]) + _MARGIN_S)
    return eqx.tree_at(lambda each: each.model.planets, orbit, planets)


def _check_keeping(runs: StationKeeping) -> None:
    _require(len(runs.lost), "there are no runs")
    _require((np.isnan(runs.delta_v_m_s) == runs.lost).all(), "the cost must be NaN for the lost runs, and no others")
    _require(np.isfinite(runs.deviation_km)[~runs.lost].all(), "a run that was not lost must have a deviation")


RESULTS = {
    "normal_form": Kind(
        NormalForm,
        {
            "system": Record("system"),
            "point": _POINT,
            "order": _ORDER,
            "hamiltonian": Record("hamiltonian"),
            "origin": Array("6"),
            "linear": Array("6 6"),
            "forward": Array("monomials 6"),
            "inverse": Array("monomials 6"),
        },
        _check_normal_form,
    ),
    "nhim": Kind(
        NHIM,
        {
            "normal_form": Record("normal_form"),
            "jacobi": Array(""),
            "energy": Array("", POSITIVE),
            "max_action": Array("", POSITIVE),
            "delta": Array("", Rule("from 1e-8 to 0.1", lambda delta: (delta >= 1e-8) & (delta <= 0.1))),
            "error": Array("", _NOT_NEGATIVE_OR_NAN),
        },
        _check_nhim,
    ),
    "channel": Kind(
        Channel,
        {
            "nhim": Record("nhim"),
            "destination": Maybe(Record("nhim")),
            "crossings": Whole(),
            "number": Whole(1),
            "max_action": Array("", NOT_NEGATIVE),
            "guesses": Array("rings rays 7", ANY),
            "orientation": Array("", Rule("1 or -1", lambda sign: abs(sign) == 1)),
        },
        _check_channel,
        _route,
    ),
    "samples": Kind(
        MapSamples,
        {
            "action": Array("points", NOT_NEGATIVE),
            "phase": Array("points"),
            "new_action": Array("points", NOT_NEGATIVE),
            "new_phase": Array("points"),
            "details": Maybe(_own("points 6", ANY)),
            "problem": Maybe(Record("problem")),
            "channel": Maybe(Whole()),
        },
    ),
    "scattering_map": Kind(
        ScatteringMap,
        {
            "series": Record("series"),
            "details": Maybe(Record("series")),
            "error": Array("2", _NOT_NEGATIVE_OR_NAN),
            "problem": Maybe(Record("problem")),
            "channel": Maybe(Whole()),
        },
        _check_map,
    ),
    "plan": Kind(
        Plan,
        {
            "nhim": Record("nhim"),
            "maps": Many(Record("scattering_map")),
            "controls": Record("controls"),
            "word": Many(Pair(Whole(), Whole())),
            "final_turns": Whole(),
            "goal": Record("goal"),
            "options": Many(Pair(Text(), Setting())),
            "on_maps": Flag(),
        },
        _check_plan,
    ),
    "trajectory": Kind(
        Trajectory,
        {
            "plan": Record("plan"),
            "times": Array("rows", ASCENDING),
            "states": Array("rows 6"),
            "segment": Array("rows", ASCENDING, "integers"),
            "passage_times": Array("stages"),
            "actions": Array("stages", NOT_NEGATIVE),
            "phases": Array("stages", ANY),
            "start_action": Array("", NOT_NEGATIVE),
            "defect": Array("", NOT_NEGATIVE),
            "closest": Array("2", NOT_NEGATIVE),
            "refined": Flag(),
        },
        _check_trajectory,
        lambda orbit, reader: {"breaks": int(np.count_nonzero(np.diff(orbit.segment)))},
    ),
    "periodic_orbit": Kind(
        PeriodicOrbit,
        {"system": Record("system"), "state": _own("*batch 6", ANY), "period": _own("*batch", _POSITIVE_OR_NAN)},
        derive=lambda orbit, reader: {"start_time": None},
    ),
    "ephemeris_orbit": Kind(
        EphemerisOrbit,
        {
            "model": Record("ephemeris"),
            "system": Record("system"),
            "et": Array("rows", ASCENDING),
            "states": Array("rows 6"),
            "segment": Array("rows", ASCENDING, "integers"),
            "nhim": Maybe(Record("nhim")),
            "tori": Maybe(_own("2", NOT_NEGATIVE)),
        },
        _check_ephemeris_orbit,
        trim=_with_own_dates,
        version=2,
    ),
    "station_keeping": Kind(
        StationKeeping,
        {
            "delta_v_m_s": Array("runs", _NOT_NEGATIVE_OR_NAN),
            "lost": Array("runs", ANY, "flags"),
            "deviation_km": Array("runs", _NOT_NEGATIVE_OR_NAN),
            "burn_et": Array("burns", ASCENDING),
        },
        _check_keeping,
        construct=True,
        version=2,
    ),
}
PARTS = {
    "system": Kind(RTBP, {"mu": Array("", _MASS_RATIO), "units": Maybe(Record("units"))}),
    "units": Kind(
        Units,
        {
            "length_km": Number(),
            "time_s": Number(),
            "radii_km": Pair(Number(), Number()),
            "name": Text(),
            "bodies": Pair(Text(), Text()),
        },
        construct=True,
    ),
    "problem": Kind(
        Problem,
        {
            "mu": Number(_MASS_RATIO),
            "point": _POINT,
            "jacobi": Number(),
            "order": _ORDER,
            "delta": Number(POSITIVE),
            "destination": Maybe(_POINT),
        },
    ),
    "hamiltonian": Kind(BirkhoffHamiltonian, {"coefficients": Array("n n n")}),
    "series": Kind(
        AnnulusSeries,
        {"mean": Array("terms *values"), "waves": Array("terms 2 harmonics *values"), "domain": _own("2")},
        _check_series,
    ),
    "controls": Kind(
        Controls,
        {"start_action": _own(""), "start_phase": _own(""), "burn_phase": _own("stages"), "burn_size": _own("stages")},
        construct=True,
    ),
    "goal": Kind(
        Goal,
        {
            "start": Number(NOT_NEGATIVE),
            "target": Number(NOT_NEGATIVE),
            "via": Many(Number(NOT_NEGATIVE)),
            "tolerance": Number(POSITIVE),
            "end_phase": Maybe(Number()),
            "land": Flag(),
            "clearance": Pair(Number(NOT_NEGATIVE), Number(NOT_NEGATIVE)),
            "margin": Number(),
        },
    ),
    "ephemeris": Kind(
        Ephemeris,
        {
            "planets": Record("planets"),
            "gm": Array("bodies", NOT_NEGATIVE),
            "radiation_pressure": Array("", NOT_NEGATIVE),
            "bodies": Many(Text(*DE440_GM)),
        },
        _check_ephemeris,
        version=2,
    ),
    "planets": Kind(
        Planets,
        {
            "coefficients": Array("records terms 3"),
            "links": Many(Record("link")),
            "span": Pair(Number(), Number()),
            "name": Text(),
        },
        _check_planets,
        build=Planets.of,
        version=2,
    ),
    "link": Kind(
        Link,
        {
            "centre": Whole(),
            "target": Whole(),
            "start": Number(),
            "length": Number(Rule("finite and positive", lambda length: 0 < length < math.inf)),
            "count": Whole(1),
        },
        construct=True,
        version=2,
    ),
}
KINDS = RESULTS | PARTS


def describe(result: Any) -> dict[str, Any]:
    """Those of PROBLEM_KEYS that apply to a result."""
    if isinstance(result, StationKeeping):
        return {}
    if isinstance(result, EphemerisOrbit) and result.nhim is not None:
        return describe(result.nhim)
    if isinstance(result, PeriodicOrbit | EphemerisOrbit):
        return {"mu": float(result.system.mu)}
    if isinstance(result, NormalForm):
        return {"mu": float(result.system.mu), "point": result.point, "order": result.order}
    result = result.plan if isinstance(result, Trajectory) else result
    problem = (result.nhim if isinstance(result, Plan) else result).problem
    return {} if problem is None else {name: getattr(problem, name) for name in PROBLEM_KEYS}
