"""The path diagram: treatment and outcome side by side, and the mediators stacked above."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

from statsmed.report import rounding
from statsmed.report.figures import canvas
from statsmed.report.labels import checked_labels, effect_label, term_label
from statsmed.report.text import columns, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A name, an estimate, and its lower and upper limits
Stated = tuple[str, float, float, float]
Point = tuple[float, float]
# A text's width and height
Measure = Callable[[str, str], Point]

# Lengths are in ems, so that the drawing scales with its type.
_PAD = 0.7
_LINE = 0.35
_HEAD = 1.2
# Characters on a line
_END_WIDTH, _BLOCK_WIDTH, _LINK_WIDTH, _NOTE_WIDTH = 18, 38, 22, 70
_LOOKS: dict[str, dict[str, Any]] = {
    "name": {"weight": "bold"},
    "effect": {},
    "link": {"color": "0.25"},
    "note": {"style": "italic", "color": "0.25"},
}


@dataclass
class _Drawing:
    """Texts by their centres, boxes as (left, bottom, width, height), arrows, and plain lines."""

    texts: list[tuple[Point, str, str]] = field(default_factory=list)
    boxes: list[tuple[float, float, float, float]] = field(default_factory=list)
    arrows: list[tuple[Point, Point]] = field(default_factory=list)
    lines: list[tuple[Point, Point]] = field(default_factory=list)


class _Block(NamedTuple):
    """The texts in a box, and on the arrows into it and out of it."""

    name: str
    effect: str
    into: str
    out: str


def plot_diagram(
    ends: tuple[str, str],
    direct: Sequence[Stated] | None,
    blocks: Mapping[str, Sequence[Stated]],
    ax: Axes | None,
    *,
    beneath: Sequence[Stated] = (),
    links: Mapping[str, tuple[Sequence[Stated], Sequence[Stated]]] | None = None,
    ordered: bool = False,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    note: str = "",
) -> Figure:
    """`ends` are the treatment and the outcome. Each block's box holds the effects through it.

    The direct effects stand on their arrow, of which None has none, and a block's `links` on its
    two. `ordered` joins the blocks by arrows.
    """
    named, through = checked_labels(labels), [own for each in blocks.values() for own in each]
    decimals = rounding.chosen_digits(
        digits, (own[2:] for own in (*(direct or ()), *through, *beneath))
    )

    def name(text: str, width: int) -> str:
        return "\n".join(wrap(term_label(text, named), width))

    def stated(*effects: Stated, width: int = _BLOCK_WIDTH) -> str:
        texts = (_stated(effect_label(e[0], named), *e[1:], decimals, width) for e in effects)
        return "\n".join(texts)

    def on_arrows(block: str) -> list[str]:
        sides = (links or {}).get(block, ((), ()))
        return ["\n".join(_stated(*e, _link_digits(e), _LINK_WIDTH) for e in own) for own in sides]

    notes = [note] * bool(note)
    if ordered and len(blocks) > 2:
        notes.insert(0, "Each mediator may affect all later ones.")
    (axes,) = canvas.axes_for(ax, (6, 4))
    axes.set_axis_off()
    drawing, corner, size = _lay_out(
        (name(ends[0], _END_WIDTH), name(ends[1], _END_WIDTH)),
        [_Block(name(n, _BLOCK_WIDTH), stated(*own), *on_arrows(n)) for n, own in blocks.items()],
        None if direct is None else stated(*direct),
        [(stated(effect, width=_NOTE_WIDTH), "effect") for effect in beneath]
        + [("\n".join(wrap(text, _NOTE_WIDTH)), "note") for text in notes],
        ordered,
        lambda text, look: _measure(axes, text, look),
    )
    _draw(axes, drawing, corner, size, resize=ax is None)
    return canvas.figure_of(axes)


def _link_digits(link: Stated) -> int:
    """Each has its own units. Without an interval, it gets two figures."""
    return rounding.chosen_digits(None, [(0, abs(link[1])) if math.isnan(link[2]) else link[2:]])


def _stated(name: str, estimate: float, lower: float, upper: float, digits: int, width: int) -> str:
    """The numbers follow the name, or else take a line of their own."""
    numbers = f"{rounding.rounded(estimate, digits)} {rounding.interval(lower, upper, digits)}"
    numbers = rounding.UNIDENTIFIED if math.isnan(estimate) else rounding.typeset(numbers.strip())
    lines = wrap(f"{name}:", width) if name else [""]
    joint = " " if columns(lines[-1]) + len(numbers) < width + 4 else "\n"
    return ("\n".join(lines) + joint + numbers).strip()


def _measure(ax: Axes, text: str, look: str) -> Point:
    if not text:
        return 0, 0
    probe = ax.text(0, 0, text, fontsize=20, **_LOOKS[look], **canvas.VERBATIM)
    box, em = probe.get_window_extent(), 20 * canvas.figure_of(ax).dpi / 72
    probe.remove()
    return box.width / em, box.height / em


def _lay_out(
    ends: tuple[str, str],
    blocks: list[_Block],
    direct: str | None,
    beneath: list[tuple[str, str]],
    ordered: bool,
    measure: Measure,
) -> tuple[_Drawing, float, Point]:
    """The drawing, with the direct arrow's middle at the origin; its lowest point; and its size.

    The blocks and their links share a column, which no slanting arrow enters. The higher a block,
    the farther out its arrows meet the treatment and the outcome, so that no two cross.
    """
    drawing, crosses, direct = _Drawing(), direct is not None, direct or ""

    def write(x: float, bottom: float, text: str, look: str) -> float:
        height = measure(text, look)[1]
        drawing.texts += [((x, bottom + height / 2), text, look)] * bool(text)
        return bottom + height

    widths = [measure(own.name, "name")[0] for own in blocks]
    widths += [measure(text, "effect")[0] for text in (direct, *(own.effect for own in blocks))]
    half = max(widths) / 2 + 1.5 * _PAD
    reach = max(measure(text, "link")[0] for own in blocks for text in own[2:])
    # Small type is set wider than its size implies.
    reach = 1.15 * reach + 2 * _PAD * bool(reach)
    sizes = [measure(name, "name") for name in ends]
    end_width = max(6, _HEAD * (len(blocks) + 1), *(width + 3 * _PAD for width, _ in sizes))
    end_top = max(height for _, height in sizes) / 2 + 1.3 * _PAD

    top = max(write(0, _LINE, direct, "effect"), end_top) + (3.5 if len(blocks) == 1 else 2)
    middles: list[float] = []
    clear = 0.0
    for block in reversed(blocks):
        bottom = max(top + (0 if not middles else 2 if ordered else 0.9), clear - 1)
        if ordered and middles:
            drawing.arrows.append(((0, bottom), (0, top)))
        top = write(0, bottom + _PAD, block.effect, "effect") + _LINE * bool(block.effect)
        top = write(0, top, block.name, "name") + _PAD
        drawing.boxes.append((-half, bottom, 2 * half, top - bottom))
        middles.append((bottom + top) / 2)
        clear = _LINE + max(
            write(side * (half + reach / 2), middles[-1] + _LINE, text, "link")
            for side, text in ((-1, block.into), (1, block.out))
        )
    top = max(top, clear)

    inner = half + reach + (0 if reach else 1.5) + 0.06 * top
    for side, name, (_, height) in zip((-1, 1), ends, sizes, strict=True):
        centre = side * (inner + end_width / 2)
        write(centre, -height / 2, name, "name")
        drawing.boxes.append((centre - end_width / 2, -end_top, end_width, 2 * end_top))
        for rank, middle in enumerate(middles, 1):
            at_end = (side * (inner + end_width * rank / (len(blocks) + 1)), end_top)
            elbow = [(side * (half + reach), middle)] * bool(reach)
            *first, last = pairwise([at_end, *elbow, (side * half, middle)][::-side])
            drawing.lines += first
            drawing.arrows.append(last)
    drawing.arrows += [((-inner, 0), (inner, 0))] * crosses

    floor, width = -end_top - _LINE, 2 * (inner + end_width)
    for text, look in beneath:
        across, height = measure(text, look)
        floor, width = floor - height - 1.5 * _LINE, max(width, across)
        write(0, floor, text, look)
    return drawing, floor - _PAD, (width + 2 * _PAD, top - floor + 2 * _PAD)


def _draw(ax: Axes, drawing: _Drawing, floor: float, size: Point, resize: bool) -> None:
    from matplotlib import patches, rcParams, transforms

    figure, points = canvas.figure_of(ax), rcParams["font.size"]
    if resize:
        figure.set_layout_engine("none")
        figure.set_size_inches(size[0] * points / 72, size[1] * points / 72)
        ax.set_position((0, 0, 1, 1))
    else:
        fitting = min(ax.bbox.width / size[0], ax.bbox.height / size[1]) * 72 / figure.dpi
        points = min(points, fitting)
    # Lengths on paper, like the type's, so that no later change of layout causes an overlap.
    place = (
        transforms.Affine2D().translate(0, -floor - size[1] / 2).scale(points / 72)
        + figure.dpi_scale_trans
        + transforms.ScaledTranslation(0.5, 0.5, transforms.BboxTransformTo(ax.bbox))
    )
    shared: dict[str, Any] = {"transform": place, "clip_on": False}
    line: dict[str, Any] = {"linewidth": 0.1 * points, "edgecolor": "black", **shared}
    for left, bottom, width, height in drawing.boxes:
        ax.add_artist(patches.Rectangle((left, bottom), width, height, facecolor="0.96", **line))
    head = {"arrowstyle": "-|>", "mutation_scale": 1.3 * points, "shrinkA": 0, "shrinkB": 0}
    for start, end in drawing.arrows:
        ax.add_artist(patches.FancyArrowPatch(start, end, facecolor="black", **head, **line))
    for ends in drawing.lines:
        ax.add_artist(patches.Polygon(ends, closed=False, fill=False, capstyle="round", **line))
    for (x, y), text, look in drawing.texts:
        centred = {"ha": "center", "va": "center", "color": "black", **_LOOKS[look]}
        ax.text(x, y, text, fontsize=points, **centred, **shared, **canvas.VERBATIM)
