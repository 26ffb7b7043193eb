"""The report of the connections between two tori or periodic orbits."""

from collections.abc import Sequence

from ..connections.connecting import ConnectingOrbit
from ..model.rtbp import RTBP
from ..model.sky import describe_model
from ..plot.style import channel_colour
from ..plot.surfaces import connecting_orbits
from .page import Curve, Page


def connection_report(system: RTBP, orbits: Sequence[ConnectingOrbit], title: str) -> str:
    page = Page(title)
    page.paragraph(f"μ = {float(system.mu)!r}. {describe_model(system)}")
    if not orbits:
        page.paragraph("None was found. More crossings, or another pair, may have some.")
        return page.html()
    rows = [
        [number, orbit.elapsed, *orbit.crossing[1:3].tolist(), float(orbit.closest[1]), f"{orbit.defect:.1e}"]
        for number, orbit in enumerate(orbits, 1)
    ]
    header = ["Orbit", "Time", "y on the section", "z", "Least distance from the smaller primary", "Largest defect"]
    page.table(header, rows, "In the problem's units. None needs a burn.")
    curves = [Curve(orbit.states, channel_colour(number), f"orbit {number}") for number, orbit in enumerate(orbits, 1)]
    page.viewer("The connections in the rotating frame.", system, curves)
    for view in ("xy", "xz"):
        page.figure(view, f"On the {view} plane, from the smaller primary.", connecting_orbits, orbits, view=view)
    return page.html()
