"""Weights from logit scores or known scores, with or without trimming."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logit as log_odds

from statsmed.errors import Note
from statsmed.estimands import weighted_arm
from statsmed.numerics.glm import Regression
from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.sample import Sample
from statsmed.numerics.weighting import Chain, Chains, Scheme, StepReport
from statsmed.schemes.scores import arm_sign, fit_logit, score_chain


@dataclass(frozen=True)
class _LogitScore:
    """`slopes` is the derivative of `index` by the logit's: a sign, or zero where clipped."""

    index: Array
    slopes: Array
    logit: Regression | None

    def pullback(self, index_loadings: Array) -> tuple[Array, None]:
        if self.logit is None:
            return np.zeros(len(self.index)), None
        loadings = self.logit.index_response_loadings(index_loadings * self.slopes)
        return loadings * self.logit.residuals, None


@dataclass(frozen=True)
class PropensityWeights(Scheme):
    """With `known`, the scores are the sample's own."""

    trim: float | None = None
    known: bool = False

    def describe(self) -> str:
        source = "known" if self.known else "logit"
        clipping = f", clipped to [{self.trim:g}, {1 - self.trim:g}]" if self.trim else ""
        return f"inverse-probability weights ({source} scores{clipping})"

    def remarks(self, chains: Chains) -> list[Note]:
        if not self.trim:
            return []
        chain = chains[0]
        text = (
            f"Trimming clipped {chain.first.report.clipped} scores P(D | X) and "
            f"{chain.second.report.clipped} scores P(D | M, X), of {len(chain.sample)} each."
        )
        return [Note(text)]

    def weigh(self, sample: Sample) -> Chains:
        logits = [None if self.known else fit_logit(sample, step) for step in (1, 2)]
        return self._chain(sample, 0, logits), self._chain(sample, 1, logits)

    def _chain(self, sample: Sample, arm: int, logits: list[Regression | None]) -> Chain:
        first, second = (self._step(sample, arm, step, logits[step - 1]) for step in (1, 2))
        return score_chain(
            sample, arm, (first[0], second[0]), (first[1], second[1]), (first[2], second[2])
        )

    def _step(
        self, sample: Sample, arm: int, step: int, logit: Regression | None
    ) -> tuple[_LogitScore, Projection, StepReport]:
        basis, own = sample.basis, weighted_arm(arm, step)
        projection = sample.regression(own, step, basis)
        if logit is None:
            assert sample.scores is not None
            index, iterations, coefficients = log_odds(sample.scores[:, step - 1]), None, None
            constant = np.eye(basis.widths[step - 1], 1)
            projection = Projection(
                projection.matrix, projection.rows, projection.weights, constant
            )
        else:
            index, iterations = basis.columns(step) @ logit.coefficients, logit.iterations
            coefficients = basis.own_coefficients(logit.coefficients, step)
        bound = -log_odds(self.trim) if self.trim else np.inf
        free, sign = np.abs(index) <= bound, arm_sign(own)
        score = _LogitScore(sign * np.clip(index, -bound, bound), sign * free, logit)
        clipped = int((~free).sum()) if self.trim else None
        return score, projection, StepReport(iterations, clipped=clipped, coefficients=coefficients)
