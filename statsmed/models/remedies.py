"""What to do when weights cannot be found. Each remedy is tried before it is offered."""

from __future__ import annotations

from dataclasses import replace

from statsmed.design.record import Design
from statsmed.errors import EstimationError, InfeasibleBalanceError, SeparationError
from statsmed.weights.minimal import SMALL_TOLERANCE, MinimalWeights
from statsmed.weights.steps import Scheme


def explained(error: EstimationError, scheme: Scheme, design: Design) -> EstimationError:
    """The error with its causes in the data, and the remedies that work."""
    texts = [str(error)]
    if isinstance(error, InfeasibleBalanceError) and isinstance(scheme, MinimalWeights):
        texts += [*design.overlap[:5], _tolerance_advice(error, scheme, design)]
    if isinstance(error, InfeasibleBalanceError) and design.labels.question.alters:
        texts.append(
            "Values nearer the middle of the data, or a smaller shift, are easier to reach."
        )
    if isinstance(error, InfeasibleBalanceError | SeparationError):
        texts += _target_advice(scheme, design)
    return error.reworded(" ".join(texts))


def _tolerance_advice(error: InfeasibleBalanceError, scheme: MinimalWeights, design: Design) -> str:
    least, estimand = error.least_tolerance or 0, design.labels.estimand
    error.tolerance = scheme.working_tolerance(design.sample, estimand, least)
    if scheme.rule == "stable":
        return "Drop or coarsen those terms, or keep to rows that overlap."
    if error.tolerance is not None and error.tolerance <= SMALL_TOLERANCE and not design.overlap:
        return (
            "Use tolerance='stable', which relaxes balance until the weights are steady, or drop "
            f"or coarsen those terms. tolerance={error.tolerance:g} works in every step, but "
            "leaves a few rows with most of the weight."
        )
    return (
        "No weights come close: the arms do not overlap on those terms, or there are too many for "
        "the rows. Drop or coarsen them, or keep to rows that overlap. tolerance='stable' gives an "
        "answer, but under it or any other tolerance the estimates rest on the outcome "
        "regression there, and are only as right as its form."
    )


def _target_advice(scheme: Scheme, design: Design) -> list[str]:
    labels, sample, found = design.labels, design.sample, []
    if labels.target is not None or labels.question.dosing:
        return []
    for arm, word in [(1, "treated"), (0, "control")][labels.question.n_compared > 1 :]:
        try:
            scheme.weigh(replace(sample, members=sample.mask(sample.arm(arm))), labels.estimand)
        except EstimationError:
            continue
        found.append(f"target={word!r}")
    return [
        f"The effects on one arm need overlap for that arm alone: from_formula(..., {target}) "
        "works."
        for target in found[:1]
    ]
