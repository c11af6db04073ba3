"""A table of text and numbers, as text, HTML, LaTeX and CSV. Text stays text in each."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from dataclasses import dataclass

WIDTH = 80

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "-": "-{}",
}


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
    magnitude = math.floor(math.log10(abs(value)))
    if 0 < error < math.inf:
        digits = min(max(digits, magnitude - math.floor(math.log10(error)) + 2), digits + 4)
    if -4 <= magnitude < 7:
        return Number(value, f"{value:.{max(digits - 1 - magnitude, 0)}f}")
    return Number(value, f"{value:.{digits - 1}e}")


def fixed(value: float, decimals: int) -> Number:
    if not abs(value) < 1e5:
        return number(value, 2)
    return Number(value, f"{value:.{decimals}f}")


def pvalue(value: float) -> Number:
    return Number(value, "<0.001") if value < 0.001 else fixed(value, 3)


def one_line(text: object) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", str(text))


def wrap(text: str, width: int = WIDTH, indent: str = "") -> list[str]:
    lines = textwrap.wrap(one_line(text), width, subsequent_indent=indent, break_on_hyphens=False)
    return lines or [""]


def escape_html(text: object) -> str:
    # Notebooks typeset whatever lies between two dollar signs of one element.
    return html.escape(one_line(text)).replace("$", "<span>$</span>")


def escape_latex(text: object) -> str:
    return "".join(_LATEX.get(character, character) for character in one_line(text))


def csv_lines(rows: list[list[Cell]]) -> str:
    def safe(cell: Cell) -> str | float:
        if isinstance(cell, Number):
            return "" if math.isnan(cell.value) else float(cell.value)
        text = one_line(cell)
        # A spreadsheet would run these as formulas.
        return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text

    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([safe(cell) for cell in row] for row in rows)
    return buffer.getvalue()


@dataclass(frozen=True)
class Table:
    """Without a `header`, the rows are pairs of a label and free text."""

    rows: list[list[Cell]]
    header: list[str] | None = None
    title: str = ""

    def __str__(self) -> str:
        return self.as_text()

    @property
    def data(self) -> list[list[str]]:
        """All cells as text, the header first."""
        head = [[one_line(cell) for cell in self.header]] if self.header else []
        return head + [[one_line(cell) for cell in row] for row in self.rows]

    @property
    def _numeric(self) -> list[bool]:
        columns = range(len(self.data[0]))
        return [any(isinstance(row[j], Number) for row in self.rows) for j in columns]

    def as_text(self) -> str:
        data, numeric = self.data, self._numeric
        widths = [max(len(row[j]) for row in data) for j in range(len(numeric))]
        gaps = len(widths) - 1
        while sum(widths) + 2 * gaps > WIDTH:
            widest = max(range(len(widths)), key=lambda j: (not numeric[j], widths[j]))
            if widths[widest] <= 10:
                break
            widths[widest] -= 1
        while sum(widths) + gaps > WIDTH:
            widths[widths.index(max(widths))] -= 1
        gap = " " * min((WIDTH - sum(widths)) // gaps, 4 if self.header else 2)
        lines = wrap(self.title) if self.title else []
        for position, row in enumerate(data):
            pieces = [wrap(cell, max(width, 1)) for cell, width in zip(row, widths, strict=True)]
            for depth in range(max(map(len, pieces))):
                cells = [piece[depth] if depth < len(piece) else "" for piece in pieces]
                padded = [
                    cell.rjust(width) if right else cell.ljust(width)
                    for cell, width, right in zip(cells, widths, numeric, strict=True)
                ]
                lines.append(gap.join(padded).rstrip())
            if self.header and position == 0:
                lines.append("-" * WIDTH)
        return "\n".join(lines)

    def as_html(self) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{escape_html(self.title)}</caption>")
        sides = ["right" if numeric else "left" for numeric in self._numeric]
        for position, row in enumerate(self.data):
            cells = []
            for j, (cell, side) in enumerate(zip(row, sides, strict=True)):
                tag = "th" if j == 0 or (self.header and position == 0) else "td"
                cells.append(f'<{tag} style="text-align:{side}">{escape_html(cell)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_latex(self) -> str:
        data, share = self.data, 0.28 if self.header else 0.62
        paragraph = rf"p{{{share}\linewidth}}"
        layout = "".join(
            "r" if numeric else paragraph if max(len(row[j]) for row in data) > 30 else "l"
            for j, numeric in enumerate(self._numeric)
        )
        head = [[escape_latex(cell) for cell in self.header]] if self.header else []
        body = [[_latex_cell(cell) for cell in row] for row in self.rows]
        lines = [" & ".join(row) + r" \\" for row in head + body]
        lines[: len(head)] = [line + r" \hline" for line in lines[: len(head)]]
        title = [escape_latex(self.title) + r"\par\nopagebreak\smallskip"] if self.title else []
        return "\n".join(
            [
                *title,
                rf"\begin{{tabular}}{{{layout}}}",
                r"\hline",
                *lines,
                r"\hline",
                r"\end{tabular}",
            ]
        )

    def as_csv(self) -> str:
        title: list[list[Cell]] = [[self.title]] if self.title else []
        head: list[list[Cell]] = [list(self.header)] if self.header else []
        return csv_lines([*title, *head, *self.rows])


def _latex_cell(cell: Cell) -> str:
    if isinstance(cell, str) or not cell.text:
        return escape_latex(cell)
    mantissa, _, exponent = cell.text.replace("inf", r"\infty").partition("e")
    return f"${mantissa}$" if not exponent else rf"${mantissa}\times10^{{{int(exponent)}}}$"
