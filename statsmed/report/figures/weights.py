"""The distribution of each weight vector."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from statsmed.report.figures import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS = 50
_EXTREMES = 10


def plot_weights(
    weights: Mapping[str, NDArray[np.float64]],
    ax: Axes | None,
    sizes: Mapping[str, tuple[float, int]] | None = None,
) -> Figure:
    """A histogram of each weight vector, which sums to one, relative to equal weights.

    If only a sample of each is given, `sizes` has the whole's effective size and its rows.
    """
    sizes = sizes or {name: (float(1 / (w @ w)), len(w)) for name, w in weights.items()}
    names = [
        f"{canvas.folded(name, 36)}\nESS {size:,.0f} of {rows:,}"
        for name, (size, rows) in sizes.items()
    ]
    characters, lines = canvas.extent(names)
    row_height = max(0.8 if len(names) <= 6 else 0.5, 0.1 + 0.17 * lines)
    (axes,) = canvas.axes_for(ax, (5.2 + 0.075 * characters, 0.9 + row_height * len(names)))
    relative = [np.sort(values) * sizes[name][1] for name, values in weights.items()]
    low, high = min(0, *(each[0] for each in relative)), max(2, *(each[-1] for each in relative))
    # Equal weights fall in the middle of a bin, so that rounding cannot split them.
    step = (high - low) / _BINS
    edges = 1 + step * (np.arange(np.floor((low - 1) / step) - 1, (high - 1) / step + 1) + 0.5)
    for row, values in enumerate(relative):
        counts, floor = np.histogram(values, edges)[0], row + 0.3
        tops = floor - 0.7 * counts / counts.max()
        axes.stairs(tops, np.clip(edges, low, high), baseline=floor, fill=True, color="0.6")
        # A single large weight matters most, and would be too low a bar to see.
        extremes = np.concatenate([values[:_EXTREMES], values[-_EXTREMES:]])
        axes.plot(extremes, np.full(len(extremes), floor + 0.08), "|", color="black", ms=6)
    axes.axvline(1, linestyle="--", color="black", linewidth=0.8)
    canvas.name_rows(axes, names, banded=False)
    axes.set_xlabel("Weight relative to equal weights (ticks: the most extreme rows)")
    return canvas.figure_of(axes)
