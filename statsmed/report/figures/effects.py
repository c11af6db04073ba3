"""Effects with their intervals, a row for each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from statsmed.report.figures import canvas
from statsmed.report.labels import checked_labels, effect_label
from statsmed.report.rounding import UNIDENTIFIED

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The label of a series, or its method and estimator
Key = TypeVar("Key", str, tuple[str, str])


def plot_effects(
    frames: Mapping[Key, pd.DataFrame],
    axis_label: str,
    ax: Axes | None,
    *,
    ratio: bool = False,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """A row for each effect, with a marker and an interval for each tidy frame.

    Frames keyed by method and estimator take their colour from one and their shape from the
    other. A single frame keyed by "" has no legend.
    """
    effects = pd.Index(dict.fromkeys(name for frame in frames.values() for name in frame.index))
    named = checked_labels(labels)
    names = [canvas.folded(effect_label(name, named), 40) for name in effects]
    series, labelled = _series(list(frames), named), any(frames)
    characters, lines = canvas.extent(names)
    width = 5.3 + 0.07 * characters
    width += canvas.legend_width([label for label, _ in series]) if labelled else 0
    row_height = max((0.3 if len(names) <= 8 else 0.14) + 0.12 * len(frames), 0.1 + 0.15 * lines)
    height = max(0.9 + len(names) * row_height, 0.6 + 0.2 * len(frames))
    (axes,) = canvas.axes_for(ax, (width, min(height, canvas.MAX_INCHES)))
    if ratio:
        axes.set_xscale("log")
    estimates = pd.concat([frame["estimate"] for frame in frames.values()])
    nowhere = estimates.isna().groupby(level=0).all()[effects].to_numpy()
    entries: list[tuple[Artist, str]] = []
    for frame, (label, style), offset in zip(
        frames.values(), series, canvas.offsets(len(frames)), strict=True
    ):
        rows = effects.get_indexer(frame.index)
        entries.append((_draw(axes, frame, rows + offset, style, ratio), label))
        for row in rows[frame["estimate"].isna().to_numpy() & ~nowhere[rows]]:
            _mark_unidentified(axes, row + offset, color=style["color"], fontsize="x-small")
    for row in np.flatnonzero(nowhere):
        _mark_unidentified(axes, int(row), color="0.3", fontsize="small")
    axes.axvline(int(ratio), linestyle="--", **canvas.GUIDE)
    axes.update_datalim([(int(ratio), 0)])
    axes.autoscale_view()
    if ratio:
        _ratio_ticks(axes)
    else:
        axes.locator_params(axis="x", nbins=7)
    canvas.name_rows(axes, names, banded=len(frames) > 1 or len(names) > 8)
    axes.set_xlabel(canvas.folded(axis_label), **canvas.VERBATIM)
    if labelled:
        canvas.side_legend(axes, entries)
    return canvas.figure_of(axes)


def _series(keys: Sequence[Key], labels: Mapping[str, str]) -> list[tuple[str, dict[str, Any]]]:
    """Each series' entry in the legend, and its style."""
    methods, estimators = (list(dict.fromkeys(key[j : j + 1] for key in keys)) for j in (0, 1))
    series = []
    for position, key in enumerate(keys):
        if isinstance(key, str):
            series.append((key, canvas.style(position)))
        else:
            method, estimator = (labels.get(name, name) for name in key)
            label = method if key[0] == key[1] else f"{method} ({estimator})"
            label = labels.get("{} ({})".format(*key), label)
            series.append((label, canvas.style(estimators.index(key[1:]), methods.index(key[:1]))))
    return series


def _draw(ax: Axes, frame: pd.DataFrame, y: Any, style: dict[str, Any], ratio: bool) -> Artist:
    estimates = frame["estimate"].to_numpy(float)
    limits = frame[["ci_lower", "ci_upper"]].to_numpy(float).T
    unbounded = np.isinf(limits) | (ratio & (limits <= 0))
    # Plain lines, because a legend avoids those and not a collection.
    ax.plot(np.where(unbounded, estimates, limits), [y, y], "-", color=style["color"], lw=1.2)
    arrow = {"arrowstyle": "->", "color": style["color"], "lw": 1.2, "shrinkA": 0, "shrinkB": 0}
    for side, row in np.argwhere(unbounded & np.isfinite(estimates)):
        start, edge = (estimates[row], y[row]), ax.get_yaxis_transform()
        ax.annotate("", (side, y[row]), start, edge, "data", arrow, zorder=2)
    return ax.plot(estimates, y, ms=5, **style)[0]


def _mark_unidentified(ax: Axes, y: float, **look: Any) -> None:
    place = ax.get_yaxis_transform()
    ax.text(0.99, y, UNIDENTIFIED, transform=place, ha="right", va="center", style="italic", **look)


def _ratio_ticks(ax: Axes) -> None:
    """Round numbers, of which 1 is always one, however short or long the axis is."""
    from matplotlib import ticker

    decades = float(np.ptp(np.log10(ax.get_xlim())))
    locator: ticker.Locator
    if decades < 0.45:
        locator = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    elif decades < 2.7:
        steps = (1, 1.5, 2, 3, 5, 7) if decades < 1.2 else (1, 2, 5)
        locator = ticker.LogLocator(subs=steps, numticks=99)
    else:
        locator = ticker.LogLocator(10 ** np.ceil(decades / 7), numticks=99)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter("{x:.10g}" if decades < 2.7 else "{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())
