"""statsmodels' results interface, for effects that are contrasts of means."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from statsmed._options import counted, strict_keywords
from statsmed.analyses import scales
from statsmed.analyses.constraints import (
    by_name,
    implied_covariance,
    read_constraints,
    square_by_name,
)
from statsmed.analyses.inference import NO_ESTIMATE, joint_test, tidy
from statsmed.analyses.proportions import proportions_mediated
from statsmed.design.record import Labels
from statsmed.errors import NotApplicableError, OptionError
from statsmed.estimands.estimand import Estimand
from statsmed.numerics.linalg import Array
from statsmed.report.frames import NamedContrasts
from statsmed.report.summary import inference_table
from statsmed.report.tables import Table
from statsmed.results.along import ModeratedResults
from statsmed.results.reporting import Reported
from statsmed.storage.saveable import Saveable
from statsmed.variance.contrasts import Estimates


class _NoSuchAttribute(NotApplicableError, AttributeError):
    """Lets hasattr() answer False."""


class EffectResults(ModeratedResults, Reported, Saveable, LikelihoodModelResults):
    """Estimates, tests and intervals for an estimand's effects.

    Every contrast has its own degrees of freedom, and all methods here agree on them.
    """

    scale = 1.0

    def __init__(self, model: Any, use_t: bool) -> None:
        # The parent's constructor would store `params`, which here is derived.
        self.model = model
        self._use_t = use_t

    @property
    def _labels(self) -> Labels:
        return self.model.labels

    def _frame_with_df(self, estimand: Estimand, alpha: float, scale: str) -> pd.DataFrame:
        own = self._linked(scale)
        return scales.scaled_frame(own, estimand.contrasts, estimand.names, alpha, scale)

    def _frame(self, estimand: Estimand, alpha: float, scale: str) -> pd.DataFrame:
        return self._frame_with_df(estimand, alpha, scale).drop(columns="df")

    def _proportions(self, estimand: Estimand, alpha: float) -> pd.DataFrame:
        return proportions_mediated(self._estimates, estimand, alpha)

    def _effects_table(self, alpha: float, scale: str, title: str = "") -> Table:
        frame = self._frame_with_df(self._estimand, alpha, scale)
        return inference_table(frame, alpha, frame["df"], title)

    def _means_frame(self, alpha: float) -> pd.DataFrame:
        names = list(self._estimand.means)
        return tidy(*self._estimates.of(np.eye(len(names))), alpha, names)

    @property
    def df_model(self) -> int:
        """The number of effects that do not follow from the others."""
        return int(np.linalg.matrix_rank(self._estimand.contrasts))

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.model.nobs

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t quantiles rather than normal ones."""
        return self._use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        raise OptionError("use_t is fixed. Pass it to fit() or to get_robustcov_results().")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(self._estimates.errors(self._estimand.contrasts), self._estimand.names)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over standard errors."""
        return self.summary_frame()["statistic"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for no effect."""
        return self.summary_frame()["pvalue"].rename(None)

    @property
    def df(self) -> pd.Series:
        """Each effect's degrees of freedom; infinite with normal quantiles."""
        return pd.Series(self._estimates.df(self._estimand.contrasts), self._estimand.names)

    @property
    def df_resid(self) -> float:
        """The smallest of `df`, for tools that expect one number."""
        return float(self.df.min())

    @property
    def normalized_cov_params(self) -> Array:
        contrasts, unknown = self._estimand.contrasts, 0 * self.params.to_numpy()
        covariance = contrasts @ np.nan_to_num(self._estimates.covariance) @ contrasts.T + unknown
        return (covariance + covariance.T) / 2

    @property
    def potential_outcomes(self) -> pd.DataFrame:
        """The tidy frame of the means behind the effects, with 95% intervals."""
        return self._means_frame(0.05)

    @strict_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    @strict_keywords
    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the effects, of rank `df_model`. The arguments are statsmodels'."""
        names = self._estimand.names
        given = self.normalized_cov_params if cov_p is None else square_by_name(cov_p, names)
        left, right = by_name(r_matrix, names), by_name(other, names)
        if column is not None and np.isin(np.asarray(column, dtype=str), names).all():
            column = np.vectorize(names.index)(column)
        try:
            scaled = given if cov_p is not None or scale is None else given * scale
            if r_matrix is None and column is None and other is None:
                return pd.DataFrame(scaled, names, names)
            # Effects that the data cannot identify spoil only what uses them.
            unknown = np.isnan(scaled.diagonal()) * 1.0
            covariance = super().cov_params(left, column, None, np.nan_to_num(scaled), right)
            sizes = (None if each is None else np.abs(each) for each in (left, right))
            marks = unknown + unknown[:, None]
            spoilt = super().cov_params(next(sizes), column, None, marks, next(sizes))
        except (ValueError, IndexError, TypeError) as error:
            raise OptionError(
                f"Cannot read the arguments of cov_params ({error}). Give a matrix with "
                f"{counted(len(names), 'column')}, or effects' names or positions in column."
            ) from error
        return covariance + np.where(spoilt > 0, np.nan, 0)

    @strict_keywords
    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear constraint, such as ``"NIE0 = NIE1"``, on its own."""
        contrasts, values, names = read_constraints(r_matrix, self._estimand)
        if not np.abs(contrasts).max(axis=1).all():
            raise OptionError(NO_ESTIMATE)
        if use_t and not self.use_t:
            raise OptionError(
                "This result has normal quantiles, and no degrees of freedom for a t test. Pass "
                "use_t=True to fit() or to get_robustcov_results()."
            )
        estimates = self._with(cov_p)
        effects, errors = estimates.values(contrasts), estimates.errors(contrasts)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = (effects - values) / errors
        if not (self.use_t if use_t is None else use_t):
            return NamedContrasts(
                names, effect=effects, statistic=statistics, sd=errors, distribution="norm"
            )
        df = estimates.df(contrasts)
        df_denom = df.item() if len(df) == 1 else df
        return NamedContrasts(names, effect=effects, t=statistics, sd=errors, df_denom=df_denom)

    @strict_keywords
    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear constraints jointly; by F if `use_t`. The statistic is always a scalar.

        Constraints that follow from others are not counted. With q of them and v degrees of
        freedom, F is the Wald statistic times ``(v - q + 1) / (v q)``, as in Hotelling's test.
        """
        if invcov is not None or df_constraints is not None:
            raise NotApplicableError(
                "invcov and df_constraints are not supported: the rank of the constraints is "
                "found for you. Pass cov_p to use another covariance."
            )
        own, (contrasts, values, _) = self._with(cov_p), read_constraints(r_matrix, self._estimand)
        df = own.df if (self.use_t if use_f is None else use_f) else None
        return joint_test(contrasts, values, own.means, own.covariance, df)

    @strict_keywords
    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """`wald_test` as an F test."""
        return self.wald_test(r_matrix, cov_p=cov_p, invcov=invcov, use_f=True)

    def _with(self, cov_p: Any) -> Estimates:
        if cov_p is None:
            return self._estimates
        return replace(self._estimates, covariance=implied_covariance(cov_p, self._estimand))

    @property
    def llf(self) -> NoReturn:
        raise _NoSuchAttribute("These estimators have no likelihood. Use wald_test to compare.")

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not applicable: the estimates are population means."""
        raise NotApplicableError(
            "A mediation model predicts no single rows. See results.potential_outcomes."
        )

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not applicable: the parameters are effects, not terms."""
        raise NotApplicableError(
            "The parameters are effects, not formula terms. Use t_test or wald_test with a "
            "constraint such as 'NIE0 = NIE1'."
        )

    t_test_pairwise = wald_test_terms

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not applicable: results do not change."""
        raise NotApplicableError("Results cannot be initialised again. Call model.fit().")
