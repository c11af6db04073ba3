"""A table for a journal: effects down the side, and a column for each fit."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from statsmed._options import check_choice
from statsmed.errors import OptionError
from statsmed.report import rounding
from statsmed.report.grid import Estimate, Grid, Rows
from statsmed.report.labels import checked_labels, effect_label
from statsmed.report.names import chosen_effects, texts, warn_of_slips
from statsmed.report.tables import Exported

STYLES = ("interval", "std_err")
_NUMBERS = ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"]


class JournalTable(Exported):
    """Effects side by side, as text, HTML, Markdown, CSV or LaTeX. `statsmed.table` builds it.

    Parameters
    ----------
    columns : dict
        From a column's title to its tidy frame, indexed by effect. An effect that a frame lacks
        is left blank, and one whose estimate is NaN reads "not identified".
    effects : list of str, optional
        The rows, in order. By default all, in the order in which they first appear. A name
        without its arm means that effect of every arm.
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
        chosen = known if effects is None else chosen_effects(effects, known)
        if not known or not chosen:
            raise OptionError("The table would be empty. Give at least one result and one effect.")
        named = checked_labels(labels)
        warn_of_slips(named, known)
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
        decimals, stacked = rounding.chosen_digits(digits, limits), style == "std_err"
        rows: Rows = []
        for name, label in self._labels.items():
            own = max(digits or 0, 2) if name in shares else decimals
            rows.append([label, *(_entry(frame, name, own, stacked) for frame in self._frames)])
        facts: Rows = [
            [str(label), *(_fact(values.get(title), decimals) for title in columns)]
            for label, values in (footer or {}).items()
        ]
        title = "" if caption is None else str(caption)
        notes = [] if notes is None else texts("notes", notes)
        header = ["", *self._titles]
        self._grid = Grid(rows, header, title, facts, notes, journal=True, stacked=stacked)

    def _content(self) -> Grid:
        return self._grid

    def summary_frame(self) -> pd.DataFrame:
        """The unrounded numbers, with a row for each column of the table and each effect."""
        parts = [
            frame.reset_index().assign(column=title, label=[self._labels[e] for e in frame.index])
            for title, frame in zip(self._titles, self._frames, strict=True)
            if len(frame)
        ]
        return pd.concat(parts, ignore_index=True)[["column", "effect", "label", *_NUMBERS]]


def _fact(value: Any, digits: int) -> str:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return "" if value is None else str(value)
    whole = isinstance(value, numbers.Integral)
    return f"{value:,}" if whole else rounding.rounded(float(value), digits)


def _entry(frame: pd.DataFrame, effect: str, digits: int, with_error: bool) -> Estimate:
    if effect not in frame.index:
        return Estimate()
    estimate, error, _, lower, upper = frame.loc[effect]
    if math.isnan(estimate):
        return Estimate(rounding.UNIDENTIFIED)
    spread = rounding.interval(lower, upper, digits, "[]" if with_error else "()")
    if with_error and not math.isnan(error):
        spread = f"({rounding.rounded(error, digits)})"
    return Estimate(rounding.rounded(estimate, digits), spread)
