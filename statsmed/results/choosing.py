"""Which of a result's effects a table or a plot shows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from statsmed._options import check_choice, is_number
from statsmed.analyses import splits
from statsmed.errors import OptionError
from statsmed.estimands.chains import Effect, Question
from statsmed.estimands.estimand import Estimand
from statsmed.report.names import chosen_effects


def all_effects(estimand: Estimand) -> dict[str, Effect]:
    """With the averages of the two splits."""
    return {own.name: own for view in splits.views(estimand) for own in view.effects}


def one_split(effects: Iterable[Effect], split: int | str = 1) -> list[Effect]:
    """Totals, and the parts that make them up: for split 1, NIE1 and its blocks with NDE0."""
    return [e for e in effects if e.split is None or (e.split == split) != (e.role == "direct")]


def usual(estimand: Estimand) -> list[Effect]:
    """The split that is usually reported, unless the data identify only the other."""
    unknown = [j not in estimand.identified for j in range(len(estimand.means))]

    def gaps(effects: list[Effect]) -> int:
        return sum(bool(estimand.contrast(own.name)[unknown].any()) for own in effects)

    return min((one_split(estimand.effects, split) for split in (1, 0)), key=gaps)


def arm_names(question: Question, arm: Any) -> list[str]:
    """The compared arms that `arm` names: one, several, or for None all."""
    arms = question.arms[1 : question.n_compared + 1]
    names = []
    for given in arms if arm is None else arm if pd.api.types.is_list_like(arm) else [arm]:
        # A column of floats names its arms 1.0 and 2.0.
        forms = (f"{given:g}", str(float(given))) if is_number(given) else ()
        names.append(next((own for own in arms if own in forms), str(given)))
        check_choice("arm", names[-1], arms)
    return names


def choose(
    estimand: Estimand, effects: Any, arm: Any, default: Sequence[Effect] | None = None
) -> Estimand:
    """The same means, with the effects that a user's `effects` and `arm` pick out."""
    known, arms = all_effects(estimand), arm_names(estimand.question, arm)
    wanted = default or estimand.effects
    if effects is not None:
        wanted = [known[name] for name in chosen_effects(effects, known)]
    kept = tuple(own for own in wanted if estimand.question.arms[own.arm] in arms)
    if not kept:
        raise OptionError("No effect is left to show. Check effects and arm.")
    return replace(estimand, effects=kept)


def means_behind(estimand: Estimand) -> list[int]:
    return [j for j in range(len(estimand.means)) if estimand.contrasts[:, j].any()]


def steps_behind(estimand: Estimand, effects: Any, arm: Any) -> set[str]:
    """The names of the steps that the chosen effects rest on."""
    means = means_behind(choose(estimand, effects, arm))
    return {estimand.steps[j].name for mean in means for j in estimand.lineage(mean)}
