"""The volcano and the quantile plot of a screen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from statsmed.numerics.linalg import Array
from statsmed.report.figures import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LOG = "\N{MINUS SIGN}log10"
# So many points would make a vector file huge.
_DOTS: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 4, "rasterized": True}


def _heights(pvalues: Array) -> Array:
    return -np.log10(np.maximum(pvalues, 1e-300))


def plot_volcano(
    estimates: Array,
    pvalues: Array,
    selected: Array,
    names: Sequence[str],
    texts: tuple[str, str],
    ax: Axes | None,
) -> Figure:
    """The first points take the `names`. `texts` are the axis' label and the selection's."""
    (axes,), heights = canvas.axes_for(ax, (6, 4.5)), _heights(pvalues)
    (rest,) = axes.plot(estimates[~selected], heights[~selected], color="0.65", **_DOTS)
    (found,) = axes.plot(estimates[selected], heights[selected], ms=4, **canvas.style(0, 2))
    axes.axvline(0, linestyle="--", **canvas.GUIDE)
    axes.margins(0.12, 0.06)
    canvas.name_axes(axes, texts[0], f"{_LOG} p-value")
    canvas.legend(axes, [(found, texts[1]), (rest, "others")], loc="lower right", frameon=False)
    taken: list[Any] = []
    for name, *point in zip(names, estimates, heights, strict=False):
        look = {"textcoords": "offset points", "fontsize": "x-small", **canvas.VERBATIM}
        text = axes.annotate(canvas.folded(name, 20), (point[0], point[1]), (4, 2), **look)
        if (box := text.get_window_extent()).count_overlaps(taken):
            text.remove()
        else:
            taken.append(box)
    return canvas.figure_of(axes)


def plot_quantiles(pvalues: Array, calibrated: Array, ax: Axes | None) -> Figure:
    (axes,) = canvas.axes_for(ax, (5, 4.5))
    expected = _heights((np.arange(len(pvalues)) + 0.5) / len(pvalues))
    axes.axline((0, 0), slope=1, **canvas.GUIDE)
    series = [
        (calibrated, "black", "against the estimated mixture of nulls"),
        (pvalues, "0.65", "against a uniform distribution"),
    ]
    entries = [
        (axes.plot(expected, _heights(np.sort(own)), color=colour, **_DOTS)[0], label)
        for own, colour, label in series
    ]
    canvas.name_axes(axes, f"Expected {_LOG} p-value", f"Observed {_LOG} p-value")
    canvas.legend(axes, entries, loc="upper left", frameon=False)
    return canvas.figure_of(axes)
