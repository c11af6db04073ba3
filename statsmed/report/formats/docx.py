"""Word files, with real tables."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from statsmed.errors import StatsmedError
from statsmed.report.document import Block, Code, Gap, Heading, Paragraph, Picture
from statsmed.report.formats import columns
from statsmed.report.grid import Estimate, Grid, Page
from statsmed.report.rounding import typeset
from statsmed.report.text import one_line

_INCHES, _CHARACTERS = 6.5, 104


class MissingDocxError(StatsmedError, ImportError):
    """A Word file was asked for, and python-docx is not installed."""


def require_docx() -> None:
    try:
        import docx.document  # noqa: F401
    except ImportError as error:
        raise MissingDocxError(
            "Word files need python-docx, which could not be imported. Install the extra "
            "statsmed[report], or run: pip install python-docx"
        ) from error


def blocks_of(content: Grid | Page) -> list[Block]:
    if isinstance(content, Grid):
        return [content]
    return [Heading(content.title), *content.tables, *(Paragraph([own]) for own in content.notes)]


def write(blocks: Iterable[Block]) -> bytes:
    require_docx()
    from docx.enum.text import WD_COLOR_INDEX
    from docx.shared import Inches

    document = _blank()
    for block in blocks:
        if isinstance(block, Heading):
            document.add_heading(_text(block.text), block.level)
        elif isinstance(block, Paragraph):
            paragraph = document.add_paragraph(style="List Bullet" if block.bullet else None)
            for position, sentence in enumerate(block.sentences):
                paragraph.add_run(" " * bool(position))
                font = paragraph.add_run(_text(sentence)).font
                font.highlight_color = WD_COLOR_INDEX.YELLOW if isinstance(sentence, Gap) else None
        elif isinstance(block, Picture):
            document.add_picture(io.BytesIO(block.png), Inches(min(block.inches, _INCHES - 0.3)))
            document.paragraphs[-1].paragraph_format.keep_with_next = True
            document.add_paragraph(_text(block.caption), "Caption")
        elif isinstance(block, Code):
            document.add_paragraph(_text(block.text), "Code")
        else:
            _add_table(document, block)
    document.save(stream := io.BytesIO())
    return stream.getvalue()


def _text(text: object) -> str:
    """XML has no place for two further characters."""
    return re.sub("[\ufffe\uffff]", " ", one_line(text))


def _blank() -> Any:
    import docx
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import Inches, Pt, RGBColor

    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    for name, after in ("Table text", 1), ("Table note", 10), ("Code", 10):
        style = document.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.size = document.styles["Normal"], Pt(9)
        style.paragraph_format.space_before, style.paragraph_format.space_after = Pt(2), Pt(after)
        style.paragraph_format.line_spacing = 1
    document.styles["Code"].font.name = "Courier New"
    document.styles["Title"].font.size = Pt(18)
    for name in "Title", "Heading 1", "Heading 2", "Caption":
        document.styles[name].font.color.rgb = RGBColor(0, 0, 0)
    return document


def _add_table(document: Any, grid: Grid) -> None:
    """Columns that do not fit on the page continue in a further table."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH as SIDES
    from docx.shared import Inches

    if grid.title:
        document.add_paragraph(_text(grid.title), "Caption").paragraph_format.keep_with_next = True
    rows = [*grid.head, *grid.body(), *grid.footer]
    n_text = 1 if grid.journal else grid.n_text
    # A heading may wrap.
    widths = [
        max(8, *(len(str(cell)) for cell in own[len(grid.head) :]), *map(len, str(own[0]).split()))
        for own in zip(*rows, strict=True)
    ]
    parts = columns.blocks([2 + own for own in widths], n_text, _CHARACTERS)
    if len(parts) > 1 and grid.journal and not grid.stacked:
        return _add_table(document, replace(grid, title="", stacked=True))
    for part in parts:
        table = document.add_table(len(rows), len(part))
        table.autofit, unit = False, _INCHES / max(sum(part.values()), 0.75 * _CHARACTERS)
        for column, width in zip(table.columns, part.values(), strict=True):
            column.width = Inches(unit * width)
        for i, (row, cells) in enumerate(zip(table.rows, rows, strict=True)):
            rules = ["top"] * (i == 0)
            rules += ["bottom"] * (
                i + 1 in (len(grid.head), len(rows) - len(grid.footer), len(rows))
            )
            if i < len(grid.head):
                row._tr.get_or_add_trPr().append(_element("tblHeader"))
            for cell, (j, width) in zip(row.cells, part.items(), strict=True):
                cell.width, (paragraph,) = Inches(unit * width), cell.paragraphs
                text = _text(cells[j])
                paragraph.add_run(typeset(text) if isinstance(cells[j], Estimate) else text)
                paragraph.style, paragraph.paragraph_format.keep_with_next = (
                    "Table text",
                    len(rows) < 30,
                )
                paragraph.alignment = (
                    SIDES.LEFT if j < n_text else SIDES.CENTER if grid.journal else SIDES.RIGHT
                )
                cell._tc.get_or_add_tcPr().append(borders := _element("tcBorders"))
                borders.extend([_element(side, val="single", sz="6") for side in rules])
        notes = " ".join(map(_text, grid.notes)) if part is parts[-1] else ""
        document.add_paragraph(notes, "Table note")


def _element(tag: str, **attributes: str) -> Any:
    """python-docx has no call for borders, or for a row that repeats on each page."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{tag}", {qn(f"w:{name}"): value for name, value in attributes.items()})
