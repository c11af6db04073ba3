"""The averages of the two ways to split a total effect."""

from __future__ import annotations

from dataclasses import replace

from statsmed.errors import NotApplicableError
from statsmed.estimands.chains import Effect
from statsmed.estimands.estimand import Estimand


def has_splits(estimand: Estimand) -> bool:
    return any(effect.split is not None for effect in estimand.effects)


def averaged(estimand: Estimand) -> Estimand:
    """The same means, with NIE for the pair NIE0 and NIE1, and so on. Totals stay."""
    if not has_splits(estimand):
        raise NotApplicableError(
            f"estimand={estimand.question.kind!r} has no pairs of direct and indirect effects to "
            "average. Use summary_frame()."
        )
    alike: dict[str, list[Effect]] = {}
    for effect in estimand.effects:
        name = (
            effect.name if effect.split is None else effect.name.replace(str(effect.split), "", 1)
        )
        alike.setdefault(name, []).append(effect)
    return replace(estimand, effects=tuple(_average(*each) for each in alike.items()))


def views(estimand: Estimand) -> list[Estimand]:
    """The effects as they are, and averaged if they can be."""
    return [estimand, averaged(estimand)] if has_splits(estimand) else [estimand]


def _average(name: str, effects: list[Effect]) -> Effect:
    if len(effects) == 1:
        return effects[0]
    means = {
        mean: sum(each.means.get(mean, 0.0) for each in effects) / len(effects)
        for effect in effects
        for mean in effect.means
    }
    meaning = "average of " + " and ".join(effect.name for effect in effects)
    return effects[0]._replace(name=name, meaning=meaning, means=means, split=None)
