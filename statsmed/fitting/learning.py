"""A fit with cross-fitted learners. Only this needs scikit-learn."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from statsmed._options import Seed, check_count, generator
from statsmed.errors import NotApplicableError, OptionError, StatsmedError
from statsmed.estimands.estimand import Estimand
from statsmed.fitting.record import Learning, Method
from statsmed.means.estimate import Estimate
from statsmed.means.learned import LearnedEstimate, regression_paths
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample
from statsmed.numerics.units import Clusters
from statsmed.parallel import run_numbered
from statsmed.weights.scores import ScoreWeights
from statsmed.weights.steps import Weighting


class MissingLearnError(StatsmedError, ImportError):
    """A learner was asked for, and scikit-learn is not installed."""


@dataclass(frozen=True)
class Learners:
    """The options of ``fit`` that concern learners."""

    outcome_learner: Any
    score_learner: Any
    n_folds: int
    n_repeats: int
    rng: Seed
    n_jobs: int | None
    progress: bool | None

    @property
    def wanted(self) -> bool:
        return self.outcome_learner is not None or self.score_learner is not None

    def check(self, method: Method, estimand: Estimand) -> None:
        check_count("n_folds", self.n_folds, 2)
        check_count("n_repeats", self.n_repeats, 1)
        if not self.wanted:
            if (self.n_folds, self.n_repeats) != (5, 1):
                raise OptionError("n_folds and n_repeats are for learners. Give outcome_learner.")
            return
        if method.estimator == "ipw":
            raise OptionError(
                "estimator='ipw' has no outcome regressions to learn, and without them nothing "
                "makes up for a learner's errors. Use estimator='eif'."
            )
        if method.family != "gaussian":
            raise OptionError("A learner takes the place of outcome_family. Omit one of them.")
        if not estimand.plain_chains:
            raise NotApplicableError(
                f"estimand={estimand.question.kind!r} needs a regression in which the blocks add "
                "up, and a learner's need not. Add terms to the blocks, or use estimand='paths'."
            )


def learn(
    method: Method, weighting: Weighting, learners: Learners, clusters: Clusters | None
) -> tuple[Method, Estimate]:
    """Cross-fit beside weights that are solved; or if scores are learned, that show the steps."""
    try:
        from statsmed.learners.adapter import Learner
        from statsmed.learners.crossfit import CrossFit, assign_folds
    except ImportError as error:
        raise MissingLearnError(
            "Learners need scikit-learn, which could not be imported. Install the extra "
            "statsmed[learn], or run: pip install scikit-learn"
        ) from error

    sample, estimand = weighting.sample, weighting.estimand
    outcome, weighted = Estimate(weighting, "ipw").outcome, bool(np.ptp(sample.shares))
    given = "auto" if learners.outcome_learner is None else learners.outcome_learner
    first = later = Learner.of(given, "outcome_learner", weighted)
    if first.classifies:
        later = Learner.of("auto", "outcome_learner", weighted)
        if not np.isin(outcome, (0, 1)).all():
            raise OptionError(
                f"{first.name} is a classifier, and needs an uncensored outcome of 0 and 1. Give "
                "outcome_learner a regressor, or 'auto'."
            )
    scorer, contests = None, {}
    if learners.score_learner is not None:
        scorer = Learner.of(learners.score_learner, "score_learner", weighted)
        for position, own in weighting.steps.items():
            if isinstance(own, ScoreWeights) and not own.contest.idle:
                contests[position] = own.contest.own | own.contest.goal, own.contest.own

    rng, n_folds, repeats = generator(learners.rng), learners.n_folds, range(learners.n_repeats)
    folds = np.column_stack([assign_folds(sample, clusters, n_folds, rng) for _ in repeats])
    # A fresh copy of the sample leaves its caches behind when it is sent to a worker.
    job = CrossFit(
        replace(sample), estimand, outcome, folds, n_folds, first, later, scorer, contests
    )
    options = {"n_jobs": learners.n_jobs, "progress": learners.progress, "label": "folds"}
    parts = run_numbered(job, n_folds * len(repeats), rng=rng, **options)  # type: ignore[arg-type]
    learned, linear, scores = (np.empty((len(repeats), len(sample), p.shape[1])) for p in parts[0])
    for number, own_parts in enumerate(parts):
        repeat, fold = divmod(number, n_folds)
        for whole, part in zip((learned, linear, scores), own_parts, strict=True):
            whole[repeat, folds[:, repeat] == fold] = part

    def estimate(chosen: slice) -> LearnedEstimate:
        """From predictions averaged over some repeats, which averages their estimates."""
        own = replace(sample, predictions=learned[chosen].mean(axis=0), folds=folds)
        if scorer is None:
            return LearnedEstimate(replace(weighting, sample=own), "eif")
        own = replace(own, scores=scores[chosen].mean(axis=0))
        return LearnedEstimate(method.scheme.weigh(own, estimand), "eif")

    spread = np.zeros((len(estimand.means),) * 2)
    if len(repeats) > 1:
        means = np.nan_to_num([estimate(slice(j, j + 1)).means for j in repeats])
        spread = np.cov(means.T, ddof=0)
    name = first.name + ", then auto" * first.classifies
    explained = _explained(sample, estimand, outcome, learned, linear)
    learning = Learning(
        name, scorer.name if scorer else None, n_folds, len(repeats), spread, explained
    )
    return replace(method, estimator="eif", learning=learning), replace(
        estimate(slice(None)), spread=spread
    )


def _explained(
    sample: Sample, estimand: Estimand, outcome: Array, learned: Array, linear: Array
) -> Array:
    """Each regression's out-of-fold R squared, and a linear one's for the same response."""
    paths, found = list(regression_paths(estimand)), []
    for column, path in enumerate(paths):
        rows = sample.rows(path[-1][0])
        base = sample.base(rows)
        response = learned[:, rows, paths.index(path[:-1])] if path[:-1] else outcome[None, rows]
        variance = ((response - (response @ base)[:, None]) ** 2 @ base).mean()
        errors = [
            ((response - own[:, rows, column]) ** 2 @ base).mean() for own in (learned, linear)
        ]
        found.append([1 - error / variance if variance > 0 else np.nan for error in errors])
    return np.array(found)
