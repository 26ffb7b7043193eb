"""jaxr3bp on ESA's TOPS problems, with its defaults, and clear of the Earth and the Moon."""

import functools
import json
import sys
from pathlib import Path
from typing import Any

from timing import Task, serve

import jaxr3bp as r3

PROBLEMS = json.loads(Path(sys.argv[1]).read_text())


def solve(problem: dict[str, Any], **options: Any) -> r3.OptimalTransfer:
    model, engine = r3.RTBP(problem["mu_cr3bp"], r3.EARTH_MOON.units), r3.Engine(problem["max_thrust"], problem["veff"])
    ends, time = (problem["state_s"], problem["state_f"]), tuple(problem["tof_bounds"])
    return r3.optimal_transfer(*ends, model=model, time=time, engine=engine, **options)


@functools.cache
def warm_up() -> None:
    solve(PROBLEMS["P0"], guesses=2)


def prepare(name: str) -> Task:
    warm_up()
    figures: dict[str, float] = {}

    def search() -> None:
        best = solve(PROBLEMS[name])
        figures.update(mass=float(1 - best.fuel), optimal=float(best.status == "optimal"))

    return Task(search, 1, figures)


if __name__ == "__main__":
    serve(prepare)
