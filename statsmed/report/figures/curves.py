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
    effects: Mapping[str, Mapping[str, str]],
    axes: tuple[str, str, str],
    level: str,
    ax: Axes | Sequence[Axes] | None,
    *,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """A panel of the means, then one for each title in `effects`, with its curves by their arms.

    `axes` are the labels of the time, the means and the effects. A single Axes takes the means.
    """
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
    canvas.name_axes(first, *axes[:2])
    if not panels or (len(entries) <= 6 and all(len(text) < 16 for _, text in entries)):
        canvas.legend(first, entries, loc="best", frameon=False)
        entries = []
    shading = []
    for panel, (title, names) in zip(panels, effects.items(), strict=False):
        own = {arm: paths[name] for arm, name in names.items()}
        shading = (
            _overlay(panel, own, level)
            if len(own) > 1
            else _alone(panel, next(iter(own.values())), level)
        )
        panel.axhline(0, linestyle="--", **canvas.GUIDE)
        unknown = all(path["estimate"].isna().all() for path in own.values())
        canvas.name_panel(panel, title + " (not identified)" * unknown, 34)
        canvas.name_axes(panel, axes[0], axes[2])
        if not panel.get_shared_y_axes().joined(panel, panels[0]) and panel is not panels[0]:
            panel.sharey(panels[0])
    if panels:
        # Sharing an axis copies the first panel's limits, which know nothing of the later bands.
        panels[0].autoscale(axis="y")
        canvas.name_panel(first, "Counterfactual means", 34)
        entries += shading
        where = {
            "loc": "outside lower center",
            "ncols": min(len(entries), columns),
            "frameon": False,
        }
        if ax is None:
            canvas.legend(canvas.figure_of(first), entries, **where)
        else:
            canvas.side_legend(panels[-1], entries)
    return canvas.figure_of(first)


def _alone(panel: Axes, path: pd.DataFrame, level: str) -> list[tuple[Artist, str]]:
    band = panel.fill_between(path["time"], path["band_lower"], path["band_upper"], color="0.9")
    single = panel.fill_between(path["time"], path["ci_lower"], path["ci_upper"], color="0.72")
    panel.plot(path["time"], path["estimate"], color="black")
    return [(single, f"{level} at each time"), (band, f"{level} at all times at once")]


def _overlay(panel: Axes, paths: dict[str, pd.DataFrame], level: str) -> list[tuple[Artist, str]]:
    """Bands on top of the intervals of several arms could not be read."""
    lines: list[tuple[Artist, str]] = []
    for j, (arm, path) in enumerate(paths.items()):
        style = canvas.style(j + 1, linestyle=canvas.dashes(j + 1), marker="")
        limits = path["ci_lower"], path["ci_upper"]
        panel.fill_between(path["time"], *limits, color=style["color"], alpha=0.18, linewidth=0)
        lines.append((panel.plot(path["time"], path["estimate"], **style)[0], arm))
    canvas.legend(panel, lines, loc="best", frameon=False)
    return [(panel.fill_between([], [], color="0.8"), f"{level} at each time")]
