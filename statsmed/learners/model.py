"""The outcome model whose regressions are cross-fitted. It opens without scikit-learn."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from statsmed.errors import DataWarning, Note, StatsmedError
from statsmed.estimands.estimand import Estimand, Path, unaltered
from statsmed.means.model import OutcomeModel, Prediction
from statsmed.numerics.basis import Basis
from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.sample import Sample
from statsmed.numerics.units import Clusters
from statsmed.weights.steps import Task


@dataclass(frozen=True, kw_only=True)
class Learned(OutcomeModel):
    """`predictions` have a column for each of an estimand's `predictions`.

    They are held fixed. The influence function keeps the weights' own share, so it holds if those
    are right and the learner only settles on something, as well as if the learner is right.
    With `curvature`, only that part of them is: the terms' slopes are fitted to what it leaves, and
    their noise counts wherever the weights leave imbalance.

    `explained` has each
    regression's out-of-fold R squared and that of a linear one, `folds` a column for each repeat,
    and `between` the learner's own noise in the means. `learner` is the user's, and is not saved.
    """

    outcome_learner: str
    score_learner: str | None
    n_folds: int
    folds: Array
    predictions: Array
    explained: Array
    between: Array
    curvature: Array | None = None
    learner: Any = field(default=None, repr=False)
    learns = True

    @property
    def linear(self) -> bool:
        return False

    @property
    def spread(self) -> Array:
        return self.between

    def terms(self, sample: Sample) -> Basis | None:
        return None if self.curvature is None else sample.outcome_basis

    def predict(
        self,
        task: Task,
        response: Array,
        path: Path,
        terms: Basis | None,
        local: Projection | None = None,
    ) -> Prediction:
        fixed, moved = (
            self.held[:, task.estimand.predictions.index(own)] for own in (unaltered(path), path)
        )
        if self.curvature is None:
            return Prediction(moved, (response - fixed)[task.rows], None)
        fitted, residuals, regression = super().predict(task, response - fixed, path, terms, local)
        return Prediction(moved + fitted, residuals, regression)

    @property
    def held(self) -> Array:
        return self.predictions if self.curvature is None else self.curvature

    def holding(self, predictions: Array, curvature: Array) -> Learned:
        """With other values, of which the second are passed over unless this model has such."""
        curved = self.curvature is not None
        return replace(self, predictions=predictions, curvature=curvature if curved else None)

    def settled(
        self, learned: Array, curvature: Array, means: Callable[[Learned, slice], Array]
    ) -> Learned:
        """With a `CrossFit`'s arrays. `means` gives those under a model, for some of the repeats.

        Predictions are averaged over the repeats, which averages their estimates.
        """
        held, repeats, rows = learned, np.arange(len(learned)), np.arange(len(self.folds))
        between: Any = 0.0

        def spread(versions: Iterable[tuple[Array, slice]]) -> Array:
            found = [means(self.holding(own, own), chosen) for own, chosen in versions]
            return np.cov(np.nan_to_num(found).T, ddof=0)

        if self.curvature is not None:
            held = curvature[repeats[:, None], self.folds.T, rows]
            # Each fold's learner lacks one fold, so together they are a jackknife of its noise.
            for by_fold in curvature:
                between += (
                    spread((own, slice(None)) for own in by_fold) * (self.n_folds - 1) / len(held)
                )
        if len(held) > 1:
            between += spread((own, slice(j, j + 1)) for j, own in enumerate(held))
        return replace(
            self.holding(learned.mean(axis=0), held.mean(axis=0)),
            between=self.between * 0 if np.isscalar(between) else between,
        )

    def take(self, keep: Array) -> Learned:
        # Workers need no learner, which may not even pickle.
        own = self.holding(self.predictions[keep], self.held[keep])
        return replace(own, folds=self.folds[keep], learner=None)

    def for_any_response(self) -> Learned:
        return replace(self, outcome_learner="auto", learner=None, curvature=self.predictions)

    def blend(self, other: OutcomeModel, share: float) -> Learned:
        assert isinstance(other, Learned)
        held = self.held + share * (other.held - self.held)
        return replace(
            self.holding(held, held), between=self.between + share * (other.between - self.between)
        )

    def refit(
        self,
        sample: Sample,
        estimand: Estimand,
        outcome: Array,
        means: Callable[[OutcomeModel], Array],
    ) -> Learned:
        from statsmed.learners.crossfit import CrossFit

        if self.learner is None and self.outcome_learner != "auto":
            raise StatsmedError(
                f"This needs {self.outcome_learner} to learn again, but a saved result cannot keep "
                "your own learner. Refit with res.model.fit(outcome_learner=...)."
            )
        given = "auto" if self.learner is None else self.learner
        curved = self.curvature is not None
        found = CrossFit.of(sample, estimand, outcome, self.folds, self.n_folds, given, curved).run(
            0
        )
        return self.settled(found.learned, found.curvature, lambda model, _: means(model))

    def describe(self) -> str:
        scores = f" and scores ({self.score_learner})" if self.score_learner else ""
        repeats = f", {self.folds.shape[1]} times" * (self.folds.shape[1] > 1)
        return (
            f"outcome regressions ({self.outcome_learner}){scores} cross-fitted in "
            f"{self.n_folds} folds{repeats}"
        ) + ", with their linear part refitted" * (self.curvature is not None)

    def cluster_notes(self, clusters: Clusters) -> list[Note]:
        by_cluster = np.zeros((clusters.count, self.folds.shape[1]), dtype=self.folds.dtype)
        by_cluster[clusters.codes] = self.folds
        text = (
            "The folds split these clusters, so rows were predicted from their own cluster, and "
            "the standard errors may be too small. Give cov_type='cluster' to fit() itself."
        )
        return [Note(text, DataWarning)] * (
            not np.array_equal(by_cluster[clusters.codes], self.folds)
        )
