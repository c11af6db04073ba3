"""The lines of a summary that describe the data, the question and the weights."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import counted, listed
from statsmed.analyses import scales, splits
from statsmed.design.record import Labels
from statsmed.estimands.chains import Question
from statsmed.estimands.estimand import Estimand
from statsmed.fitting.record import Fit, Record
from statsmed.report import rounding
from statsmed.report.labels import checked_labels, term_label
from statsmed.report.names import warn_of_slips
from statsmed.report.tables import Cell, Table
from statsmed.report.text import one_line
from statsmed.results.diagnostics import diagnostics_frame

Lines = list[list[Cell]]
#: The key of `labels` that names the unit of a censored outcome's times
TIME_UNIT = "time_unit"


def headline(owner: object, labels: Labels, gist: str = "") -> str:
    """The repr of a model or a result."""
    question = f"{labels.treatment} -> {listed(labels.mediators, 3)} -> {labels.outcome}"
    parts = [question, f"{labels.question.kind} estimand, {counted(labels.nobs, 'row')}", gist]
    return one_line(f"<{type(owner).__name__}: {'; '.join(filter(None, parts))}>")


def estimates_in_brief(estimates: pd.Series) -> str:
    texts = (f"{name} {value:.3g}" for name, value in estimates.dropna().items())
    return listed(texts, 5) or rounding.UNIDENTIFIED


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def read_labels(labels: Any, *results: Labels, groups: Iterable[str] = ()) -> dict[str, str]:
    """The user's labels, with a warning of any key that looks like a slip."""
    named, effects, others = checked_labels(labels), list[str](), list(groups)
    for own in results:
        effects += [name for view in splits.views(own.estimand) for name in view.names]
        effects += own.estimand.means
        others += [own.outcome, own.treatment, *own.mediators, *own.covariates, *own.levels]
        others += own.question.blocks
    warn_of_slips(named, effects, others)
    return named


def quantity(about: Labels, scale: str, labels: Mapping[str, str] | None = None) -> str:
    """What the effects are, with the user's label for the outcome."""
    named = checked_labels(labels)
    return scales.wording(about, scale, outcome_label(about, named), named.get(TIME_UNIT, ""))


def time_and_event(about: Labels) -> tuple[str, str]:
    """The two arguments of a censored outcome."""
    found = re.fullmatch(
        r"Surv\((.*?), ([^,()]*(?:\(.*\))?[^,()]*)(?:, cause=.*)?\)", about.outcome
    )
    return (found[1], found[2]) if found and about.survival else ("", "")


def outcome_label(about: Labels, named: Mapping[str, str]) -> str:
    """A censored outcome goes by its event's label, if only that has one."""
    event = time_and_event(about)[1]
    if about.outcome in named or event not in named:
        return term_label(about.outcome, named)
    cause = about.outcome.removesuffix(")").partition(", cause=")[2]
    return "time free of " * (about.measure == "rmst") + named[event] + f" = {cause}" * bool(cause)


def scale_facts(labels: Labels, scale: str) -> Lines:
    if not scales.is_ratio(scale):
        return []
    text = "Effects multiply, and tests and intervals are built on the log scale."
    return [["Scale:", f"{scales.wording(labels, scale)}. {text}"]]


def compared(question: Question, arm: int | None = None) -> str:
    """One arm, or each, against the control."""
    arms = listed(question.arms[arm or 1 : (arm or question.n_compared) + 1], 20)
    if question.dosing == "shift":
        return f"everyone's own dose shifted by {arms}, against the doses as they are"
    return f"{'everyone at ' * (question.dosing == 'doses')}{arms} against {question.arms[0]}"


def data_facts(labels: Labels) -> Lines:
    """The lines that head every summary."""
    lines: Lines = [
        ["Outcome:", labels.outcome],
        *_survival_facts(labels),
        ["Treatment:", f"{labels.treatment} ({compared(labels.question)})"],
        *_mediator_facts(labels),
        ["Covariates:", listed(labels.covariates, 40) or "none"],
        *_fixed_effect_facts(labels),
    ]
    if (question := labels.question).moderator:
        lines.append(
            [
                "Moderator:",
                f"{question.moderator}, set for everyone to {listed(question.moderator_at, 20)}",
            ]
        )
    if labels.outcome_terms is not None:
        lines.append(["Outcome basis:", listed(labels.outcome_terms, 40)])
    if labels.redundant:
        lines.append(["Redundant terms:", listed(labels.redundant, 40)])
    if labels.sample_weights is not None:
        zeros = f" (zero in {labels.n_weightless} of the rows used)" if labels.n_weightless else ""
        lines.append(["Sampling weights:", labels.sample_weights + zeros])
    lines.append(["Rows used:", f"{labels.nobs} ({arm_counts(labels)})"])
    if labels.n_shards > 1:
        lines.append(["Shards:", f"{labels.n_shards}, dealt at random and each balanced"])
    if labels.target is not None:
        lines.append(["Population:", f"{labels.target} ({counted(labels.n_members, 'row')})"])
    return lines + _loss_facts(labels)


def _fixed_effect_facts(labels: Labels) -> Lines:
    if (own := labels.fixed_effects) is None:
        return []
    pairs = zip(own.names, own.counts, strict=True)
    text = listed(f"{name} ({counted(count, 'group')})" for name, count in pairs)
    text += (
        "; shared by the arms, like the covariates' slopes, as the groups are so small" * own.shared
    )
    lines: Lines = [["Fixed effects:", text]]
    if own.n_groups_left:
        text = (
            f"{own.n_groups_left}, with {counted(own.n_rows_left, 'row')}, that {own.lack}. The "
            f"effects describe the other groups of {own.names[0]}, with {1 - own.share_left:.1%} "
            "of the population."
        )
        lines.append(["Groups left out:", text])
    return lines


def _survival_facts(labels: Labels) -> Lines:
    if (own := labels.survival) is None:
        return []
    measure = (
        "risk of the event by" if own.measure == "risk" else "mean time without the event up to"
    )
    lines: Lines = [["Measure:", f"{measure} {own.horizon:g}{' days' * own.elapsed}"]]
    if own.competing:
        lines.append(["Competing events:", listed(own.competing, 40)])
    return [*lines, ["Censoring:", censoring_model(labels, {})]]


def censoring_model(labels: Labels, named: Mapping[str, str]) -> str:
    own, arms = labels.survival, labels.arm_labels
    assert own is not None
    censored = [arm for arm, counts in enumerate(own.counts) if counts[2]]
    if not censored:
        return "none before the horizon"
    terms = listed((term_label(term, named) if named else term for term in own.terms or ()), 40)
    terms = "the covariates and mediators" if own.terms is None else terms
    fitted = censored if own.cox_arms is None else own.cox_arms
    if not (terms and fitted):
        return "independent given the arm" + " (too few rows are censored for terms)" * bool(terms)
    others = listed(arms[arm] for arm in censored if arm not in fitted)
    rest = f"; given the arm alone with {others}" if others else ""
    return f"independent given the arm and {terms} (Cox){rest}"


def _mediator_facts(labels: Labels) -> Lines:
    if len(labels.blocks) == 1:
        heading = "Surrogates:" if labels.question.kind == "surrogate" else "Mediators:"
        return [[heading, listed(labels.mediators, 40)]]
    return [
        [f"Block {j}:", name if (name,) == terms else f"{name} ({listed(terms, 40)})"]
        for j, (name, terms) in enumerate(
            zip(labels.question.blocks, labels.blocks, strict=True), 1
        )
    ]


def arm_counts(labels: Labels) -> str:
    sizes, levels = labels.arm_sizes, labels.levels
    if len(sizes) == 1:
        return "at all doses" + f", and {labels.n_armless} at none" * bool(labels.n_armless)
    counts = [f"{sizes[1]} treated", f"{sizes[0]} control"]
    if len(levels) > 2:
        counts = [f"{n} in arm {level}" for n, level in zip(sizes, levels, strict=False)]
    counts += [f"{size} in the outcome sample" for size in sizes[len(levels) :]]
    return ", ".join(counts + [f"{labels.n_armless} neither"] * bool(labels.n_armless))


def _loss_facts(labels: Labels) -> Lines:
    def by_arm(counts: Collection[int]) -> list[str]:
        return [f"{arm} ({count})" for arm, count in zip(labels.arm_labels, counts, strict=True)]

    lines: Lines = [["Rows dropped:", f"{labels.n_dropped} (missing values)"]]
    if labels.dropped_by_column:
        columns = (f"{name} ({count})" for name, count in labels.dropped_by_column)
        unknown = labels.n_dropped - sum(labels.dropped_by_arm)
        arms = by_arm(labels.dropped_by_arm) + [f"unknown ({unknown})"] * bool(unknown)
        lines += [
            ["Dropped by column:", listed(columns, 40)],
            ["Dropped by arm:", listed(arms, 40)],
        ]
    for cell, (lost, arms_losing, given) in enumerate(
        [
            ("mediators", labels.question.losing_mediators, " and covariates"),
            ("outcome", labels.question.losing_outcomes, ", covariates and mediators"),
        ]
    ):
        if arms_losing:
            counts = [own[cell] for own in labels.cells]
            text = (
                f"{counted(sum(counts), 'row')}, kept in the population as missing at random given "
                f"treatment{given}: {listed(by_arm(counts), 40)}"
            )
            lines.append([f"Without {lost}:", text])
    return lines


def method_facts(fit: Fit) -> Lines:
    method = fit.method
    return [["Method:", method.scheme.describe()], ["Estimator:", method.describe_estimator()]]


def meanings_table(labels: Labels, names: Collection[str] | None = None) -> Table:
    """What each effect is, once for all arms; and for all of them, what must be assumed."""
    estimand = labels.estimand
    effects = [effect for effect in estimand.effects if names is None or effect.name in names]
    meanings = {effect.stem: effect.meaning for effect in effects}
    if labels.question.has_dose:
        meanings["1, 0"] = f"with and without treatment: {compared(labels.question)}"
    elif labels.question.n_compared > 1:
        meanings["[T.x]"] = (
            f"with arm x as the treatment, and arm {labels.levels[0]} as the control"
        )
    if names is None:
        meanings |= _sums(estimand)
        form = " At a value that a column is set to, the regressions' shape in it is about right."
        meanings["Assumes"] = estimand.kind.assumptions + form * labels.question.alters
    return Table([[name, meaning] for name, meaning in meanings.items()])


def _sums(estimand: Estimand) -> dict[str, str]:
    """Which effects add up."""
    if estimand.having("eliminated"):
        return {"Sums": "ATE = CDE + PE, at each level."}
    text = "ATE = NDE0 + NIE1 = NDE1 + NIE0. NDE0 and NIE1 are the pair usually reported."
    parts = "The blocks' effects" + " and the remainder" * bool(estimand.having("remainder"))
    text += f" {parts} add up to the NIE of the same number." * bool(estimand.having("block"))
    return {"Sums": text} if estimand.having("indirect") else {}


def weight_facts(record: Record) -> Lines:
    frame, balance, lines = diagnostics_frame(record), record.balance, Lines()
    if len(balance.terms):
        worst, imbalance = int(balance.after.argmax()), "below 1e-08 (TASMD)"
        if balance.after[worst] >= 1e-8:
            where = f"{balance.terms[worst]} in {frame.index[balance.positions[worst]]}"
            imbalance = f"{balance.after[worst]:.3g} (TASMD), on {where}"
        lines.append(
            ["Worst imbalance:", f"{imbalance}; {balance.before.max():.3g} before weighting"]
        )
    smallest = frame.loc[frame["ess"].idxmin()]
    size = f"{smallest['ess']:.1f} of {counted(smallest['rows'], 'row')}, for {smallest.name}"
    lines.append(["Smallest effective sample size:", size])
    for name, row in frame[frame["j_df"] > 0].iterrows():
        p = "no p-value (clusters or unequal weights)"
        p = p if np.isnan(row["j_pvalue"]) else f"p = {row['j_pvalue']:.3f}"
        lines.append(
            [f"Hansen's J for {name}:", f"{row['j_statistic']:.3f} on {row['j_df']:.0f} df, {p}"]
        )
    return lines
