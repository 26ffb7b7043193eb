"""What each command prints."""

import io
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..connections.channel import Connection, find_channels
from ..connections.geometry import find_connections
from ..core.arrays import to_host, within
from ..core.errors import InputError
from ..io.files import format_json, write_text
from ..io.jpl import read_catalogue
from ..io.maps import read_points
from ..io.tables import format_csv
from ..normal_form.birkhoff import birkhoff_hamiltonian
from ..orbits.periodic import PeriodicOrbit
from ..tori.nhim import OutOfReach
from .orbits import list_family, show_orbit
from .output import output_folder
from .pipeline import Pipeline, chosen_system, note
from .tori import connect_files, numerical_connections, show_torus
from .transfer import transfer

_NEGLIGIBLE_MOVE = 1e-9
_CONNECTION_FIELDS = (
    "channel",
    "flight_time",
    "state",
    "time",
    "action",
    "phase",
    "new_action",
    "new_phase",
    "transversality",
    "closest",
)


def run(arguments: Namespace, cache: Path | None) -> int:
    command = {
        "transfer": transfer,
        "normal-form": _normal_form,
        "homoclinics": _connections,
        "heteroclinics": _connections,
        "torus": show_torus,
        "connect": connect_files,
        "scatter": _scatter,
        "reproduce": _reproduce,
        "correct": _correct,
        "orbit": show_orbit,
        "family": list_family,
    }[arguments.command]
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        # A message may quote a path or a name that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    return command(arguments, Pipeline(arguments, cache)) or 0


def _print_table(text: str) -> None:
    """In UTF-8, as `--out` writes it, if the encoding of standard output would lose a label."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        if isinstance(sys.stdout, io.TextIOWrapper):
            note(f"the output is in UTF-8, since {encoding} cannot hold a label")
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    sys.stdout.write(text)


def _normal_form(arguments: Namespace, pipeline: Pipeline) -> None:
    terms = birkhoff_hamiltonian(pipeline.system, arguments.point, order=arguments.order).terms()
    if arguments.json:
        listed = [{"exponents": exponents, "coefficient": value} for exponents, value in terms.items()]
        sys.stdout.write(
            format_json(
                {"mu": float(pipeline.system.mu), "point": arguments.point, "order": arguments.order, "terms": listed}
            )
        )
        return
    print("q*p  J_p  J_v  coefficient")
    for (a, b, c), value in terms.items():
        print(f"{a:3}  {b:3}  {c:3}  {value: .16e}")


def _rows(found: Connection | None) -> list[dict[str, Any]]:
    columns = [] if found is None else [getattr(to_host(found), field).tolist() for field in _CONNECTION_FIELDS]
    return [dict(zip(_CONNECTION_FIELDS, values)) for values in zip(*columns)]


def _connections(arguments: Namespace, pipeline: Pipeline) -> None:
    name = arguments.command
    other = None if name == "homoclinics" else "L2" if arguments.point == "L1" else "L1"
    try:
        nhim, destination = pipeline.nhim, None if other is None else pipeline.nhim_at(other)
    except OutOfReach:
        note("the normal form does not reach this energy, so these are connections of numerical tori, with no channel")
        if pipeline.solver is not None:
            note("--solver has no effect: numerical tori are connected with the Taylor method")
        rows = numerical_connections(arguments, pipeline.system, pipeline.jacobi, other)
    else:
        within(arguments.action, 0, nhim.max_action, "the action", "the NHIM")
        if destination is None:
            channels = pipeline.channels
        else:
            channels = find_channels(nhim, destination, crossings=arguments.crossings, solver=pipeline.solver)
        rows = _rows(find_connections(channels, arguments.action, arguments.to_action) if channels else None)
    if arguments.json:
        sys.stdout.write(format_json({name: rows}))
        return
    print(f"{len(rows)} {name}" + "\nchannel  flight time      phi  phi_new  state on the section" * bool(rows))
    for row in rows:
        state = " ".join(f"{value: .10f}" for value in row["state"])
        phases = "  ".join("      -" if row[key] is None else f"{row[key]:7.4f}" for key in ("phase", "new_phase"))
        print(f"{row['channel'] or '-':>7}  {row['flight_time']:11.7f}  {phases}  {state}")


def _scatter(arguments: Namespace, pipeline: Pipeline) -> None:
    action, phase = read_points(arguments.points).T
    choices: dict[Any, Any] = (
        {each.number: each for each in pipeline.channels}
        if arguments.exact
        else {each.channel: each for each in pipeline.maps}
    )
    if arguments.channel not in choices:
        raise InputError(f"there is no channel {arguments.channel}: choose from {', '.join(map(str, choices))}")
    new_action, new_phase = choices[arguments.channel](action, phase)
    sys.stdout.write(format_csv({"I": action, "phi": phase, "I_new": new_action, "phi_new": new_phase}))


def _reproduce(arguments: Namespace, pipeline: Pipeline) -> None:
    from ..paper.reproduction import reproduce  # matplotlib is slow to import

    if pipeline.solver is not None:
        note("--solver applies to the channels and their maps: the report's transfers use the Taylor method")
    with output_folder(arguments.out):
        numbers = [fit.channel for fit in pipeline.maps]
        rows = reproduce([each for each in pipeline.channels if each.number in numbers], pipeline.maps, arguments.out)
    compared = [row for row in rows if row["paper"] is not None]
    different = sum(bool(row["reason"]) for row in compared)
    print(f"{len(rows)} quantities: {len(compared)} have a published value, and {different} of those differ from it")
    if statuses := [row["status"] for row in compared]:
        print(", ".join(f"{statuses.count(name)} {name}" for name in ("explained", "likely", "unexplained")))
    print(f"report: {arguments.out / 'report.html'}")


def _moves(before: PeriodicOrbit, after: PeriodicOrbit) -> list[dict[str, float]]:
    """For each orbit, the distance in position and in velocity, and the signed change in period and in C."""
    step = np.asarray(after.state) - np.asarray(before.state)
    changes = {
        "position": np.linalg.norm(step[:, :3], axis=1),
        "velocity": np.linalg.norm(step[:, 3:], axis=1),
        "period": np.asarray(after.period) - np.asarray(before.period),
        "jacobi": np.asarray(after.jacobi) - np.asarray(before.jacobi),
    }
    return [dict(zip(changes, map(float, values))) for values in zip(*changes.values())]


def _note_moves(rows: np.ndarray, moves: list[dict[str, float]]) -> None:
    moved = {row: move for row, move in zip(rows, moves) if max(map(abs, move.values())) >= _NEGLIGIBLE_MOVE}
    for row, move in moved.items():
        note(f"row {row} moved by " + ", ".join(f"{size:.1e} in {name}" for name, size in move.items()))
    if len(moved) < len(moves):
        note(f"{len(moves) - len(moved)} of {len(moves)} corrected rows moved by less than {_NEGLIGIBLE_MOVE:g}")


def _correct(arguments: Namespace, _: Pipeline) -> int:
    given = read_catalogue(arguments.file, chosen_system(arguments))
    catalogue = given.corrected(hold=arguments.hold)
    for index, reason in catalogue.faults.items():
        note(f"row {index + 1} failed: {reason}")
    kept = np.flatnonzero(catalogue.orbits.converged)
    if not len(kept):
        raise InputError(f"no row of {arguments.file} could be corrected")
    moves = _moves(given.orbits[kept], catalogue.orbits[kept])
    _note_moves(kept + 1, moves)
    if arguments.json:
        orbits = catalogue.orbits[kept]
        clear = (np.asarray(orbits.closest()) > orbits.system.radii).all(axis=1)
        columns: dict[str, Any] = {
            "state": orbits.state,
            "period": orbits.period,
            "jacobi": orbits.jacobi,
            "stability": orbits.stability_index(),
            "row": kept + 1,
            "clears_bodies": clear,
        }
        listed = [dict(zip(columns, values)) for values in zip(*(column.tolist() for column in columns.values()))]
        for orbit, index, move in zip(listed, kept.tolist(), moves):
            orbit.update(id=catalogue.ids[index], moved=move)
        failed = [{"row": index + 1, "reason": reason} for index, reason in catalogue.faults.items()]
        text = format_json({"mu": float(orbits.system.mu), "orbits": listed, "failed": failed})
    else:
        text = catalogue.to_csv()
    if arguments.out is None:
        _print_table(text)
    elif catalogue.faults and arguments.out.exists() and arguments.out.samefile(arguments.file):
        raise InputError(f"writing over {arguments.file} would lose its failed rows: choose another --out")
    else:
        write_text(arguments.out, text)
    return 0
