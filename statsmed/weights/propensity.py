"""Weights from logit, known or learned scores, with or without trimming."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit as log_odds

from statsmed._options import counted
from statsmed.errors import Note, OptionError
from statsmed.numerics.glm import Regression
from statsmed.numerics.linalg import Array
from statsmed.weights.scores import Contest, ScoreScheme, ScoreWeights
from statsmed.weights.steps import StepReport, Weighting


@dataclass(frozen=True)
class _LogitScore:
    """`slopes` is the derivative of `index` by the logit's: a sign, or zero where clipped."""

    index: Array
    slopes: Array
    columns: Array
    logit: Regression
    through_centre: Array | float

    def pullback(self, index_loadings: Array) -> tuple[Array, float]:
        gradient = (index_loadings * self.slopes) @ self.columns
        clipped = index_loadings[self.slopes == 0].sum() * self.through_centre
        return self.logit.response_loadings(gradient) * self.logit.residuals + clipped, 0.0


@dataclass(frozen=True)
class PropensityWeights(ScoreScheme):
    """`source` is "logit"; or "known" or "learned", which come as `scores`.

    Known scores are P(D = 1 | X) and P(D = 1 | M, X). Learned ones are each step's log odds.
    """

    trim: float | None = None
    source: str = "logit"
    scores: Array | None = None

    def take(self, keep: Array) -> PropensityWeights:
        return self if self.scores is None else replace(self, scores=self.scores[keep])

    def for_other_terms(self) -> PropensityWeights:
        if self.scores is not None:
            raise OptionError(
                "Known or learned scores cannot be refitted without a covariate. Omit benchmark."
            )
        return self

    def describe(self) -> str:
        clipping = f", clipped to [{self.trim:g}, {1 - self.trim:g}]" if self.trim else ""
        return f"inverse-probability weights ({self.source} scores{clipping})"

    def remarks(self, weighting: Weighting) -> list[Note]:
        if not any(own.report.clipped for own in weighting.steps.values()):
            return super().remarks(weighting)
        counts = ", ".join(
            f"{counted(own.report.clipped or 0, 'score')} for {own.task.step.name}"
            for own in weighting.steps.values()
        )
        return [*super().remarks(weighting), Note(f"Trimming clipped {counts}.")]

    def fit_score(self, contest: Contest) -> ScoreWeights:
        task = contest.task
        if contest.idle:
            return contest.unchanged()
        if (scores := self.scores) is not None:
            if self.source == "known":
                index = log_odds(scores[:, min(task.step.blocks, 1)])
            else:
                index = contest.sign * scores[:, task.position]
            index, _, clipped = self._clip(contest, index)
            return contest.unfitted(index, StepReport(clipped=clipped))
        logit = contest.logit()
        index, slopes, clipped = self._clip(contest, task.columns @ logit.coefficients)
        coefficients = task.basis.own_coefficients(logit.coefficients, task.step.blocks)
        report = StepReport(logit.iterations, clipped=clipped, coefficients=coefficients)
        score = _LogitScore(index, slopes, task.columns, logit, contest.centre[1])
        return contest.weights(score, task.regression(), report)

    def _clip(self, contest: Contest, index: Array) -> tuple[Array, Array, int | None]:
        """The step's index, its derivative by the model's, and how many scores were clipped."""
        bound = -log_odds(self.trim) if self.trim else np.inf
        centre = contest.sign * contest.centre[0]
        free = np.abs(index - centre) <= bound
        clipped = int((~free[contest.rows]).sum()) if self.trim else None
        return (
            contest.sign * np.clip(index, centre - bound, centre + bound),
            contest.sign * free,
            clipped,
        )
