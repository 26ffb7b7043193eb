"""pykep on ESA's TOPS problems: ten random starts of IPOPT each, with 30 equal segments. It needs no jaxr3bp."""

import io
import json
import sys
from pathlib import Path
from typing import Any
from unittest import mock

from timing import Task, serve

STARTS, SEGMENTS, FEASIBLE = 10, 30, 1e-6


def import_pykep(problems: dict[str, Any]) -> Any:
    """Its wheel lacks the files of problems that it opens on import."""
    real = Path.open

    def opened(path: Any, *arguments: Any, **options: Any) -> Any:
        is_lacking = "tops" in str(path) and str(path).endswith(".json")
        return io.StringIO(json.dumps(problems)) if is_lacking else real(path, *arguments, **options)

    with mock.patch.object(Path, "open", opened):
        import pykep
    return pykep


def prepare(name: str) -> Task:
    import pygmo

    solver, figures = pygmo.ipopt(), {"mass": 0.0}
    solver.set_numeric_option("tol", 1e-6)
    solver.set_integer_option("max_iter", 1000)
    solver.set_integer_option("print_level", 0)
    solver.set_string_option("sb", "yes")
    problem = pygmo.problem(pykep.trajopt.gym.tops_cr3bp(name, nseg=SEGMENTS))
    problem.c_tol = FEASIBLE

    def solve() -> None:
        for seed in range(STARTS):
            best = pygmo.algorithm(solver).evolve(pygmo.population(problem, 1, seed=seed)).champion_f
            if problem.feasibility_f(best):
                figures["mass"] = max(figures["mass"], -best[0])

    return Task(solve, 1, figures)


if __name__ == "__main__":
    pykep = import_pykep(json.loads(Path(sys.argv[1]).read_text()))
    serve(prepare)
