"""Path-specific effects of mediator blocks in causal order (Zhou and Yamamoto 2023)."""

from __future__ import annotations

from statsmed.estimands import natural
from statsmed.estimands.chains import Definition, Effect, Kind, Question, difference, held


def define(question: Question, arm: int) -> Definition:
    means, effects = natural.define(question, arm)
    for a, (own, other) in enumerate([(0, arm), (arm, 0)]):
        earlier = f"Y{a}M{a}"
        for count, block in enumerate(question.blocks, start=1):
            name = f"Y{a}M{1 - a}" + f"[{block}]" * (count < len(question.blocks))
            means[name] = question.world(own, other, count)
            contrast = difference(earlier, name) if a else difference(name, earlier)
            others = " and no earlier block" * (count > 1)
            meaning = f"effect through {block}{others}, {held(a)}"
            effects.append(Effect(f"NIE{a}[{block}]", meaning, "block", contrast, a, block))
            earlier = name
    return means, effects


KIND = Kind(
    define,
    legend=f"{natural.KIND.legend}; [k] takes from b only the blocks up to k",
    assumptions=(
        "The blocks are in causal order: none affects an earlier one. Given the covariates, "
        "nothing hidden confounds the treatment, any block, or the outcome; and all that the "
        "treatment changes and that confounds them is in a block. A block's effect includes what "
        "it passes on through later blocks."
    ),
)
