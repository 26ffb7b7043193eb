"""Our value beside each published one, and the reason wherever they differ."""

import decimal
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..connections.geometry import find_connections, last_homoclinic_action
from ..io.export import summarize
from ..model.libration import libration_point
from ..model.problem import is_papers
from ..orbits.family import periodic_family
from ..orbits.nhim import ACTION_SCALE
from ..scattering.dynamics import action_gain, resonances
from .published import VALUES
from .study import Study

_UNEXPLAINED = "No cause is known at the paper's settings. Check the order of the normal form and the energy."
_COEFFICIENTS = (
    "The printed coefficients do not fit the authors' own points: a direct fit to those points gives our value."
)
_OMEGA = (
    "The paper derives ω(I) through its printed coefficients, which do not fit its own points. "
    "Averaging φ - φ′ over those points gives our ω."
)
_TABLES = (
    "The same method on our own points. The paper's tables most likely carry the error of its printed "
    "coefficients and of its torus I = 7, whose published points are off by up to 0.016."
)
_PATH = (
    "Our maps are more accurate, our edges carry real times, and we go on until the target is passed, "
    "so the same algorithm picks another path."
)
_CLOCK = "The paper counts only the flight from y₋ to y₊, and leaves out the time between those points and Σ."
_FLOW = "Measured on tori across the domain, the truncation error is far larger than the paper reports."

Measurement = tuple[str, Any, str]


def _local(study: Study) -> Iterator[Measurement]:
    nhim = study.nhim
    centre, offset = libration_point(nhim.system, nhim.point), nhim.system.jacobi_offset("shifted")
    yield from ((f"{name} at L1", rate, _UNEXPLAINED) for name, rate in zip(("λ", "ν_p", "ν_v"), centre.rates))
    yield "Jacobi constant of L1 (shifted)", centre.jacobi + offset, _UNEXPLAINED
    forks = periodic_family(nhim.system, nhim.point, "planar", count=16).bifurcations
    yield (
        "Jacobi constant of the halo bifurcation (shifted)",
        forks[0].orbit.jacobi + offset if forks else None,
        "Ours is where the planar family's vertical multipliers pass 1. The paper gives its figure with no derivation.",
    )
    yield "largest J_v", nhim.max_action / ACTION_SCALE, _UNEXPLAINED
    yield "J_p of the planar Lyapunov orbit", nhim.planar_action(0.0), _UNEXPLAINED
    yield "ν_p at I = 0", np.asarray(nhim.frequencies(0.0))[1], _UNEXPLAINED
    yield "ν_p at the top torus", np.asarray(nhim.frequencies(study.high))[1], _UNEXPLAINED
    times = np.asarray(nhim.turn_time(np.array([0.0, study.high])))
    yield "least inner time", times.min(), _UNEXPLAINED
    yield "greatest inner time", times.max(), "The paper rounds this bound upwards."
    yield "inner shift ν, mid-domain", nhim.inner_shift(study.tori[3]), _UNEXPLAINED
    yield "normal form against the flow after time π", np.max(nhim.flow_error(study.tori)), _FLOW


def _homoclinics(study: Study) -> Iterator[Measurement]:
    planar = find_connections(study.channels, 0.0)
    for number, time in zip((1, 2), np.asarray(planar.flight_time)):
        yield (
            f"planar flight time, channel {number}",
            time,
            "The values differ by under 1e-6, near the normal form's own error.",
        )
    yield (
        "time of one τ, mean",
        np.mean([samples.details[:, 0] for samples in study.samples if samples.details is not None]),
        _CLOCK,
    )
    yield "homoclinics of the planar orbit", len(planar.time), _UNEXPLAINED
    for name, multiple in (("first", 1), ("sixth", 6), ("ninth", 9)):
        action = min(multiple * study.low, float(study.nhim.max_action))
        yield (f"homoclinics of the {name} torus", len(find_connections(study.channels, action).time), _UNEXPLAINED)
    yield "J_v at which homoclinics end", last_homoclinic_action(study.channels) / ACTION_SCALE, _UNEXPLAINED
    yield (
        "largest J_v with global maps",
        study.fold / ACTION_SCALE,
        "The paper tries steps of 0.001, and the fold lies just under 0.008.",
    )


def _series(study: Study) -> Iterator[Measurement]:
    first = study.maps[0]
    cosine, sine = (np.asarray(part)[0] for part in first.fourier(study.low))
    yield "A_2 of σ1 on the first torus", cosine, _COEFFICIENTS
    yield "B_2 of σ1 on the first torus", sine, _COEFFICIENTS
    yield "amplitude of that harmonic", np.hypot(cosine, sine), _COEFFICIENTS
    yield "ω(0) / π of σ1", float(first.omega(0.0)) / np.pi, _OMEGA
    for resonance in resonances(first):
        yield f"resonance {resonance.ratio} of σ1", resonance.action, _OMEGA
    tables = study.paper_errors
    for name, table, size in (
        ("local", tables.local, (2, 2)),
        ("global", tables.seen, (4, 5)),
        ("unseen", tables.unseen, (4, 5)),
    ):
        for variable, error in zip("Iφ", table[tables.harmonics.index(size[0]), size[1]]):
            yield f"{name} error in {variable}, N = {size[0]}, L = {size[1]}", error, _TABLES
    phases = np.linspace(0, np.pi, 720, endpoint=False)
    for fit in study.maps:
        best = phases[np.argmax(np.asarray(action_gain(fit, study.tori[3], phases)))]
        yield (
            f"φ′ of the greatest gain of σ{fit.channel}",
            best,
            "It moves with I. Ours is at the middle torus, and the paper's is read off a figure.",
        )
    yield (
        "ρ1",
        study.theorem.rho1,
        "The paper infers it from its test of the normal form. We measure the drift of I over 20 turns of the flow.",
    )
    yield (
        "ρ2",
        study.theorem.rho2,
        "The paper states a lower bound. We give the least, over the tori, of the best gain of either map.",
    )


def _transfers(study: Study) -> Iterator[Measurement]:
    if study.dijkstra is not None:
        summary = summarize(study.dijkstra)
        yield "Dijkstra transfer: turns", sum(turns for turns, _ in summary["word"]), _PATH
        yield "Dijkstra transfer: jumps", len(summary["word"]), _PATH
        yield "Dijkstra transfer: time on the paper's clock", summary["paper_clock"], _PATH
        yield (
            "Dijkstra transfer: real years",
            summary["years"],
            f"{_CLOCK} Its own transfer really takes about 39 years.",
        )
        yield (
            "Dijkstra transfer: Δv in m/s",
            summary["delta_v_m_s"],
            "We solve each homoclinic at its own point, and add up the actual jumps in place of a bound.",
        )
    summary = summarize(study.fastest)
    yield (
        "fastest transfer: real years",
        summary["years"],
        "We search on exact states, and leave out the turn between two jumps.",
    )
    yield (
        "fastest transfer: Δv in m/s",
        summary["delta_v_m_s"],
        "Ours is a true orbit, corrected by multiple shooting.",
    )


def compare(study: Study) -> list[dict[str, Any]]:
    """On a problem other than the paper's, the rows hold our values alone."""
    comparable, rows = is_papers(study.nhim.problem), []
    for part in (_local, _homoclinics, _series, _transfers):
        for quantity, value, reason in part(study):
            if comparable and quantity not in VALUES:
                continue
            computed = (
                value if value is None or isinstance(value, int) else float(value) if np.isfinite(value) else None
            )
            row = {
                "quantity": quantity if comparable else quantity.replace("L1", study.nhim.point),
                "paper": None,
                "computed": computed,
                "reason": "",
            }
            if comparable:
                printed = decimal.Decimal(VALUES[quantity])
                precision = 10.0 ** int(printed.as_tuple().exponent) / 2
                agrees = computed is not None and abs(computed - float(printed)) <= precision
                row |= {"paper": float(printed), "precision": precision, "reason": "" if agrees else reason}
            rows.append(row)
    return rows
