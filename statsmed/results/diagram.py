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
        name = effect.name if effect.name in named else effect.name.removesuffix(effect.suffix)
        estimate, lower, upper = frame.loc[effect.name, ["estimate", "ci_lower", "ci_upper"]]
        return name, estimate, lower, upper

    named, question, arm = dict(named), about.question, shown.effects[0].arm
    terms = dict(zip(question.blocks, about.blocks, strict=True))
    boxes: dict[str, Stated | None] = {str(e.block): stated(e) for e in shown.having("block")}
    for effect in shown.having("block"):
        stem = effect.name.removesuffix(effect.suffix)
        # The box names its block already.
        if named.get(stem) == f"Through {term_label(str(effect.block), named)}":
            named[stem] = "Indirect"
    if not boxes:
        terms = {" + ".join(own): own for own in about.blocks}
        for name, own in terms.items():
            named.setdefault(name, listed(term_label(term, named) for term in own))
        boxes = dict.fromkeys(terms, next(map(stated, shown.having("indirect")), None))
    note = plots.with_interval(about, scale, alpha, named) + "s."
    if question.has_dose:
        note += f" {term_label(about.treatment, named)}: {facts.compared(question, arm)}."
    elif len(about.levels) > 2:
        arms = about.levels[arm], about.levels[0]
        note += " Arm {} against arm {}.".format(*(arm_label(own, named) for own in arms))
    on_arrows = {}
    if links is not None:
        on_arrows = {box: _links_of(terms[box], links, about.levels[arm], named) for box in boxes}
        note += (
            " On the arrows, a is the treatment's effect on a mediator, and b is the mediator's "
            "slope on the outcome."
        )
    named[about.outcome] = facts.outcome_label(about, named)
    beneath = [*shown.having("remainder", "interaction"), *shown.having("total")]
    return figures.plot_diagram(
        (about.treatment, about.outcome),
        list(map(stated, shown.having("direct", "controlled"))),
        boxes,
        ax,
        beneath=list(map(stated, beneath)),
        links=on_arrows,
        ordered=question.kind in ("paths", "controlled"),
        labels=named,
        digits=digits,
        note=note,
    )


def _links_of(
    terms: tuple[str, ...], links: pd.DataFrame, arm: str, named: Mapping[str, str]
) -> tuple[list[Stated], list[Stated]]:
    """The columns of a spline have no meaning on their own, so they get no numbers."""
    own = links[links["mediator"].map(lambda name: name in terms or name.split("[T.")[0] in terms)]
    first = own["link"] == "treatment on mediator"
    rows = own[first & (own["arm"] == arm)], own[~first].drop_duplicates("mediator", keep="last")
    found: tuple[list[Stated], list[Stated]] = [], []
    for letter, frame, side in zip("ab", rows, found, strict=True):
        for row in frame.itertuples() if len(frame) <= _MOST_TERMS else ():
            name = f"{letter}, {term_label(row.mediator, named)}" if len(frame) > 1 else letter
            side += [(name, row.estimate, row.ci_lower, row.ci_upper)] * (
                not np.isnan(row.estimate)
            )
    return found
