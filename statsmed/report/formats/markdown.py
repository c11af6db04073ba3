"""Pipe tables, with the title above and the notes below."""

from __future__ import annotations

from statsmed.report.escaping import for_markdown
from statsmed.report.grid import Grid, Page


def write(table: Grid | Page) -> str:
    parts = map(write, table.tables) if isinstance(table, Page) else [_pipes(table)]
    parts = [for_markdown(table.title), *parts, *map(for_markdown, table.notes)]
    return "\n\n".join(filter(None, parts))


def _pipes(table: Grid) -> str:
    rows = [*(table.head or [[""] * len(table.rows[0])]), *table.body(), *table.footer]
    texts = [[for_markdown(c) if isinstance(c, str) else str(c) for c in row] for row in rows]
    sides = [":--"] * table.n_text + [":-:" if table.journal else "--:"] * len(rows[0])
    texts.insert(1, sides[: len(rows[0])])
    return "\n".join(f"| {' | '.join(row)} |" for row in texts)
