"""A fit with cross-fitted learners. Only this needs scikit-learn."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from statsmed._options import Seed, check_count, check_flag, generator
from statsmed.errors import NotApplicableError, OptionError
from statsmed.estimands.estimand import Estimand
from statsmed.fitting.record import Method
from statsmed.learners.model import Learned
from statsmed.means.estimate import Estimate
from statsmed.numerics.units import Clusters
from statsmed.weights.propensity import PropensityWeights
from statsmed.weights.scores import ScoreWeights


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
    refit_linear: bool = False

    @property
    def wanted(self) -> bool:
        return self.outcome_learner is not None or self.score_learner is not None

    def check(self, method: Method, estimand: Estimand) -> None:
        check_count("n_folds", self.n_folds, 2)
        check_count("n_repeats", self.n_repeats, 1)
        check_flag("refit_linear", self.refit_linear)
        if not self.wanted:
            if self.refit_linear:
                raise OptionError("refit_linear is for a learner. Give outcome_learner.")
            if (self.n_folds, self.n_repeats) != (5, 1):
                raise OptionError("n_folds and n_repeats are for learners. Give outcome_learner.")
            return
        if method.estimator == "ipw":
            raise OptionError(
                "estimator='ipw' has no outcome regressions to learn, and without them nothing "
                "makes up for a learner's errors. Use estimator='eif'."
            )
        if method.model.family != "gaussian":
            raise OptionError("A learner takes the place of outcome_family. Omit one of them.")
        if not estimand.plain_chains:
            raise NotApplicableError(
                f"estimand={estimand.question.kind!r} needs a regression in which the blocks add "
                "up, and a learner's need not. Add terms to the blocks, or use estimand='paths'."
            )


def learn(
    method: Method, solved: Estimate, learners: Learners, clusters: Clusters | None
) -> tuple[Method, Estimate]:
    """Cross-fit beside weights that are solved; or if scores are learned, that show the steps."""
    # scikit-learn is slow to import, and most fits need none of it.
    from statsmed.learners.adapter import Learner
    from statsmed.learners.crossfit import CrossFit, assign_folds

    sample, estimand, steps = solved.sample, solved.weighting.estimand, solved.weighting.steps
    rng, n_folds, repeats = generator(learners.rng), learners.n_folds, range(learners.n_repeats)
    if learners.refit_linear and clusters is not None:
        n_folds = min(n_folds, len(np.unique(clusters.codes)))
    folds = np.column_stack([assign_folds(sample, clusters, n_folds, rng) for _ in repeats])
    given = "auto" if learners.outcome_learner is None else learners.outcome_learner
    # Predictions that are held fixed would carry what a tolerance leaves, unseen by the variance.
    curved = learners.refit_linear or solved.weighting.relaxed or estimand.question.alters
    # Nor can a learner predict the effect of a group that it has not seen.
    curved = curved or sample.groups is not None
    job = CrossFit.of(sample, estimand, solved.response.values, folds, n_folds, given, curved)
    if learners.score_learner is not None:
        scorer = Learner.of(learners.score_learner, "score_learner", bool(np.ptp(sample.shares)))
        scored = {j: own.contest for j, own in steps.items() if isinstance(own, ScoreWeights)}
        contests = {j: (c.own | c.goal, c.own) for j, c in scored.items() if not c.idle}
        job = replace(job, scorer=scorer, contests=contests)
    found = job.run(rng, learners.n_jobs, learners.progress)
    model = Learned(
        outcome_learner=job.first.name + ", then auto" * job.first.classifies,
        score_learner=job.scorer.name if job.scorer else None,
        n_folds=n_folds,
        folds=folds,
        predictions=found.learned[0],
        curvature=found.learned[0] if curved else None,
        explained=job.explained(found),
        between=np.zeros((len(estimand.means),) * 2),
        learner=job.first.estimator,
    )

    def under(model: Learned, repeats: slice) -> tuple[Method, Estimate]:
        own = replace(method, estimator="eif", model=model)
        if job.scorer is None:
            return own, replace(solved, estimator="eif", model=model)
        scores = found.log_odds[repeats].mean(axis=0)
        own = replace(own, scheme=replace(cast(PropensityWeights, own.scheme), scores=scores))
        return own, own.estimate(sample, estimand)

    model = model.settled(found.learned, found.curvature, lambda *chosen: under(*chosen)[1].means)
    return under(model, slice(None))
