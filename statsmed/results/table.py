"""Results side by side, as a table for a journal."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from statsmed._options import check_alpha, check_flag, listed, strict_keywords
from statsmed.analyses import splits
from statsmed.analyses.proportions import parts_of_total
from statsmed.errors import NotApplicableError, OptionError, concerning
from statsmed.estimands.estimand import Estimand
from statsmed.report.journal import JournalTable
from statsmed.report.labels import checked_labels, effect_label
from statsmed.report.names import ARM, chosen_effects, texts
from statsmed.results import facts
from statsmed.results.comparison import Comparison
from statsmed.results.reporting import Reported
from statsmed.results.surface import Estimated
from statsmed.results.table_notes import SHARE, table_notes


@strict_keywords
def table(
    results: Any,
    *,
    effects: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    scale: str = "difference",
    digits: int | None = None,
    caption: str | None = None,
    notes: str | Sequence[str] | None = None,
    style: str = "interval",
    alpha: float = 0.05,
    average: bool = False,
    proportion: bool = False,
) -> JournalTable:
    """A table for a journal, with effects down the side and a column for each result.

    Parameters
    ----------
    results : result, list or dict
        Fits, pooled results, bootstraps, groups or comparisons; a dict gives their titles.
        Groups and comparisons take a column for each of their fits.
    effects : list of str, optional
        The rows, in order. Besides the effects, these may be averages of the two splits, such as
        ``"NIE"``, and proportions of the total, such as ``"NIE1/ATE"`` or ``"NIE/ATE"``.
        With several arms, a plain name means that effect of each.
    labels : dict, optional
        The text to show for rows, blocks, arms, groups, methods and the outcome. Other keys
        are ignored, with a warning if they look like slips.
    scale : {"difference", "ratio", "risk_ratio", "odds_ratio"}
        Proportions are always those of the differences.
    digits : int, optional
        Decimals. By default, enough for two figures of the narrowest interval's width.
    caption : str, optional
    notes : str or list of str, optional
        These follow the table's own notes on the scale and the intervals.
    style : {"interval", "std_err"}
        "estimate (lower, upper)", or standard errors beneath the estimates.
    alpha : float
    average : bool
        Without `effects`, show the averages of `average_effects` in place of the two splits.
    proportion : bool
        Add the proportion mediated for each indirect effect that is shown.

    Returns
    -------
    JournalTable
        With ``as_text``, ``as_html``, ``as_markdown``, ``as_csv`` and ``as_latex``.

    Examples
    --------
    >>> import statsmed
    >>> res = statsmed.MinimalWeightsMediation.from_formula(
    ...     "immigr ~ age + educ", statsmed.datasets.load_framing(),
    ...     treatment="treat", mediators="emo").fit()
    >>> labels = {"ATE": "Total", "NDE0": "Direct", "NIE1": "Indirect"}
    >>> statsmed.table({"Framing": res}, effects=list(labels), labels=labels, digits=2)
                                     Framing
    ----------------------------------------
    Total                 0.43 (0.19, 0.67)
    Direct                0.23 (-0.03, 0.50)
    Indirect              0.20 (0.04, 0.36)
    <BLANKLINE>
    N                                    265
    <BLANKLINE>
    Difference in mean immigr. In parentheses: 95% confidence intervals.
    """
    check_alpha(alpha)
    check_flag("average", average)
    check_flag("proportion", proportion)
    named, failures, keys = checked_labels(labels), list[str](), list[str]()
    columns = _columns(results, named, failures, keys)
    facts.read_labels(named, *(each._labels for each in columns.values()), groups=keys)
    estimands = [each._labels.estimand for each in columns.values()]
    rows = _rows(estimands, effects, average, proportion)
    frames = {}
    for title, each in columns.items():
        with concerning(title):
            frames[title] = _frame(each, rows, alpha, scale)
    shares = _share_labels(rows, estimands, named)
    shown = {row: effect_label(row, shares | named) for row in rows}
    own_notes = table_notes(columns, frames, shown, named, scale, alpha, style) + failures
    sizes = {title: getattr(each, "nobs", each._labels.nobs) for title, each in columns.items()}
    return JournalTable(
        frames,
        effects=rows,
        labels=shown,
        digits=digits,
        style=style,
        caption=caption,
        notes=own_notes + ([] if notes is None else texts("notes", notes)),
        footer={named.get("N", "N"): sizes},
        shares=shares,
    )


def _columns(
    results: Any, named: dict[str, str], failures: list[str], keys: list[str]
) -> dict[str, Reported]:
    if isinstance(results, Mapping):
        given = [(str(title), each) for title, each in results.items()]
    elif isinstance(results, list | tuple | Iterator):
        given = [(f"({position})", each) for position, each in enumerate(results, 1)]
    else:
        given = [("", results)]
    columns = []
    for title, each in given:
        if not isinstance(each, Estimated):
            raise OptionError(
                "A table takes results of fit(), fit_by(), compare(), bootstrap() or pool(), not "
                f"a {type(each).__name__}. Fit a model first; for bounds, use their summary()."
            )
        keys += each._keys()
        for key, member in each._members.items():
            parts = filter(None, [title, each._name(key, named)])
            columns.append((": ".join(parts) or named.get("Estimate", "Estimate"), member))
        for key, why in each.failures.items() if isinstance(each, Comparison) else ():
            failures.append(f"{title}: " * bool(title) + f"{each._name(key, named)} failed. {why}")
    if not columns:
        raise OptionError(" ".join(["The table would be empty. Give it a result.", *failures]))
    if len(dict(columns)) < len(columns):
        raise OptionError("Two columns have the same title. Give each its own.")
    return dict(columns)


def _rows(estimands: list[Estimand], effects: Any, average: bool, proportion: bool) -> list[str]:
    views = [view for estimand in estimands for view in splits.views(estimand)]
    parts = [effect.name for view in views for effect in parts_of_total(view)]
    if effects is None:
        rows = [name for own in estimands for name in splits.views(own)[-1 if average else 0].names]
    else:
        known = [name for view in views for name in view.names] + [n + SHARE for n in parts]
        rows = chosen_effects(effects, known)
    if proportion:
        if not set(rows) & set(parts):
            raise NotApplicableError(
                "proportion=True needs an indirect effect among the rows, and there is none in "
                f"{listed(dict.fromkeys(rows))}. Add one to effects, or omit proportion."
            )
        rows += [name + SHARE for name in rows if name in parts]
    return list(dict.fromkeys(rows))


def _frame(result: Reported, rows: list[str], alpha: float, scale: str) -> pd.DataFrame:
    """All of a result's effects, and whatever else `rows` asks of it."""
    own, *others = splits.views(result._labels.estimand)
    frames = [result._frame(own, alpha, scale)]
    frames += [
        result._frame(v, alpha, scale) for v in others if set(v.names) & {*rows} - {*own.names}
    ]
    for view in own, *others:
        wanted = [e for e in view.effects if e.role == "total" or e.name + SHARE in rows]
        if any(effect.role != "total" for effect in wanted):
            shares = result._proportions(replace(view, effects=tuple(wanted)), alpha)
            frames.append(shares.rename(index=lambda name: name + SHARE))
    joined = pd.concat(frames)
    return joined[~joined.index.duplicated()]


def _share_labels(
    rows: list[str], estimands: list[Estimand], named: dict[str, str]
) -> dict[str, str]:
    """A proportion names its effect, unless that is the only one that it could belong to."""
    parts = {
        e.name: e.role for own in estimands for v in splits.views(own) for e in parts_of_total(v)
    }
    labels = {}
    for name, role in parts.items():
        if name + SHARE in rows:
            alone = [row for row in rows if row in parts] == [name]
            which = "" if alone else f" ({effect_label(name, named)})"
            word = {"eliminated": role, "controlled": "due to", "interaction": "due to"}.get(
                role, "mediated"
            )
            labels[name + SHARE] = f"Proportion {word}{which}"
            if ARM.sub("", name) + SHARE in named:
                labels[name + SHARE] = effect_label(name + SHARE, named)
    return labels
