"""A long-term effect through short-term surrogates (Athey, Chetty, Imbens and Kang 2019)."""

from __future__ import annotations

from statsmed.estimands.chains import Chain, Definition, Group, Kind, Question, total_effect


def define(question: Question, arm: int) -> Definition:
    second_sample = Group(len(question.arms), "outcome")
    means = {
        f"Y{a}": Chain(second_sample, len(question.blocks), (question.start(own),))
        for a, own in enumerate((0, arm))
    }
    return means, [total_effect("Y1", "Y0")]


KIND = Kind(
    define,
    legend="Ya: the mean long-term outcome in the experiment's population under treatment a",
    assumptions=(
        "Given the covariates, nothing hidden confounds the treatment. The treatment reaches the "
        "outcome only through the surrogates, and nothing hidden confounds those and the outcome. "
        "Given covariates and surrogates, the outcome has the same mean in both samples."
    ),
    unbounded=(
        "the bounds cover a confounder of mediators and outcome in one sample, and not a direct "
        "effect or a difference between the samples. Compare fits with fewer surrogates instead"
    ),
)
