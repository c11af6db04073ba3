"""Bootstrap distributions of the effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from statsmed._options import (
    check_alpha,
    strict_keywords,
)
from statsmed.analyses.bootstrap import METHODS, failure_notes
from statsmed.analyses.inference import TIDY_COLUMNS, critical_values
from statsmed.design.record import Labels
from statsmed.errors import Note, OptionError
from statsmed.fitting.record import Fit
from statsmed.numerics.linalg import Array
from statsmed.report.summary import Summary, interval_table
from statsmed.report.tables import Table
from statsmed.results import facts
from statsmed.storage.saveable import Saveable
from statsmed.variance.contrasts import Estimates, combine

# Below this, a normal 95% interval covers less than 93.6%.
_FEW_DF = 20


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResults(Saveable, saved_as="bootstrap results"):
    """Replicates of the effects, and intervals from them.

    Attributes
    ----------
    method : str
    failures : dict
        How many replicates failed, by reason.
    """

    method: str
    failures: dict[str, int]
    draws: Array
    df: Array
    fit: Fit
    labels: Labels
    units: str

    @property
    def _estimates(self) -> Estimates:
        return Estimates(self.fit.means, np.cov(self.draws.T), lambda _: self.df)

    @property
    def n_failed(self) -> int:
        """The number of replicates that could not be fitted."""
        return sum(self.failures.values())

    @property
    def reps(self) -> int:
        """The number of replicates tried."""
        return len(self.draws) + self.n_failed

    @property
    def replicates(self) -> pd.DataFrame:
        """The effects in each replicate that was fitted."""
        estimand = self.labels.estimand
        values = combine(estimand.contrasts, self.draws.T).T
        vanishing = self._estimates.vanishing(estimand.contrasts)
        return pd.DataFrame(np.where(vanishing, 0.0, values), columns=estimand.names)

    @property
    def params(self) -> pd.Series:
        """The original estimates."""
        estimand = self.labels.estimand
        return pd.Series(self._estimates.values(estimand.contrasts), estimand.names)

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the replicates."""
        return self.replicates.std()

    @property
    def pvalues(self) -> pd.Series:
        """The smallest alpha at which each interval leaves out zero, to the replicates' grain."""
        if self.method == "multiplier":
            normal = stats.norm.isf(stats.t.sf((self.params / self.bse).abs(), self.df))
            beyond = (self._standardised >= normal).sum()
        else:
            beyond = 2 * np.minimum((self.replicates <= 0).sum(), (self.replicates >= 0).sum())
        return ((1 + beyond) / (1 + len(self.draws))).clip(upper=1).where(self.bse > 0)

    @property
    def _standardised(self) -> pd.DataFrame:
        return ((self.replicates - self.params) / self.bse).abs()

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the replicates."""
        return self.replicates.cov()

    @strict_keywords
    def conf_int(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1.

        Refits give percentile intervals. Multiplier intervals are symmetric, and carry the
        fit's degrees of freedom. Simultaneous intervals cover all the effects at once; they
        come from the largest standardised deviation in each replicate, and always contain the
        single intervals.
        """
        check_alpha(alpha)
        if len(self.draws) * alpha < 2:
            raise OptionError(
                f"{len(self.draws)} replicates are too few for alpha={alpha:g}. Use at least "
                f"{np.ceil(2 / alpha):.0f}."
            )
        if self.method == "multiplier":
            lower, upper = self._symmetric_limits(self._standardised.fillna(0), alpha)
        else:
            lower, upper = _quantile(self.replicates, [alpha / 2, 1 - alpha / 2])
        if simultaneous:
            joint = self._symmetric_limits(self._standardised.max(axis=1), alpha)
            lower, upper = np.minimum(lower, joint[0]), np.maximum(upper, joint[1])
        return pd.DataFrame({0: lower, 1: upper}, self.labels.estimand.names)

    def _symmetric_limits(self, deviations: pd.DataFrame | pd.Series, alpha: float) -> Array:
        """The deviations' quantile, as a normal one, becomes the t quantile with the same tail."""
        tail = 2 * stats.norm.sf(_quantile(deviations, 1 - alpha))
        margins = critical_values(tail, self.df) * self.bse
        return np.array([self.params - margins, self.params + margins])

    @strict_keywords
    def summary_frame(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """The tidy frame. The p-values are for each effect on its own."""
        limits = self.conf_int(alpha, simultaneous=simultaneous)
        columns = [
            self.params,
            self.bse,
            self.params / self.bse,
            self.pvalues,
            limits[0],
            limits[1],
        ]
        return pd.concat(columns, axis=1, keys=TIDY_COLUMNS)

    @strict_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """Intervals for each effect, and for all at once."""
        lines = facts.data_facts(self.labels) + facts.method_facts(self.fit)
        lines.append(["Bootstrap:", f"{METHODS[self.method]}, by {self.units}"])
        lines.append(["Replicates:", f"{self.reps}, of which {self.n_failed} failed"])
        tables = [
            Table(lines),
            interval_table(self.summary_frame(alpha), alpha, "Each effect on its own"),
            interval_table(self.summary_frame(alpha, simultaneous=True), alpha, "Simultaneous"),
            facts.meanings_table(self.labels),
        ]
        notes = [*failure_notes(self.failures, self.reps), *self.fit.notes]
        if self.method != "multiplier" and np.nanmin(self.df) < _FEW_DF:
            text = (
                f"The fit has as few as {np.nanmin(self.df):.0f} degrees of freedom. Percentile "
                "intervals do not allow for that, and are too narrow: prefer the fit's own."
            )
            notes.append(Note(text))
        return Summary("Bootstrap of a causal mediation analysis", tables, notes)


def _quantile(values: pd.DataFrame | pd.Series, levels: float | list[float]) -> Array:
    """Order statistic ``(B + 1) p``. With numpy's default, 50 replicates cover 91% for 95%."""
    return np.quantile(values.to_numpy(), levels, axis=0, method="weibull")
