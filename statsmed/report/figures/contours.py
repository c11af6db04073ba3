"""A sensitivity bound, by the two strengths of a hidden confounder."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from statsmed.report.figures import canvas
from statsmed.report.text import wrap

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ACROSS = "Confounder's link with the mediators (cf_d):\nits share of the mean squared weight"
_UP = "Confounder's link with the outcome (cf_y):\nits share of the residual variance"
_REMARK_WIDTH = 60


def plot_contours(
    grid: NDArray[np.float64],
    bounds: NDArray[np.float64],
    points: Mapping[str, tuple[float, float]],
    title: str,
    ax: Axes | None,
    *,
    quantity: str = "bound",
    remark: str = "",
) -> Figure:
    """Contours of ``bounds[cf_y, cf_d]``, with that of zero in bold. Points are (cf_d, cf_y).

    `quantity` says what `bounds` holds, such as "confidence limit". `remark` goes beneath.
    """
    limit = grid[-1]
    labels = [name + (" (off the plot)" if max(at) > limit else "") for name, at in points.items()]
    zero = f"{quantity} of zero"
    lines = wrap(remark, _REMARK_WIDTH) if remark else []
    size = (5.4 + canvas.legend_width([*labels, zero]), 5 + 0.17 * len(lines))
    (axes,) = canvas.axes_for(ax, size)
    from matplotlib.ticker import MaxNLocator

    axes.set(xlim=(0, limit), ylim=(0, limit))
    low, high = bounds.min(), bounds.max()
    # The bound runs away in the far corner, which must not take all the levels.
    steps = MaxNLocator(9).tick_values(*np.quantile(bounds, [0.02, 0.98]))
    levels = [v for v in steps if low < v < high and abs(v) > 1e-9 * (high - low)]
    if levels:
        contours = axes.contour(
            grid, grid, bounds, levels, colors="0.45", linewidths=0.8, linestyles="solid"
        )
        axes.clabel(contours, fmt="%.4g", fontsize="small", colors="black")
    entries: list[tuple[Artist, str]] = []
    if low < 0 < high:
        axes.contour(grid, grid, bounds, [0], colors="black", linewidths=2, linestyles="dashed")
        entries.append((axes.plot([], [], "--", color="black", linewidth=2)[0], zero))
    for j, (label, at) in enumerate(zip(labels, points.values(), strict=True)):
        (marker,) = axes.plot(*at, ms=7, zorder=4, clip_on=max(at) > limit, **canvas.style(j))
        entries.append((marker, label))
    axes.set_xlabel(_ACROSS, **canvas.VERBATIM)
    axes.set_ylabel(_UP, **canvas.VERBATIM)
    axes.set_title(canvas.folded(title, 48), **canvas.VERBATIM)
    if lines:
        place = {"xycoords": axes.xaxis.label, "textcoords": "offset points", "va": "top"}
        look = {"ha": "center", "style": "italic", **place, **canvas.VERBATIM}
        axes.annotate("\n".join(lines), (0.5, 0), (0, -8), **look)
    if entries:
        canvas.side_legend(axes, entries)
    return canvas.figure_of(axes)
