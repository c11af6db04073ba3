"""What goes on the path diagram."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsmed._options import is_number, listed
from statsmed.analyses import splits
from statsmed.design.record import Labels
from statsmed.errors import NotApplicableError, OptionError
from statsmed.estimands.chains import Effect
from statsmed.estimands.estimand import Estimand
from statsmed.report import figures
from statsmed.report.figures.diagram import Stated
from statsmed.report.labels import arm_label, term_label
from statsmed.results import choosing, facts, plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TERMS = 4


def diagram_effects(about: Labels, split: int | str, arm: Any) -> Estimand:
    """One arm's total effect, and the parts that make it up."""
    estimand, question = about.estimand, about.question
    if question.moderator:
        raise NotApplicableError(
            f"With estimand={question.kind!r} and a moderator, there is a diagram for each of its "
            "values. Use plot_moderation(), or fit without the moderator."
        )
    if not (is_number(split) or isinstance(split, str)) or split not in (0, 1, "average"):
        raise OptionError(f"split must be 1, 0 or 'average', not {split!r}.")
    if len(arms := choosing.arm_names(question, arm)) != 1:
        raise OptionError(
            f"A diagram shows one arm against the control. Choose arm= from: {listed(arms, 20)}."
        )
    estimand = splits.averaged(estimand) if split == "average" else estimand
    own = (effect for effect in estimand.effects if question.arms[effect.arm] == arms[0])
    return replace(estimand, effects=tuple(choosing.one_split(own, split)))


def plot_diagram(
    frame: pd.DataFrame,
    shown: Estimand,
    about: Labels,
    links: pd.DataFrame | None,
    ax: Axes | None,
    scale: str,
    alpha: float,
    named: Mapping[str, str],
    digits: int | None,
) -> Figure:
    def stated(effect: Effect) -> Stated:
        name = effect.name if effect.name in named else effect.stem
        estimate, lower, upper = frame.loc[effect.name, ["estimate", "ci_lower", "ci_upper"]]
        return name, estimate, lower, upper

    named, question, arm = dict(named), about.question, shown.effects[0].arm
    terms = dict(zip(question.blocks, about.blocks, strict=True))
    boxes: dict[str, list[Stated]] = {}
    for effect in shown.having("block"):
        stem, block = effect.stem, str(effect.block)
        # The box names its block already.
        if (label := named.get(stem, "")).startswith(own := f"Through {term_label(block, named)}"):
            named[stem] = "Indirect" + label.removeprefix(own).removeprefix(" alone")
        boxes.setdefault(block, []).append(stated(effect))
    if not boxes:
        together = about.blocks if question.kind == "controlled" else [about.mediators]
        terms = {" + ".join(each): each for each in together}
        for name, each in terms.items():
            named.setdefault(name, listed(term_label(term, named) for term in each))
        through = list(map(stated, shown.having("indirect")))
        boxes = dict.fromkeys(terms, through)
    note = plots.with_interval(about, scale, alpha, named) + "s."
    if question.has_dose:
        note += f" {term_label(about.treatment, named)}: {facts.compared(question, arm)}."
    elif len(about.levels) > 2:
        arms = about.levels[arm], about.levels[0]
        note += " Arm {} against arm {}.".format(*(arm_label(own, named) for own in arms))
    on_arrows = {}
    if links is not None:
        slopes, where = _slopes(links, shown, about)
        shifts = links[
            (links["link"] == "treatment on mediator") & (links["arm"] == about.levels[arm])
        ]
        on_arrows = {
            box: (_stated("a", terms[box], shifts, named), _stated("b", terms[box], slopes, named))
            for box in boxes
        }
        where += ", with no interval" * bool(slopes["ci_lower"].isna().all())
        text = (
            " On the arrows, a is the treatment's effect on a mediator, and b is the mediator's "
            f"slope on the outcome{where}."
        )
        note += text * any(map(any, on_arrows.values()))
    named[about.outcome] = facts.outcome_label(about, named)
    beneath = [*shown.having("remainder", "interaction"), *shown.having("total")]
    return figures.plot_diagram(
        (about.treatment, about.outcome),
        None
        if question.kind == "surrogate"
        else list(map(stated, shown.having("direct", "controlled"))),
        boxes,
        ax,
        beneath=list(map(stated, beneath)),
        links=on_arrows,
        ordered=question.kind in ("paths", "controlled"),
        labels=named,
        digits=digits,
        note=note,
    )


def _slopes(links: pd.DataFrame, shown: Estimand, about: Labels) -> tuple[pd.DataFrame, str]:
    """Those of the arm in which the indirect effect is taken, or else the pooled ones."""
    slopes = links[links["link"] == "mediator on outcome"]
    held = {own.split for own in shown.having("indirect", "block")}
    if len(held) == 1 and (split := held.pop()) is not None:
        own = slopes[slopes["arm"] == about.levels[shown.effects[0].arm * split]]
        if len(own):
            return own, f" under {('control', 'treatment')[split]}"
    return slopes.drop_duplicates("mediator", keep="last"), ""


def _stated(
    letter: str, terms: tuple[str, ...], links: pd.DataFrame, named: Mapping[str, str]
) -> list[Stated]:
    """The columns of a spline have no meaning on their own, so they get no numbers."""
    rows = [
        row for row in links.itertuples() if {row.mediator, row.mediator.split("[T.")[0]} & {*terms}
    ]
    return [
        (
            letter + f", {term_label(row.mediator, named)}" * (len(rows) > 1),
            row.estimate,
            row.ci_lower,
            row.ci_upper,
        )
        for row in rows
        if len(rows) <= _MOST_TERMS and not np.isnan(row.estimate)
    ]
