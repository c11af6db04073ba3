"""From a result's frames to its figures."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from statsmed._options import check_choice, is_number, listed
from statsmed.analyses import splits
from statsmed.design.record import Labels
from statsmed.errors import NotApplicableError, OptionError
from statsmed.estimands.chains import Effect
from statsmed.estimands.estimand import Estimand
from statsmed.report import figures
from statsmed.report.labels import arm_label, effect_label, term_label
from statsmed.results import diagnostics, facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def with_interval(about: Labels, scale: str, alpha: float, labels: Mapping[str, str] | None) -> str:
    return f"{facts.quantity(about, scale, labels)}, with {facts.level(alpha)} interval"


def diagram_effects(about: Labels, split: int | str, arm: Any) -> tuple[Estimand, list[Effect]]:
    """One arm's total effect and the parts that make it up, with an estimand that has them."""
    estimand, question = about.estimand, about.question
    if not splits.has_splits(estimand):
        raise NotApplicableError(
            f"estimand={question.kind!r} does not split the total effect into a direct and an "
            "indirect path, so a diagram would have no effects to show. Use plot_effects()."
        )
    if question.moderator:
        raise NotApplicableError(
            f"With estimand={question.kind!r} and a moderator, there is a diagram for each of its "
            "values. Use plot_moderation(), or fit without the moderator."
        )
    if not (is_number(split) or isinstance(split, str)) or split not in (0, 1, "average"):
        raise OptionError(f"split must be 1, 0 or 'average', not {split!r}.")
    arms = question.arms[1 : question.n_compared + 1]
    if arm is None and len(arms) > 1:
        raise OptionError(
            f"A diagram shows one arm against the control. Choose arm= from: {listed(arms, 20)}."
        )
    name = arms[0] if arm is None else str(arm)
    if is_number(arm):
        # A column of floats names its arms 1.0 and 2.0.
        name = next((own for own in arms if own in (f"{arm:g}", str(float(arm)))), name)
    check_choice("arm", name, arms)
    suffix = estimand.having("total")[arms.index(name)].suffix
    estimand = splits.averaged(estimand) if split == "average" else estimand
    return estimand, [
        effect
        for effect in estimand.effects
        if effect.suffix == suffix
        and (effect.split is None or (effect.split == split) != (effect.role == "direct"))
    ]


def plot_diagram(
    frame: pd.DataFrame,
    effects: list[Effect],
    about: Labels,
    ax: Axes | None,
    scale: str,
    alpha: float,
    labels: Mapping[str, str] | None,
    digits: int | None,
) -> Figure:
    def stated(effect: Effect) -> tuple[str, float, float, float]:
        estimate, lower, upper = frame.loc[effect.name, ["estimate", "ci_lower", "ci_upper"]]
        name = effect.name if effect.name in named else effect.name.removesuffix(effect.suffix)
        return name, estimate, lower, upper

    named = facts.read_labels(labels, about)
    by_role = {effect.role: stated(effect) for effect in effects}
    blocks = {str(effect.block): stated(effect) for effect in effects if effect.role == "block"}
    if not blocks:
        together = " + ".join(about.mediators)
        named.setdefault(together, listed(term_label(term, named) for term in about.mediators))
        blocks = {together: by_role["indirect"]}
    note = with_interval(about, scale, alpha, labels) + "s."
    if about.question.has_dose:
        note += f" {about.treatment}: {facts.compared(about.question, effects[0].arm)}."
    elif len(about.levels) > 2:
        arms = effects[0].suffix[3:-1] or about.levels[1], about.levels[0]
        note += " Arm {} against arm {}.".format(*(arm_label(arm, named) for arm in arms))
    return figures.plot_diagram(
        about.treatment,
        about.outcome,
        by_role["direct"],
        blocks,
        ax,
        total=by_role["total"],
        remainder=by_role.get("remainder"),
        ordered=about.question.kind == "paths",
        labels=named,
        digits=digits,
        note=note,
    )


def plot_balance(
    frames: Mapping[str, pd.DataFrame], about: Labels, ax: Any, max_terms: int | None, labels: Any
) -> Figure:
    named, titles = facts.read_labels(labels, about), diagnostics.panel_titles(about.estimand)
    for name, title in titles.items():
        rest = title.removeprefix(name)
        for arm in about.levels:
            code = re.escape(f"arm {about.treatment} = {arm}") + "(?=$| that has | with )"
            if found := re.search(code, rest):
                text = f"arm {term_label(about.treatment, named)} = {arm_label(arm, named)}"
                rest = rest.replace(found[0], text, 1)
                break
        titles[name] = effect_label(name, named) + rest
    return figures.plot_balance(frames, titles, ax, max_terms=max_terms, labels=named)
