"""What a table holds, whatever format it is written in."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from statsmed.report.text import wrap


@dataclass(frozen=True)
class Number:
    """A value, which CSV keeps whole, and its rounded text."""

    value: float
    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Estimate:
    """A rounded estimate, and its interval or standard error."""

    text: str = ""
    spread: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.spread}".strip()


Cell = str | Number | Estimate
Rows = list[list[Cell]]


@dataclass(frozen=True, repr=False)
class Grid:
    """Each row starts with its label. Without a `header`, free text follows that."""

    rows: Rows
    header: list[str] | None = None
    title: str = ""
    #: Rows of text beneath a rule, such as N
    footer: Sequence[list[Cell]] = ()
    notes: Sequence[str] = ()
    #: Set as journals do, with rules and centred columns, and not as statsmodels does
    journal: bool = False
    #: Spreads go beneath their estimates.
    stacked: bool = False

    @property
    def head(self) -> Rows:
        return [list(self.header)] if self.header else []

    def body(self, label_width: int | None = None) -> Rows:
        """The rows as printed. Labels wrap here, so that none parts an estimate from its spread."""
        rows: Rows = []
        for label, *cells in self.rows:
            lines = [cells]
            if self.stacked:
                pairs = [(c.text, c.spread) if isinstance(c, Estimate) else (c, "") for c in cells]
                parts = filter(any, zip(*pairs, strict=True))
                lines = [[Estimate(str(text)) for text in part] for part in parts]
            labels = [label] if label_width is None else wrap(str(label), label_width)
            for text, line in itertools.zip_longest(labels, lines):
                rows.append([text or "", *(line or [""] * len(cells))])
        return rows

    @property
    def n_text(self) -> int:
        """The columns before the first number. All later ones are set as numbers."""
        columns = zip(*self.head, *self.rows, strict=True)
        return len([*itertools.takewhile(lambda c: all(isinstance(x, str) for x in c), columns)])


class Page(NamedTuple):
    title: str
    tables: Sequence[Grid]
    notes: Sequence[str]
