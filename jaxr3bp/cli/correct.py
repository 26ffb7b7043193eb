"""The `correct` command."""

import io
import sys
from argparse import Namespace
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.files import format_json, write_text
from ..io.tables.jpl import read_catalogue
from ..orbits.periodic import PeriodicOrbit
from .pipeline import Pipeline, chosen_system, note

_NEGLIGIBLE_MOVE = 1e-9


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


def correct_file(arguments: Namespace, _: Pipeline) -> int:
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
