"""The result of fitting any of the four models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsmed._options import Seed, strict_keywords
from statsmed.design.formula import caller_scope
from statsmed.errors import Note, OptionError, StatsmedError
from statsmed.estimands import CONTRASTS, EFFECTS, MEANS
from statsmed.numerics.balance import Balance, balance, basis_terms
from statsmed.numerics.covariance import CovarianceOptions, Sandwich
from statsmed.numerics.linalg import Array
from statsmed.numerics.means import Estimate
from statsmed.report import figures
from statsmed.report.summary import Summary, inference_table, interval_table, meanings_table
from statsmed.report.tables import Table
from statsmed.results import assemble, diagnostics
from statsmed.results.bootstrap import BootstrapResults, run_bootstrap
from statsmed.results.effects import EffectResults
from statsmed.results.fit import Fit, Inference, Method, RowData
from statsmed.results.sensitivity import SensitivityResults, run_sensitivity
from statsmed.schemes.tuning import TuningPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from statsmed.models.base import MediationModel


class MediationResults(EffectResults):
    """The effects, the weights behind them, and their diagnostics."""

    def __init__(
        self,
        model: MediationModel,
        fit: Fit,
        inference: Inference,
        rows: RowData | None,
        balance: Balance | None = None,
        estimate: Estimate | None = None,
    ) -> None:
        super().__init__(model, fit.means, inference.covariance.matrix, inference.use_t)
        self._fit = fit
        self._inference = inference
        self._rows = rows
        self._known_balance = balance
        self._known_estimate = estimate

    @classmethod
    def _of(
        cls,
        model: MediationModel,
        method: Method,
        estimate: Estimate,
        options: CovarianceOptions,
        tuning: TuningPath | None,
    ) -> MediationResults:
        fit = assemble.record_fit(method, estimate, model.design, tuning)
        inference, rows = assemble.record_inference(method, estimate, model.design, options)
        if model._warning_prefix is not None:
            for note in fit.notes + inference.notes:
                note.emit(model._warning_prefix)
        return cls(model, fit, inference, rows, estimate=estimate)

    def _as_ipw(self) -> MediationResults:
        """The IPW-type estimates from the same weights."""
        method = replace(self._fit.method, estimator="ipw", family="gaussian")
        estimate, options = Estimate(self._estimate().chains, "ipw"), self._sandwich().options
        return self._of(self.model, method, estimate, options, self._fit.tuning)

    def _df(self, contrasts: Array) -> Array:
        return self._inference.covariance.degrees_of_freedom(contrasts)

    def _row_data(self) -> RowData:
        if self._rows is None:
            raise StatsmedError(
                "This needs the rows, which remove_data removed. Fit the model again."
            )
        return self._rows

    def _balance(self) -> Balance:
        if self._known_balance is None:
            sample = self.model.design.sample
            self._known_balance = balance(
                sample, self._row_data().weights, basis_terms(sample.basis)
            )
        return self._known_balance

    def _estimate(self) -> Estimate:
        """The solved weights with their derivatives; a loaded result solves for them again."""
        if self._known_estimate is None:
            scores = self._row_data().scores
            estimate = self._fit.method.estimate(replace(self.model.design.sample, scores=scores))
            slack = 1e-4 * np.sqrt(self._covariance.diagonal()) + 1e-9 * np.abs(self._means)
            if (np.abs(estimate.means - self._means) > slack).any():
                raise StatsmedError(
                    "This release gets other estimates from the saved data than the saved ones. "
                    "Fit the model again with res.model.fit()."
                )
            self._known_estimate = estimate
        return self._known_estimate

    def _sandwich(self) -> Sandwich:
        own, clusters = self._inference, self._row_data().clusters
        return Sandwich(
            self._estimate(), CovarianceOptions(own.kind, own.use_t, clusters, own.leverage)
        )

    @property
    def _notes(self) -> list[Note]:
        return sorted(self._fit.notes + self._inference.notes, key=lambda n: n.category is None)

    @property
    def cov_type(self) -> str:
        """The covariance in use."""
        return self._inference.kind

    @property
    def cov_kwds(self) -> dict[str, str]:
        return {"description": self._inference.description}

    @property
    def estimator(self) -> str:
        """One of "eif", "ipw" and "regression"."""
        return self._fit.method.estimator

    @property
    def weights(self) -> pd.DataFrame:
        """The four weight vectors, by row: zero outside their arm, and summing to one.

        They include the sampling weights. For regression imputation they are the weights that
        the linear regressions imply.
        """
        weights, design = self._row_data().weights, self.model.design
        table = np.zeros((len(design.sample), 4))
        for position, values in enumerate(weights):
            table[design.sample.rows(position // 2), position] = values
        return pd.DataFrame(design.in_row_order(table), design.rows.index.copy(), list(MEANS))

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's influence on the effects, before any small-sample correction.

        It is n times the derivative by the row's log sampling weight, or the paper's formula
        under ``"eif"``. ``influence.T @ influence / n**2`` is the HC0 or the eif covariance.
        """
        values, design = self.nobs * (CONTRASTS @ self._row_data().influence).T, self.model.design
        return pd.DataFrame(design.in_row_order(values), design.rows.index.copy(), list(EFFECTS))

    @property
    def score_params(self) -> pd.DataFrame | None:
        """Logit or CBPS coefficients of the log odds of treatment, one column per step.

        They are in the terms' own units; a redundant term has zero. None for other methods.
        """
        return diagnostics.coefficients_frame(self._fit)

    @property
    def tuning(self) -> pd.DataFrame | None:
        """The criterion along the grid under ``tolerance="tune"``, NaN where infeasible."""
        return None if self._fit.tuning is None else diagnostics.tuning_frame(self._fit.tuning)

    @strict_keywords
    def balance(self, terms: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Each term's distance from its target before and after weighting (TASMD).

        Parameters
        ----------
        terms : str or list of str, optional
            Also check terms that were not balanced: formula terms, or ``"quadratic"`` for the
            squares and products of the basis about its means. A column ``balanced`` then tells
            the two kinds apart. A term that uses a mediator is checked in step 2 only.

        Returns
        -------
        DataFrame
            Long, with columns weights, term, before and after.
        """
        return self._balance_frame(terms, caller_scope(2))

    def _balance_frame(self, terms: str | Sequence[str] | None, scope: Any) -> pd.DataFrame:
        frame = diagnostics.balance_frame(self._balance())
        if terms is None:
            return frame
        weights, design = self._row_data().weights, self.model.design
        further = diagnostics.unbalanced_terms(terms, design, self.model._specification, scope)
        more = diagnostics.balance_frame(balance(design.sample, weights, further))
        parts = [frame.assign(balanced=True)] + [more.assign(balanced=False)] * (len(more) > 0)
        return pd.concat(parts).sort_values("weights", kind="stable", ignore_index=True)

    def diagnostics(self) -> pd.DataFrame:
        """One row for each weight vector; NaN where a column does not apply to the method.

        The columns are step, arm, rows, ess (effective sample size), max_weight, max_tasmd,
        tolerance, duality_gap, j_statistic, j_df, j_pvalue, clipped, iterations and converged.
        """
        return diagnostics.diagnostics_frame(self._fit, self.model.labels, self._balance())

    @strict_keywords
    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """The whole analysis on one page, as text, HTML, LaTeX or CSV."""
        labels = self.model.labels
        facts = diagnostics.data_facts(labels) + diagnostics.method_facts(self._fit)
        tables = [
            Table([*facts, ["Covariance:", self._inference.description]]),
            inference_table(self.summary_frame(alpha), alpha, self.df),
            meanings_table(),
            interval_table(
                self._tidy(np.eye(4), MEANS, alpha),
                alpha,
                "YaMb: the mean outcome under treatment a, with the mediators of treatment b",
            ),
            Table(diagnostics.weight_facts(self._fit, labels, self._balance())),
        ]
        return Summary(title or "Causal mediation analysis", tables, self._notes)

    @strict_keywords
    def get_robustcov_results(
        self,
        cov_type: str = "HC2",
        use_t: bool | None = None,
        *,
        cov_kwds: Mapping[str, Any] | None = None,
        groups: Any = None,
        strata: Any = None,
        correction: str | None = None,
    ) -> MediationResults:
        """The same estimates under another covariance, without solving for the weights again.

        `groups`, `strata` and `correction` may be given directly or in `cov_kwds`.
        """
        direct = {"groups": groups, "strata": strata, "correction": correction}
        direct = {name: value for name, value in direct.items() if value is not None}
        if direct and cov_kwds is not None:
            raise OptionError(
                "Give groups, strata and correction directly or in cov_kwds, not both."
            )
        estimate, model = self._estimate(), self.model
        options = assemble.covariance_options(
            cov_type, direct or cov_kwds, use_t, model.design, model.frame
        )
        inference, rows = assemble.record_inference(
            self._fit.method, estimate, model.design, options
        )
        for note in inference.notes:
            note.emit()
        return MediationResults(model, self._fit, inference, rows, self._known_balance, estimate)

    @strict_keywords
    def bootstrap(
        self,
        reps: int = 1000,
        method: str = "multiplier",
        *,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        max_failed: float = 0.05,
    ) -> BootstrapResults:
        """Bootstrap the effects, respecting this result's clusters and strata.

        Parameters
        ----------
        reps : int
            At least 50.
        method : {"multiplier", "exponential", "resample"}
            Normal multipliers on the influence function, which cannot fail; or a refit under
            random positive weights; or a refit on resampled rows or clusters. A stratum of two
            clusters is resampled under both. Refits keep tuned tolerances as they are.
        rng : int or numpy.random.Generator, optional
        n_jobs : int, optional
            Processes for the refits. The numbers do not depend on it.
        progress : bool, optional
            By default, a long run shows a bar in a terminal or a notebook.
        max_failed : float
            The share of refits that may fail, with a warning, before it is an error.
        """
        return run_bootstrap(self, reps, method, rng, n_jobs, progress, max_failed)

    @strict_keywords
    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        *,
        benchmark: str | Sequence[str] = (),
    ) -> SensitivityResults:
        """Bound the natural effects under a hidden confounder of mediators and outcome.

        Parameters
        ----------
        cf_y : float
            The share of the outcome's residual variance that the confounder explains.
        cf_d : float
            The share of the mean squared weight that would come from it, were it balanced too.
        rho : float
            The correlation of its two effects; 1 is the worst case.
        benchmark : str or list of str
            Observed covariates whose own strengths are worked out for comparison, apart from
            their link with the treatment.
        """
        return run_sensitivity(self, cf_y, cf_d, rho, benchmark)

    @strict_keywords
    def plot_balance(
        self, ax: Axes | Sequence[Axes] | None = None, *, terms: str | Sequence[str] | None = None
    ) -> Figure:
        """A love plot of TASMD before and after weighting, with a panel for each step.

        `ax` is four Axes, or one, which then has a marker for each weight vector.
        `terms` is as for `balance`.
        """
        frames = {"": self._balance_frame(terms, caller_scope(2))}
        return figures.plot_balance(frames, diagnostics.PANEL_TITLES, ax)

    @strict_keywords
    def plot_weights(self, ax: Axes | None = None) -> Figure:
        """Plot the distribution of each weight vector within its arm."""
        return figures.plot_weights(dict(zip(MEANS, self._row_data().weights, strict=True)), ax)

    @strict_keywords
    def plot_tuning(self, ax: Axes | None = None) -> Figure:
        """Plot the tuning criterion against the tolerance, and mark each step's choice."""
        if self.tuning is None:
            raise StatsmedError("This fit was not tuned. Fit with tolerance='tune' first.")
        return figures.plot_tuning(self.tuning, diagnostics.PANEL_TITLES, ax)

    def remove_data(self) -> None:
        """Forget everything about single rows. Estimates, tests and tables keep working.

        Other results of the same model are not affected.
        """
        self._balance()
        self._rows = self._known_estimate = None
        self.model = self.model.without_data()

    def __deepcopy__(self, memo: dict[int, Any]) -> MediationResults:
        # All that a result holds is immutable, but for the model.
        twin = self.__copy__()
        twin.model = self.model.__copy__()
        return twin
