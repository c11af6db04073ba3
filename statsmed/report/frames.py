"""Frames and contrasts that print in full."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from statsmed._options import listed
from statsmed.report.tables import Cell, Exported, Number, Table
from statsmed.report.text import WIDTH, wrap


class NotedFrame(pd.DataFrame):
    """A DataFrame that prints its column note or failure beneath it, and does not cut it short."""

    @property
    def _constructor(self) -> type[NotedFrame]:
        return NotedFrame

    def __repr__(self) -> str:
        plain = pd.DataFrame(self)
        found = [name for name in plain.columns if name in ("note", "failure")]
        if len(found) != 1 or plain.shape[1] == 1:
            with pd.option_context("display.max_colwidth", None):
                return repr(plain)
        rows: dict[str, list[str]] = {}
        for row, text in plain[found[0]].items():
            if isinstance(text, str) and text:
                rows.setdefault(text, []).append(str(row))
        notes = (f"{found[0]} ({listed(who)}): {text}" for text, who in rows.items())
        lines = [line for note in notes for line in wrap(note, WIDTH, indent="  ")]
        return "\n".join([repr(plain.drop(columns=found) if rows else plain), *lines])

    def _repr_html_(self) -> str | None:
        with pd.option_context("display.max_colwidth", None):
            return super()._repr_html_()


class NamedContrasts(Exported, ContrastResults):
    """statsmodels' t tests, with each constraint written out as its name."""

    def __init__(self, names: Sequence[str], **results: Any) -> None:
        super().__init__(**results)
        self.c_names = list(names)

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> Table:
        """statsmodels' table of the tests, in which names stay text in HTML and LaTeX."""
        plain = super().summary(xname, alpha, title)
        header, *printed = plain.data
        rows: list[list[Cell]] = [
            [name, *map(Number, values, map(str.strip, texts))]
            for (name, *texts), values in zip(
                printed, self.summary_frame(xname, alpha).to_numpy(), strict=True
            )
        ]
        return Table(rows, header, plain.title or "")

    def _content(self) -> Table:
        return self.summary()
