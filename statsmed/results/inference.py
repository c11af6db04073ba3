"""Tests and intervals from estimates, a covariance, and each contrast's degrees of freedom."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import orth
from statsmodels.stats.contrast import ContrastResults

from statsmed._options import check_alpha
from statsmed.errors import OptionError
from statsmed.numerics.linalg import Array

TIDY_COLUMNS = ["estimate", "std_err", "statistic", "pvalue", "ci_lower", "ci_upper"]


def critical_values(alpha: float | Array, df: Array) -> Array:
    return stats.t.isf(alpha / 2, df)


def standard_errors(contrasts: Array, covariance: Array) -> Array:
    return np.sqrt(np.maximum(((contrasts @ covariance) * contrasts).sum(axis=1), 0))


def tidy(estimates: Array, errors: Array, df: Array, alpha: float, index: Any) -> pd.DataFrame:
    check_alpha(alpha)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = estimates / errors
    margins = critical_values(alpha, df) * errors
    columns = [estimates, errors, statistics, 2 * stats.t.sf(np.abs(statistics), df)]
    columns += [estimates - margins, estimates + margins]
    return pd.DataFrame(np.column_stack(columns), pd.Index(index), TIDY_COLUMNS)


def joint_test(
    contrasts: Array,
    values: Array,
    estimates: Array,
    covariance: Array,
    df: Callable[[Array], Array] | None,
) -> ContrastResults:
    """Test ``contrasts @ estimates = values``: by F if `df` is given, else by chi-squared.

    Constraints that follow from others are not counted. The denominator's degrees of freedom
    are Fai and Cornelius's, from axes that depend on the hypothesis but not on its wording.
    """
    lengths = np.linalg.norm(contrasts, axis=1)
    lengths[lengths < 1e-12 * lengths.max()] = np.inf
    scaled = contrasts / lengths[:, None]
    span = orth(scaled.T, rcond=1e-10)
    null_point = np.linalg.lstsq(scaled, values / lengths, rcond=1e-10)[0]
    if np.abs(contrasts @ null_point - values).max() > 1e-8 * np.abs(values).max():
        raise OptionError(
            "The constraints contradict each other, since ATE = NDE0 + NIE1 = NDE1 + NIE0. "
            "Remove one."
        )
    variances, rotation = np.linalg.eigh(span.T @ covariance @ span)
    if not len(variances) or variances[0] <= 1e-14 * variances[-1]:
        raise OptionError(
            "Some combination of these constraints has no variance: it holds by definition, as "
            "ATE = NDE0 + NIE1 does, or there are too few clusters. Test fewer constraints."
        )
    axes, rank = (span @ rotation).T, len(variances)
    statistic = float(((axes @ (estimates - null_point)) ** 2 / variances).sum())
    if df is None:
        return ContrastResults(statistic=statistic, distribution="chi2", df_denom=rank)
    # scipy's F distribution has no infinite denominator.
    each = np.minimum(df(axes), 1e12)
    combined = each.min() if each.min() <= 2 else 2 + rank / (1 / (each - 2)).sum()
    return ContrastResults(F=statistic / rank, df_num=rank, df_denom=float(combined))
