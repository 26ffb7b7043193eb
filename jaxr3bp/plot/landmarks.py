"""The bodies and libration points that belong in a picture."""

import numpy as np
from jaxtyping import Float
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke

from ..model.libration import libration_point
from ..model.rtbp import Units
from .style import Space

_BELOW_CURVES, _ABOVE_CURVES = 1.5, 5
# Marks closer than this share of the picture would be printed on each other.
_CROWDED = 0.02


def mark_landmarks(space: Space, low: Float[np.ndarray, "3"], high: Float[np.ndarray, "3"]) -> None:
    """Mark what lies between these corners, which are barycentric and in length units. Flat views show true radii."""
    system, ax, flat = space.system, space.ax, len(space.columns) == 2
    names = Units.bodies if system.units is None else system.units.bodies
    centres = np.outer([-system.mu, 1 - system.mu], [1, 0, 0])
    labelled = ax.get_legend_handles_labels()[1]

    def on_axes(position: Float[np.ndarray, "3"]) -> Float[np.ndarray, "shown"]:
        return ((position - centres[1]) * space.scale)[space.columns]

    def inside(position: Float[np.ndarray, "3"]) -> bool:
        return bool(((low <= position) & (position <= high)).all())

    for name, centre, radius, size in zip(names, centres, system.radii, (7, 4)):
        label = name.replace("$", "\\$")
        if inside(centre) and label not in labelled:
            space.draw(centre, "o", color="black", markersize=size, label=label, zorder=_ABOVE_CURVES)
            if flat and radius:
                ax.add_patch(Circle(tuple(on_axes(centre)), radius * space.scale, color="0.6", zorder=_BELOW_CURVES))

    taken = [on_axes(centre) for centre in centres if inside(centre)]
    written = [text.get_text().strip() for text in ax.texts]
    for name in ("L1", "L2", "L3", "L4", "L5"):
        position = np.asarray(libration_point(system, name).state)[:3]
        gap = min((np.linalg.norm(on_axes(position) - other) for other in taken), default=np.inf)
        if inside(position) and name not in written and gap > _CROWDED * (high - low).max() * space.scale:
            taken.append(on_axes(position))
            space.draw(position, "+", color="black", markersize=6, zorder=_ABOVE_CURVES)
            # L1's name goes on its far side from the smaller primary, as L2's does.
            text, align = (f"{name} ", "right") if name == "L1" else (f" {name}", "left")
            halo = [withStroke(linewidth=2, foreground="white")]
            style = {"fontsize": "small", "path_effects": halo, "zorder": _ABOVE_CURVES, "clip_on": True}
            ax.text(*on_axes(position), text, ha=align, va="bottom", **style)


def frame_curves(space: Space, states: Float[np.ndarray, "rows 6"], reach: float) -> None:
    """Mark the landmarks within `reach` times the curves' size, and give a 3-D picture one scale on all axes."""
    low, high = np.nanmin(states[:, :3], axis=0), np.nanmax(states[:, :3], axis=0)
    margin = reach * (high - low).max()
    mark_landmarks(space, low - margin, high + margin)
    if len(space.columns) == 3:
        drawn = np.hstack([line.get_data_3d() for line in space.ax.lines])
        low, high = np.nanmin(drawn, axis=1), np.nanmax(drawn, axis=1)
        # A thin side still needs room for its ticks.
        sides = 1.05 * np.maximum(high - low, 0.75 * (high - low).max())
        xlim, ylim, zlim = zip((low + high - sides) / 2, (low + high + sides) / 2)
        space.ax.set(xlim=xlim, ylim=ylim, zlim=zlim)
        space.ax.set_box_aspect(sides, zoom=0.85)
