"""Controlled direct effects of a mediator that is held fixed, and the portion eliminated."""

from __future__ import annotations

from statsmed.estimands.chains import (
    Definition,
    Effect,
    Kind,
    Question,
    difference,
    total_effect,
)


def define(question: Question, arm: int) -> Definition:
    """The mediator is the last block, and the intermediates, if any, the one before."""
    means = {"Y0": question.world(0, 0), "Y1": question.world(arm, arm)}
    total, direct, eliminated = total_effect("Y1", "Y0"), [], []
    for position, level in enumerate(question.levels):
        for a, own in enumerate((0, arm)):
            means[f"Y{a}[{level}]"] = question.holding(own, position)
        fixed = f"{question.blocks[-1]} at {level} for everyone"
        contrast = difference(f"Y1[{level}]", f"Y0[{level}]")
        direct.append(Effect(f"CDE[{level}]", f"effect with {fixed}", "controlled", contrast))
        rest = {**total.means, **{name: -weight for name, weight in contrast.items()}}
        meaning = f"portion eliminated by holding {fixed}: ATE less CDE"
        eliminated.append(Effect(f"PE[{level}]", meaning, "eliminated", rest))
    return means, [total, *direct, *eliminated]


KIND = Kind(
    define,
    legend="Ya: the mean outcome under treatment a; [m] also sets the mediator to m",
    assumptions=(
        "Given the covariates, nothing hidden confounds the treatment. Given those, the treatment "
        "and the intermediates, nothing hidden confounds the mediator and the outcome. The portion "
        "eliminated is not an indirect effect: it also holds their interaction."
    ),
    unbounded=(
        "a controlled effect contrasts two means that a hidden confounder biases, and the bounds "
        "are for one. For a mediator without intermediates, use estimand='natural'"
    ),
)
