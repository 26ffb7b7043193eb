"""Our value of each quantity that the paper prints."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..connections.geometry import find_connections, last_homoclinic_action
from ..io.export import summarize
from ..model.libration import libration_point
from ..orbits.named import periodic_family
from ..scattering.dynamics import action_gain, resonances
from ..scattering.samples import Details
from ..tori.nhim import ACTION_SCALE
from .study import Study

Measurement = tuple[str, Any]


def measure(study: Study) -> list[tuple[str, float | None]]:
    """Each quantity's name and value. Counts stay whole, and a value that is not finite is None."""
    return [
        (quantity, value if value is None or isinstance(value, int) else float(value) if np.isfinite(value) else None)
        for part in (_local, _homoclinics, _series, _transfers)
        for quantity, value in part(study)
    ]


def _local(study: Study) -> Iterator[Measurement]:
    nhim = study.nhim
    centre, offset = libration_point(nhim.system, nhim.point), nhim.system.jacobi_offset("shifted")
    yield from ((f"{name} at {nhim.point}", rate) for name, rate in zip(("λ", "ν_p", "ν_v"), centre.rates))
    yield f"Jacobi constant of {nhim.point} (shifted)", centre.jacobi + offset
    forks = periodic_family(nhim.system, nhim.point, "planar", count=16).bifurcations
    yield "Jacobi constant of the halo bifurcation (shifted)", forks[0].orbit.jacobi + offset if forks else None
    yield "largest J_v", nhim.max_action / ACTION_SCALE
    yield "J_p of the planar Lyapunov orbit", nhim.planar_action(0.0)
    for where, action in (("I = 0", 0.0), ("the top torus", study.high)):
        _, planar_rate, _ = np.asarray(nhim.frequencies(action))
        yield f"ν_p at {where}", planar_rate
    times = np.asarray(nhim.turn_time(np.array([0.0, study.high])))
    yield "least inner time", times.min()
    yield "greatest inner time", times.max()
    yield "inner shift ν, mid-domain", nhim.inner_shift(study.tori[3])
    yield "normal form against the flow after time π", np.max(nhim.flow_error(study.tori))


def _homoclinics(study: Study) -> Iterator[Measurement]:
    planar = find_connections(study.channels, 0.0)
    for number, time in zip(np.asarray(planar.channel), np.asarray(planar.flight_time)):
        yield f"planar flight time, channel {number}", time
    times = [Details.from_columns(samples.details).time for samples in study.samples if samples.details is not None]
    yield "time of one τ, mean", np.mean(times)
    yield "homoclinics of the planar orbit", len(planar.time)
    for name, multiple in (("first", 1), ("sixth", 6), ("ninth", 9)):
        action = min(multiple * study.low, float(study.nhim.max_action))
        yield f"homoclinics of the {name} torus", len(find_connections(study.channels, action).time)
    yield "J_v at which homoclinics end", last_homoclinic_action(study.channels) / ACTION_SCALE
    yield "largest J_v with global maps", study.fold / ACTION_SCALE


def _series(study: Study) -> Iterator[Measurement]:
    first = study.maps[0]
    cosine, sine = (np.asarray(part)[0] for part in first.fourier(study.low))
    yield f"A_2 of σ{first.channel} on the first torus", cosine
    yield f"B_2 of σ{first.channel} on the first torus", sine
    yield "amplitude of that harmonic", np.hypot(cosine, sine)
    yield f"ω(0) / π of σ{first.channel}", float(first.omega(0.0)) / np.pi
    for resonance in resonances(first):
        yield f"resonance {resonance.ratio} of σ{first.channel}", resonance.action
    tables = study.paper_errors
    for name, table, size in (
        ("local", tables.local, (2, 2)),
        ("global", tables.seen, (4, 5)),
        ("unseen", tables.unseen, (4, 5)),
    ):
        for variable, error in zip("Iφ", table[tables.harmonics.index(size[0]), size[1]]):
            yield f"{name} error in {variable}, N = {size[0]}, L = {size[1]}", error
    phases = np.linspace(0, np.pi, 720, endpoint=False)
    for fit in study.maps:
        gains = np.asarray(action_gain(fit, study.tori[3], phases))
        yield f"φ′ of the greatest gain of σ{fit.channel}", phases[np.argmax(gains)]
    yield "ρ1", study.theorem.rho1
    yield "ρ2", study.theorem.rho2


def _transfers(study: Study) -> Iterator[Measurement]:
    if study.dijkstra is not None:
        summary = summarize(study.dijkstra)
        yield "Dijkstra transfer: turns", sum(turns for turns, _ in summary["word"])
        yield "Dijkstra transfer: jumps", len(summary["word"])
        yield "Dijkstra transfer: time on the paper's clock", summary["paper_clock"]
        yield "Dijkstra transfer: real years", summary["years"]
        yield "Dijkstra transfer: Δv in m/s", summary["delta_v_m_s"]
    summary = summarize(study.fastest)
    yield "fastest transfer: real years", summary["years"]
    yield "fastest transfer: Δv in m/s", summary["delta_v_m_s"]
