"""The criterion by which tolerances were chosen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from statsmed.report.figures import canvas

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ACROSS = "Tolerance in standard deviations"
_UP = "Mean imbalance over resamples"


def plot_tuning(
    frame: pd.DataFrame, titles: Mapping[str, str], ax: Axes | Sequence[Axes] | None
) -> Figure:
    """A panel for each tuned weight vector, with a marker on the choice. One Axes takes all.

    `frame` has the columns weights, tolerance, criterion and chosen.
    """
    paths = {name: frame[frame["weights"] == name] for name in titles}
    paths = {name: path for name, path in paths.items() if len(path)}
    rows, columns = canvas.grid(len(paths), 2 if len(paths) <= 4 else 4)
    axes = canvas.axes_for(ax, (0.6 + 3 * columns, 0.4 + 2.6 * rows), len(paths), columns)
    overlaid = len(axes) < len(paths)
    entries: list[tuple[Artist, str]] = []
    for j, (name, path) in enumerate(paths.items()):
        panel, look = (axes[0], j) if overlaid else (axes[j], 0)
        tolerances, chosen = path["tolerance"].to_numpy(), path["chosen"].to_numpy()
        style = canvas.style(look, linestyle=canvas.dashes(look), markevery=chosen)
        (line,) = panel.plot(tolerances, path["criterion"].to_numpy(), ms=7, **style)
        choice = ", ".join(f"{tolerance:.2g}" for tolerance in tolerances[chosen]) or "none"
        entries.append((line, f"{canvas.unbroken(titles[name])}: {choice}"))
        if not overlaid:
            canvas.name_panel(panel, titles[name], 30)
            panel.locator_params(nbins=5)
            canvas.legend(panel, [(line, f"chosen: {choice}")], loc="best", frameon=False)
    if overlaid:
        canvas.side_legend(axes[0], entries)
    if ax is None and len(axes) > 1:
        canvas.figure_of(axes[0]).supxlabel(_ACROSS, fontsize="medium")
        canvas.figure_of(axes[0]).supylabel(_UP, fontsize="medium")
    else:
        for panel in axes:
            panel.set(xlabel=_ACROSS + " (marker: the choice)" * overlaid, ylabel=_UP)
    return canvas.figure_of(axes[0])
