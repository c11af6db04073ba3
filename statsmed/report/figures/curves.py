"""Means and effects over time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from statsmed.report.figures import canvas
from statsmed.report.labels import effect_label

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_curves(
    frame: pd.DataFrame,
    means: Sequence[str],
    effects: Sequence[str],
    time_label: str,
    measure: str,
    level: str,
    ax: Axes | Sequence[Axes] | None,
    *,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """A panel of the means, then one for each effect. A single Axes takes the means alone."""
    paths = {name: own.sort_values("time") for name, own in frame.groupby("effect")}
    rows, columns = canvas.grid(len(effects) + 1, 3 if len(effects) < 9 else 4)
    size = (0.4 + 3.2 * columns, 0.7 + 2.6 * rows)
    first, *panels = canvas.axes_for(ax, size, len(effects) + 1, columns)
    entries: list[tuple[Artist, str]] = []
    for j, name in enumerate(means):
        if paths[name]["estimate"].notna().any():
            style = canvas.style(j, linestyle=canvas.dashes(j), marker="")
            (line,) = first.plot(paths[name]["time"], paths[name]["estimate"], **style)
            entries.append((line, effect_label(name, labels or {})))
    first.set(xlabel=time_label, ylabel=measure)
    if len(entries) <= 6 or not panels:
        canvas.legend(first, entries, loc="best", frameon=False)
        entries = []
    for panel, name in zip(panels, effects, strict=False):
        path = paths[name]
        band = panel.fill_between(path["time"], path["band_lower"], path["band_upper"], color="0.9")
        single = panel.fill_between(path["time"], path["ci_lower"], path["ci_upper"], color="0.72")
        panel.plot(path["time"], path["estimate"], color="black")
        panel.axhline(0, linestyle="--", **canvas.GUIDE)
        unknown = " (not identified)" * bool(path["estimate"].isna().all())
        canvas.name_panel(panel, effect_label(name, labels or {}) + unknown, 34)
        panel.set(xlabel=time_label, ylabel=f"Difference in {measure.lower()}")
        if not panel.get_shared_y_axes().joined(panel, panels[0]) and panel is not panels[0]:
            panel.sharey(panels[0])
    if panels:
        # Sharing an axis copies the first panel's limits, which know nothing of the later bands.
        panels[0].autoscale(axis="y")
        canvas.name_panel(first, "Counterfactual means", 34)
        entries += [(single, f"{level} at each time"), (band, f"{level} at all times at once")]
        where = {"loc": "outside lower center", "ncols": min(len(entries), 5), "frameon": False}
        if ax is None:
            canvas.legend(canvas.figure_of(first), entries, **where)
        else:
            canvas.side_legend(panels[-1], entries)
    return canvas.figure_of(first)
