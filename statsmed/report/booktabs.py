"""A journal's table in plain LaTeX, within the line of the article class."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

from statsmed.report.escaping import for_latex
from statsmed.report.tables import latex_width
from statsmed.report.text import wrap

#: A label, and the text in each column
Row = tuple[str, list[str]]

# In digits of small type
_LINE, _GAP = 75, 2.6
# In characters
LABEL_WIDTH, _TITLE_WIDTH = 30, 16


def blocks(titles: Sequence[str], body: Sequence[Row], footer: Sequence[Row]) -> list[range]:
    """The columns' positions, in as few equal runs as fit on a line."""
    widths = []
    for j, title in enumerate(titles):
        texts = [title, *(cells[j] for _, cells in footer)]
        lines = [line for text in texts for line in wrap(text, _TITLE_WIDTH)]
        figures = (_numbers_width(cells[j]) for _, cells in body)
        widths.append(_GAP + max(*map(latex_width, lines), *figures))
    labels = [line for label, _ in [*body, *footer] for line in wrap(label, LABEL_WIDTH)]
    room, count = _LINE - max(map(latex_width, labels)), len(titles)
    for parts in range(1, count + 1):
        size = math.ceil(count / parts)
        runs = [range(count)[start : start + size] for start in range(0, count, size)]
        if all(sum(widths[j] for j in run) <= room for run in runs):
            break
    return runs


def floats(
    titles: Sequence[str],
    body: Sequence[Row],
    footer: Sequence[Row],
    caption: str,
    notes: Sequence[str],
) -> str:
    """A table environment for each of the `blocks`, all under one number."""
    runs, lines = blocks(titles, body, footer), []
    for run in runs:
        lines += [r"\begin{table}[htbp]", r"\centering\small"]
        if caption and run is runs[0]:
            lines += [rf"\caption{{{for_latex(caption)}}}", r"\smallskip"]
        elif caption:
            lines += [r"\tablename~\thetable{} (continued)\par\smallskip"]
        lines += [
            rf"\begin{{tabular}}{{@{{}}l{'c' * len(run)}@{{}}}}",
            r"\toprule",
            _row("", (_stacked(titles[j]) for j in run)),
            r"\midrule",
            *(_row(label, (_numbers(cells[j]) for j in run)) for label, cells in body),
            *[r"\midrule"] * bool(footer),
            *(_row(label, (_stacked(cells[j]) for j in run)) for label, cells in footer),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        if notes and run is runs[-1]:
            lines.append(r"\par\smallskip\footnotesize\raggedright")
            lines += [for_latex(note) + r"\par" for note in notes]
        lines.append(r"\end{table}")
    return "\n".join(lines)


def _row(label: str, cells: Iterable[str]) -> str:
    return " & ".join([_stacked(label, LABEL_WIDTH, "l"), *cells]) + r" \\"


def _stacked(text: str, width: int = _TITLE_WIDTH, side: str = "c") -> str:
    lines = [for_latex(line) for line in wrap(text, width)]
    if len(lines) == 1:
        return lines[0]
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"


def _numbers(cell: str) -> str:
    return cell.replace("-", "$-$").replace("inf", r"$\infty$").replace("$$", "")


def _numbers_width(cell: str) -> float:
    """A minus is wider than a digit, and punctuation narrower."""
    return len(cell) + 0.55 * cell.count("-") - 0.3 * len(re.findall(r"[ .,()]", cell))
