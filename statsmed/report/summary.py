"""A titled sequence of tables with notes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.iolib import summary as statsmodels_summary

from statsmed.errors import NotApplicableError, Note
from statsmed.report import escaping
from statsmed.report.tables import WIDTH, Cell, Table, csv_lines, fixed, number, pvalue
from statsmed.report.text import columns, wrap


class Summary(statsmodels_summary.Summary):
    """Prints as text in 80 columns, and shows as HTML in a notebook.

    Attributes
    ----------
    tables : list
        Each has ``data`` and the same four ``as_`` methods.
    notes : list of str
    """

    def __init__(self, title: str, tables: list[Table], notes: Iterable[Note | str] = ()) -> None:
        super().__init__()
        self.title = str(title)
        self.tables = tables
        self.notes = [note if isinstance(note, str) else _note_text(note) for note in notes]

    def __repr__(self) -> str:
        return self.as_text()

    def add_table_2cols(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not applicable: statsmodels' own tables describe regressions."""
        raise NotApplicableError(
            "statsmodels' own tables cannot be added to this summary. Use add_extra_txt for a "
            "note, or summary2.summary_col to put results side by side."
        )

    add_table_params = add_table_2cols

    def add_extra_txt(self, etext: Iterable[str]) -> None:
        """Append notes."""
        self.notes += [etext] if isinstance(etext, str) else map(str, etext)

    def as_text(self) -> str:
        """Plain text, at most 80 columns wide."""
        title = [" " * ((WIDTH - columns(line)) // 2) + line for line in wrap(self.title, WIDTH)]
        body = "\n\n".join(table.as_text() for table in self.tables)
        notes = [line for note in self.notes for line in wrap(note, WIDTH, indent="  ")]
        return "\n".join([*title, "=" * WIDTH, body, "=" * WIDTH, *notes])

    def as_html(self) -> str:
        """An HTML fragment."""
        parts = [f"<p><b>{escaping.for_html(self.title)}</b></p>"]
        parts += [table.as_html() for table in self.tables]
        parts += [f"<p>{escaping.for_html(note)}</p>" for note in self.notes]
        return "\n".join(["<div>", *parts, "</div>"])

    def as_latex(self) -> str:
        """A LaTeX fragment that needs no packages."""
        parts = [rf"\textbf{{{escaping.for_latex(self.title)}}}"]
        parts += [table.as_latex() for table in self.tables]
        parts += ["\n\\par\n".join(map(escaping.for_latex, self.notes))] if self.notes else []
        body = "\n\\par\\bigskip\n".join(parts)
        return f"\\begin{{flushleft}}\\footnotesize\n{body}\n\\end{{flushleft}}"

    def as_csv(self) -> str:
        """CSV with unrounded numbers. Text that a spreadsheet would run gets a leading quote."""
        parts = [csv_lines([[self.title]]), *(table.as_csv() for table in self.tables)]
        return "\n".join([*parts, csv_lines([[note] for note in self.notes])])


def _note_text(note: Note) -> str:
    return note.text if note.category is None else f"Warning: {note.text}"


def interval_header(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:.12g}]"]


def estimate_cells(row: pd.Series) -> list[Cell]:
    """Estimate, standard error and limits, from a row of a tidy frame."""
    error = row["std_err"]
    limits = [number(row[name], error=error) for name in ("ci_lower", "ci_upper")]
    return [number(row["estimate"], error=error), number(error), *limits]


def inference_table(
    frame: pd.DataFrame, alpha: float, df: pd.Series | None = None, title: str = ""
) -> Table:
    """A tidy frame with its tests; t statistics if `df` is finite."""
    use_t = df is not None and bool(np.isfinite(df).any())
    letter = "t" if use_t else "z"
    rows: list[list[Cell]] = []
    for position, (name, row) in enumerate(frame.iterrows()):
        cells = estimate_cells(row)
        freedom = [fixed(df.iloc[position], 1)] if df is not None and use_t else []
        tests = [fixed(row["statistic"], 2), *freedom, pvalue(row["pvalue"])]
        rows.append([str(name), *cells[:2], *tests, *cells[2:]])
    header = ["", "estimate", "std err", letter, *(["df"] if use_t else []), f"P>|{letter}|"]
    return Table(rows, header + interval_header(alpha), title)


def interval_table(frame: pd.DataFrame, alpha: float, title: str = "") -> Table:
    rows = [[str(name), *estimate_cells(row)] for name, row in frame.iterrows()]
    return Table(rows, ["", "estimate", "std err", *interval_header(alpha)], title)
