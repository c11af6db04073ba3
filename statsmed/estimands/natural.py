"""Natural direct and indirect effects, through all the mediators together."""

from __future__ import annotations

from statsmed.estimands.chains import (
    Definition,
    Effect,
    Kind,
    Question,
    difference,
    held,
    total_effect,
)


def define(question: Question, arm: int) -> Definition:
    arms = list(enumerate((0, arm)))
    means = {f"Y{a}M{b}": question.world(own, source) for a, own in arms for b, source in arms}
    effects = [total_effect("Y1M1", "Y0M0")]
    for a, word in enumerate(("without", "with")):
        meaning = f"direct effect, with the mediators as they would be {word} treatment"
        effects.append(Effect(f"NDE{a}", meaning, "direct", difference(f"Y1M{a}", f"Y0M{a}"), a))
    for a in (0, 1):
        meaning = f"effect through the mediators, {held(a)}"
        effects.append(Effect(f"NIE{a}", meaning, "indirect", difference(f"Y{a}M1", f"Y{a}M0"), a))
    return means, effects


KIND = Kind(
    define,
    legend="YaMb: the mean outcome under treatment a, with the mediators of treatment b",
    assumptions=(
        "Given the covariates, nothing hidden confounds the treatment, or the mediators and the "
        "outcome; and nothing else that the treatment changes affects both of those."
    ),
)
