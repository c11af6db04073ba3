"""Figures, drawn from frames and arrays. Each takes an Axes or None, and returns the figure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statsmed.numerics.linalg import Array
from statsmed.report import canvas
from statsmed.report.love import plot_balance

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_balance", "plot_contours", "plot_effects", "plot_tuning", "plot_weights"]

_SCALES = {
    "difference": "Difference in mean",
    "ratio": "Ratio of mean",
    "odds_ratio": "Odds ratio of",
}
_DASHES = ("-", "--", "-.", ":")
_BINS = 50
_EXTREMES = 10


def plot_effects(
    frames: Mapping[str, pd.DataFrame], outcome: str, scale: str, alpha: float, ax: Axes | None
) -> Figure:
    """A row for each effect, with a marker and an interval for each tidy frame."""
    effects, labelled = list(next(iter(frames.values())).index), any(frames)
    width = 5.6 + (canvas.legend_width(list(frames)) if labelled else 0)
    height = 0.9 + len(effects) * (0.3 + 0.12 * len(frames))
    (axes,) = canvas.axes_for(ax, (width, height))
    entries: list[tuple[Artist, str]] = []
    for j, (label, frame) in enumerate(frames.items()):
        y, style = np.arange(len(effects)) + canvas.offsets(len(frames))[j], canvas.style(j)
        # Plain lines, because a legend avoids those and not a collection.
        limits = frame[["ci_lower", "ci_upper"]].to_numpy().T
        axes.plot(limits, [y, y], "-", color=style["color"], linewidth=1.2)
        entries.append((axes.plot(frame["estimate"].to_numpy(), y, ms=5, **style)[0], label))
    axes.axvline(0 if scale == "difference" else 1, linestyle="--", **canvas.GUIDE)
    if scale == "difference":
        axes.locator_params(axis="x", nbins=7)
    else:
        _log_axis(axes)
    canvas.name_rows(axes, effects, banded=len(frames) > 1)
    text = f"{_SCALES[scale]} {outcome}, with {100 * (1 - alpha):.10g}% interval"
    axes.set_xlabel(canvas.folded(text), **canvas.VERBATIM)
    if labelled:
        canvas.side_legend(axes, entries)
    return canvas.figure_of(axes)


def _log_axis(ax: Axes) -> None:
    """A logarithmic axis with plain numbers, also when it spans less than a decade."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < 5 * low:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6))
    elif high < 300 * low:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:.10g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def plot_weights(weights: Mapping[str, Array], ax: Axes | None) -> Figure:
    """A histogram of each weight vector, relative to equal weights."""
    (axes,) = canvas.axes_for(ax, (6.4, 0.9 + 0.8 * len(weights)))
    relative = [np.sort(values) * len(values) for values in weights.values()]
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
    names = [f"{name}\nESS {1 / (w @ w):,.0f} of {len(w):,}" for name, w in weights.items()]
    canvas.name_rows(axes, names, banded=False)
    axes.set_xlabel("Weight relative to equal weights (ticks: the most extreme rows)")
    return canvas.figure_of(axes)


def plot_tuning(frame: pd.DataFrame, ax: Axes | None) -> Figure:
    """Each weight vector's criterion along its grid, with a marker on the choice."""
    (axes,) = canvas.axes_for(ax, (7.6, 4))
    entries: list[tuple[Artist, str]] = []
    for j, ((step, name), path) in enumerate(frame.groupby(["step", "weights"])):
        tolerances, chosen = path["tolerance"].to_numpy(), path["chosen"].to_numpy()
        style = canvas.style(j, linestyle=_DASHES[j % len(_DASHES)], markevery=chosen)
        (line,) = axes.plot(tolerances, path["criterion"].to_numpy(), ms=7, **style)
        entries.append((line, f"{name} (step {step}): {tolerances[chosen][0]:.2g}"))
    axes.set_xlabel("Tolerance in standard deviations (marker: the choice)")
    axes.set_ylabel("Mean imbalance over resamples")
    canvas.side_legend(axes, entries)
    return canvas.figure_of(axes)


def plot_contours(
    grid: Array,
    bounds: Array,
    points: Mapping[str, tuple[float, float]],
    title: str,
    ax: Axes | None,
) -> Figure:
    """Contours of ``bounds[cf_y, cf_d]``, with that of zero in bold. Points are (cf_d, cf_y)."""
    limit = grid[-1]
    labels = [name + (" (off the plot)" if max(at) > limit else "") for name, at in points.items()]
    zero = "bound of zero"
    (axes,) = canvas.axes_for(ax, (5.2 + canvas.legend_width([*labels, zero]), 4.8))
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
    axes.set_xlabel("cf_d: share of the mean squared weight", **canvas.VERBATIM)
    axes.set_ylabel("cf_y: share of the residual variance", **canvas.VERBATIM)
    axes.set_title(title, **canvas.VERBATIM)
    canvas.side_legend(axes, entries)
    return canvas.figure_of(axes)
