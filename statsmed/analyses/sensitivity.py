"""The scale of the bias that a hidden mediator-outcome confounder gives a cross-world mean.

The mean is a linear functional of the outcome regression in the rows that its last step weights,
and the step's weights are its Riesz representer. The bias is the covariance, within those rows, of
what the confounder would add to the two. It is at most a multiple of S, where S squared is
the rows' residual variance times their mean squared relative weight.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsmed.errors import NotApplicableError, Note
from statsmed.estimands.estimand import Estimand
from statsmed.fitting.record import Record
from statsmed.means.model import OutcomeModel, Prediction
from statsmed.numerics.linalg import Array
from statsmed.numerics.observed import Response
from statsmed.weights.minimal import MinimalWeights
from statsmed.weights.regression import ImpliedWeights
from statsmed.weights.steps import Weighting, Weights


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
        if estimand.question.alters:
            raise NotApplicableError(
                f"sensitivity() does not apply to estimand={estimand.question.kind!r} "
                "with a dose, a "
                "moderator or interaction=False: the bounds are for weights that stand in for an "
                "arm's rows. Compare arms, within groups from fit_by if need be; or use e_values()."
            )
        effects = estimand.having("direct", "indirect")
        biased = [next(filter(crosses, map(estimand.means.index, e.means))) for e in effects]
        means = list(dict.fromkeys(biased))
        return cls([e.name for e in effects], means, np.array(list(map(means.index, biased))))


class Bounds(NamedTuple):
    """S for each exposed mean; the covariance of all the means and those."""

    scales: Array
    covariance: Array
    notes: list[Note]


@dataclass(frozen=True)
class BiasScale:
    """`excess` is what making up for censoring adds to each squared residual."""

    step: Weights
    prediction: Prediction
    excess: Array

    @classmethod
    def of(cls, step: Weights, model: OutcomeModel, response: Response) -> BiasScale:
        task, sample = step.task, step.task.sample
        prediction = model.predict(task, response.values, task.step.after(()), model.terms(sample))
        if task.groups is not None:
            # Small groups' effects take a share of the residuals that no number of rows dilutes.
            size, count = len(task.base), int(np.count_nonzero(task.groups.shares))
            restored = prediction.residuals * np.sqrt(size / max(size - count + 1, 1))
            prediction = prediction._replace(residuals=restored)
        return cls(step, prediction, np.broadcast_to(response.excess, len(sample))[task.rows])

    @property
    def residual_variance(self) -> float:
        return np.maximum(self.step.task.base @ self._squares, 0.0)

    @property
    def _squares(self) -> Array:
        return self.prediction.residuals**2 - self.excess

    @property
    def mean_squared_weight(self) -> float:
        return float(self.step.weights @ self._relative_weights)

    @property
    def value(self) -> float:
        return np.sqrt(self.residual_variance * self.mean_squared_weight)

    @property
    def _relative_weights(self) -> Array:
        return self.step.weights / self.step.task.base

    def influence(self, weighting: Weighting) -> Array:
        """The derivative of S by each row's log sampling weight, under a fixed response."""
        task, (_, residuals, regression) = self.step.task, self.prediction
        rows, shares, relative = task.rows, task.base, self._relative_weights
        (of_weights,), _ = weighting.pullback([(task.position, {task.position: 2 * relative})])
        of_weights[rows] += shares * (self.mean_squared_weight - relative**2)
        of_variance = np.zeros(len(of_weights))
        of_variance[rows] = shares * (self._squares - self.residual_variance)
        if regression is not None:
            gradient = regression.gradient(rows, -2 * shares * residuals)
            of_variance[rows] += regression.response_loadings(gradient) * residuals
        total = self.mean_squared_weight * of_variance + self.residual_variance * of_weights
        return total / (2 * self.value) if self.value else total


def bias_scales(
    weighting: Weighting, model: OutcomeModel, response: Response
) -> list[BiasScale | None]:
    """None for a mean that the data cannot identify."""
    steps = map(weighting.steps.get, Exposure.of(weighting.estimand).means)
    return [BiasScale.of(step, model, response) if step else None for step in steps]


def _unsharpened(weighting: Weighting) -> tuple[Weighting, list[Note]]:
    """Sharp weights are smoother than the true ones, whose mean square the bound needs.

    Exact entropy weights serve where they are steady, and else those that regression implies.
    """
    problem = weighting.sample, weighting.estimand
    steady = MinimalWeights("entropy", True, rule="stable").weigh(*problem)
    if not steady.relaxed:
        return steady, []
    text = (
        "The arms overlap too little for steady exact weights, so these bounds use those that "
        "regression implies, and err on the narrow side."
    )
    return ImpliedWeights().weigh(*problem), [Note(text)]


def bound(record: Record) -> Bounds:
    fit, weighting, notes = record.fit, record.estimate.weighting, record.notes
    if getattr(fit.method.scheme, "rule", None) == "sharp":
        weighting, remarks = _unsharpened(weighting)
        notes += remarks
    scales = bias_scales(weighting, fit.method.model, record.estimate.response)
    blank = np.zeros(len(weighting.sample))
    scores = record.sandwich.scores(
        np.array([s.influence(weighting) if s else blank for s in scales])
    )
    if weighting.relaxed or any(report.clipped for report in fit.reports):
        text = "Tolerances and trimming shrink the weights, so these bounds err on the narrow side."
        notes.append(Note(text))
    if record.estimand.having("block"):
        notes.append(Note("The bounds are for the effects through all the blocks together."))
    if np.any(record.estimate.response.excess):
        text = (
            "The outcome's variance is that which it would have without censoring, and the "
            "confounder is taken to have no bearing on censoring."
        )
        notes.append(Note(text))
    values = np.array([scale.value if scale else np.nan for scale in scales])
    covariance, count = scores @ scores.T, len(fit.means)
    covariance[:count, :count] += record.estimate.spread
    return Bounds(values, covariance, notes)


def bias_factor(cf_y: Array | float, cf_d: Array | float, rho: float) -> Array:
    """The largest bias, in units of S."""
    return abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))


def equal_strength(factor: Array, rho: float) -> Array:
    """The common value of cf_y and cf_d whose `bias_factor` is `factor`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(factor <= 0, 0.0, 2 / (1 + np.sqrt(1 + 4 * (rho / factor) ** 2)))
