"""Bootstrap distributions of the effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from statsmed._options import check_flag, counted, strict_keywords
from statsmed.analyses import scales
from statsmed.analyses.bootstrap import METHODS, failure_notes
from statsmed.analyses.proportions import proportions_mediated
from statsmed.analyses.replicates import Distribution
from statsmed.design.record import Labels
from statsmed.errors import Note, StatsmedError
from statsmed.estimands.estimand import Estimand
from statsmed.fitting.record import Fit
from statsmed.numerics.linalg import Array
from statsmed.report.summary import interval_table
from statsmed.results import facts
from statsmed.results.reporting import Reported
from statsmed.results.surface import Parts
from statsmed.storage.saveable import Saveable
from statsmed.variance.contrasts import Estimates
from statsmed.variance.covariance import Covariance

# Below this, a normal 95% interval covers less than 93.6%.
_FEW_DF = 20


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResults(Reported, Saveable, saved_as="bootstrap results"):
    """Replicates of the effects, and intervals from them.

    Attributes
    ----------
    method : str
    failures : dict
        How many replicates failed, by reason.

    Examples
    --------
    >>> import statsmed
    >>> res = statsmed.MinimalWeightsMediation.from_formula(
    ...     "immigr ~ age + educ", statsmed.datasets.load_framing(),
    ...     treatment="treat", mediators="emo").fit()
    >>> res.bootstrap(2000, rng=0).proportion_mediated(average=True)["estimate"].round(2)
    NIE    0.49
    Name: estimate, dtype: float64
    """

    _heading = "Bootstrap of a causal mediation analysis"

    method: str
    failures: dict[str, int]
    draws: Array
    df: Array
    fit: Fit
    labels: Labels
    units: str
    #: The fit's, for the degrees of freedom of any contrast. Files of version 1 have none.
    fit_covariance: Covariance | None

    def _df(self, contrasts: Array) -> Array:
        if self.fit_covariance is not None:
            return self.fit_covariance.degrees_of_freedom(contrasts)
        same_means = ((contrasts != 0)[:, None] == (self._estimand.contrasts != 0)).all(axis=2)
        return np.where(same_means.any(axis=1), self.df[same_means.argmax(axis=1)], self.df.min())

    @property
    def _estimates(self) -> Estimates:
        return Estimates(self.fit.means, np.cov(self.draws.T), self._df)

    def _linked_draws(self, scale: str) -> Array:
        if not scales.is_ratio(scale):
            return self.draws
        if self.method == "multiplier":
            # These are multipliers on the influence function of the linked means.
            values, slopes = scales.link(self.fit.means, scale)
            return values + slopes * (self.draws - self.fit.means)
        if outside := int(scales.out_of_range(self.draws, scale).any(axis=1).sum()):
            raise StatsmedError(
                f"{scales.needed_range(scale)}, and in {counted(outside, 'replicate')} they are "
                "not. Bootstrap with method='multiplier', or use scale='difference'."
            )
        return scales.link(self.draws, scale)[0]

    def _distribution(
        self, contrasts: Array, names: list[str] | None = None, scale: str = "difference"
    ) -> Distribution:
        estimates, symmetric = self._linked(scale), self.method == "multiplier"
        return Distribution.of(estimates, self._linked_draws(scale), contrasts, names, symmetric)

    @property
    def _own(self) -> Distribution:
        return self._distribution(self._estimand.contrasts, self._estimand.names)

    def _frame(
        self, estimand: Estimand, alpha: float, scale: str, simultaneous: bool = False
    ) -> pd.DataFrame:
        check_flag("simultaneous", simultaneous)
        own = self._distribution(estimand.contrasts, estimand.names, scale)
        df = self._linked(scale).df(estimand.contrasts)
        return scales.unlinked_frame(own.frame(alpha, df if simultaneous else None), scale)

    def _proportions(self, estimand: Estimand, alpha: float) -> pd.DataFrame:
        return proportions_mediated(
            self._estimates, estimand, alpha, lambda own: self._distribution(own).limits(alpha)
        )

    def _gist(self) -> str:
        failed = f" ({self.n_failed} failed)" * bool(self.n_failed)
        return f"{self.reps:,} {self.method} replicates{failed}"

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
        return self._own.replicates

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the replicates."""
        return self._own.bse

    @property
    def pvalues(self) -> pd.Series:
        """The smallest alpha at which each interval leaves out zero, to the replicates' grain."""
        return self._own.pvalues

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
        frame = self.summary_frame(alpha, simultaneous=simultaneous)
        return frame[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    @strict_keywords
    def summary_frame(
        self, alpha: float = 0.05, *, simultaneous: bool = False, scale: str = "difference"
    ) -> pd.DataFrame:
        """The tidy frame. The p-values are for each effect on its own.

        `scale` is as for `effects`.
        """
        return self._frame(self._estimand, alpha, scale, simultaneous)

    def _source(self) -> str:
        failed = f", of which {self.n_failed} failed" * bool(self.n_failed)
        return f"Bootstrap of {self.reps:,} replicates{failed} ({METHODS[self.method]})."

    def _method_facts(self) -> facts.Lines:
        return [
            *facts.method_facts(self.fit),
            ["Bootstrap:", f"{METHODS[self.method]}, by {self.units}"],
            ["Replicates:", f"{self.reps}, of which {self.n_failed} failed"],
        ]

    def _parts(self, alpha: float, scale: str) -> Parts:
        for title, joint in ("Each effect on its own", False), ("Simultaneous", True):
            yield interval_table(self._frame(self._estimand, alpha, scale, joint), alpha, title)
        yield facts.meanings_table(self.labels)

    def _notes(self) -> list[Note]:
        notes = [*failure_notes(self.failures, self.reps), *self.fit.notes]
        if self.method != "multiplier" and np.nanmin(self.df) < _FEW_DF:
            text = (
                f"The fit has as few as {counted(round(np.nanmin(self.df)), 'degree')} of freedom. "
                "Percentile intervals do not allow for that, and are too narrow: prefer the "
                "fit's own."
            )
            notes.append(Note(text))
        return notes
