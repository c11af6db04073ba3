"""Effects along a dose or a moderator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from statsmed.report.figures import canvas
from statsmed.report.labels import effect_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_along(
    frame: pd.DataFrame,
    effects: Sequence[str],
    axes: tuple[str, str],
    level: str,
    ax: Axes | Sequence[Axes] | None,
    labels: Mapping[str, str],
) -> Figure:
    """A panel for each effect, against the frame's first column. Levels are not joined by lines."""
    along, (rows, columns) = frame.columns[0], canvas.grid(len(effects), 3)
    panels = canvas.axes_for(ax, (0.4 + 3.2 * columns, 0.7 + 2.6 * rows), len(effects), columns)
    for panel, name in zip(panels, effects, strict=False):
        path, graded = frame[frame["effect"] == name], frame[along].dtype.kind == "f"
        path = path.sort_values(along) if graded else path
        band, single = (
            panel.fill_between(
                path[along], path[f"{kind}_lower"], path[f"{kind}_upper"], color=grey
            )
            if graded
            else panel.vlines(path[along], path[f"{kind}_lower"], path[f"{kind}_upper"], grey, lw=8)
            for kind, grey in (("band", "0.9"), ("ci", "0.72"))
        )
        panel.plot(path[along], path["estimate"], "o-" if graded else "o", color="black", ms=3)
        panel.axhline(0, linestyle="--", **canvas.GUIDE)
        panel.margins(x=0.03 if graded else 0.3)
        canvas.name_panel(panel, effect_label(name, labels), 34)
        canvas.name_axes(panel, *axes)
        if panel is not panels[0] and not panel.get_shared_y_axes().joined(panel, panels[0]):
            panel.sharey(panels[0])
    panels[0].autoscale(axis="y")
    entries = [(single, f"{level} at each value"), (band, f"{level} at all values at once")]
    if ax is None:
        canvas.legend(
            canvas.figure_of(panels[0]), entries, loc="outside lower center", ncols=2, frameon=False
        )
    else:
        canvas.side_legend(panels[-1], entries)
    return canvas.figure_of(panels[0])
