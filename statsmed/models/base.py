"""What the four models share."""

from __future__ import annotations

import copy
import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData
from statsmodels.base.model import Model

from statsmed._options import strict_keywords
from statsmed.data.frames import is_dask
from statsmed.design import calls
from statsmed.design.build import build_design
from statsmed.design.record import Design, Labels
from statsmed.design.screening.labels import naming
from statsmed.design.selection import select_subset
from statsmed.design.specification import Specification
from statsmed.errors import (
    EstimationError,
    NotApplicableError,
    OptionError,
    SeparationError,
)
from statsmed.fitting import assemble
from statsmed.fitting.calls import keywords
from statsmed.fitting.learning import Learners, learn
from statsmed.fitting.record import Method, Record
from statsmed.formula.parser import caller_scope
from statsmed.means.model import OutcomeModel
from statsmed.models import comparing, grouping, remedies
from statsmed.models.options import read_family
from statsmed.numerics.basis import CODED
from statsmed.numerics.linalg import Array
from statsmed.results.comparison import Comparison
from statsmed.results.facts import headline
from statsmed.results.groups import GroupResults
from statsmed.results.mediation import MediationResults
from statsmed.storage.saveable import Saveable
from statsmed.variance.covariance import CovarianceOptions
from statsmed.weights.steps import Scheme
from statsmed.weights.tuning import TuningPath

if TYPE_CHECKING:
    from statsmed.shards.plan import Plan

Self = TypeVar("Self", bound="MediationModel")
Options = ParamSpec("Options")


class MediationModel(Saveable, Model):
    """The base of the four models, built from a formula or from arrays.

    The arguments mean what they do in `from_formula`, with arrays in place of terms.

    Parameters
    ----------
    endog : array_like or Surv
        The outcome. With `outcome_data`, the name of its column there.
    exog : array_like or None
        The covariates, with or without a constant column.
    treatment : array_like or str
        A string names a column of `exog`, which is then no covariate. So it does for
        `mediators`, `intermediates` and `sample_weights`. A `moderator` stays a covariate.
    mediators : array_like, str, list or dict
        For blocks: a list or a dict of these, or a table with a block in each column.
    fixed_effects : array_like, str or list, optional
        Labels of groups, in one column or several: what follows ``|`` in a formula.
    """

    # How it was built, as the code that follows its class's name
    _call: str | None = None

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        treatment: Any,
        mediators: Any,
        treated: Any = None,
        control: Any = None,
        target: Any = "all",
        estimand: str = "natural",
        intermediates: Any = None,
        doses: Any = None,
        shift: float | None = None,
        dose_terms: str | Sequence[str] | None = None,
        mediator_at: Any = None,
        moderator: Any = None,
        moderator_at: Any = None,
        outcome_data: Any = None,
        horizon: Any = None,
        measure: str | None = None,
        censoring: Any = None,
        outcome_covariates: Any = None,
        outcome_mediators: Any = None,
        fixed_effects: Any = None,
        sample_weights: Any = None,
        missing: str = "drop",
    ) -> None:
        given = _arguments(locals())
        spec = calls.from_arrays(**given)
        design = build_design(spec)
        self._adopt(design.labels, design, spec)
        self._call = f"({keywords(MediationModel.__init__, given, self.nobs)})"

    @classmethod
    @strict_keywords
    def from_formula(
        cls: type[Self],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        treatment: Any,
        mediators: str | Sequence[Any] | Mapping[str, Any],
        treated: Any = None,
        control: Any = None,
        target: Any = "all",
        estimand: str = "natural",
        intermediates: str | Sequence[str] | None = None,
        doses: Any = None,
        shift: float | None = None,
        dose_terms: str | Sequence[str] | None = None,
        mediator_at: Any = None,
        moderator: Any = None,
        moderator_at: Any = None,
        outcome_data: Any = None,
        horizon: Any = None,
        measure: str | None = None,
        censoring: Any = None,
        outcome_covariates: str | Sequence[str] | None = None,
        outcome_mediators: str | Sequence[Any] | Mapping[str, Any] | None = None,
        sample_weights: Any = None,
        missing: str = "drop",
        shard_rows: int | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Build the model from a patsy formula.

        A formula is code, and is run: never take one from an untrusted source.

        Parameters
        ----------
        formula : str
            ``outcome ~ covariates``, without the treatment and the mediators. A constant is
            always included. A censored outcome is ``Surv(time, event)``; see `Surv`.
            Fixed effects follow a bar, as in ``y ~ x | firm + year``.
        data : DataFrame, polars frame, dict of arrays or Dask frame
        subset : array_like, optional
            A boolean mask or index labels.
        treatment : str
            A column with two to twenty levels, the arms; or a quantity, with `doses` or `shift`.
        mediators : str, list or dict
            Column names or terms, which may be transformed or interact with covariates. For
            "paths" and "interventional", a list of blocks, or a dict from name to terms.
        treated : optional
            The treated level, unless the treatment is 0/1 or boolean.
        control : optional
            The control level. With more than two arms it is needed, and every other arm is
            compared with it unless `treated` names one. All arms' rows form the population.
        target : {"all", "treated", "control"}, str or array_like
            The population that effects are averaged over; or a boolean column or array that
            marks it by what was fixed before the treatment.
        estimand : {"natural", "paths", "interventional", "controlled", "four-way", "surrogate"}
            Effects through all the mediators together; through blocks in causal order; through
            blocks in no order; with one mediator held fixed; in VanderWeele's four parts, by
            mediation and interaction; or on an outcome that only `outcome_data` has.
        intermediates : str or list of str, optional
            For "controlled": terms that the treatment affects and that come before the mediator.
        doses : list of float, optional
            Compare everyone at each later dose with everyone at the first, as in ``(low, high)``.
        shift : float, optional
            Compare everyone's own dose raised by so much with the doses as they are.
        dose_terms : str or list of str, optional
            The outcome regressions' terms in the dose, beside its straight line and that line's
            products with the mediators. By default a natural spline; the dose's name adds nothing.
        mediator_at : value or list, optional
            For "controlled": the values to hold the mediator at, if not each of its few levels.
            For "four-way": its one reference value.
        moderator : str, optional
            A baseline column. Every effect is given with it set to each of `moderator_at`.
        moderator_at : list, optional
            By default the moderator's 16th, 50th and 84th percentiles, or its levels.
        outcome_data : DataFrame, optional
            For "surrogate": a second sample with the covariates, the mediators and the outcome.
        horizon : float or Timedelta, optional
            For a censored outcome: the time by which it is measured.
        measure : {"risk", "rmst"}, optional
            For a censored outcome: the chance of the event by the horizon, which is the default,
            or the mean time without it up to the horizon.
        censoring : str or list of str, optional
            The terms that censoring may depend on within each arm, or "1" for none. By default
            they are the covariates and the mediators.
        outcome_covariates : str or list of str, optional
            Covariate terms for the outcome regressions, in place of the balanced ones.
        outcome_mediators : str, list or dict, optional
            The same for the mediators.
        sample_weights : str or array_like, optional
            Sampling weights. Their scale does not matter.
        missing : {"drop", "weight", "raise"}
            What to do with rows that lack a value the model uses. "weight" keeps in the
            population those that lack only the outcome or mediators, as missing at random.
        shard_rows : int, optional
            For a Dask frame: the rows are dealt into shards of at least so many, which are fitted
            one by one. By default a million.
        progress : bool, optional
            For a Dask frame: whether to show the progress of reading it.

        Examples
        --------
        >>> import statsmed
        >>> model = statsmed.MinimalWeightsMediation.from_formula(
        ...     "immigr ~ age + educ + gender + income",
        ...     statsmed.datasets.load_framing(),
        ...     treatment="treat",
        ...     mediators=["emo", "p_harm"],
        ...     estimand="paths",
        ... )
        >>> list(model.fit().params.index[-2:])
        ['NIE1[emo]', 'NIE1[p_harm]']
        """
        return cls._read(caller_scope(2), subset=subset, **_arguments(locals()))

    @classmethod
    def _read(cls: type[Self], scope: Any, formula: str, subset: Any, **call: Any) -> Self:
        given = {name: own for name, own in call.items() if name != "data"} | {"subset": subset}
        model = cls._build(scope, formula, subset, call)
        written = keywords(MediationModel.from_formula, given, model.nobs)
        model._call = f".from_formula({formula!r}, data, {written})"
        return model

    @classmethod
    def _build(
        cls: type[Self], scope: Any, formula: str, subset: Any, call: dict[str, Any]
    ) -> Self:
        shard_rows, progress = call.pop("shard_rows"), call.pop("progress")
        if is_dask(call["data"]):
            from statsmed.shards.plan import Plan

            plan = Plan(formula, scope, subset, call, shard_rows, progress)
            model = cls._from_design(plan.labels, plan.design, plan.spec, formula)
            model._plan = plan
            return model
        if shard_rows is not None:
            raise OptionError(
                "shard_rows is for a Dask frame. Omit it, or pass dask.dataframe.from_pandas(data)."
            )
        spec = calls.from_formula(formula, scope=scope, **call)
        design = build_design(spec, select_subset(spec, subset))
        return cls._from_design(design.labels, design, spec, formula)

    @classmethod
    def _from_design(
        cls: type[Self],
        labels: Labels,
        design: Design | None,
        spec: Specification | None = None,
        formula: str | None = None,
    ) -> Self:
        model = object.__new__(cls)
        model._adopt(labels, design, spec, formula)
        return model

    _restored = _from_design

    def _saved(self) -> dict[str, Any]:
        return {"labels": self.labels, "design": self._design, "formula": self.formula}

    def _adopt(
        self,
        labels: Labels,
        design: Design | None,
        spec: Specification | None,
        formula: str | None = None,
    ) -> None:
        # Model.__init__ would keep a second copy of the basis, and search it for a constant.
        self.labels, self.formula, self.k_constant = labels, formula, 1
        self._design, self._specification = design, spec
        self._plan: Plan | None = None
        self._init_keys: list[str] = []
        self._warning_prefix: str | None = ""
        self.data = ModelData(np.empty(0), hasconst=False)
        self.data.ynames, self.data.param_names = labels.outcome, labels.estimand.names
        self.data.xnames = ["Intercept", *(design.sample.basis.term_names(0) if design else ())]

    def __repr__(self) -> str:
        return headline(self, self.labels)

    def _written(self, method: str, arguments: str) -> str | None:
        return self._call and f"statsmed.{type(self).__name__}{self._call}.{method}({arguments})"

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of `exog`."""
        # statsmodels.iolib.summary names a result's params by results.model.exog_names, with no
        # other hook. Users read that same attribute for the covariates, so only the caller differs.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("statsmodels.iolib"):
            return self.data.param_names
        return self.data.xnames

    @property
    def design(self) -> Design:
        if self._design is None:
            raise self.labels.without_rows("Build the model again.")
        return self._design

    @property
    def frame(self) -> pd.DataFrame | None:
        return None if self._specification is None else self._specification.source.frame

    def _frame_with(self, options: Any) -> pd.DataFrame | None:
        """A Dask frame's further columns are read only when some option names them."""
        if self._plan is not None:
            self._plan.fetch(options)
        return self.frame

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.labels.nobs

    @property
    def endog(self) -> Array | None:
        """The outcome on the rows used; zero where it is lost or the row has no weight."""
        return (
            None
            if self._design is None
            else self.design.in_row_order(self.design.sample.outcome.values)
        )

    @property
    def exog(self) -> Array | None:
        """The columns `exog_names` on the rows used; zero where the sampling weight is."""
        if self._design is None:
            return None
        basis = self.design.sample.basis
        terms = basis.values(basis.select(0, CODED))
        return self.design.in_row_order(np.column_stack([np.ones(len(terms)), terms]))

    def remove_data(self) -> None:
        """Forget the rows. The model can no longer be fitted."""
        self._design = self._specification = self._plan = None

    def without_data(self: Self) -> Self:
        twin = copy.copy(self)
        twin.remove_data()
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        # A design is immutable, and a formula's functions cannot be copied.
        return self.__copy__()

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not applicable: the estimates are population means."""
        raise NotApplicableError(
            "A mediation model predicts no single rows. See results.potential_outcomes."
        )

    @strict_keywords
    def compare(
        self,
        methods: Sequence[str] | None = None,
        estimators: Sequence[str] | None = None,
        *,
        options: Mapping[str, Mapping[str, Any]] | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        outcome_family: Any = None,
    ) -> Comparison:
        """Fit several methods to this model's rows and terms.

        A method that fails is recorded with its reason, and the others go on.

        Parameters
        ----------
        methods : list of str, optional
            From "minimal", "cbps", "logit", "logit_trimmed" (at 0.01) and "regression", which are
            the default; "product", the product of coefficients; and "minimal_learned" and "dml"
            (double machine learning), which use the "auto" learners unless `options` gives others.
            Where a column is set to a value, the default is "minimal", "regression" and "product".
        estimators : list of str, optional
            From "eif" and "ipw"; both by default, but "eif" alone where a column is set to a value.
            Regression imputation has neither.
        options : dict, optional
            Further ``fit`` options by method, as in ``{"minimal": {"tolerance": "stable"}}``.
        cov_type : str
            As for ``fit``; and so are `cov_kwds`, `use_t` and `outcome_family`.
        """
        self._frame_with([cov_kwds, options])
        common = {"cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": use_t}
        return comparing.compare(self, methods, estimators, options or {}, common, outcome_family)

    def fit_by(self, by: Any, **fit_options: Any) -> GroupResults:
        """Balance and estimate within each level of a baseline variable.

        Parameters
        ----------
        by : str or array_like
            A column name, or one value for each row. It may also be a covariate.
        **fit_options
            Passed to ``fit`` in every group.
        """
        self._frame_with([by, fit_options])
        arguments = keywords(type(self).fit, {"by": by, **fit_options}, self.nobs)
        return grouping.fit_by(self, by, fit_options)._called(self._written("fit_by", arguments))

    def _covariance_options(
        self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None, use_t: bool | None
    ) -> CovarianceOptions:
        return assemble.covariance_options(cov_type, cov_kwds, use_t, self.design, self.frame)

    def _method(self, scheme: Scheme, estimator: str, outcome_family: Any) -> Method:
        if self.labels.fixed_effects and not scheme.joins_parents:
            raise NotApplicableError(
                "A score with an effect for each group is biased unless the groups are large. Use "
                "MinimalWeightsMediation or RegressionMediation, or write large groups as "
                "+ C(group)."
            )
        if self.labels.question.alters and not scheme.joins_parents:
            raise NotApplicableError(
                f"With estimand={self.labels.question.kind!r}, this question sets a dose, a "
                "mediator or a moderator to a value, and no score tells such rows from the others. "
                "Use MinimalWeightsMediation or RegressionMediation."
            )
        if not (scheme.joins_parents or self.labels.estimand.plain_chains):
            raise NotApplicableError(
                f"estimand={self.labels.question.kind!r} takes the blocks' targets from different "
                "arms, which no single score describes. Use MinimalWeightsMediation or "
                "RegressionMediation."
            )
        return Method(
            scheme, estimator, OutcomeModel(read_family(outcome_family, estimator, self.labels))
        )

    def _results(
        self,
        method: Method,
        options: CovarianceOptions,
        *,
        needs_overlap: bool = False,
        tuning: TuningPath | None = None,
        learners: Learners | None = None,
        design: Design | None = None,
    ) -> MediationResults:
        design = design or self.design
        try:
            if needs_overlap and design.overlap:
                raise SeparationError(
                    f"{' '.join(design.overlap[:5])} No weights can make up for that. Drop the "
                    "term, merge the level with another, or leave those rows out with subset=."
                )
            estimate = method.estimate(design.sample, design.labels.estimand)
        except EstimationError as error:
            with naming(design.label_faults):
                raise remedies.explained(error, method.scheme, design) from error.__cause__
        if learners is not None and learners.wanted:
            method, estimate = learn(method, estimate, learners, options.clusters)
        return self._announced(assemble.record_fit(method, estimate, design, options, tuning))

    def _announced(self, record: Record) -> MediationResults:
        if self._warning_prefix is not None:
            for note in record.fit.notes + record.inference.notes:
                note.prefixed(self._warning_prefix).emit()
        return MediationResults(self, record)

    def _as_ipw(
        self, results: MediationResults, options: dict[str, Any] | None = None
    ) -> MediationResults:
        """`options` are those of the fit, without which the call is unknown."""
        fitted = self._announced(assemble.as_ipw(results._record))
        if options is None:
            return fitted
        arguments = keywords(type(self).fit, {**options, "estimator": "ipw"}, self.nobs)
        return fitted._with_fit(call=self._written("fit", arguments))


def fitting(fit: Callable[Options, MediationResults]) -> Callable[Options, MediationResults]:
    """A model's ``fit``, which a model of a Dask frame runs on each shard."""

    @functools.wraps(fit)
    def anywhere(*args: Options.args, **options: Options.kwargs) -> MediationResults:
        model: Any = args[0]
        in_memory = model._plan is None or len(args) > 1
        results = fit(*args, **options) if in_memory else model._plan.fit(model, options)
        return results._with_fit(call=model._written("fit", keywords(fit, options, model.nobs)))

    return strict_keywords(anywhere)


def _arguments(local: dict[str, Any]) -> dict[str, Any]:
    return {name: local[name] for name in local.keys() - {"self", "cls", "subset"}}
