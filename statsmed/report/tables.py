"""A table of text and numbers, as text, HTML, LaTeX and CSV. Text stays text in each."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from statsmed.report import escaping
from statsmed.report.text import columns, one_line, pad, wrap

WIDTH = 80
_GAP = 2
# A table of numbers is spread over the page, unless that leaves gaps too wide to read across.
_WIDEST_GAP = 14
# Text is wrapped down to this width before a table is continued below.
_NARROWEST = 20
# The digits of footnote size that fit on a line of LaTeX's article class, and a gap in digits
_LATEX_WIDTH = 80
_LATEX_GAP = 2


@dataclass(frozen=True)
class Number:
    """A value, which CSV keeps whole, and its rounded text."""

    value: float
    text: str

    def __str__(self) -> str:
        return self.text


Cell = str | Number


def number(value: float, digits: int = 4, error: float = math.nan) -> Number:
    """Round to significant digits, with more of them if a standard `error` calls for it."""
    if not math.isfinite(value) or value == 0:
        return Number(value, "" if math.isnan(value) else f"{value + 0:g}")
    if 0 < error < math.inf:
        needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
        digits = min(max(digits, needed), 15)
    scientific = f"{value:.{digits - 1}e}"
    magnitude = int(scientific.partition("e")[2])
    if -4 <= magnitude < max(7, digits):
        return Number(value, f"{value:.{max(digits - 1 - magnitude, 0)}f}")
    return Number(value, scientific)


def fixed(value: float, decimals: int) -> Number:
    if not abs(value) < 1e7:
        return number(value, 2)
    return Number(value, f"{value:.{decimals}f}")


def pvalue(value: float) -> Number:
    return Number(value, "<0.001") if value < 0.001 else fixed(value, 3)


def csv_lines(rows: Sequence[Sequence[Cell]]) -> str:
    def field(cell: Cell) -> str | float:
        if isinstance(cell, Number):
            return "" if math.isnan(cell.value) else float(cell.value)
        return escaping.for_spreadsheet(cell)

    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(map(field, row) for row in rows)
    return buffer.getvalue()


@dataclass(frozen=True)
class _Column:
    """Its header first, if any. `tails` is the padding that lines up the decimal points."""

    cells: list[Cell]
    tails: list[int]
    numeric: bool

    @classmethod
    def of(cls, cells: list[Cell], numeric: bool) -> _Column:
        fractions = [_fraction(cell) for cell in cells]
        longest = max((each for each in fractions if each is not None), default=0)
        tails = [0 if each is None else longest - each for each in fractions]
        return cls(cells, tails, numeric)

    @property
    def texts(self) -> list[str]:
        return [one_line(c) + " " * tail for c, tail in zip(self.cells, self.tails, strict=True)]


def _fraction(cell: Cell) -> int | None:
    """The characters from a number's decimal point on; None for anything not lined up."""
    match = re.fullmatch(r"[-<]?\d+(\.\d+)?", cell.text) if isinstance(cell, Number) else None
    return None if match is None else len(match[1] or "")


def _blocks(
    table: list[_Column], widths: list[int], room: int, gap: int
) -> list[tuple[list[_Column], list[int]]]:
    """Columns with their widths, in blocks that fit and that each repeat the row labels.

    Text gives way first. Numbers are never broken.
    """
    widths, texts = widths.copy(), [j for j, column in enumerate(table) if not column.numeric]
    labels = list(range(next((j for j, column in enumerate(table) if column.numeric), 1)))

    def span(block: Sequence[int]) -> int:
        return sum(widths[j] + gap for j in block) - gap

    while texts and span(range(len(table))) > room:
        widest = max(texts, key=widths.__getitem__)
        if widths[widest] <= _NARROWEST:
            break
        widths[widest] -= 1
    # From the right, so that the two limits of an interval stay together.
    blocks: list[list[int]] = [[]]
    for j in reversed(range(len(labels), len(table))):
        if blocks[0] and span([*labels, j, *blocks[0]]) > room:
            blocks.insert(0, [])
        blocks[0].insert(0, j)
    if (
        len(blocks) == 2
        and len(blocks[1]) > 2
        and span(labels + blocks[0] + blocks[1][:-2]) <= room
    ):
        blocks = [blocks[0] + blocks[1][:-2], blocks[1][-2:]]
    return [([table[j] for j in labels + b], [widths[j] for j in labels + b]) for b in blocks]


@dataclass(frozen=True, repr=False)
class Table:
    """Without a `header`, the rows are pairs of a label and free text."""

    rows: list[list[Cell]]
    header: list[str] | None = None
    title: str = ""

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _cells(self) -> list[list[Cell]]:
        return [list(self.header), *self.rows] if self.header else self.rows

    @property
    def _columns(self) -> list[_Column]:
        """Row labels, then from the first number on, columns that are set as numbers."""
        table, numeric = [], False
        for cells in zip(*self._cells, strict=True):
            numeric = numeric or any(isinstance(cell, Number) for cell in cells)
            table.append(_Column.of(list(cells), numeric))
        return table

    @property
    def data(self) -> list[list[str]]:
        """All cells as text, the header first."""
        return [[one_line(cell) for cell in row] for row in self._cells]

    def as_text(self) -> str:
        """Plain text, at most 80 columns wide."""
        table = self._columns
        widths = [max(map(columns, column.texts)) for column in table]
        blocks = [self._text_block(*block) for block in _blocks(table, widths, WIDTH, _GAP)]
        return "\n".join([*(wrap(self.title, WIDTH) if self.title else []), "\n\n".join(blocks)])

    def _text_block(self, table: list[_Column], widths: list[int]) -> str:
        gaps = [_GAP] * len(table)
        if self.header:
            # Equal columns first, so that tables of the same shape line up with each other.
            room = WIDTH - sum(widths) - _GAP * (len(table) - 1)
            growing = [j for j, column in enumerate(table) if j and column.numeric]
            for _ in range(room if growing else 0):
                narrowest = min(growing, key=lambda j: widths[j] + gaps[j])
                if gaps[narrowest] >= _WIDEST_GAP:
                    break
                gaps[narrowest] += 1
        gaps[0], lines = 0, []
        for position, row in enumerate(zip(*(column.texts for column in table), strict=True)):
            pieces = [
                [text] if column.numeric else wrap(text, width)
                for text, column, width in zip(row, table, widths, strict=True)
            ]
            for depth in range(max(map(len, pieces))):
                cells = [
                    " " * gap + pad("".join(piece[depth : depth + 1]), width, column.numeric)
                    for piece, column, width, gap in zip(pieces, table, widths, gaps, strict=True)
                ]
                lines.append("".join(cells).rstrip())
            if self.header and position == 0:
                lines.append("-" * (sum(widths) + sum(gaps)))
        return "\n".join(lines)

    def as_html(self) -> str:
        """An HTML table."""
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{escaping.for_html(self.title)}</caption>")
        sides = ["right" if column.numeric else "left" for column in self._columns]
        for position, row in enumerate(self.data):
            cells = []
            for j, (cell, side) in enumerate(zip(row, sides, strict=True)):
                tag = "th" if j == 0 or (self.header and position == 0) else "td"
                style = f"text-align:{side};padding:0 0.5em"
                cells.append(f'<{tag} style="{style}">{escaping.for_html(cell)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_latex(self) -> str:
        """The title and a tabular, which needs no packages."""
        table = self._columns
        widths = [max(map(latex_width, column.cells, column.tails)) for column in table]
        blocks = [self._tabular(*b) for b in _blocks(table, widths, _LATEX_WIDTH, _LATEX_GAP)]
        title = [escaping.for_latex(self.title) + r"\par\nopagebreak\smallskip"] * bool(self.title)
        return "\n".join([*title, "\n\\par\\medskip\n".join(blocks)])

    #: statsmodels' name for it
    as_latex_tabular = as_latex

    def _tabular(self, table: list[_Column], widths: list[int]) -> str:
        layout, cells = [], []
        for column, width in zip(table, widths, strict=True):
            texts = list(map(_latex_cell, column.cells, column.tails))
            if column.numeric or max(map(latex_width, column.cells)) <= width:
                layout.append("r" if column.numeric else "l")
            else:
                layout.append(rf"p{{{width / _LATEX_WIDTH:.3f}\linewidth}}")
                # \raggedright would change the meaning of the \\ that ends the row.
                texts = [rf"\rightskip0pt plus1fil\relax {text}" for text in texts]
            cells.append(texts)
        lines = [" & ".join(row) + r" \\" for row in zip(*cells, strict=True)]
        if self.header:
            rule = r"\hline\noalign{\smallskip}"
            lines = [rule, lines[0], rule, *lines[1:], r"\hline"]
        roomy = sum(widths) + 2 * _LATEX_GAP * len(widths) <= _LATEX_WIDTH
        gap = rf"@{{\hspace{{{1.6 if roomy else 0.9}em}}}}"
        return "\n".join(
            [rf"\begin{{tabular}}{{@{{}}{gap.join(layout)}@{{}}}}", *lines, r"\end{tabular}"]
        )

    def as_csv(self) -> str:
        """CSV with unrounded numbers."""
        return csv_lines([*([[self.title]] if self.title else []), *self._cells])


def latex_width(cell: Cell, tail: int = 0) -> int:
    """Roughly, in digits. Capitals and signs are wider, and a code point may stand for a letter."""
    text = one_line(cell)
    if isinstance(cell, Number):
        return len(text) + tail + 2 * ("e" in text)
    wide = sum(0.75 * (c.isupper() or c in "mw&%#@<>=+") + 9 * (ord(c) > 0xFF) for c in text)
    return math.ceil(len(text) + wide)


def _latex_cell(cell: Cell, tail: int) -> str:
    if isinstance(cell, str) or not cell.text:
        return escaping.for_latex(cell)
    mantissa, _, exponent = cell.text.replace("inf", r"\infty").replace("<", "{<}").partition("e")
    if exponent:
        return rf"${mantissa}{{\times}}10^{{{int(exponent)}}}$"
    blank = "0" * tail if "." in mantissa else "." + "0" * (tail - 1)
    return rf"${mantissa}\phantom{{{blank}}}$" if tail else f"${mantissa}$"
