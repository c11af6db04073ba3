"""The love plot: each term's imbalance before and after weighting."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statsmed._options import check_count, counted
from statsmed.report.figures import canvas
from statsmed.report.labels import checked_labels, term_label

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_THRESHOLD = 0.1
# Beyond this, a linear axis would hide the threshold.
_LINEAR_UP_TO = 3.0
# More markers than this cannot share a row.
_MOST_SERIES = 8
_TITLE_WIDTH = 22
MAX_TERMS = 20


def plot_balance(
    frames: Mapping[str, pd.DataFrame],
    titles: Mapping[str, str],
    ax: Axes | Sequence[Axes] | None,
    *,
    max_terms: int | None = MAX_TERMS,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """A panel for each weight vector in `titles`, and a marker for each frame.

    The frames have the columns weights, term, before, after and perhaps balanced.
    A single Axes keeps a true TASMD axis, so it has no panels: the markers are then a few weight
    vectors of one frame, or else the worst over them for each frame.
    """
    if max_terms is not None:
        check_count("max_terms", max_terms, 1)
    named = checked_labels(labels)
    frames = {key: frame[frame["weights"].isin(list(titles))] for key, frame in frames.items()}
    ranked = _ranked(pd.concat(frames.values(), ignore_index=True))
    terms, rest = ranked.iloc[:max_terms], ranked.iloc[max_terms or len(ranked) :]
    frames = {key: frame[frame["term"].isin(terms.index)] for key, frame in frames.items()}
    names = [
        canvas.folded(term_label(term, named) + ("" if balanced else " \N{DAGGER}"))
        for term, balanced in terms["balanced"].items()
    ]
    characters, lines = canvas.extent(names)
    down, across = canvas.grid(len(titles), 4)
    row_height = max(0.06 + 0.15 * lines, 0.075 * len(frames))
    height = 0.4 + 0.2 * bool(len(rest)) + down * max(1.1 + row_height * len(terms), 2.2)
    size = (max(1.9 * across, 5.7) + 0.075 * characters, min(height, canvas.MAX_INCHES))
    axes = canvas.axes_for(ax, size, len(titles), across)

    values = pd.concat(frames.values())[["before", "after"]].to_numpy()
    largest = values[np.isfinite(values)].max(initial=1.5 * _THRESHOLD)
    label = "TASMD" if largest <= _LINEAR_UP_TO else "TASMD (log scale)"
    if len(axes) == len(titles):
        panels = [
            {key: frame[frame["weights"] == name] for key, frame in frames.items()}
            for name in titles
        ]
        for panel, title in zip(axes, titles.values(), strict=True):
            canvas.name_panel(panel, title, _TITLE_WIDTH * max(3 // across, 1))
    elif len(frames) == 1 and len(titles) <= _MOST_SERIES:
        vectors = dict(iter(next(iter(frames.values())).groupby("weights")))
        panels = [{canvas.unbroken(titles[n]): vectors[n] for n in titles if n in vectors}]
    else:
        label += f", worst of the {len(titles)} weight vectors"
        worst = {key: f.groupby("term")[["before", "after"]].max() for key, f in frames.items()}
        panels = [{key: frame.reset_index() for key, frame in worst.items()}]

    for panel, series in zip(axes, panels, strict=True):
        infinity = _scale(panel, largest, bool(np.isinf(values).any()))
        entries = _draw(panel, series, terms.index, infinity)
        canvas.name_rows(panel, names)
        panel.set_xlabel(label)
        place = panel.get_subplotspec()
        if panel is not axes[0] and place is not None and not place.is_first_col():
            panel.tick_params(labelleft=False)
    if not terms["balanced"].all():
        entries += [(axes[-1].plot([], [], " ")[0], "\N{DAGGER} checked, not balanced")]
    if ax is None:
        columns = len(entries) if len(entries) <= 4 else min(across, 3) + 1
        where = {"loc": "outside lower center", "ncols": columns, "frameon": False}
        canvas.legend(canvas.figure_of(axes[0]), entries, title=_left_out(rest), **where)
    else:
        canvas.side_legend(axes[-1], entries, title=canvas.folded(_left_out(rest), 30))
    return canvas.figure_of(axes[0])


def _ranked(frame: pd.DataFrame) -> pd.DataFrame:
    """Each term's worst imbalances, the worst after weighting first."""
    frame = frame.assign(balanced=frame.get("balanced", pd.Series(True, frame.index)).ne(False))
    terms = frame.groupby("term", sort=False).agg(
        {"before": "max", "after": "max", "balanced": "all"}
    )
    # Terms that are balanced exactly, or to one tolerance, must not be ordered by rounding error.
    terms["after"] = terms["after"].round(6)
    return terms.sort_values(["after", "before"], ascending=False, kind="stable")


def _left_out(terms: pd.DataFrame) -> str:
    if terms.empty:
        return ""
    count, worst = counted(len(terms), "more term"), terms["after"].max()
    return f"{count} not shown; largest TASMD after weighting: {worst:.2g}"


def _scale(ax: Axes, largest: float, infinite: bool) -> float:
    """Set the TASMD axis, and return the place on it that stands for infinity."""
    from matplotlib.ticker import MaxNLocator

    if largest <= _LINEAR_UP_TO:
        steps = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, largest)
        ticks = [t for t in steps if t <= 1.02 * largest]
        left, infinity = -0.06 * largest, 1.25 * largest
        right = (1.33 if infinite else 1.07) * largest
    else:
        ax.set_xscale("symlog", linthresh=_THRESHOLD)
        decades = np.log10(largest) + 2
        ticks = [0, *10.0 ** np.arange(-1, decades - 2, np.ceil(decades / 4))]
        left, infinity = -0.02, largest * 10 ** (0.2 * decades)
        right = (infinity if infinite else largest) * 10 ** (0.06 * decades)
    labels = [f"{tick:g}" for tick in ticks]
    ax.set_xticks([*ticks, *[infinity] * infinite], [*labels, *["\N{INFINITY}"] * infinite])
    ax.set_xlim(left, right)
    return infinity


def _draw(
    ax: Axes, series: Mapping[str, pd.DataFrame], rows: pd.Index, infinity: float
) -> list[tuple[Artist, str]]:
    """Draw one panel, and return the entries of its legend."""
    size = 5.5 if len(series) == 1 else 4
    entries: list[tuple[Artist, str]] = []
    for j, (label, frame) in enumerate(series.items()):
        y = rows.get_indexer(frame["term"]) + canvas.offsets(len(series))[j]
        before, after = np.minimum(frame[["before", "after"]].to_numpy().T, infinity)
        hollow = canvas.style(j, color="0.5", markerfacecolor="white", markeredgewidth=0.8)
        ax.hlines(y, before, after, color="0.75", linewidth=0.6, zorder=1)
        (start,) = ax.plot(before, y, ms=size, **hollow)
        (end,) = ax.plot(after, y, ms=size, zorder=3, **canvas.style(j))
        if not entries:
            entries.append((start, "before weighting" if len(series) == 1 else "hollow: before"))
        entries.append((end, label or "after weighting"))
    threshold = ax.axvline(_THRESHOLD, linestyle="--", **canvas.GUIDE)
    return [*entries, (threshold, f"TASMD of {_THRESHOLD:g}")]
