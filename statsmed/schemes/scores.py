"""Inverse-probability weights from two scores, however those were estimated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit

from statsmed._options import listed
from statsmed.errors import SeparationError
from statsmed.estimands import weighted_arm
from statsmed.numerics.glm import Regression, regress
from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.sample import Sample
from statsmed.numerics.weighting import Chain, Step, StepReport


class Score(Protocol):
    """The log odds of belonging to the arm that a step weights, for every row."""

    @property
    def index(self) -> Array: ...

    def pullback(self, index_loadings: Array) -> tuple[Array, Array | None]:
        """Differentiate ``index_loadings @ index`` by each row's log sampling weight.

        A second-step score that uses the first step's ``1 / pi`` also gives the derivative by
        its logarithm.
        """


@dataclass(frozen=True)
class ScoreChain(Chain):
    """Normalised weights ``1 / pi`` in step 1, and ``(1 - xi) / (xi * pi)`` in step 2."""

    scores: tuple[Score, Score]

    def pullback(self, first_values: Array, second_values: Array | None = None) -> Array:
        by_log_weight = np.zeros(len(self.sample))
        own, other = self.sample.rows(self.arm), self.sample.rows(1 - self.arm)
        by_log_weight[own] = _normalised(self.first.weights, first_values)
        through_second: Array | float = 0.0
        by_log_tilt = by_log_weight
        if second_values is not None:
            by_log_weight[other] = _normalised(self.second.weights, second_values)
            by_index = -by_log_weight * self.sample.indicator(1 - self.arm)
            through_second, through_tilt = self.scores[1].pullback(by_index)
            if through_tilt is not None:
                by_log_tilt = by_log_weight + through_tilt
        through_first, _ = self.scores[0].pullback(-by_log_tilt * expit(-self.scores[0].index))
        return by_log_weight + through_first + through_second


def _normalised(weights: Array, values: Array) -> Array:
    return weights * (values - weights @ values)


def score_chain(
    sample: Sample,
    arm: int,
    scores: tuple[Score, Score],
    projections: tuple[Projection, Projection],
    reports: tuple[StepReport, StepReport],
    exact: bool = False,
) -> ScoreChain:
    log_tilt = np.logaddexp(0, -scores[0].index)
    steps = []
    for step, logs in ((1, log_tilt), (2, log_tilt - scores[1].index)):
        rows = sample.rows(weighted_arm(arm, step))
        weights = sample.shares[rows] * np.exp(logs[rows] - logs[rows].max())
        steps.append(Step(weights / weights.sum(), projections[step - 1], reports[step - 1], exact))
    return ScoreChain(sample, arm, steps[0], steps[1], scores)


def fit_logit(sample: Sample, step: int) -> Regression:
    """The logit of treatment on a step's basis."""
    basis = sample.basis
    least_squares = Projection(basis.columns(step), slice(None), sample.shares)
    logit = regress(least_squares, sample.indicator(1), "binomial")
    if not logit.converged:
        sizes = np.abs(basis.standard_coefficients(logit.coefficients, step))
        terms = [basis.names[j] for j in np.argsort(-sizes) if sizes[j] > sizes.max() / 10]
        raise SeparationError(
            f"The logit for the step {step} score does not converge, because these terms separate "
            f"the arms: {listed(terms)}. Drop or coarsen them, or keep only rows that overlap."
        )
    return logit


def arm_sign(arm: int) -> float:
    """Turns the log odds of treatment into the log odds of being in `arm`."""
    return 1.0 if arm else -1.0
