"""A transfer for other programs: a summary, a CSV table and a CCSDS Orbit Ephemeris Message."""

import datetime
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from ..core.errors import InputError
from ..flow.section import COORDINATES
from ..transfer.trajectory import Trajectory
from .files import PathLike, write_text
from .tables import format_csv

DEFAULT_EPOCH = "2030-01-01T00:00:00"
_J2000 = datetime.datetime(2000, 1, 1, 12)
# The Earth-Moon barycentre's mean longitude and its rate a century, and the obliquity, in degrees.
_MEAN_LONGITUDE, _MEAN_MOTION, _OBLIQUITY = 100.46457166, 35999.37244981, 23.43928


def summarize(trajectory: Trajectory) -> dict[str, Any]:
    """The figures of a transfer. Those in physical units are None for a system that has none."""
    plan, units = trajectory.plan, trajectory.plan.nhim.system.units
    problem = plan.nhim.problem

    def physical(value: float, unit: str) -> float | None:
        return float(value * getattr(units, unit)) if units else 0.0 if value == 0 else None

    return {
        "mu": problem.mu,
        "point": problem.point,
        "jacobi": problem.jacobi,
        "order": problem.order,
        "system": units and units.name,
        "planner": dict(plan.options).get("planner"),
        "true_orbit": trajectory.refined,
        "elapsed": trajectory.elapsed,
        "years": physical(trajectory.elapsed, "time_years"),
        "paper_clock": float(plan.path().paper_clock) if plan.on_maps else None,
        "delta_v": trajectory.delta_v,
        "delta_v_m_s": physical(trajectory.delta_v, "speed_m_s"),
        "position_jumps_km": physical(float(trajectory.jumps[:, 0].sum()), "length_km"),
        "start_action": float(trajectory.start_action),
        "start_phase": float(plan.controls.start_phase),
        "end_action": trajectory.end_action,
        "end_phase": float(trajectory.phases[-1]),
        "via": list(plan.goal.via),
        "tolerance": plan.goal.tolerance,
        "actions": trajectory.actions.tolist(),
        "word": [list(jump) for jump in plan.word],
        "final_turns": plan.final_turns,
        "segments": int(trajectory.segment[-1]) + 1,
        "max_defect": float(trajectory.defect),
        "closest_approach": float(trajectory.closest[1]),
        "closest_approach_km": physical(trajectory.closest[1], "length_km"),
        "normal_form_error": float(plan.nhim.error),
    }


def write_csv(path: PathLike, trajectory: Trajectory) -> None:
    """The columns segment, t, x, y, z, vx, vy, vz, in full precision."""
    write_text(
        path,
        format_csv(
            {"segment": trajectory.segment, "t": trajectory.times, **dict(zip(COORDINATES, trajectory.states.T))}
        ),
    )


def parse_epoch(epoch: str) -> datetime.datetime:
    try:
        moment = datetime.datetime.fromisoformat(epoch)
    except (ValueError, TypeError):
        raise InputError(f"the epoch must be an ISO date such as {DEFAULT_EPOCH}, not {epoch!r}") from None
    if moment.tzinfo is not None or not 1000 <= moment.year <= 5000:
        raise InputError(f"the epoch is a TDB date with no time zone, in the years 1000 to 5000, not {epoch!r}")
    return moment


def write_oem(path: PathLike, trajectory: Trajectory, *, epoch: str = DEFAULT_EPOCH) -> None:
    """Write OEM 2.0 in km and km/s, centred on the smaller primary, with t = 0 at `epoch` (TDB).

    Sun-Earth uses EME2000, with the Earth at its mean longitude. Other systems use inertial axes that
    match the rotating ones at the epoch.
    """
    system, start = trajectory.plan.nhim.system, parse_epoch(epoch)
    if system.units is None:
        raise InputError("an OEM file needs physical units: give the system its Units")
    relative = system.to_inertial(trajectory.states - np.eye(6)[0] * (1 - system.mu), trajectory.times)
    frame, centre, axes = "RTBP_INERTIAL", " ".join(system.units.bodies[1].upper().split()), np.eye(3)
    remark = "Axes: those of the rotating frame at the epoch, x from the larger to the smaller primary."
    if system.units.name == "sun-earth":
        frame, centre, axes = "EME2000", "EARTH BARYCENTER", _ecliptic_axes(start)
        remark = "The Earth moves on a circle in the J2000 ecliptic, at its mean longitude."
    states = (relative.reshape(-1, 2, 3) @ axes.T * [[1], [1 / system.units.time_s]]).reshape(
        -1, 6
    ) * system.units.length_km
    moments = np.datetime64(start, "us") + np.round(trajectory.times * system.units.time_s * 1e6).astype(
        "timedelta64[us]"
    )
    stamps = np.datetime_as_string(moments)
    lines = [
        "CCSDS_OEM_VERS = 2.0",
        f"COMMENT Circular restricted three-body problem, mu = {float(system.mu)!r}.",
        f"COMMENT Epoch of t = 0: {start.isoformat()} TDB.",
        f"COMMENT {remark}",
        f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = jaxr3bp",
    ]
    for segment in np.unique(trajectory.segment):
        rows = np.flatnonzero(trajectory.segment == segment)
        lines += [
            "",
            "META_START",
            "OBJECT_NAME = TRANSFER",
            "OBJECT_ID = UNKNOWN",
            f"CENTER_NAME = {centre}",
            f"REF_FRAME = {frame}",
        ]
        lines += [
            "TIME_SYSTEM = TDB",
            f"START_TIME = {stamps[rows[0]]}",
            f"STOP_TIME = {stamps[rows[-1]]}",
            "META_STOP",
            "",
        ]
        lines += [" ".join([stamps[row], *(f"{value:.15e}" for value in states[row])]) for row in rows]
    write_text(path, "\n".join(lines) + "\n")


def _ecliptic_axes(epoch: datetime.datetime) -> Float[np.ndarray, "3 3"]:
    longitude = _MEAN_LONGITUDE + _MEAN_MOTION * ((epoch - _J2000) / datetime.timedelta(days=36525))
    return Rotation.from_euler("zx", [longitude, _OBLIQUITY], degrees=True).as_matrix()
