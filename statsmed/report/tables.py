"""A table that exports in every format, and the rounding of its cells."""

from __future__ import annotations

import math

from statsmed._files import File, write_bytes
from statsmed.report.formats import csv, docx, html, latex, markdown, plain
from statsmed.report.grid import Cell, Grid, Number, Page
from statsmed.report.text import one_line

__all__ = ["Cell", "Exported", "Number", "Table", "fixed", "number", "pvalue"]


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


class Exported:
    """Prints as text, shows as HTML in a notebook, and has a method for each format."""

    def _content(self) -> Grid | Page:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Plain text. Columns that do not fit in 80 characters continue below."""
        return plain.write(self._content())

    def as_html(self) -> str:
        """An HTML fragment with its own styles, which also pastes into a word processor."""
        return html.write(self._content())

    def as_markdown(self) -> str:
        """Pipe tables, with the title above and the notes below."""
        return markdown.write(self._content())

    def as_csv(self) -> str:
        """CSV: unrounded numbers for a summary, and the printed cells for a journal's table.

        Text that a spreadsheet would run gets a leading quote.
        """
        return csv.write(self._content())

    def as_latex(self) -> str:
        r"""A LaTeX fragment. Only a journal's table needs a package: ``\usepackage{booktabs}``.

        If that is too wide for the page, intervals move beneath their estimates, and columns
        that still do not fit continue in a further table environment.
        """
        return latex.write(self._content())

    def to_docx(self, fname: File) -> None:
        """Write a Word file with real tables, to a path or a binary file. It needs python-docx."""
        write_bytes(docx.write(docx.blocks_of(self._content())), fname)


class Table(Exported, Grid):
    """One of a summary's tables."""

    #: statsmodels' name for it
    as_latex_tabular = Exported.as_latex

    def _content(self) -> Grid:
        return self

    @property
    def data(self) -> list[list[str]]:
        """All cells as text, the header first."""
        return [[one_line(cell) for cell in row] for row in (*self.head, *self.rows)]
