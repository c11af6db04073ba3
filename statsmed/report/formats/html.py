"""HTML with its own styles, which survive pasting into a word processor."""

from __future__ import annotations

import base64
import html
from collections.abc import Sequence

from statsmed.report.document import Block, Code, Gap, Heading, Paragraph, Picture
from statsmed.report.escaping import for_html
from statsmed.report.grid import Cell, Estimate, Grid, Page
from statsmed.report.rounding import typeset
from statsmed.report.text import one_line

_RULE, _HEAVY = "1px solid currentColor;", "2px solid currentColor;"
_JOURNAL = '<table style="border-collapse:collapse;font-variant-numeric:tabular-nums">'
_CAPTION = ' style="caption-side:top;text-align:left;padding:0.4em 0"'
# Without a width of its own, a long note wraps and does not stretch the table.
_NOTES = "max-width:0;padding:0.4em 0;font-size:smaller;text-align:left"
_PAGE = (
    "body{font:16px/1.5 Georgia,serif;max-width:46em;margin:2em auto;padding:0 1em}"
    "h1{font-size:1.6em;line-height:1.2}h2{font-size:1.2em;margin-top:1.6em}img{max-width:100%}"
    "figure{margin:1.5em 0;overflow-x:auto;font-size:.9em}table{min-width:75%}"
    "caption,figcaption{font-weight:bold}pre{white-space:pre-wrap;font-size:.85em}"
)


def write_document(blocks: Sequence[Block]) -> bytes:
    """One file, which needs no other. Its first block is its title."""
    title = html.escape(one_line(blocks[0].text if isinstance(blocks[0], Heading) else ""))
    head = f'<meta charset="utf-8"><title>{title}</title><style>{_PAGE}</style>'
    body = "\n".join(map(_block, blocks)).replace("</ul>\n<ul>", "\n")
    page = f'<html lang="en">\n<head>{head}</head>\n<body>\n{body}\n</body>\n</html>'
    return f"<!DOCTYPE html>\n{page}\n".encode()


def _block(block: Block) -> str:
    if isinstance(block, Heading):
        return f"<h{block.level + 1}>{for_html(block.text)}</h{block.level + 1}>"
    if isinstance(block, Paragraph):
        text = " ".join(
            f"<mark>{for_html(own)}</mark>" if isinstance(own, Gap) else for_html(own)
            for own in block.sentences
        )
        return f"<ul><li>{text}</li></ul>" if block.bullet else f"<p>{text}</p>"
    if isinstance(block, Picture):
        source = f"data:image/png;base64,{base64.b64encode(block.png).decode()}"
        size, name = round(96 * block.inches), html.escape(one_line(block.caption))
        image = f'<img src="{source}" width="{size}" alt="{name}">'
        return f"<figure>{image}<figcaption>{for_html(block.caption)}</figcaption></figure>"
    if isinstance(block, Code):
        return f"<pre>{for_html(block.text)}</pre>"
    return f"<figure>{write(block)}</figure>"


def write(table: Grid | Page) -> str:
    if isinstance(table, Page):
        parts = [f"<p><b>{for_html(table.title)}</b></p>", *map(write, table.tables)]
        return "\n".join(
            ["<div>", *parts, *(f"<p>{for_html(n)}</p>" for n in table.notes), "</div>"]
        )
    rows = [*table.head, *table.body(), *table.footer]
    rules = {0: f"border-top:{_HEAVY}border-bottom:{_RULE}"}
    rules[len(rows) - len(table.footer) - 1] = f"border-bottom:{_RULE}"
    rules[len(rows) - 1] = f"border-bottom:{_HEAVY}"
    lines = [_row(table, row, i < len(table.head), rules.get(i, "")) for i, row in enumerate(rows)]
    if table.journal:
        lines = [f"<thead>{lines[0]}</thead>", "<tbody>", *lines[1:], "</tbody>"]
    if table.title:
        lines.insert(0, f"<caption{_CAPTION * table.journal}>{for_html(table.title)}</caption>")
    if notes := "<br>".join(map(for_html, table.notes)):
        cell = f'<td colspan="{len(rows[0])}" style="{_NOTES}">{notes}</td>'
        lines.append(f"<tfoot><tr>{cell}</tr></tfoot>")
    start = _JOURNAL if table.journal else '<table class="simpletable">'
    return "\n".join([start, *lines, "</table>"])


def _row(table: Grid, row: list[Cell], heading: bool, rule: str) -> str:
    cells, n_text = [], table.n_text
    for j, cell in enumerate(row):
        tag = "th" if heading or j == 0 else "td"
        style = f"text-align:{'left' if j < n_text else 'right'};padding:0 0.5em"
        if table.journal:
            side = "center" if heading else "center;white-space:nowrap"
            side = side if j else f"left;min-width:{min(len(str(cell)), 24)}ch"
            style = f"padding:0.2em 0.7em;font-weight:normal;{rule}text-align:{side}"
        text = for_html(typeset(str(cell)) if isinstance(cell, Estimate) else cell)
        cells.append(f'<{tag} style="{style}">{text}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"
