"""The love plot: each term's imbalance before and after weighting."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statsmed.estimands import ARM_NAMES, MEANS, STEPS
from statsmed.report import canvas

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_THRESHOLD = 0.1
# Beyond this, a linear axis would hide the threshold.
_LINEAR_UP_TO = 3.0
_MAX_INCHES = 120
_STEP = {name: step for name, (_, step) in zip(MEANS, STEPS, strict=True)}
_PANELS = sorted(MEANS, key=_STEP.__getitem__)


def plot_balance(frames: Mapping[str, pd.DataFrame], ax: Axes | Sequence[Axes] | None) -> Figure:
    """A panel for each weight vector, and a marker for each frame.

    A single Axes keeps a true TASMD axis, so it has no panels: the markers are then the weight
    vectors of one frame, or the worst over them for each of several frames.
    """
    everything = pd.concat(frames.values(), ignore_index=True)
    balanced = everything.get("balanced", pd.Series(True, everything.index))
    # Covariates come before mediators, and terms that were only checked come last.
    ranked = everything.assign(extra=~balanced, step=everything["weights"].map(_STEP))
    terms = ranked.sort_values(["extra", "step"], kind="stable").drop_duplicates("term")
    rows = pd.Index(terms["term"])
    names = [
        canvas.folded(f"{term} \N{DAGGER}" if extra else term)
        for term, extra in zip(rows, terms["extra"], strict=True)
    ]
    characters, lines = canvas.extent(names)
    row_height = max(0.06 + 0.15 * lines, 0.075 * len(frames))
    height = min(max(1.5 + row_height * len(rows), 2.8), _MAX_INCHES)
    axes = canvas.axes_for(ax, (7.6 + 0.075 * characters, height), len(_PANELS))

    values = everything[["before", "after"]].to_numpy()
    largest = values[np.isfinite(values)].max(initial=1.5 * _THRESHOLD)
    label = "TASMD" if largest <= _LINEAR_UP_TO else "TASMD (log scale)"
    if len(axes) > 1:
        panels = [
            {key: frame[frame["weights"] == name] for key, frame in frames.items()}
            for name in _PANELS
        ]
        for panel, name in zip(axes, _PANELS, strict=True):
            arm = ARM_NAMES[MEANS.index(name) // 2]
            panel.set_title(f"Step {_STEP[name]}: {name}\n{arm} arm", fontsize="medium")
    elif len(frames) == 1:
        by_vector = everything.groupby("weights")
        vectors = [name for name in _PANELS if name in by_vector.groups]
        panels = [{f"{name} (step {_STEP[name]})": by_vector.get_group(name) for name in vectors}]
    else:
        label += ", worst of the four weight vectors"
        worst = {key: f.groupby("term")[["before", "after"]].max() for key, f in frames.items()}
        panels = [{key: frame.reset_index() for key, frame in worst.items()}]

    for panel, series in zip(axes, panels, strict=True):
        infinity = _scale(panel, largest, bool(np.isinf(values).any()))
        entries = _draw(panel, series, rows, infinity)
        canvas.name_rows(panel, names)
        panel.set_xlabel(label)
        place = panel.get_subplotspec()
        if panel is not axes[0] and place is not None and not place.is_first_col():
            panel.tick_params(labelleft=False)
    if terms["extra"].any():
        entries += [(axes[-1].plot([], [], " ")[0], "\N{DAGGER} checked, not balanced")]
    if ax is None:
        columns = len(entries) if len(entries) <= 5 else 4
        where = {"loc": "outside lower center", "ncols": columns, "frameon": False}
        canvas.legend(canvas.figure_of(axes[0]), entries, **where)
    else:
        canvas.side_legend(axes[-1], entries)
    return canvas.figure_of(axes[0])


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
