"""The `transfer` command."""

import contextlib
import json
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..io.export import summarize, write_csv
from ..io.files import write_text
from ..io.oem import write_oem
from ..io.oem_message import check_form
from ..io.storage import save
from ..model.dates import DEFAULT_EPOCH, parse_epoch
from ..model.problem import START, TARGET, is_papers
from ..planning.request import plan_transfer
from ..transfer.deep import deepen
from ..transfer.pseudo import pseudo_orbit
from ..transfer.refinement import delta_v_curve, refine
from .pipeline import Pipeline, note

# Shares of the maps' domain that a transfer spans when its ends are not given.
_DEFAULT_RANGE = (0.2, 0.8)


@contextlib.contextmanager
def output_folder(folder: Path) -> Iterator[None]:
    """Fail before the long work if the folder cannot be written, and leave no empty one behind."""
    existed = folder.exists()
    if existed and not folder.is_dir():
        raise InputError(f"--out {folder} is a file, not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    try:
        yield
    finally:
        if not existed and not any(folder.iterdir()):
            folder.rmdir()


def _ends(arguments: Namespace, pipeline: Pipeline) -> tuple[float, float]:
    top = max(float(fit.domain[1]) for fit in pipeline.maps)
    papers = is_papers(pipeline.nhim.problem) and top >= TARGET
    low, high = (START, TARGET) if papers else (float(f"{share * top:.2g}") for share in _DEFAULT_RANGE)
    start, target = (
        low if arguments.start is None else arguments.start,
        high if arguments.target is None else arguments.target,
    )
    if not papers and None in (arguments.start, arguments.target):
        note(
            f"the maps cover I = 0 to {top:.4g}, so this transfer goes from {start:g} to {target:g}; "
            "--from and --to change that"
        )
    return start, target


def transfer(arguments: Namespace, pipeline: Pipeline) -> None:
    units, epoch = pipeline.system.units, arguments.epoch or DEFAULT_EPOCH
    check_form(arguments.oem_form, parse_epoch(epoch))
    physical = [arguments.delta_v, arguments.min_altitude, *arguments.delta_v_curve]
    if min(physical) < 0:
        raise InputError("--delta-v, --delta-v-curve and --min-altitude must be zero or more")
    if units is None and (any(physical) or arguments.epoch or arguments.oem_form != "standard"):
        raise InputError(
            "--delta-v, --min-altitude, --epoch and --oem-form need physical units, "
            "and this mass ratio is not a named system's"
        )
    if units is not None and arguments.mu is not None:
        note(f"using the units and body radii of {units.name}")
    special = arguments.via or arguments.delta_v or arguments.land or arguments.end_phase is not None
    if arguments.deep and (special or arguments.no_refine or arguments.paper_moves):
        raise InputError("--deep does not go with --via, --delta-v, --land, --end-phase, --no-refine or --paper-moves")
    speed, length = (1.0, 1.0) if units is None else (units.speed_m_s, units.length_km)
    with output_folder(arguments.out):
        start, target = _ends(arguments, pipeline)
        plan = plan_transfer(
            pipeline.nhim,
            pipeline.maps,
            start=(start, arguments.phase),
            target=target if arguments.end_phase is None else (target, arguments.end_phase),
            via=arguments.via,
            tolerance=arguments.tolerance,
            planner=arguments.planner,
            skip_turns=not arguments.paper_moves,
            land=arguments.land,
            delta_v=arguments.delta_v / speed,
            min_altitude=arguments.min_altitude / length,
            cells=arguments.cells,
        )
        if arguments.no_refine and arguments.delta_v_curve:
            note("--no-refine does not apply to --delta-v-curve, whose points are true orbits")
        solver = pipeline.solver
        orbit = pseudo_orbit(plan, solver=solver) if arguments.no_refine else refine(plan, solver=solver)
        orbit = deepen(orbit, solver=solver) if arguments.deep else orbit
        curve = delta_v_curve(orbit, [budget / speed for budget in arguments.delta_v_curve], solver=solver)
        summary = summarize(orbit)
        if curve:
            keys = ("delta_v_m_s", "elapsed", "years", "end_action")
            summary["delta_v_curve"] = [
                {"budget_m_s": budget} | {key: figures[key] for key in keys}
                for budget, figures in zip(arguments.delta_v_curve, map(summarize, curve))
            ]
        from ..paper.transfer_report import transfer_report  # matplotlib is slow to import

        report = transfer_report(orbit, curve)
        write_csv(arguments.out / "trajectory.csv", orbit)
        save(arguments.out / "transfer.npz", orbit)
        if units is None:
            (arguments.out / "trajectory.oem").unlink(missing_ok=True)
        else:
            write_oem(arguments.out / "trajectory.oem", orbit, epoch=epoch, form=arguments.oem_form)
        write_text(arguments.out / "report.html", report)
        write_text(arguments.out / "summary.json", json.dumps(summary, indent=1, allow_nan=False) + "\n")
    _print_summary(summary, arguments.out)


def _print_summary(summary: dict[str, Any], folder: Path) -> None:
    def physical(key: str, unit: str, otherwise: str) -> str:
        return (
            f"{summary[otherwise]:.6g} in the problem's units" if summary[key] is None else f"{summary[key]:.6g} {unit}"
        )

    kind = "True orbit" if summary["true_orbit"] else "Pseudo-orbit"
    years = "" if summary["years"] is None else f" ({summary['years']:.3g} years)"
    print(f"{kind} from I = {summary['start_action']:.4f} to I = {summary['end_action']:.4f}")
    print(f"  phase:    {summary['start_phase']:.6g} at the start")
    print(f"  jumps:    {len(summary['word'])}")
    if summary["via"]:
        print(
            f"  via:      I = {', '.join(f'{action:g}' for action in summary['via'])}, "
            f"each within {summary['tolerance']:g}"
        )
    clock = "" if summary["paper_clock"] is None else f"; {summary['paper_clock']:.1f} on the paper's clock"
    print(f"  time:     {summary['elapsed']:.2f} time units{years}{clock}")
    print(f"  delta-v:  {physical('delta_v_m_s', 'm/s', 'delta_v')}")
    print(f"  defect:   {summary['max_defect']:.1e} at most, from row to row")
    print(f"  closest:  {physical('closest_approach_km', 'km', 'closest_approach')} from the smaller primary's centre")
    for point in summary.get("delta_v_curve", ()):
        print(
            f"  budget {point['budget_m_s']:g} m/s: "
            f"{point['elapsed']:.2f} time units for {point['delta_v_m_s']:.2f} m/s"
        )
    print(f"  model:    {summary['model_note']}")
    print(f"  report:   {folder / 'report.html'}")
