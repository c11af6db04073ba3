"""The correlation of two regressions' errors at which an indirect effect vanishes.

In the linear models of Imai, Keele and Yamamoto (2010), that is the partial correlation of the
mediator and the outcome, given the treatment and the covariates.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from statsmed.analyses import splits
from statsmed.errors import NotApplicableError
from statsmed.fitting.record import Record
from statsmed.numerics.linalg import Array


def error_correlations(record: Record) -> dict[str, Array]:
    """By indirect effect: rho, and the product of the shares that the regressions leave."""
    labels, sample, question = record.labels, record.design.sample, record.labels.question
    basis, (name, *others) = sample.outcome_basis, labels.mediators
    if not labels.estimand.having("indirect"):
        raise NotApplicableError(
            f"estimand={question.kind!r} has no indirect effect. Use estimand='natural'."
        )
    if question.moderator:
        raise NotApplicableError(
            "With a moderator, the mediator's slope varies, and no one correlation of errors "
            "describes the effects. Use e_values(), or fit_by for groups."
        )
    mediator = None
    if not others and name in basis.names:
        mediator = basis.values(np.array([basis.names.index(name)]))[:, 0]
    if mediator is None or _takes_two_values(mediator) or labels.binary or labels.survival:
        raise NotApplicableError(
            "The correlation of errors is for one continuous mediator, as one term, and a "
            "continuous outcome. Use sensitivity() or e_values()."
        )

    def vanishing(arms: list[int]) -> Array:
        projection = sample.pooled(arms, basis.columns(0))
        weights, both = projection.weights, (mediator, sample.outcome.values)
        left = np.array([projection.residuals(own, projection.coefficients(own)) for own in both])
        (first, shared), (_, second) = (left * weights) @ left.T
        totals = [weights @ (own - weights @ own) ** 2 for own in both]
        with np.errstate(divide="ignore", invalid="ignore"):
            rho = shared / np.sqrt(first * second)
            return np.array([rho, first * second * (1 - rho**2) / np.prod(totals)])

    # With one regression for all rows, every indirect effect vanishes with its slope.
    if question.dosing:
        return {"NIE": vanishing([0])}
    found = {}
    for view in reversed(splits.views(labels.estimand)):
        for effect in view.having("indirect"):
            split = 0 if question.kind == "four-way" else effect.split
            arms = [0, effect.arm] if split is None else [effect.arm * split]
            which = question.arm_suffix(effect.arm)
            found[effect.stem + which] = vanishing(arms)
    return found


def _takes_two_values(values: Array) -> bool:
    return bool(
        (np.minimum(values - values.min(), values.max() - values) < 1e-9 * np.ptp(values)).all()
    )


def correlation_frame(by_imputation: Sequence[dict[str, Array]]) -> pd.DataFrame:
    rho, left = np.mean([[*own.values()] for own in by_imputation], axis=0).reshape(-1, 2).T
    columns = {"rho": rho, "partial_r2": rho**2, "total_r2": rho**2 * left}
    return pd.DataFrame(columns, list(by_imputation[0]))
