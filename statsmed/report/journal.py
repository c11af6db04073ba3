"""A table for a journal: effects down the side, and a column for each fit."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import compress
from typing import Any

import pandas as pd

from statsmed._options import check_choice
from statsmed.errors import OptionError
from statsmed.report import rounding
from statsmed.report.grid import Cell, Estimate, Grid, Rows
from statsmed.report.labels import checked_labels, effect_label
from statsmed.report.names import chosen_effects, texts, warn_of_slips
from statsmed.report.tables import Exported, pvalue

STYLES = ("interval", "std_err")
_NUMBERS = ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"]
#: The heading of each further column, and the numbers in it
_BESIDE = {
    "pvalue": ("p", "pvalue"),
    "lower": ("Bounds", "lower", "upper"),
    "e_value": ("E-value", "e_value", "e_value_ci"),
}


class JournalTable(Exported):
    """Effects side by side, in any of six formats. `statsmed.table` builds it.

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
        two decimals, and no say in the others'. One whose interval has no ends is not shown.
    ratios : list of str, optional
        Columns that have their own decimals, since they are not in the others' unit.
    beside : list of str, optional
        What follows each column whose frame has it: "pvalue"; "e_value", with e_value_ci; and
        "lower", with upper, for sensitivity bounds.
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
        ratios: Collection[str] = (),
        beside: Sequence[str] = (),
    ) -> None:
        check_choice("style", style, STYLES)
        known = list(dict.fromkeys(name for frame in columns.values() for name in frame.index))
        chosen = known if effects is None else chosen_effects(effects, known)
        if not known or not chosen:
            raise OptionError("The table would be empty. Give at least one result and one effect.")
        named = checked_labels(labels)
        warn_of_slips(named, known)
        self._labels = {name: effect_label(name, named) for name in chosen}
        for key in beside:
            check_choice("beside", key, _BESIDE)
        further = [name for key in beside for name in _BESIDE[key][1:]]
        self._numbers = list(dict.fromkeys(_NUMBERS + further))
        self._frames = [
            frame.reindex([n for n in self._labels if n in frame.index], columns=self._numbers)
            .astype(float)
            .rename_axis("effect")
            for frame in columns.values()
        ]
        self._titles, stacked = [str(title) for title in columns], style == "std_err"
        rows: Rows = [[label] for label in self._labels.values()]
        header, facts = [""], [list[Cell]([str(label)]) for label in footer or {}]
        for (key, given), frame in zip(columns.items(), self._frames, strict=True):
            alike = compress(self._frames, ((own in ratios) == (key in ratios) for own in columns))
            limits = pd.concat(alike).drop(index=list(shares), errors="ignore")[_NUMBERS[-2:]]
            decimals = rounding.chosen_digits(digits, limits.to_numpy())
            added = [own for own in beside if own in given]
            header += [str(key), *(_BESIDE[own][0] for own in added)]
            for row, name in zip(rows, self._labels, strict=True):
                own = max(digits or 0, 2) if name in shares else decimals
                row.append(_entry(frame, name, own, stacked, name in shares))
                row += [_further(frame, name, kind, decimals) for kind in added]
            for row, values in zip(facts, (footer or {}).values(), strict=True):
                row += [_fact(values.get(key), decimals), *[""] * len(added)]
        title = "" if caption is None else str(caption)
        notes = [] if notes is None else texts("notes", notes)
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
        return pd.concat(parts, ignore_index=True)[["column", "effect", "label", *self._numbers]]


def _fact(value: Any, digits: int) -> str:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return "" if value is None else str(value)
    whole = isinstance(value, numbers.Integral)
    return f"{value:,}" if whole else rounding.rounded(float(value), digits)


def _entry(
    frame: pd.DataFrame, effect: str, digits: int, with_error: bool, share: bool
) -> Estimate:
    if effect not in frame.index:
        return Estimate()
    estimate, error, _, lower, upper = frame.loc[effect, _NUMBERS]
    if share and math.isinf(lower) and math.isinf(upper):
        return Estimate("not determined")
    if math.isnan(estimate):
        return Estimate(rounding.UNIDENTIFIED)
    spread = rounding.interval(lower, upper, digits, "[]" if with_error else "()")
    if with_error and not math.isnan(error):
        spread = f"({rounding.rounded(error, digits)})"
    return Estimate(rounding.rounded(estimate, digits), spread)


def _further(frame: pd.DataFrame, effect: str, kind: str, digits: int) -> Estimate:
    if effect not in frame.index or math.isnan(frame.loc[effect, kind]):
        return Estimate()
    first, *second = frame.loc[effect, list(_BESIDE[kind][1:])]
    if kind == "pvalue":
        return Estimate(pvalue(first).text)
    if kind == "e_value":
        return Estimate(rounding.rounded(first, 2), f"({rounding.rounded(second[0], 2)})")
    return Estimate(rounding.interval(first, second[0], digits, "[]"))
