"""Plain text."""

from __future__ import annotations

import itertools

from statsmed.report.formats.columns import GAP, NARROWEST, blocks, tails
from statsmed.report.grid import Grid, Page
from statsmed.report.text import WIDTH, columns, one_line, pad, wrap

# A table of numbers is spread over the page, unless that leaves gaps too wide to read across.
_WIDEST_GAP = 14


def write(table: Grid | Page) -> str:
    if isinstance(table, Page):
        title = [" " * ((WIDTH - columns(line)) // 2) + line for line in wrap(table.title, WIDTH)]
        notes = [line for note in table.notes for line in wrap(note, WIDTH, indent="  ")]
        body = "\n\n".join(map(write, table.tables))
        return "\n".join([*title, "=" * WIDTH, body, "=" * WIDTH, *notes])
    texts, widths = _texts(table, None)
    if table.journal:
        texts, widths = _texts(table, max(WIDTH - sum(w + GAP for w in widths[1:]), NARROWEST))
    parts = [_block(table, texts, block) for block in blocks(widths, table.n_text, WIDTH)]
    parts += filter(None, ["\n".join(line for note in table.notes for line in wrap(note, WIDTH))])
    return "\n".join([*(wrap(table.title, WIDTH) if table.title else []), "\n\n".join(parts)])


def _texts(table: Grid, label_width: int | None) -> tuple[list[list[str]], list[int]]:
    """Each column's cells, lined up, and its width."""
    blank = [[""] * len(row) for row in table.footer[:1]]
    texts = [
        [one_line(cell) + " " * tail for cell, tail in zip(column, tails(column), strict=True)]
        for column in zip(*table.head, *table.body(label_width), *blank, *table.footer, strict=True)
    ]
    return texts, [max(map(columns, column)) for column in texts]


def _block(table: Grid, texts: list[list[str]], widths: dict[int, int]) -> str:
    gaps, n_text, lines = {j: GAP * bool(j) for j in widths}, table.n_text, []
    # Equal columns first, so that tables of the same shape line up with each other.
    growing = [j for j in widths if j >= max(n_text, 1) and table.header]
    for _ in range(WIDTH - sum(widths.values()) - sum(gaps.values()) if growing else 0):
        narrowest = min(growing, key=lambda j: widths[j] + gaps[j])
        gaps[narrowest] = min(gaps[narrowest] + 1, _WIDEST_GAP)
    for position, row in enumerate(zip(*texts, strict=True)):
        pieces = [wrap(row[j], width) if j < n_text else [row[j]] for j, width in widths.items()]
        for line in itertools.zip_longest(*pieces, fillvalue=""):
            cells = zip(widths, line, strict=True)
            lines.append("".join(" " * gaps[j] + pad(c, widths[j], j >= n_text) for j, c in cells))
        if table.header and position == 0:
            lines.append("-" * (sum(widths.values()) + sum(gaps.values())))
    return "\n".join(line.rstrip() for line in lines)
