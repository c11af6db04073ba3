"""The scale of the bias that a hidden mediator-outcome confounder gives a cross-world mean.

The mean is a linear functional of the outcome regression in the rows that its last step weights,
and the step's weights are its Riesz representer. The bias is the covariance, within those rows, of
what the confounder would add to the two. It is at most a multiple of S, where S squared is
the rows' residual variance times their mean squared relative weight.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from statsmed._options import listed, suggestion
from statsmed.design.record import Design
from statsmed.errors import EstimationError, NotApplicableError, Note, OptionError
from statsmed.estimands.estimand import Estimand
from statsmed.fitting.record import Method, Record
from statsmed.numerics.glm import Regression, regress
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample
from statsmed.weights.steps import Weighting, Weights

# Sampling weights must be positive, and first-step weights need not be.
_LEAST_RELATIVE_WEIGHT = 0.01


class Exposure(NamedTuple):
    """The effects that can be bounded, the means that bias them, and which mean biases each."""

    effects: list[str]
    means: list[int]
    which: Array

    @classmethod
    def of(cls, estimand: Estimand) -> Exposure:
        def crosses(mean: int) -> bool:
            return len({estimand.steps[j].group.arm for j in estimand.lineage(mean)}) > 1

        if estimand.kind.unbounded:
            raise NotApplicableError(
                f"sensitivity() does not apply to estimand={estimand.question.kind!r}: "
                f"{estimand.kind.unbounded}."
            )
        effects = estimand.having("direct", "indirect")
        biased = [next(filter(crosses, map(estimand.means.index, e.means))) for e in effects]
        means = list(dict.fromkeys(biased))
        return cls([e.name for e in effects], means, np.array(list(map(means.index, biased))))


class Bounds(NamedTuple):
    """S for each exposed mean; the covariance of all the means and those; benchmarks' strengths."""

    scales: Array
    covariance: Array
    strengths: dict[str, Array]
    notes: list[Note]


@dataclass(frozen=True)
class BiasScale:
    step: Weights
    regression: Regression

    @classmethod
    def of(cls, step: Weights, family: str) -> BiasScale:
        task, sample = step.task, step.task.sample
        least_squares = task.regression(sample.outcome_basis)
        return cls(step, regress(least_squares, sample.outcome[task.rows], family))

    @property
    def residual_variance(self) -> float:
        return self.regression.shares @ self.regression.residuals**2

    @property
    def mean_squared_weight(self) -> float:
        return float(self.step.weights @ self._relative_weights)

    @property
    def value(self) -> float:
        return np.sqrt(self.residual_variance * self.mean_squared_weight)

    @property
    def _relative_weights(self) -> Array:
        return self.step.weights / self.regression.shares

    def influence(self, weighting: Weighting) -> Array:
        """The derivative of S by each row's log sampling weight."""
        task, regression, relative = self.step.task, self.regression, self._relative_weights
        rows, shares, residuals = task.rows, regression.shares, regression.residuals
        (of_weights,), _ = weighting.pullback([(task.position, {task.position: 2 * relative})])
        of_weights[rows] += shares * (self.mean_squared_weight - relative**2)
        of_variance = np.zeros(len(of_weights))
        of_variance[rows] = shares * (residuals**2 - self.residual_variance)
        gradient = regression.gradient(rows, -2 * shares * residuals)
        of_variance[rows] += regression.response_loadings(gradient) * residuals
        total = self.mean_squared_weight * of_variance + self.residual_variance * of_weights
        return total / (2 * self.value) if self.value else total


def _scales(weighting: Weighting, family: str) -> list[BiasScale | None]:
    """None for a mean that the data cannot identify."""
    steps = map(weighting.steps.get, Exposure.of(weighting.estimand).means)
    return [BiasScale.of(step, family) if step else None for step in steps]


def bound(record: Record, benchmark: Any) -> Bounds:
    fit, weighting, survival = record.fit, record.estimate.weighting, record.labels.survival
    if survival is not None and any(censored for _, _, censored, _ in survival.counts):
        raise NotApplicableError(
            "sensitivity() does not apply to a censored outcome: cf_y is a share of its variance, "
            "which censoring hides. For a risk, use e_values()."
        )
    scales, blank = _scales(weighting, fit.method.family), np.zeros(len(weighting.sample))
    scores = record.sandwich.scores(
        np.array([s.influence(weighting) if s else blank for s in scales])
    )
    named = _benchmark_columns(record.design, benchmark)
    strengths = {name: _strengths(record, name, columns) for name, columns in named.items()}
    notes = record.notes
    if any(report.tolerance or report.clipped for report in fit.reports):
        text = "Tolerances and trimming shrink the weights, so these bounds err on the narrow side."
        notes.append(Note(text))
    if record.estimand.having("block"):
        notes.append(Note("The bounds are for the effects through all the blocks together."))
    capped = [name for name, own in strengths.items() if (own > 1).any()]
    if capped:
        text = (
            f"No confounder can explain as much of the outcome as {listed(capped)}: less than that "
            "is left unexplained. The benchmark's cf_y is capped at 1."
        )
        notes.append(Note(text))
    values = np.array([scale.value if scale else np.nan for scale in scales])
    strengths = {name: np.minimum(own, 1) for name, own in strengths.items()}
    return Bounds(values, scores @ scores.T, strengths, notes)


def _benchmark_columns(design: Design, benchmark: Any) -> dict[str, set[str]]:
    """The basis columns of each covariate named."""
    if benchmark is None:
        return {}
    several = isinstance(benchmark, Iterable) and not isinstance(benchmark, str)
    found = {}
    for name in benchmark if several else [benchmark]:
        columns = design.columns_of(name) if isinstance(name, str) else set()
        variables = [design.origins[column][1:] for column in columns]
        if all(set(own) & set(design.mediator_blocks) for own in variables):
            raise OptionError(
                f"benchmark {name!r} is not a covariate of the model. "
                + suggestion(name, design.labels.covariates)
            )
        found[name] = columns
    return found


def _strengths(record: Record, name: str, columns: set[str]) -> Array:
    if record.rows.scores is not None:
        raise OptionError("Known scores cannot be refitted without a covariate. Omit benchmark.")
    try:
        sample = _as_if_randomised(record.estimate.weighting)
        return _added_strengths(sample, record.estimand, record.fit.method, columns)
    except EstimationError as error:
        error.args = (f"In refitting for the benchmark {name!r}: {error}",)
        raise


def _as_if_randomised(weighting: Weighting) -> Sample:
    """The sample under its first-step weights, where no covariate predicts the treatment.

    A hidden confounder is assumed not to predict it, so benchmarks are measured here. In the
    sample as drawn, a covariate's links with the treatment and with the mediators can cancel
    in the weights, and a strong confounder then looks harmless.
    """
    relative = np.zeros(len(weighting.sample))
    for own in weighting.steps.values():
        if not own.task.parents:
            relative[own.task.rows] = np.maximum(
                own.weights / own.task.base, _LEAST_RELATIVE_WEIGHT
            )
    return replace(weighting.sample, members=None).reweighted(relative)


def without_columns(sample: Sample, columns: set[str]) -> Sample:
    basis = sample.basis.without(columns)
    shared = sample.outcome_basis is sample.basis
    outcome_basis = basis if shared else sample.outcome_basis.without(columns)
    return replace(sample, basis=basis, outcome_basis=outcome_basis)


def _added_strengths(
    sample: Sample, estimand: Estimand, method: Method, columns: set[str]
) -> Array:
    """cf_y and cf_d, by mean, of a confounder that gains as much again as `columns` gain."""
    both = (sample, without_columns(sample, columns))
    longer, shorter = (_scales(method.scheme.weigh(own, estimand), method.family) for own in both)
    strengths = np.full((len(longer), 2), np.nan)
    for own, long, short in zip(strengths, longer, shorter, strict=True):
        if long and short:
            with np.errstate(divide="ignore", invalid="ignore"):
                cf_y = short.residual_variance / long.residual_variance - 1
            own[:] = np.fmax([cf_y, 1 - short.mean_squared_weight / long.mean_squared_weight], 0)
    return strengths


def bias_factor(cf_y: Array | float, cf_d: Array | float, rho: float) -> Array:
    """The largest bias, in units of S."""
    return abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))


def equal_strength(factor: Array, rho: float) -> Array:
    """The common value of cf_y and cf_d whose `bias_factor` is `factor`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(factor <= 0, 0.0, 2 / (1 + np.sqrt(1 + 4 * (rho / factor) ** 2)))
