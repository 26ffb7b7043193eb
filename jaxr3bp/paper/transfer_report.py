"""The report of one transfer, with the paper's figures beside ours."""

from collections.abc import Sequence

from .. import plot
from ..io.export import summarize
from ..model.problem import START, TARGET, is_papers
from ..model.sky import describe_model
from ..plot.page import Page
from ..tori.nhim import NHIM
from ..transfer.trajectory import Trajectory
from .published import CITATION, VALUES


def describe_problem(nhim: NHIM) -> str:
    problem, units = nhim.problem, nhim.system.units
    name = f"{'–'.join(units.bodies)}, " if units else ""
    return (
        f"{name}μ = {problem.mu:.10g}, {problem.point}, C = {problem.jacobi:.12g} (JPL's convention), "
        f"normal form of order {problem.order}. {describe_model(nhim.system)}"
    )


def add_transfer_figures(page: Page, transfer: Trajectory) -> None:
    page.figure("path", "The path in the (φ, I) plane.", plot.plan_path, transfer)
    page.figure(
        "trajectory",
        "The trajectory in the rotating frame, from the smaller primary. The z axis is stretched.",
        plot.trajectory,
        transfer,
        spatial=True,
    )
    page.figure("height", "Height above the plane of the primaries.", plot.height, transfer)
    page.figure(
        "action",
        "The vertical action, read through the inverse normal form near the libration point.",
        plot.action_history,
        transfer,
    )


def _papers_real_time(transfer: Trajectory) -> tuple[str, str | None]:
    """The paper's count of moves at our mean times, in time units and in years."""
    maps, nhim = transfer.plan.maps, transfer.plan.nhim
    jumps, turns = (int(VALUES[f"Dijkstra transfer: {name}"]) for name in ("jumps", "turns"))
    jump_time = sum(float(fit.mean_details().time) for fit in maps) / len(maps)
    real, units = jumps * jump_time + turns * float(nhim.turn_time(TARGET / 2)), nhim.system.units
    return f"about {real:.0f}", None if units is None else f"about {real * units.time_years:.0f}"


def transfer_report(transfer: Trajectory, curve: Sequence[Trajectory] = ()) -> str:
    summary, goal, nhim = summarize(transfer), transfer.plan.goal, transfer.plan.nhim
    page = Page(f"Transfer {goal.describe()}")
    page.paragraph(describe_problem(nhim))
    paper_time, paper_years = _papers_real_time(transfer) if is_papers(nhim.problem) else (None, None)
    rows = [
        ["Kind", "true orbit" if transfer.refined else "pseudo-orbit", "pseudo-orbit"],
        ["Real time [time units]", summary["elapsed"], paper_time],
        ["Real time [years]", summary["years"], paper_years],
        [
            "Time on the paper's clock [time units]",
            summary["paper_clock"],
            VALUES["Dijkstra transfer: time on the paper's clock"],
        ],
        ["Δv [m/s]", summary["delta_v_m_s"], VALUES["Dijkstra transfer: Δv in m/s"]],
        ["Homoclinic jumps", len(summary["word"]), VALUES["Dijkstra transfer: jumps"]],
        ["Action at the start", summary["start_action"], START],
        ["Action at the end", summary["end_action"], f"near {TARGET:g}"],
        ["Segments", summary["segments"], None],
        ["Largest defect between rows", f"{summary['max_defect']:.1e}", None],
        ["Closest approach to the smaller primary's centre [km]", summary["closest_approach_km"], None],
    ]
    if is_papers(nhim.problem):
        page.table(
            ["", "This transfer", "The paper's"],
            rows,
            f"The paper: {CITATION}. Its real time is its count of moves at our mean times.",
        )
    else:
        page.table(["", "This transfer"], [[name, ours] for name, ours, _ in rows])
    page.paragraph(
        "The paper's clock counts only the flight of each jump from y₋ to y₊. "
        + (
            "A true orbit holds from row to row: it is so unstable that no single integration follows it for long. "
            if transfer.refined
            else ""
        )
        + "The word, as (turns before the jump, channel): "
        + (" ".join(f"({turns},{channel})" for turns, channel in transfer.plan.word) or "no jumps")
        + "."
    )
    add_transfer_figures(page, transfer)
    if curve:
        page.figure(
            "delta-v",
            "The fastest transfer found for each Δv. Each point is a converged RTBP orbit.",
            plot.delta_v_curve,
            curve,
        )
    return page.html()
