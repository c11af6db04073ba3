"""Rubin's rules for fits to multiply imputed data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from statsmed.design.record import Labels
from statsmed.errors import StatsmedError
from statsmed.fitting.record import Fit
from statsmed.numerics.linalg import Array
from statsmed.variance.contrasts import Estimates


def pooled(fits: Sequence[Estimates]) -> Estimates:
    means = np.array([each.means for each in fits])
    within = np.mean([each.covariance for each in fits], axis=0)
    total = within + (1 + 1 / len(fits)) * np.cov(means.T)
    return Estimates(means.mean(axis=0), total, lambda c: rubin(each.of(c) for each in fits)[2])


def rubin(fits: Iterable[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array, Array]:
    """Estimates, standard errors, degrees of freedom and fractions of missing information."""
    estimates, errors, complete_df = map(np.array, zip(*fits, strict=True))
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    inverse = 1 / complete_df.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(total == 0, 0, between / total)
        # Written in 1 / df, so that normal quantiles give Rubin's large-sample rule.
        observed = inverse * (1 + 3 * inverse) / ((1 + inverse) * (1 - share))
        df = 1 / (share**2 / (count - 1) + observed)
    return estimates.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3)


def require_same_model(fits: Sequence[tuple[Labels, Fit]]) -> None:
    # An imputation may lack a rare level that the others have.
    terms = set.intersection(*(set(fit.terms[-1]) for _, fit in fits))
    require_alike([_identity(labels, fit, terms) for labels, fit in fits])


def require_alike(identities: Sequence[dict[str, Any]]) -> None:
    expected = identities[0]
    for position, each in enumerate(identities):
        for aspect, value in each.items():
            if value != expected[aspect]:
                raise StatsmedError(
                    f"These are fits of different models: results 0 and {position} differ in "
                    f"{aspect} ({expected[aspect]!r} and {value!r}). Fit the same model to every "
                    "imputation."
                )


def _identity(labels: Labels, fit: Fit, terms: set[str]) -> dict[str, Any]:
    by_step = [terms.intersection(fit.terms[step.blocks]) for step in labels.estimand.steps]
    own = labels.survival
    return {
        "estimand": labels.question.kind,
        "method": fit.method.scheme.describe(),
        "estimator": fit.method.describe_estimator(),
        "outcome": labels.outcome,
        "measure, horizon and censoring": own and (own.measure, own.horizon, own.terms),
        "treatment": (labels.treatment, labels.levels),
        "mediators": sorted(labels.mediators),
        "effects": labels.estimand.names,
        "blocks": [sorted(block) for block in labels.blocks],
        "covariates": sorted(labels.covariates),
        "fixed effects": labels.fixed_effects and sorted(labels.fixed_effects.names),
        "outcome basis": sorted(labels.outcome_terms or ()),
        "tolerance": fit.method.scheme.fixed_settings(by_step),
        "population": labels.target,
        "sampling weights": labels.sample_weights,
    }
