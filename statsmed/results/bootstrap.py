"""Bootstrap distributions of the effects."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from statsmed._options import (
    Seed,
    check_alpha,
    check_choice,
    check_count,
    check_range,
    generator,
    strict_keywords,
)
from statsmed.design.record import Labels
from statsmed.errors import EstimationError, FailedReplicatesWarning, Note, OptionError
from statsmed.estimands import CONTRASTS, EFFECTS
from statsmed.numerics.linalg import Array
from statsmed.numerics.resampling import Refit, unidentified_terms
from statsmed.parallel import run_replicates
from statsmed.report.summary import Summary, interval_table, meanings_table
from statsmed.report.tables import Table
from statsmed.results import diagnostics
from statsmed.results.fit import Fit
from statsmed.results.inference import TIDY_COLUMNS, critical_values
from statsmed.results.saveable import Saveable

if TYPE_CHECKING:
    from statsmed.results.mediation import MediationResults

MIN_REPS = 50
# Below this, a normal 95% interval covers less than 93.6%.
_FEW_DF = 20
_METHODS = {
    "multiplier": "normal multipliers on the influence function",
    "exponential": "refits under random positive weights",
    "resample": "refits on resamples",
}


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResults(Saveable):
    """Replicates of the five effects, and intervals from them.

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
        return pd.DataFrame(self.draws @ CONTRASTS.T, columns=list(EFFECTS))

    @property
    def params(self) -> pd.Series:
        """The original estimates."""
        return pd.Series(CONTRASTS @ self.fit.means, list(EFFECTS))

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
        return ((1 + beyond) / (1 + len(self.draws))).clip(upper=1)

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
        fit's degrees of freedom. Simultaneous intervals cover all five effects at once; they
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
            lower, upper = self._symmetric_limits(self._standardised, alpha)
        else:
            lower, upper = _quantile(self.replicates, [alpha / 2, 1 - alpha / 2])
        if simultaneous:
            joint = self._symmetric_limits(self._standardised.max(axis=1), alpha)
            lower, upper = np.minimum(lower, joint[0]), np.maximum(upper, joint[1])
        return pd.DataFrame({0: lower, 1: upper}, list(EFFECTS))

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
        facts = diagnostics.data_facts(self.labels) + diagnostics.method_facts(self.fit)
        facts.append(["Bootstrap:", f"{_METHODS[self.method]}, by {self.units}"])
        facts.append(["Replicates:", f"{self.reps}, of which {self.n_failed} failed"])
        tables = [
            Table(facts),
            interval_table(self.summary_frame(alpha), alpha, "Each effect on its own"),
            interval_table(self.summary_frame(alpha, simultaneous=True), alpha, "Simultaneous"),
            meanings_table(),
        ]
        notes = [*_failure_notes(self.failures, self.reps), *self.fit.notes]
        if self.method != "multiplier" and self.df.min() < _FEW_DF:
            text = (
                f"The fit has as few as {self.df.min():.0f} degrees of freedom. Percentile "
                "intervals do not allow for that, and are too narrow: prefer the fit's own."
            )
            notes.append(Note(text))
        return Summary("Bootstrap of a causal mediation analysis", tables, notes)


def _quantile(values: pd.DataFrame | pd.Series, levels: float | list[float]) -> Array:
    """Order statistic ``(B + 1) p``. With numpy's default, 50 replicates cover 91% for 95%."""
    return np.quantile(values.to_numpy(), levels, axis=0, method="weibull")


def run_bootstrap(
    results: MediationResults,
    reps: int,
    method: str,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
    max_failed: float,
) -> BootstrapResults:
    check_count("reps", reps, MIN_REPS)
    check_choice("method", method, _METHODS)
    check_range("max_failed", max_failed, 0, 1, "[]")
    fit, failures = results._fit, Counter[str]()
    relaxed: list[Note] = []
    if method == "multiplier":
        # A sum of scores times normal multipliers is exactly normal with their covariance.
        variances, axes = np.linalg.eigh(results._covariance)
        root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        draws = fit.means + generator(rng).standard_normal((reps, 4)) @ root
    else:
        estimate, clusters = results._estimate(), results._row_data().clusters
        scheme = fit.method.scheme.for_refits(estimate.chains)
        # A fresh copy of the sample leaves its caches behind when it is sent to a worker.
        sample, smooth = replace(estimate.sample), method == "exponential"
        gaps = unidentified_terms(estimate)
        refit = Refit(sample, scheme, estimate.estimator, estimate.family, clusters, smooth, gaps)
        outcomes = run_replicates(
            refit, reps, rng=rng, n_jobs=n_jobs, progress=progress, label="bootstrap"
        )
        failures.update(outcome for outcome in outcomes if isinstance(outcome, str))
        fitted = [outcome for outcome in outcomes if not isinstance(outcome, str)]
        draws = np.array([means for means, _ in fitted])
        relaxed = _relaxation_notes(fit, [tolerance for _, tolerance in fitted], reps)
    if failures.total() > max_failed * reps or len(draws) < 0.8 * MIN_REPS:
        smoother = "or method='exponential', which keeps the rows; " * (method == "resample")
        raise EstimationError(
            f"{_count_failures(failures, reps)} The rest would not show the estimator's spread. "
            f"Use method='multiplier', which cannot fail; {smoother}or fit with fewer terms or a "
            "tolerance; or raise reps and max_failed."
        )
    for note in _failure_notes(failures, reps) + relaxed:
        note.emit()
    fit = replace(fit, notes=(*relaxed, *fit.notes))
    units = "cluster" if results.cov_type == "cluster" else "row"
    df = results.df.to_numpy()
    return BootstrapResults(method, dict(failures), draws, df, fit, results.model.labels, units)


def _relaxation_notes(fit: Fit, tolerances: list[float], reps: int) -> list[Note]:
    own = max(report.tolerance or 0 for report in fit.reports)
    count = sum(tolerance > own for tolerance in tolerances)
    if not count:
        return []
    text = (
        f"{count} of {reps} replicates could not be balanced as tightly as the sample, so "
        f"tolerance='auto' relaxed them, by up to {max(tolerances):.2g} standard deviations."
    )
    return [Note(text, FailedReplicatesWarning)]


def _count_failures(failures: dict[str, int], reps: int) -> str:
    commonest = max(failures, key=failures.__getitem__)
    return (
        f"{sum(failures.values())} of {reps} replicates failed. The commonest reason: {commonest}"
    )


def _failure_notes(failures: dict[str, int], reps: int) -> list[Note]:
    if not failures:
        return []
    text = f"{_count_failures(failures, reps)} The intervals use the rest, and may be too narrow."
    return [Note(text, FailedReplicatesWarning)]
