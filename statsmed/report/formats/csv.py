"""CSV in which a spreadsheet finds nothing to run."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Sequence

from statsmed.report.escaping import for_spreadsheet
from statsmed.report.grid import Cell, Grid, Number, Page


def write(table: Grid | Page) -> str:
    notes = [[note] for note in table.notes]
    if isinstance(table, Page):
        return "\n".join([_lines([[table.title]]), *map(write, table.tables), _lines(notes)])
    # Never stacked, since spreadsheets read "(0.12)" as -0.12.
    rows = [*table.head, *table.rows, *table.footer]
    title = [[table.title]] * bool(table.title)
    return _lines([*title, *rows, *notes], len(rows[0]) if table.journal else 0)


def _lines(rows: Sequence[Sequence[Cell]], width: int = 0) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([*map(_field, row), *[""] * (width - len(row))] for row in rows)
    return buffer.getvalue()


def _field(cell: Cell) -> str | float:
    if isinstance(cell, Number):
        return "" if math.isnan(cell.value) else float(cell.value)
    return for_spreadsheet(cell) if isinstance(cell, str) else str(cell)
