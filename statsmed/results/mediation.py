"""The result of fitting any of the four models."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from statsmed._options import Seed, check_range, strict_keywords
from statsmed.analyses.benchmarks import measure_benchmarks
from statsmed.analyses.bootstrap import failure_notes, replicate
from statsmed.analyses.error_correlation import error_correlations
from statsmed.analyses.formula_check import moved_effects
from statsmed.analyses.sensitivity import Exposure, bound
from statsmed.design.pooled import pooled_design, pooled_labels
from statsmed.design.record import Labels
from statsmed.errors import NotApplicableError, Note, OptionError, StatsmedError
from statsmed.fitting import assemble
from statsmed.fitting.calls import keywords
from statsmed.fitting.record import Findings, Fit, Inference, Record, RowData
from statsmed.formula.parser import caller_scope
from statsmed.numerics.linalg import Array
from statsmed.report import figures
from statsmed.report.labels import effect_label
from statsmed.report.summary import interval_table
from statsmed.report.tables import Table
from statsmed.results import advice, choosing, diagnostics, facts, plots
from statsmed.results.bootstrap import BootstrapResults
from statsmed.results.effects import EffectResults
from statsmed.results.learning import LearningResults
from statsmed.results.links import LinkResults
from statsmed.results.over_time import TimeResults
from statsmed.results.recipe import RecipeResults
from statsmed.results.sensitivity import SensitivityResults
from statsmed.results.surface import Parts
from statsmed.results.words import worded
from statsmed.results.writeup.whole import WrittenUp
from statsmed.variance.contrasts import Estimates
from statsmed.weights.balance import Balance
from statsmed.weights.regression import ImpliedWeights

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLACEHOLDER = 0.03


class LazyWeights(NamedTuple):
    """Of a fit to a Dask frame: what makes the lazy frame, and by step a sketch for the plot."""

    frame: Callable[[], Any]
    sketches: dict[int, Array] | None = None


class MediationResults(
    LinkResults,
    EffectResults,
    LearningResults,
    RecipeResults,
    TimeResults,
    WrittenUp,
    saved_as="results",
):
    """The effects, the weights behind them, and their diagnostics."""

    _heading = "Causal mediation analysis"

    def __init__(
        self,
        model: Any,
        record: Record,
        findings: Findings | None = None,
        lazy: LazyWeights | None = None,
    ) -> None:
        super().__init__(model, record.inference.use_t)
        self._record, self._found, self._lazy = record, findings, lazy

    @classmethod
    def _restored(
        cls,
        model: Any,
        fit: Fit,
        inference: Inference,
        rows: RowData | None,
        balance: Balance,
        findings: Findings | None,
    ) -> MediationResults:
        labels, design = model.labels, model._design
        if fit.method.scheme == ImpliedWeights(interaction=False):
            labels, design = pooled_labels(labels), design and pooled_design(design)[0]
        return cls(model, Record(labels, design, fit, inference, rows, balanced=balance), findings)

    def _with_fit(self, **changes: Any) -> MediationResults:
        record = replace(self._record, fit=replace(self._record.fit, **changes))
        return MediationResults(self.model, record, self._found, self._lazy)

    @property
    def _labels(self) -> Labels:
        return self._record.labels

    def _saved(self) -> dict[str, Any]:
        record = self._record
        held = {"fit": record.fit, "inference": record.without_rows.inference}
        shown = {"balance": record.balance, "findings": self._findings}
        return {"model": self.model, "rows": record.kept_rows, **held, **shown}

    @property
    def _records(self) -> list[Record]:
        return [self._record]

    @property
    def _findings(self) -> Findings:
        """Worked out when first needed. An old file may lack what that takes, and then has none."""
        if self._found is None:
            record, self._found = self._record, Findings((), {})
            with contextlib.suppress(StatsmedError, np.linalg.LinAlgError):
                moved = () if record.fit.method.model.learns else tuple(moved_effects(record))
                self._found = Findings(moved, {})
                if record.fit.recipe is not None:
                    self._found = Findings(moved, self.test_mediation()["pvalue"].to_dict())
        return self._found

    @property
    def _tests(self) -> dict[str, float]:
        return self._findings.pvalues

    @property
    def _estimates(self) -> Estimates:
        return self._record.estimates

    def _by_row(self, values: Array, columns: list[str]) -> pd.DataFrame:
        design = self._record.design
        return pd.DataFrame(design.in_row_order(values), design.rows.index.copy(), columns)

    @property
    def cov_type(self) -> str:
        """The covariance in use."""
        return self._record.inference.kind

    @property
    def cov_kwds(self) -> dict[str, str]:
        return {"description": self._record.inference.description}

    @property
    def estimator(self) -> str:
        """One of "eif", "ipw" and "regression"."""
        return self._record.fit.method.estimator

    @property
    def weights(self) -> pd.DataFrame:
        """The weights of each step, by row. They are zero outside its rows, and sum to one.

        A step is named for the mean that it ends in. The weights include the sampling weights.
        For regression imputation they are those that the linear regressions imply.

        For a Dask frame they are a lazy Dask frame, with the data's partitions and index.
        """
        return self._weights_in_memory if self._lazy is None else self._lazy.frame()

    @property
    def _weights_in_memory(self) -> pd.DataFrame:
        weights, sample = self._record.rows.weights, self._record.design.sample
        table = np.zeros((len(sample), len(self._estimand.steps)))
        for position, step in enumerate(self._estimand.steps):
            table[sample.rows(step.group), position] = weights.get(position, np.nan)
        return self._by_row(table, self._estimand.step_names)

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's influence on the effects, before any small-sample correction.

        It is n times the derivative by the row's log sampling weight, or the paper's formula
        under ``"eif"``. ``influence.T @ influence / n**2`` is the HC0 or the eif covariance.
        """
        values = self.nobs * (self._estimand.contrasts @ self._record.rows.influence).T
        return self._by_row(values + 0 * self.params.to_numpy(), self._estimand.names)

    @property
    def score_params(self) -> pd.DataFrame | None:
        """Logit or CBPS coefficients of the log odds of treatment, one column per step.

        Where a step does not set the control arm against others, the event is being among its
        rows. They are in the terms' own units; a redundant term has zero. None for other methods.
        """
        return diagnostics.coefficients_frame(self._record)

    @property
    def tuning(self) -> pd.DataFrame | None:
        """The criterion along the grid under ``tolerance="tune"``, NaN where infeasible."""
        return diagnostics.tuning_frame(self._record)

    @strict_keywords
    def balance(self, terms: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Each term's distance from its target before and after weighting (TASMD).

        Parameters
        ----------
        terms : str or list of str, optional
            Also check terms that were not balanced: formula terms, or ``"quadratic"`` for the
            squares and products of the basis about its means. A column ``balanced`` then tells
            the two kinds apart. A term that uses a mediator is checked where that is balanced.

        Returns
        -------
        DataFrame
            Long, with columns weights, term, before and after. For a dose, corr_before and
            corr_after are each term's correlation with it.
        """
        return self._balance_frame(terms, caller_scope(2))

    def _balance_frame(self, terms: str | Sequence[str] | None, scope: Any) -> pd.DataFrame:
        return diagnostics.balance_frame(self._record, terms, self.model._specification, scope)

    def diagnostics(self) -> pd.DataFrame:
        """One row for each weight vector; NaN where a column does not apply to the method.

        The columns are step, arm, rows, ess (effective sample size), max_weight, max_tasmd,
        tolerance, duality_gap, j_statistic, j_df, j_pvalue, clipped, iterations and converged.
        Hansen's J has no p-value under clusters or unequal sampling weights.
        """
        return diagnostics.diagnostics_frame(self._record)

    def _method_facts(self) -> facts.Lines:
        record = self._record
        return [*facts.method_facts(record.fit), ["Covariance:", record.inference.description]]

    def _parts(self, alpha: float, scale: str) -> Parts:
        if self.call is not None:
            yield ["Explicit call:", self.call]
        yield self._effects_table(alpha, scale)
        yield from advice.test_tables(self._tests)
        yield facts.meanings_table(self._labels)
        yield interval_table(self._means_frame(alpha), alpha, self._estimand.kind.legend)
        yield from self._follow_up_tables()
        yield from self._learner_tables()
        yield Table(facts.weight_facts(self._record))

    def _notes(self) -> list[Note]:
        return advice.formula_notes(self._findings, self._record) + self._record.notes

    def _closing(self) -> str:
        return advice.next_steps(self._record)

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
        old, design = self._record, self._record.design
        frame = self.model._frame_with(direct or cov_kwds)
        options = assemble.covariance_options(cov_type, direct or cov_kwds, use_t, design, frame)
        given = {"cov_type": cov_type, "use_t": use_t, "cov_kwds": direct or cov_kwds}
        written = keywords(MediationResults.get_robustcov_results, given, self.nobs)
        call = old.fit.call and f"{old.fit.call}.get_robustcov_results({written})"
        record = assemble.record_inference(
            replace(old.fit, call=call), old.estimate, design, options
        )
        for note in record.inference.notes:
            note.emit()
        return MediationResults(self.model, record, lazy=self._lazy)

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
        record = self._record
        draws, failures, notes = replicate(record, reps, method, rng, n_jobs, progress, max_failed)
        for note in failure_notes(failures, reps) + notes:
            note.emit()
        fit = replace(record.fit.without_rows(), notes=(*notes, *record.fit.notes))
        df, units = self.df.to_numpy(), "cluster" if self.cov_type == "cluster" else "row"
        covariance = record.inference.covariance.without_rows(self._estimand.contrasts)
        return BootstrapResults(method, failures, draws, df, fit, record.labels, units, covariance)

    @strict_keywords
    def sensitivity(
        self,
        cf_y: float | None = None,
        cf_d: float | None = None,
        rho: float = 1.0,
        *,
        benchmark: str | Sequence[Any] | Mapping[str, Any] = (),
        multiples: float | Sequence[float] = 1,
    ) -> SensitivityResults:
        """Bound the natural effects under a hidden confounder of mediators and outcome.

        Parameters
        ----------
        cf_y : float
            The share of the outcome's residual variance that the confounder explains.
        cf_d : float
            The share of the mean squared weight that would come from it, were it balanced too.
            Each is 0.03 by default, which is a placeholder.
        rho : float
            The correlation of its two effects; 1 is the worst case.
        benchmark : str, list or dict
            Observed covariates whose own strengths are worked out for comparison, apart from
            their link with the treatment. A list within the list, or a dict from a name to a
            list, takes covariates together. ``"3 x age"`` is three times as strong as age.
        multiples : float or list of float
            Take every benchmark at each of these multiples. One of k multiplies both cf_y and
            the gain in mean squared weight, ``cf_d / (1 - cf_d)``, and so the bias, by k.

        Examples
        --------
        >>> import statsmed
        >>> res = statsmed.MinimalWeightsMediation.from_formula(
        ...     "immigr ~ age + educ + income", statsmed.datasets.load_framing(),
        ...     treatment="treat", mediators="emo").fit()
        >>> bounds = res.sensitivity(benchmark={"status": ["educ", "income"]}, multiples=[1, 3])
        >>> bounds.benchmarks.xs("NIE1", level="effect")[["lower", "upper", "change"]].round(2)
                    lower  upper  change
        covariate
        status       0.15   0.25    0.02
        3 x status   0.04   0.35    0.02
        """
        chosen = cf_y is not None and cf_d is not None
        cf_y, cf_d = (_PLACEHOLDER if own is None else own for own in (cf_y, cf_d))
        check_range("cf_y", cf_y, 0, 1, "[]")
        check_range("cf_d", cf_d, 0, 1, "[)")
        check_range("rho", rho, -1, 1, "[]")
        record, df = self._record, self.df[Exposure.of(self._estimand).effects].to_numpy()
        bounds, marks = bound(record), measure_benchmarks(record, benchmark, multiples)
        correlations = {}
        with contextlib.suppress(NotApplicableError):
            correlations = error_correlations(record)
        return SensitivityResults(
            cf_y=float(cf_y),
            cf_d=float(cf_d),
            rho=float(rho),
            scales=bounds.scales,
            covariance=bounds.covariance,
            df=df,
            strengths=marks.strengths,
            fit=record.fit.without_rows(),
            labels=record.labels,
            notes=(*bounds.notes, *marks.notes),
            changes=marks.changes,
            inference=record.inference.description,
            chosen=chosen,
            correlations=correlations,
        )

    @strict_keywords
    def plot_balance(
        self,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        max_terms: int | None = figures.MAX_TERMS,
        labels: Mapping[str, str] | None = None,
        effects: str | Sequence[str] | None = None,
        arm: Any = None,
        words: bool = False,
    ) -> Figure:
        """A love plot of TASMD before and after weighting, with a panel for each step.

        Parameters
        ----------
        ax : matplotlib Axes or list of them, optional
            An Axes for each step, or one, which then has a marker for each weight vector.
        terms : str or list of str, optional
            As for `balance`.
        max_terms : int or None
            Show so many of the worst terms, and count the rest. None shows all.
        labels : dict, optional
            The text to show for variables, terms or arms.
        effects, arm, words
            As for `statsmed.table`. Only the steps behind those effects are shown.
        """
        frames = {"": self._balance_frame(terms, caller_scope(2))}
        return plots.plot_balance(frames, self._labels, ax, max_terms, labels, effects, arm, words)

    @strict_keywords
    def plot_weights(
        self,
        ax: Axes | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        effects: str | Sequence[str] | None = None,
        arm: Any = None,
        words: bool = False,
    ) -> Figure:
        """Plot the distribution of each weight vector. The options are as for `plot_balance`."""
        record, steps = self._record, self._estimand.steps
        wanted = choosing.steps_behind(self._estimand, effects, arm)
        named = worded(facts.read_labels(labels, self._labels), words, self._estimand)
        sketches = self._lazy and self._lazy.sketches
        weights = sketches or record.rows.weights
        names = {j: effect_label(steps[j].name, named) for j in weights if steps[j].name in wanted}
        if len(set(names.values())) < len(names):
            names = {j: f"{name} ({steps[j].name})" for j, name in names.items()}
        sizes = {
            name: (record.fit.effective_sizes[j], record.labels.size(steps[j].group))
            for j, name in names.items()
            if sketches
        }
        return figures.plot_weights({name: weights[j] for j, name in names.items()}, ax, sizes)

    @strict_keywords
    def plot_tuning(self, ax: Axes | None = None) -> Figure:
        """Plot the tuning criterion against the tolerance, and mark each step's choice."""
        if self.tuning is None:
            raise StatsmedError("This fit was not tuned. Fit with tolerance='tune' first.")
        return figures.plot_tuning(self.tuning, diagnostics.panel_titles(self._estimand), ax)

    def remove_data(self) -> None:
        """Forget everything about single rows. Estimates, tests and tables keep working.

        Other results of the same model are not affected.
        """
        self._found, self._record = self._findings, self._record.without_rows
        self.model, self._lazy = self.model.without_data(), None

    def __deepcopy__(self, memo: dict[int, Any]) -> MediationResults:
        # All that a result holds is immutable, but for the model.
        twin = self.__copy__()
        twin.model = self.model.__copy__()
        return twin
