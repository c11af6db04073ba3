"""Interventional effects of parallel mediator blocks (Vansteelandt and Daniel 2017)."""

from __future__ import annotations

from statsmed.estimands import natural
from statsmed.estimands.chains import (
    Chain,
    Definition,
    Effect,
    Group,
    Kind,
    Question,
    difference,
    held,
)


def define(question: Question, arm: int) -> Definition:
    means, effects = natural.define(question, arm)
    parents, count = (question.start(0), question.start(arm)), len(question.blocks)
    for a, own in enumerate((0, arm)):
        unshifted, remainder = f"Y{a}M0", {f"Y{a}M1": 1.0, f"Y{a}M0": count - 1.0}
        for position, block in enumerate(question.blocks, start=1):
            name = f"{unshifted}[{block}]"
            means[name] = Chain(Group(own, "outcome"), count, parents, shifted=position)
            meaning = f"effect of shifting {block} alone, {held(a)}"
            contrast, remainder[name] = difference(name, unshifted), -1.0
            effects.append(Effect(f"IIE{a}[{block}]", meaning, "block", contrast, a, block))
        meaning = f"NIE{a} less the blocks' effects"
        effects.append(Effect(f"IIE{a}[remainder]", meaning, "remainder", remainder, a))
    return means, effects


KIND = Kind(
    define,
    legend=f"{natural.KIND.legend}; [k] shifts block k alone to its values under treatment",
    assumptions=(
        "Given the covariates, nothing hidden confounds the treatment, or the blocks and the "
        "outcome. The blocks add up in the outcome: none changes the effect of another. A "
        "significant remainder says that they do not, or that a block's terms miss its shape; "
        "then merge blocks or add terms, and do not read the blocks' effects as a split."
    ),
)
