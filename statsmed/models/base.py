"""What the four models share."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData
from statsmodels.base.model import Model

from statsmed._options import strict_keywords
from statsmed.design import specification
from statsmed.design.build import build_design
from statsmed.design.formula import caller_scope
from statsmed.design.labels import naming
from statsmed.design.record import Design, Labels
from statsmed.design.rows import select_rows
from statsmed.design.specification import Specification
from statsmed.errors import NotApplicableError, SeparationError, StatsmedError
from statsmed.estimands import EFFECTS
from statsmed.models.options import read_family
from statsmed.numerics.covariance import CovarianceOptions
from statsmed.numerics.linalg import Array
from statsmed.numerics.weighting import Scheme
from statsmed.results import assemble
from statsmed.results.fit import Method
from statsmed.results.mediation import MediationResults
from statsmed.results.saveable import Saveable
from statsmed.schemes.tuning import TuningPath

if TYPE_CHECKING:
    from statsmed.results.comparison import Comparison
    from statsmed.results.groups import GroupResults

Self = TypeVar("Self", bound="MediationModel")


class MediationModel(Saveable, Model):
    """The base of the four models, built from a formula or from arrays.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like or None
        The covariate basis, with or without a constant column.
    treatment : array_like or str
        Two levels. A string names a column of `exog`, which is then no covariate.
    mediators : array_like or list of str
        The columns added to the covariates in the second step, or their names in `exog`.
    treated : optional
        The treated level, unless the treatment is 0/1 or boolean.
    outcome_covariates, outcome_mediators : array_like, optional
        A basis for the outcome regressions, in place of the balanced one.
    sample_weights : array_like or str, optional
        Sampling weights. Their scale does not matter.
    missing : {"drop", "raise"}
    """

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        treatment: Any,
        mediators: Any,
        treated: Any = None,
        outcome_covariates: Any = None,
        outcome_mediators: Any = None,
        sample_weights: Any = None,
        missing: str = "drop",
    ) -> None:
        terms = _term_roles(mediators, outcome_covariates, outcome_mediators)
        spec = specification.from_arrays(
            endog,
            exog,
            treatment,
            terms,
            treated=treated,
            sample_weights=sample_weights,
            missing=missing,
        )
        design = build_design(spec)
        self._adopt(design.labels, design, spec)

    @classmethod
    @strict_keywords
    def from_formula(
        cls: type[Self],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        treatment: Any,
        mediators: str | Sequence[str],
        treated: Any = None,
        outcome_covariates: str | Sequence[str] | None = None,
        outcome_mediators: str | Sequence[str] | None = None,
        sample_weights: Any = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a patsy formula.

        A formula is code, and is run: never take one from an untrusted source.

        Parameters
        ----------
        formula : str
            ``outcome ~ covariates``, without the treatment and the mediators. A constant is
            always included.
        data : DataFrame, polars frame or dict of arrays
        subset : array_like, optional
            A boolean mask or index labels.
        treatment : str
            A column with two levels.
        mediators : str or list of str
            Column names or terms, which may be transformed or interact with covariates.
        treated : optional
            The treated level, unless the treatment is 0/1 or boolean.
        outcome_covariates, outcome_mediators : str or list of str, optional
            Terms for the outcome regressions, in place of the balanced ones.
        sample_weights : str or array_like, optional
            Sampling weights. Their scale does not matter.
        missing : {"drop", "raise"}
            What to do with rows that lack a value the model uses.
        """
        spec = specification.from_formula(
            formula,
            data,
            caller_scope(2),
            treatment,
            _term_roles(mediators, outcome_covariates, outcome_mediators),
            treated=treated,
            sample_weights=sample_weights,
            missing=missing,
        )
        design = build_design(spec, select_rows(spec.source.frame, subset, spec.labelled))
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
        self._init_keys: list[str] = []
        self._warning_prefix: str | None = ""
        self.data = ModelData(np.empty(0), hasconst=False)
        self.data.ynames, self.data.param_names = labels.outcome, list(EFFECTS)
        self.data.xnames = ["Intercept", *(design.sample.basis.term_names(1) if design else ())]

    @property
    def design(self) -> Design:
        if self._design is None:
            raise StatsmedError(
                "This needs the rows, which remove_data removed. Build the model again."
            )
        return self._design

    @property
    def frame(self) -> pd.DataFrame | None:
        return None if self._specification is None else self._specification.source.frame

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return sum(self.labels.arm_sizes) + self.labels.n_armless

    @property
    def endog(self) -> Array | None:
        """The outcome on the rows used; zero where the sampling weight is."""
        return (
            None if self._design is None else self.design.in_row_order(self.design.sample.outcome)
        )

    @property
    def exog(self) -> Array | None:
        """The columns `exog_names` on the rows used; zero where the sampling weight is."""
        if self._design is None:
            return None
        terms = self.design.sample.basis.terms(1)
        return self.design.in_row_order(np.column_stack([np.ones(len(terms)), terms]))

    def remove_data(self) -> None:
        """Forget the rows. The model can no longer be fitted."""
        self._design = self._specification = None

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
        cov_type: str = "HC2",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        outcome_family: Any = None,
    ) -> Comparison:
        """Fit several methods to this model's rows and terms.

        A method that fails is recorded with its reason, and the others go on.

        Parameters
        ----------
        methods : list of str, optional
            From "minimal", "cbps", "logit", "logit_trimmed" (at 0.01) and "regression"; all
            by default.
        estimators : list of str, optional
            From "eif" and "ipw"; both by default. Regression imputation has neither.
        options : dict, optional
            Further ``fit`` options by method, as in ``{"minimal": {"tolerance": "auto"}}``.
        cov_type, cov_kwds, use_t, outcome_family
            As for ``fit``.
        """
        from statsmed.models.comparing import compare

        common = {"cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": use_t}
        return compare(self, methods, estimators, options or {}, common, outcome_family)

    def fit_by(self, by: Any, **fit_options: Any) -> GroupResults:
        """Balance and estimate within each level of a baseline variable.

        Parameters
        ----------
        by : str or array_like
            A column name, or one value for each row. It may also be a covariate.
        **fit_options
            Passed to ``fit`` in every group.
        """
        from statsmed.models.grouping import fit_by

        return fit_by(self, by, fit_options)

    def _covariance_options(
        self, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool | None
    ) -> CovarianceOptions:
        return assemble.covariance_options(cov_type, cov_kwds, use_t, self.design, self.frame)

    def _method(self, scheme: Scheme, estimator: str, outcome_family: Any) -> Method:
        return Method(scheme, estimator, read_family(outcome_family, estimator, self.labels))

    def _require_overlap(self) -> None:
        if self.design.overlap:
            text = (
                f"{' '.join(self.design.overlap[:5])} No weights can make up for that. Drop the "
                "term, merge the level with another, or leave those rows out with subset=."
            )
            with naming(self.design.label_faults):
                raise SeparationError(text)

    def _results(
        self,
        method: Method,
        options: CovarianceOptions,
        scores: Array | None = None,
        tuning: TuningPath | None = None,
    ) -> MediationResults:
        sample = self.design.sample
        with naming(self.design.label_faults):
            estimate = method.estimate(sample if scores is None else replace(sample, scores=scores))
        return MediationResults._of(self, method, estimate, options, tuning)


def _term_roles(mediators: Any, outcome_covariates: Any, outcome_mediators: Any) -> dict[str, Any]:
    return {
        "mediators": mediators,
        "outcome_covariates": outcome_covariates,
        "outcome_mediators": outcome_mediators,
    }
