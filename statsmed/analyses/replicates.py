"""Intervals and p-values from bootstrap replicates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from statsmed._options import check_alpha
from statsmed.analyses.inference import TIDY_COLUMNS, critical_values
from statsmed.errors import OptionError
from statsmed.numerics.linalg import Array
from statsmed.variance.contrasts import Estimates, combine


@dataclass(frozen=True)
class Distribution:
    """Contrasts and their replicates. With `df`, intervals are symmetric; else percentiles."""

    params: pd.Series
    replicates: pd.DataFrame
    df: Array | None

    @classmethod
    def of(
        cls, estimates: Estimates, draws: Array, contrasts: Array, names: Any, symmetric: bool
    ) -> Distribution:
        values = np.where(estimates.vanishing(contrasts), 0.0, combine(contrasts, draws.T).T)
        return cls(
            pd.Series(estimates.values(contrasts), names),
            pd.DataFrame(values, columns=names),
            estimates.df(contrasts) if symmetric else None,
        )

    @property
    def bse(self) -> pd.Series:
        return self.replicates.std()

    @property
    def pvalues(self) -> pd.Series:
        if self.df is not None:
            normal = stats.norm.isf(stats.t.sf((self.params / self.bse).abs(), self.df))
            beyond = (self._standardised >= normal).sum()
        else:
            beyond = 2 * np.minimum((self.replicates <= 0).sum(), (self.replicates >= 0).sum())
        return ((1 + beyond) / (1 + len(self.replicates))).clip(upper=1).where(self.bse > 0)

    @property
    def _standardised(self) -> pd.DataFrame:
        return ((self.replicates - self.params) / self.bse).abs()

    def limits(self, alpha: float, joint_df: Array | None = None) -> Array:
        """Lower and upper, in two rows. With `joint_df`, they cover all the contrasts at once."""
        check_alpha(alpha)
        if len(self.replicates) * alpha < 2:
            raise OptionError(
                f"{len(self.replicates)} replicates are too few for alpha={alpha:g}. Use at least "
                f"{np.ceil(2 / alpha):.0f}."
            )
        if self.df is not None:
            lower, upper = self._symmetric_limits(self._standardised.fillna(0), alpha, self.df)
        else:
            lower, upper = _quantile(self.replicates, [alpha / 2, 1 - alpha / 2])
        if joint_df is not None:
            joint = self._symmetric_limits(self._standardised.max(axis=1), alpha, joint_df)
            lower, upper = np.minimum(lower, joint[0]), np.maximum(upper, joint[1])
        return np.array([lower, upper])

    def _symmetric_limits(
        self, deviations: pd.DataFrame | pd.Series, alpha: float, df: Array
    ) -> Array:
        """The deviations' quantile, as a normal one, becomes the t quantile with the same tail."""
        tail = 2 * stats.norm.sf(_quantile(deviations, 1 - alpha))
        margins = critical_values(tail, df) * self.bse
        return np.array([self.params - margins, self.params + margins])

    def frame(self, alpha: float, joint_df: Array | None = None) -> pd.DataFrame:
        columns = [self.params, self.bse, self.params / self.bse, self.pvalues]
        table = np.column_stack([*columns, *self.limits(alpha, joint_df)])
        return pd.DataFrame(table, self.params.index, TIDY_COLUMNS)


def _quantile(values: pd.DataFrame | pd.Series, levels: float | list[float]) -> Array:
    """Order statistic ``(B + 1) p``. With numpy's default, 50 replicates cover 91% for 95%."""
    return np.quantile(values.to_numpy(), levels, axis=0, method="weibull")
