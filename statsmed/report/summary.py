"""A titled sequence of tables with notes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.iolib import summary as statsmodels_summary

from statsmed.errors import NotApplicableError, Note
from statsmed.report.grid import Page
from statsmed.report.tables import Cell, Exported, Table, fixed, number, pvalue


class Summary(Exported, statsmodels_summary.Summary):
    """Prints as text in 80 columns, and shows as HTML in a notebook.

    Attributes
    ----------
    tables : list
        Each has ``data`` and the same ``as_`` methods.
    notes : list of str
    closing : str
        What to do next, which follows the notes.
    """

    def __init__(
        self, title: str, tables: list[Table], notes: Iterable[Note | str] = (), closing: str = ""
    ) -> None:
        super().__init__()
        self.title = str(title)
        self.tables = tables
        self.closing = closing
        self.notes = [note if isinstance(note, str) else _note_text(note) for note in notes]

    def _content(self) -> Page:
        # As in statsmodels, users may have appended a SimpleTable.
        tables = [
            own
            if isinstance(own, Table)
            else Table([[*map(str, r)] for r in own.data], None, own.title or "")
            for own in self.tables
        ]
        return Page(self.title, tables, self.notes + [self.closing] * bool(self.closing))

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
