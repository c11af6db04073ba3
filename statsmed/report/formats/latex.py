"""LaTeX within the line of the article class. Only a journal's table needs a package: booktabs."""

from __future__ import annotations

import math
import re
from dataclasses import replace

from statsmed.report.escaping import for_latex
from statsmed.report.formats.columns import GAP, blocks, tails
from statsmed.report.grid import Cell, Estimate, Grid, Number, Page
from statsmed.report.text import one_line, wrap

# A line in digits of footnote size; then a line and a gap in the small type of a journal's table
_LINE, _SMALL_LINE, _SMALL_GAP = 80, 75, 2.6
# In characters
_LABEL_WIDTH, _TITLE_WIDTH = 30, 16


def write(table: Grid | Page) -> str:
    title, notes = for_latex(table.title), list(map(for_latex, table.notes))
    if isinstance(table, Page):
        parts = [rf"\textbf{{{title}}}", *map(write, table.tables), "\n\\par\n".join(notes)]
        body = "\n\\par\\bigskip\n".join(filter(None, parts))
        return f"\\begin{{flushleft}}\\footnotesize\n{body}\n\\end{{flushleft}}"
    if table.journal:
        return _floats(table, title, notes)
    columns = list(zip(*table.head, *table.body(), *table.footer, strict=True))
    widths = [int(max(map(_width, column, tails(column)))) for column in columns]
    parts = [_ruled(table, columns, block) for block in blocks(widths, table.n_text, _LINE)]
    heading = [title + r"\par\nopagebreak\smallskip"] * bool(title)
    return "\n".join([*heading, "\n\\par\\medskip\n".join(parts), *(rf"\par {n}" for n in notes)])


def _ruled(table: Grid, columns: list[tuple[Cell, ...]], widths: dict[int, int]) -> str:
    layout, cells = [], []
    for j, width in widths.items():
        texts = list(map(_cell, columns[j], tails(columns[j])))
        if max(map(_width, columns[j])) <= width:
            layout.append("l" if j < table.n_text else "r")
        else:
            layout.append(rf"p{{{width / _LINE:.3f}\linewidth}}")
            # \raggedright would change the meaning of the \\ that ends the row.
            texts = [rf"\rightskip0pt plus1fil\relax {text}" for text in texts]
        cells.append(texts)
    lines = [" & ".join(row) + r" \\" for row in zip(*cells, strict=True)]
    if table.header:
        rule = r"\hline\noalign{\smallskip}"
        lines = [rule, lines[0], rule, *lines[1:], r"\hline"]
    roomy = sum(widths.values()) + 2 * GAP * len(widths) <= _LINE
    return _tabular(rf"@{{\hspace{{{1.6 if roomy else 0.9}em}}}}".join(layout), lines)


def _tabular(layout: str, lines: list[str]) -> str:
    return "\n".join([rf"\begin{{tabular}}{{@{{}}{layout}@{{}}}}", *lines, r"\end{tabular}"])


def _floats(table: Grid, title: str, notes: list[str]) -> str:
    """A table environment for each of the `_runs`, all under one number."""
    table = replace(table, stacked=table.stacked or len(_runs(table)) > 1)
    runs, lines = _runs(table), []
    for run in runs:
        lines += [r"\begin{table}[htbp]", r"\centering\small"]
        if title and run is runs[0]:
            lines += [rf"\caption{{{title}}}", r"\smallskip"]
        elif title:
            lines += [r"\tablename~\thetable{} (continued)\par\smallskip"]
        rows: list[str] = []
        for part in filter(None, (table.head, table.body(_LABEL_WIDTH), table.footer)):
            rows.append(r"\midrule" if rows else r"\toprule")
            rows += [" & ".join(_folded(row[j], j) for j in (0, *run)) + r" \\" for row in part]
        lines.append(_tabular("l" + "c" * len(run), [*rows, r"\bottomrule"]))
        if notes and run is runs[-1]:
            lines += [r"\par\smallskip\footnotesize\raggedright", *(n + r"\par" for n in notes)]
        lines.append(r"\end{table}")
    return "\n".join(lines)


def _runs(table: Grid) -> list[range]:
    """The columns after the labels, in as few equal runs as fit on a line."""
    columns = zip(*table.head, *table.body(_LABEL_WIDTH), *table.footer, strict=True)
    widths = [max(_width(p) for c in own for p in _pieces(c, j)) for j, own in enumerate(columns)]
    rest = range(1, len(widths))
    for parts in rest:
        size = math.ceil(len(rest) / parts)
        runs = [rest[start : start + size] for start in range(0, len(rest), size)]
        if all(sum(_SMALL_GAP + widths[j] for j in run) <= _SMALL_LINE - widths[0] for run in runs):
            break
    return runs


def _pieces(cell: Cell, column: int) -> list[Cell]:
    width = _TITLE_WIDTH if column else _LABEL_WIDTH
    return [*wrap(cell, width)] if isinstance(cell, str) else [cell]


def _folded(cell: Cell, column: int) -> str:
    lines, side = list(map(_cell, _pieces(cell, column))), "c" if column else "l"
    if len(lines) == 1:
        return lines[0]
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"


def _width(cell: Cell, tail: int = 0) -> float:
    """Roughly, in digits. Capitals and signs are wider, and a code point may stand for a letter."""
    text = one_line(cell)
    if isinstance(cell, Number):
        return len(text) + tail + 2 * ("e" in text)
    if isinstance(cell, Estimate):
        return len(text) + 0.55 * text.count("-") - 0.3 * len(re.findall(r"[ .,()]", text))
    wide = sum(0.75 * (c.isupper() or c in "mw&%#@<>=+") + 9 * (ord(c) > 0xFF) for c in text)
    return math.ceil(len(text) + wide)


def _cell(cell: Cell, tail: int = 0) -> str:
    if isinstance(cell, Estimate):
        return str(cell).replace("-", "$-$").replace("inf", r"$\infty$").replace("$$", "")
    if isinstance(cell, str) or not cell.text:
        return for_latex(cell)
    mantissa, _, exponent = cell.text.replace("inf", r"\infty").replace("<", "{<}").partition("e")
    if exponent:
        return rf"${mantissa}{{\times}}10^{{{int(exponent)}}}$"
    blank = "0" * tail if "." in mantissa else "." + "0" * (tail - 1)
    return rf"${mantissa}\phantom{{{blank}}}$" if tail else f"${mantissa}$"
