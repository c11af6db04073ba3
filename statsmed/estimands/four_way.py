"""The total effect in four parts, by mediation and by interaction (VanderWeele 2014)."""

from __future__ import annotations

from statsmed.estimands import natural
from statsmed.estimands.chains import Definition, Effect, Kind, Question, difference


def define(question: Question, arm: int) -> Definition:
    means, (total, *_) = natural.define(question, arm)
    (level,) = question.levels
    off, on = f"Y0[{level}]", f"Y1[{level}]"
    means |= {off: question.holding(0, 0), on: question.holding(arm, 0)}
    reference = difference("Y1M0", "Y0M0") | difference(off, on)
    mediated = difference("Y1M1", "Y1M0") | difference("Y0M0", "Y0M1")
    fixed = f"{question.blocks[-1]} at {level} for everyone"
    return means, [
        total,
        Effect(
            "CDE",
            f"neither mediation nor interaction: effect with {fixed}",
            "controlled",
            difference(on, off),
        ),
        Effect("INTref", "interaction without mediation: NDE0 less CDE", "interaction", reference),
        Effect("INTmed", "both mediation and interaction: NIE1 less NIE0", "interaction", mediated),
        Effect(
            "PIE", "mediation without interaction: NIE0", "indirect", difference("Y0M1", "Y0M0")
        ),
    ]


KIND = Kind(
    define,
    legend=f"{natural.KIND.legend}; Ya[m] sets the mediator to m",
    assumptions=natural.KIND.assumptions,
    unbounded=(
        "each of its parts holds several means that a hidden confounder biases, and the bounds are "
        "for one. Use estimand='natural', where NIE0 is the PIE"
    ),
)
