"""A table for a journal: effects down the side, and a column for each fit."""

from __future__ import annotations

import csv
import io
import itertools
import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from statsmed._options import check_choice
from statsmed.errors import OptionError
from statsmed.report import booktabs, escaping, rounding
from statsmed.report.booktabs import Row
from statsmed.report.labels import checked_labels, effect_label
from statsmed.report.tables import WIDTH, Cell, Number, Table
from statsmed.report.text import columns as text_width
from statsmed.report.text import wrap

STYLES = ("interval", "std_err")
_NUMBERS = ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"]
_NARROWEST_LABEL = 20


class JournalTable:
    """Effects side by side, as text, HTML, Markdown, CSV or LaTeX. `statsmed.table` builds it.

    Parameters
    ----------
    columns : dict
        From a column's title to its tidy frame, indexed by effect. An effect that a frame lacks
        is left blank, and one whose estimate is NaN reads "not identified".
    effects : list of str, optional
        The rows, in order. By default all, in the order in which they first appear.
    labels : dict, optional
        The text to show for an effect, or for a part of its name.
    digits : int, optional
        Decimals. By default, enough for two figures of the narrowest interval's width.
    style : {"interval", "std_err"}
        "estimate (lower, upper)", or standard errors beneath the estimates. There, an effect
        that has no standard error shows its interval in square brackets.
    caption : str, optional
    notes : str or list of str, optional
    footer : dict, optional
        From a row's label, such as "N", to its values by column title.
    shares : list of str, optional
        Rows that are proportions. They do not share the outcome's unit, so they have at least
        two decimals, and no say in the others'.
    """

    def __init__(
        self,
        columns: Mapping[str, pd.DataFrame],
        *,
        effects: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        style: str = "interval",
        caption: str | None = None,
        notes: str | Iterable[str] | None = None,
        footer: Mapping[str, Mapping[str, Any]] | None = None,
        shares: Collection[str] = (),
    ) -> None:
        check_choice("style", style, STYLES)
        known = list(dict.fromkeys(name for frame in columns.values() for name in frame.index))
        chosen = known if effects is None else texts("effects", effects)
        if not known or not chosen:
            raise OptionError("The table would be empty. Give at least one result and one effect.")
        for name in chosen:
            check_choice("effects", name, known)
        named = checked_labels(labels)
        self._labels = {name: effect_label(name, named) for name in chosen}
        self._frames = [
            frame.reindex([name for name in self._labels if name in frame.index], columns=_NUMBERS)
            .astype(float)
            .rename_axis("effect")
            for frame in columns.values()
        ]
        self._titles = [str(title) for title in columns]
        others = pd.concat(self._frames).drop(index=list(shares), errors="ignore")
        limits = others[["ci_lower", "ci_upper"]].to_numpy()
        self._digits, self._style = rounding.chosen_digits(digits, limits), style
        self._share_digits = dict.fromkeys(shares, max(digits or 0, 2))
        self._caption = "" if caption is None else str(caption)
        self._notes = [] if notes is None else texts("notes", notes)
        self._footer: list[Row] = [
            (str(label), [self._fact(values.get(title)) for title in columns])
            for label, values in (footer or {}).items()
        ]

    def _fact(self, value: Any) -> str:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            return "" if value is None else str(value)
        whole = isinstance(value, numbers.Integral)
        return f"{value:,}" if whole else rounding.rounded(float(value), self._digits)

    def _entry(self, frame: pd.DataFrame, effect: str) -> tuple[str, str]:
        """An estimate and its uncertainty."""
        if effect not in frame.index:
            return "", ""
        estimate, error, _, lower, upper = frame.loc[effect]
        if math.isnan(estimate):
            return rounding.UNIDENTIFIED, ""
        digits = self._share_digits.get(effect, self._digits)
        if self._style == "interval":
            spread = rounding.interval(lower, upper, digits)
        elif math.isnan(error):
            spread = rounding.interval(lower, upper, digits, "[]")
        else:
            spread = f"({rounding.rounded(error, digits)})"
        return rounding.rounded(estimate, digits), spread

    def _body(self, beneath: bool | None = None, width: int | None = None) -> list[Row]:
        """Labels wrap at `width` here, so that none parts an estimate from what is beneath it."""
        rows: list[Row] = []
        for effect, label in self._labels.items():
            entries = [self._entry(frame, effect) for frame in self._frames]
            lines = [[" ".join(entry).strip() for entry in entries]]
            if self._style == "std_err" if beneath is None else beneath:
                lines = [list(line) for line in zip(*entries, strict=True) if any(line)]
            labels = [label] if width is None else wrap(label, width)
            for text, line in itertools.zip_longest(labels, lines):
                rows.append((text or "", line or [""] * len(entries)))
        return rows

    def summary_frame(self) -> pd.DataFrame:
        """The unrounded numbers, with a row for each column of the table and each effect."""
        parts = [
            frame.reset_index().assign(column=title, label=[self._labels[e] for e in frame.index])
            for title, frame in zip(self._titles, self._frames, strict=True)
            if len(frame)
        ]
        return pd.concat(parts, ignore_index=True)[["column", "effect", "label", *_NUMBERS]]

    def as_text(self) -> str:
        """Plain text. Columns that do not fit in 80 characters continue below."""
        rows = self._text_rows(None)
        cells = zip(["", *self._titles], *rows, strict=True)
        taken = sum(2 + max(text_width(str(cell)) for cell in column) for column in [*cells][1:])
        rows = self._text_rows(max(WIDTH - taken, _NARROWEST_LABEL))
        text = Table(rows, ["", *self._titles], self._caption).as_text()
        notes = [line for note in self._notes for line in wrap(note, WIDTH)]
        return "\n".join([text, *[""] * bool(notes), *notes])

    __repr__ = as_text

    def _text_rows(self, width: int | None) -> list[list[Cell]]:
        labels, cells = zip(*self._body(width=width), strict=True)
        table = [_lined_up(column) for column in zip(*cells, strict=True)]
        rows: list[list[Cell]] = [list(row) for row in zip(labels, *table, strict=True)]
        if self._footer:
            rows.append([""] * len(rows[0]))
        return rows + [[label, *values] for label, values in self._footer]

    def as_html(self) -> str:
        """An HTML table with its own styles, which also pastes into a word processor."""
        text, rule = escaping.for_html, "1px solid currentColor"

        def line(label: str, cells: Iterable[str], tag: str = "td", extra: str = "") -> str:
            shared = f"padding:0.2em 0.7em;font-weight:normal;{extra}text-align:"
            centred = "center;white-space:nowrap" if tag == "td" else "center"
            first = f'<th style="{shared}left;min-width:{min(len(label), 24)}ch">{text(label)}</th>'
            rest = (f'<{tag} style="{shared}{centred}">{text(cell)}</{tag}>' for cell in cells)
            return f"<tr>{first}{''.join(rest)}</tr>"

        lines = ['<table style="border-collapse:collapse;font-variant-numeric:tabular-nums">']
        if self._caption:
            style = "caption-side:top;text-align:left;padding:0.4em 0"
            lines.append(f'<caption style="{style}">{text(self._caption)}</caption>')
        heavy = "2px solid currentColor"
        header = line("", self._titles, "th", f"border-top:{heavy};border-bottom:{rule};")
        body = [(label, list(map(rounding.typeset, cells))) for label, cells in self._body()]
        rows = [*body, *self._footer]
        lines += [f"<thead>{header}</thead>", "<tbody>"]
        for position, (label, cells) in enumerate(rows, 1):
            under = {len(body): rule, len(rows): heavy}.get(position)
            lines.append(line(label, cells, extra=f"border-bottom:{under};" if under else ""))
        lines.append("</tbody>")
        if self._notes:
            # Without a width of its own, a long note wraps and does not stretch the table.
            style = "max-width:0;padding:0.4em 0;font-size:smaller;text-align:left"
            notes, span = "<br>".join(map(text, self._notes)), len(self._titles) + 1
            lines.append(
                f'<tfoot><tr><td colspan="{span}" style="{style}">{notes}</td></tr></tfoot>'
            )
        return "\n".join([*lines, "</table>"])

    _repr_html_ = as_html

    def as_markdown(self) -> str:
        """A pipe table, with the caption above and the notes below."""
        text = escaping.for_markdown
        rows = [
            ["", *map(text, self._titles)],
            [":--", *[":-:"] * len(self._titles)],
            *([text(label), *cells] for label, cells in self._body()),
            *([text(label), *map(text, cells)] for label, cells in self._footer),
        ]
        table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return "\n\n".join(filter(None, [text(self._caption), table, *map(text, self._notes)]))

    def as_csv(self) -> str:
        """The table as it is printed. For numbers to compute with, use `summary_frame`.

        A standard error shares its estimate's cell, since spreadsheets read "(0.12)" as -0.12.
        """
        text = escaping.for_spreadsheet
        rows = [
            *[[text(self._caption)]] * bool(self._caption),
            ["", *map(text, self._titles)],
            *([text(label), *cells] for label, cells in self._body(beneath=False)),
            *([text(label), *map(text, cells)] for label, cells in self._footer),
            *([text(note)] for note in self._notes),
        ]
        buffer = io.StringIO()
        writer = csv.writer(buffer, quoting=csv.QUOTE_ALL, lineterminator="\n")
        writer.writerows(row + [""] * (len(self._titles) + 1 - len(row)) for row in rows)
        return buffer.getvalue()

    def as_latex(self) -> str:
        r"""A table environment, which needs ``\usepackage{booktabs}``.

        In a table too wide for the page, intervals move beneath their estimates, and columns
        that still do not fit continue in a further environment.
        """
        body = self._body(width=booktabs.LABEL_WIDTH)
        if len(booktabs.blocks(self._titles, body, self._footer)) > 1:
            body = self._body(beneath=True, width=booktabs.LABEL_WIDTH)
        return booktabs.floats(self._titles, body, self._footer, self._caption, self._notes)


def texts(name: str, given: Any) -> list[str]:
    if not isinstance(given, Iterable):
        raise OptionError(f"{name} must be a string or a list of strings, not {given!r}.")
    return [given] if isinstance(given, str) else list(map(str, given))


def _lined_up(cells: Sequence[str]) -> list[Number]:
    """Pad a column's cells on the right, so that their first numbers end one above another."""
    firsts = [re.match(r"\(?-?[\d.]+(?![\d.,])", cell) for cell in cells]
    tails = [len(cell) - m.end() if m else None for cell, m in zip(cells, firsts, strict=True)]
    longest = max((tail for tail in tails if tail is not None), default=0)
    return [
        Number(math.nan, cell + " " * (0 if tail is None else longest - tail))
        for cell, tail in zip(cells, tails, strict=True)
    ]
