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
from statsmed.variance.contrasts import combine

TIDY_COLUMNS = ["estimate", "std_err", "statistic", "pvalue", "ci_lower", "ci_upper"]
BAND_DRAWS = 10_000
NO_ESTIMATE = (
    "A constraint involves no estimate: it holds by definition, as ATE = NDE0 + NIE1 does. "
    "Remove it."
)


def critical_values(alpha: float | Array, df: Array) -> Array:
    return stats.t.isf(alpha / 2, df)


def band_tail(root: Array, normals: Array, alpha: float) -> float:
    """The level for each point that gives a band `alpha`. `root` is that of their correlations."""
    return float(2 * stats.norm.sf(np.quantile(np.abs(root @ normals).max(axis=0), 1 - alpha)))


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

    Constraints that follow from others are not counted. The F test is Hotelling's: for q
    constraints and a covariance with v degrees of freedom, ``(v - q + 1) / (v q)`` times the
    Wald statistic is F(q, v - q + 1). Without that scaling, tests of many constraints reject
    too often.
    """
    if np.isnan(combine(contrasts, estimates)).any():
        raise OptionError("A constraint uses an effect that the data cannot identify. Remove it.")
    # Unknown means stay out exactly, which they would not through the rotations below.
    known = np.eye(len(estimates))[~np.isnan(estimates)]
    contrasts, estimates = contrasts @ known.T, known @ np.nan_to_num(estimates)
    covariance = known @ np.nan_to_num(covariance) @ known.T
    lengths = np.linalg.norm(contrasts, axis=1)
    if not lengths.any():
        raise OptionError(NO_ESTIMATE)
    lengths[lengths == 0] = np.inf
    scaled = contrasts / lengths[:, None]
    span = orth(scaled.T, rcond=1e-10)
    null_point = np.linalg.lstsq(scaled, values / lengths, rcond=1e-10)[0]
    if np.abs(contrasts @ null_point - values).max() > 1e-8 * np.abs(values).max():
        raise OptionError(
            "The constraints contradict each other, by an identity such as ATE = NDE0 + NIE1. "
            "Remove one."
        )
    variances, rotation = np.linalg.eigh(span.T @ covariance @ span)
    if variances[0] <= 1e-14 * max(variances[-1], covariance.max()):
        raise OptionError(
            "Some combination of these constraints has no variance, as happens with too few "
            "clusters, or a remainder that is zero by construction. Test fewer constraints."
        )
    # These axes depend on the hypothesis but not on its wording.
    axes, rank = (span @ rotation / np.sqrt(variances)).T, len(variances)
    statistic = float(((axes @ (estimates - null_point)) ** 2).sum())
    if df is None:
        return ContrastResults(statistic=statistic, distribution="chi2", df_denom=rank)
    freedom = _wishart_df(axes @ known, df)
    left = freedom - (rank - 1)
    if left <= 0:
        raise OptionError(
            f"The covariance has {freedom:.1f} degrees of freedom, too few for a joint test of "
            f"{rank} constraints. Test fewer constraints."
        )
    return ContrastResults(F=statistic / rank * left / freedom, df_num=rank, df_denom=left)


def _wishart_df(axes: Array, df: Callable[[Array], Array]) -> float:
    """The degrees of freedom of the Wishart matrix as noisy in total as the axes' covariance.

    The axes have unit variance and no correlation. A diagonal cell has variance ``2 / df``, and
    the other cells' follow from the degrees of freedom of the axes' sums and differences.
    """
    own = 1 / df(axes)
    total = 2 * own.sum()
    for j in range(1, len(axes)):
        plus, minus = np.split(1 / df(np.vstack([axes[j] + axes[:j], axes[j] - axes[:j]])), 2)
        total += 2 * np.maximum(plus + minus - (own[j] + own[:j]) / 2, 0).sum()
    # scipy's F distribution has no infinite denominator, and loses digits beyond this one.
    return 1 / max(float(total) / (len(axes) * (len(axes) + 1)), 1e-9)
