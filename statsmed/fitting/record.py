"""The numbers of one fit. Every analysis is a function of this record."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from statsmed._version import __version__
from statsmed.design.record import Design, Labels
from statsmed.errors import Note, StatsmedError
from statsmed.estimands.estimand import Estimand
from statsmed.means.estimate import Estimate
from statsmed.means.model import OutcomeModel
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample
from statsmed.numerics.units import Clusters
from statsmed.variance.contrasts import Estimates
from statsmed.variance.covariance import Covariance, CovarianceOptions, Sandwich
from statsmed.weights.balance import Balance, balance, basis_terms, summarised
from statsmed.weights.steps import Scheme, StepReport
from statsmed.weights.tuning import TuningPath


@dataclass(frozen=True)
class Method:
    scheme: Scheme
    estimator: str
    model: OutcomeModel
    augment: bool = False
    floor: bool = False

    def estimate(self, sample: Sample, estimand: Estimand) -> Estimate:
        weighting = self.scheme.weigh(sample, estimand)
        response = sample.outcome.response(sample, estimand, self.augment)
        return Estimate(weighting, self.estimator, self.model, response, self.floor)

    def take(self, keep: Array) -> Method:
        return replace(self, scheme=self.scheme.take(keep), model=self.model.take(keep))

    def refit(self, sample: Sample, estimand: Estimand) -> Estimate:
        """The estimate on other terms, for which nothing is held as it was."""
        own = replace(self, scheme=self.scheme.for_other_terms())
        return own.estimate(sample, estimand).refitted()

    def describe_estimator(self) -> str:
        fitted = self.model.describe()
        return {"eif": f"EIF-type, with {fitted}", "ipw": "IPW-type"}.get(self.estimator, fitted)


@dataclass(frozen=True)
class Recipe:
    """What `mediate` chose: the explicit call, and the options of ``fit`` but the covariance."""

    call: str
    options: dict[str, Any]


@dataclass(frozen=True)
class Fit:
    """What does not depend on the covariance.

    Sequences follow the estimand's steps, but `terms` has the coded terms up to each block.
    """

    method: Method
    means: Array
    reports: tuple[StepReport, ...]
    effective_sizes: Array
    largest_weights: Array
    terms: tuple[tuple[str, ...], ...]
    notes: tuple[Note, ...]
    tuning: TuningPath | None
    recipe: Recipe | None = None
    #: The user's call, as code, and the release that ran it. Either may be unknown.
    call: str | None = None
    release: str | None = __version__

    def without_rows(self) -> Fit:
        return replace(self, method=self.method.take(np.arange(0)))


@dataclass(frozen=True)
class Inference:
    kind: str
    use_t: bool
    leverage: bool
    covariance: Covariance
    description: str
    notes: tuple[Note, ...]


@dataclass(frozen=True)
class RowData:
    """What `remove_data` removes, in the sample's row order. `weights` are by step."""

    weights: dict[int, Array]
    influence: Array
    clusters: Clusters | None


@dataclass(frozen=True)
class Findings:
    """What a summary works out from the rows: the effects that squares and products move, and for
    a result of `mediate`, the test of mediation."""

    moved: tuple[str, ...]
    pvalues: dict[str, float]


@dataclass(frozen=True, eq=False)
class Record:
    """`solved` and `balanced` spare working out again what is at hand."""

    labels: Labels
    kept_design: Design | None
    fit: Fit
    inference: Inference
    kept_rows: RowData | None
    solved: Estimate | None = field(default=None, kw_only=True)
    balanced: Balance | None = field(default=None, kw_only=True)

    @property
    def estimand(self) -> Estimand:
        return self.labels.estimand

    @property
    def estimates(self) -> Estimates:
        return self.inference.covariance.around(self.fit.means)

    @property
    def notes(self) -> list[Note]:
        """Warnings first."""
        return sorted(self.fit.notes + self.inference.notes, key=lambda n: n.category is None)

    @property
    def rows(self) -> RowData:
        if self.kept_rows is None:
            raise self.labels.without_rows("Fit the model again.")
        return self.kept_rows

    @property
    def design(self) -> Design:
        if self.kept_design is None:
            raise self.labels.without_rows("Fit the model again.")
        return self.kept_design

    @cached_property
    def balance(self) -> Balance:
        if self.balanced is not None:
            return self.balanced
        sample = self.design.sample
        found = balance(sample, self.estimand, self.rows.weights, basis_terms(sample.basis))
        if (fixed := self.labels.fixed_effects) is None:
            return found
        absorbed, *others = (f"{name} (worst group)" for name in fixed.names)
        names = dict(zip(fixed.terms, others, strict=True))
        coded = {key: names[own[0]] for key, own in self.design.origins.items() if own[0] in names}
        return summarised(found, sample, self.estimand, self.rows.weights, absorbed, coded)

    @cached_property
    def estimate(self) -> Estimate:
        """The solved weights with their derivatives; a loaded result solves for them again."""
        if self.solved is not None:
            return self.solved
        saved, estimate = (
            self.estimates,
            self.fit.method.estimate(self.design.sample, self.estimand),
        )
        slack = 1e-4 * np.sqrt(saved.covariance.diagonal()) + 1e-9 * np.abs(saved.means)
        if (np.abs(estimate.means - saved.means) > slack).any():
            raise StatsmedError(
                "This release gets other estimates from the saved data than the saved ones. "
                "Fit the model again with res.model.fit()."
            )
        return estimate

    @property
    def covariance_options(self) -> CovarianceOptions:
        own = self.inference
        return CovarianceOptions(own.kind, own.use_t, self.rows.clusters, own.leverage)

    @property
    def sandwich(self) -> Sandwich:
        return Sandwich(self.estimate, self.covariance_options)

    @cached_property
    def without_rows(self) -> Record:
        named = np.vstack([self.estimand.contrasts, np.eye(len(self.fit.means))])
        inference = replace(
            self.inference, covariance=self.inference.covariance.without_rows(named)
        )
        return Record(
            self.labels, None, self.fit.without_rows(), inference, None, balanced=self.balance
        )
