"""Results side by side, as a table for a journal."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from statsmed._options import check_alpha, check_choice, check_flag, listed, strict_keywords
from statsmed.analyses import scales, splits
from statsmed.analyses.proportions import parts_of_total
from statsmed.errors import NotApplicableError, OptionError, concerning
from statsmed.estimands.estimand import Estimand
from statsmed.report.journal import JournalTable
from statsmed.report.labels import arm_label, checked_labels, effect_label
from statsmed.report.names import ARM, chosen_effects, texts
from statsmed.results import choosing, facts
from statsmed.results.reporting import Reported
from statsmed.results.surface import Estimated
from statsmed.results.table_notes import meanings, table_notes
from statsmed.results.table_numbers import SHARE, Numbers
from statsmed.results.words import worded


@strict_keywords
def table(
    results: Any,
    *,
    effects: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    scale: str | Sequence[str] = "difference",
    digits: int | None = None,
    caption: str | None = None,
    notes: str | Sequence[str] | None = None,
    style: str = "interval",
    alpha: float = 0.05,
    average: bool = False,
    proportion: bool = False,
    words: bool = False,
    arm: Any = None,
    arms: str = "rows",
    unidentified: bool = True,
    pvalues: bool = False,
    e_values: bool = False,
    bounds: bool | Mapping[str, float] = False,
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
        The text to show for rows, blocks, arms, groups, methods and the outcome. The key
        "time_unit" names a horizon's unit. Others are ignored, with a warning if they look like
        slips.
    scale : {"difference", "ratio", "risk_ratio", "odds_ratio"}
        Or a list of them, side by side. Proportions are always those of the differences.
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
        Add the proportion mediated for each indirect effect that is shown. Where its interval has
        no ends, it reads "not determined".
    words : bool
        "Total", "Direct", "Indirect" and so on, in place of the codes that have no label.
    arm : optional
        Keep to the effects of this arm, or these arms, against the control.
    arms : {"rows", "columns"}
        Where several arms go.
    unidentified : bool
        Whether to show effects that the data cannot identify.
    pvalues, e_values : bool
        Add a column of each.
    bounds : bool or dict
        Add the bounds of ``sensitivity()``; a dict has its cf_y, cf_d or rho.

    Returns
    -------
    JournalTable
        With ``as_text``, ``as_html``, ``as_markdown``, ``as_csv``, ``as_latex`` and ``to_docx``.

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
    flags = {"average": average, "proportion": proportion, "unidentified": unidentified}
    for name, flag in (flags | {"pvalues": pvalues, "e_values": e_values}).items():
        check_flag(name, flag)
    check_choice("arms", arms, ("rows", "columns"))
    if not isinstance(bounds, Mapping):
        check_flag("bounds", bounds)
    wanted = list(dict.fromkeys(texts("scale", scale))) or [""]
    named, failures, keys = checked_labels(labels), list[str](), list[str]()
    columns = _columns(results, named, failures, keys)
    facts.read_labels(named, *(each._labels for each in columns.values()), groups=keys)
    estimands = [each._labels.estimand for each in columns.values()]
    rows = _of_arm(_rows(estimands, effects, average, proportion), estimands, arm)
    numbers = {}
    for title, each in columns.items():
        with concerning(title):
            numbers[title] = Numbers.of(each, rows, alpha, wanted, e_values, bounds)
    if not unidentified:
        known = pd.concat([own.first["estimate"].dropna() for own in numbers.values()])
        rows = [row for row in rows if row in known.index]
    views = [_view(own, rows) for own in estimands]
    named = worded(named, words, *views)
    shown = _row_labels(rows, estimands, named)
    own_notes = table_notes(columns, numbers, shown, named, alpha, style) + failures
    own_notes += filter(None, [meanings(views, named)] if words else [])
    if arms == "columns":
        shown = _row_labels(rows, estimands, named, lambda row: ARM.sub("", row))
    laid = list(_laid_out(numbers, estimands, rows, arms, named))
    if len({own.title for own in laid}) < len(laid):
        raise OptionError("Two columns have the same title. Give each its own.")
    sizes = {title: getattr(each, "nobs", each._labels.nobs) for title, each in columns.items()}
    return JournalTable(
        {own.title: own.frame for own in laid},
        effects=list(shown),
        labels=shown,
        digits=digits,
        style=style,
        caption=caption,
        notes=own_notes + ([] if notes is None else texts("notes", notes)),
        footer={named.get("N", "N"): {c.title: sizes[c.fit] for c in laid if c.scale == wanted[0]}},
        shares=[row for row in shown if row.endswith(SHARE)],
        ratios=[own.title for own in laid if len(wanted) > 1 and scales.is_ratio(own.scale)],
        beside=["pvalue"] * bool(pvalues)
        + ["lower"] * (bounds is not False)
        + ["e_value"] * bool(e_values),
    )


class _Column(NamedTuple):
    title: str
    fit: str
    scale: str
    frame: pd.DataFrame


def _laid_out(
    numbers: dict[str, Numbers],
    estimands: list[Estimand],
    rows: list[str],
    arms: str,
    named: dict[str, str],
) -> Iterator[_Column]:
    for (fit, own), estimand in zip(numbers.items(), estimands, strict=True):
        question, parts = estimand.question, [("", rows)]
        if arms == "columns" and question.n_compared > 1:
            control, *others = (arm_label(arm, named) for arm in question.arms)
            parts = [
                (f"{label} vs {control}", [row for row in rows if f"[T.{arm}]" in row])
                for arm, label in zip(question.arms[1:], others, strict=True)
            ]
        for (arm, kept), (scale, frame) in product(parts, own.frames.items()):
            if arm:
                frame = frame[frame.index.isin(kept)].rename(index=lambda row: ARM.sub("", row))
            more = [*filter(None, [arm, own.headings[scale] * (len(own.frames) > 1)])]
            first = [fit] * (not more or fit != named.get("Estimate", "Estimate"))
            if kept:
                yield _Column(": ".join(first + more), fit, scale, frame)


def _view(estimand: Estimand, rows: list[str]) -> Estimand:
    """The effects that the rows are, or are proportions of."""
    known, names = choosing.all_effects(estimand), (row.removesuffix(SHARE) for row in rows)
    return replace(estimand, effects=tuple(known[n] for n in dict.fromkeys(names) if n in known))


def _of_arm(rows: list[str], estimands: list[Estimand], arm: Any) -> list[str]:
    if arm is None:
        return rows
    # Beside fits with several arms, those with one comparison keep it.
    choosers = [own for own in estimands if own.question.n_compared > 1] or estimands
    kept = {
        name
        for own in estimands
        for name in choosing.choose(
            own, _view(own, rows).names, arm if own in choosers else None
        ).names
    }
    return [row for row in rows if row.removesuffix(SHARE) in kept]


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
        for key, why in each._failures.items():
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


def _row_labels(
    rows: list[str],
    estimands: list[Estimand],
    named: dict[str, str],
    shortened: Callable[[str], str] = str,
) -> dict[str, str]:
    """A proportion names its effect, unless that is the only one that it could belong to."""
    rows, labels = list(dict.fromkeys(map(shortened, rows))), {}
    parts = {
        shortened(effect.name): effect.role
        for own in estimands
        for view in splits.views(own)
        for effect in parts_of_total(view)
    }
    for name, role in parts.items():
        if name + SHARE in rows and ARM.sub("", name) + SHARE not in named:
            alone = [row for row in rows if row in parts] == [name]
            which = "" if alone else f" ({effect_label(name, named)})"
            word = {"eliminated": role, "controlled": "due to", "interaction": "due to"}
            labels[name + SHARE] = f"Proportion {word.get(role, 'mediated')}{which}"
    return {row: effect_label(row, labels | named) for row in rows}
