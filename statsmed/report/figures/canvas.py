"""What the plots share: matplotlib itself, the Axes, and styles that survive greyscale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from statsmed.errors import OptionError, StatsmedError
from statsmed.report.text import wrap

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Keywords under which matplotlib reads no mathematics into a name.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1}
MAX_INCHES = 120

_MARKERS = "os^Dv<>PXp*h"
# All dark enough to print in grey.
_DASHES = ("-", "--", "-.", ":")
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#882255", "#B8860B", "#332288", "#777777")
_NAME_WIDTH = 56
_NAME_LINES = 3


class MissingMatplotlibError(StatsmedError, ImportError):
    """A plot was asked for, and matplotlib is not installed."""


def require_matplotlib(extra: str = "plot") -> None:
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError as error:
        raise MissingMatplotlibError(
            "Plots need matplotlib, which could not be imported. Install the extra "
            f"statsmed[{extra}], or run: pip install matplotlib"
        ) from error


def grid(panels: int, most: int) -> tuple[int, int]:
    """The rows and columns of the fullest grid that has at most `most` columns."""
    rows = math.ceil(panels / most)
    return rows, math.ceil(panels / rows)


def axes_for(ax: Any, size: tuple[float, float], panels: int = 1, columns: int = 1) -> list[Axes]:
    """The user's Axes, one or `panels` of them; or else a new figure's, row by row."""
    require_matplotlib()
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
        places = figure.add_gridspec(math.ceil(panels / columns), columns)
        return [figure.add_subplot(places[j]) for j in range(panels)]
    given = list(np.ravel(np.array(ax, dtype=object)))
    if len(given) not in (1, panels) or not all(isinstance(each, Axes) for each in given):
        wanted = "one matplotlib Axes" + (f" or {panels} of them" if panels > 1 else "")
        found = f"{len(given)} objects" if len(given) != 1 else f"a {type(given[0]).__name__}"
        raise OptionError(
            f"ax must be {wanted}, not {found}. Omit it for a new figure, and give other options "
            "by keyword."
        )
    if len({figure_of(each) for each in given}) > 1:
        raise OptionError("The Axes belong to different figures. Take them all from one.")
    return given


def figure_of(ax: Axes) -> Figure:
    """The whole figure, also for an Axes in a subfigure."""
    holder: Any = ax.figure
    return holder.figure


def style(position: int, hue: int | None = None, **changes: Any) -> dict[str, Any]:
    """Series differ in shape, so they need no colour, unless `hue` gives it its own meaning."""
    lap, shape = divmod(position, len(_MARKERS))
    colour = _COLOURS[(position if hue is None else hue) % len(_COLOURS)]
    face = "white" if (lap + (hue or 0) // len(_COLOURS)) % 2 else colour
    marks = {"marker": _MARKERS[shape], "color": colour, "markerfacecolor": face}
    return {**marks, "linestyle": "", **changes}


def offsets(count: int) -> list[float]:
    """Where each series sits within a row of height one."""
    return [0.8 * (j - (count - 1) / 2) / max(count, 2) for j in range(count)]


def folded(name: str, width: int = _NAME_WIDTH) -> str:
    """A name on a few lines. One too long keeps its end, where patsy writes the level."""
    lines = wrap(name, width)
    if len(lines) > _NAME_LINES:
        tail = wrap(name[::-1], width - 1)[0][::-1]
        lines = [*lines[: _NAME_LINES - 1], "\N{HORIZONTAL ELLIPSIS}" + tail]
    return "\n".join(lines)


def dashes(position: int) -> str:
    return _DASHES[position % len(_DASHES)]


def unbroken(title: str) -> str:
    """A panel's title, for a legend."""
    return title.replace("\n", ", ")


def name_panel(ax: Axes, title: str, width: int) -> None:
    lines = (folded(line, width) for line in title.split("\n"))
    ax.set_title("\n".join(lines), fontsize="medium", **VERBATIM)


def name_axes(ax: Axes, across: str, up: str) -> None:
    ax.set_xlabel(folded(across, 40), **VERBATIM)
    ax.set_ylabel(folded(up, 32), **VERBATIM)


def extent(names: Sequence[str]) -> tuple[int, int]:
    """The most characters on a line, and the most lines, among folded names."""
    split = [name.split("\n") for name in names]
    return max(len(line) for lines in split for line in lines), max(map(len, split))


def name_rows(ax: Axes, names: Sequence[str], banded: bool = True) -> None:
    """Label rows 0, 1, ... from the top, in type small enough for the Axes' height."""
    from matplotlib import rcParams

    room = ax.bbox.height * 72 / figure_of(ax).dpi / len(names) / extent(names)[1]
    size = float(np.clip(0.95 * room, 4, max(0.9 * rcParams["font.size"], 4)))
    ax.set_yticks(range(len(names)), names, fontsize=size, **VERBATIM)
    ax.tick_params(axis="y", which="both", length=0)
    for row in range(1, len(names), 2) if banded else ():
        ax.axhspan(row - 0.5, row + 0.5, color="0.94", linewidth=0, zorder=0)
    ax.set_ylim(len(names) - 0.5, -0.5)


def legend(owner: Axes | Figure, entries: Sequence[tuple[Artist, str]], **where: Any) -> None:
    # matplotlib would leave out a label that starts with an underscore.
    handles = [handle for handle, _ in entries]
    box = owner.legend(
        handles, ["-"] * len(entries), fontsize="small", title_fontsize="small", **where
    )
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=folded(label, 36), **VERBATIM)


def side_legend(ax: Axes, entries: Sequence[tuple[Artist, str]], title: str = "") -> None:
    """Beside the Axes, unless no layout engine would make room for it there."""
    roomy = figure_of(ax).get_layout_engine() is not None
    beside = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
    legend(ax, entries, title=title, **(beside if roomy else {"loc": "best"}))


def legend_width(labels: Sequence[str]) -> float:
    """The inches that `side_legend` needs."""
    return 0.7 + 0.07 * extent([folded(label, 36) for label in labels])[0]
