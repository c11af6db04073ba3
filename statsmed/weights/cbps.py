"""Covariate balancing propensity scores, one for each step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmed.errors import ConvergenceError, InfeasibleBalanceError
from statsmed.numerics.basis import HELD
from statsmed.numerics.linalg import Array, Projection
from statsmed.solver.constraints import EXACT
from statsmed.solver.dispersion import conjugate_of
from statsmed.solver.dual import NoSolution, Problem
from statsmed.solver.gmm import Optimum, ScoreGMM
from statsmed.weights.balancing import Balancing, without_traces
from statsmed.weights.scores import Contest, ScoreScheme, ScoreWeights
from statsmed.weights.steps import StepReport


@dataclass(frozen=True)
class _GMMScore:
    """The GMM works on ``columns @ root``."""

    index: Array
    columns: Array
    root: Array
    gmm: ScoreGMM
    optimum: Optimum

    def pullback(self, index_loadings: Array) -> tuple[Array, Array]:
        return self.gmm.pullback(self.optimum, index_loadings @ self.columns @ self.root)


@dataclass(frozen=True)
class _ExactScore:
    """Solves ``moments @ matrix = 0``, whose Jacobian is minus `projection`'s cross-products."""

    index: Array
    moments: Array
    matrix: Array
    projection: Projection

    def pullback(self, index_loadings: Array) -> tuple[Array, Array]:
        direction = self.projection.solve(index_loadings @ self.projection.matrix)
        influence = self.moments * (self.matrix @ direction)
        return influence, influence


@dataclass(frozen=True)
class BalancingScores(ScoreScheme):
    overidentified: bool = True
    weighting: str = "model"

    def describe(self) -> str:
        if self.overidentified:
            return f"two-step CBPS (over-identified GMM, {self.weighting} weight matrix)"
        return "two-step CBPS (just-identified; exact balance)"

    def fit_score(self, contest: Contest) -> ScoreWeights:
        if contest.idle:
            return contest.unchanged(exact=not self.overidentified)
        return self._by_gmm(contest) if self.overidentified else _exactly(contest)

    def _by_gmm(self, contest: Contest) -> ScoreWeights:
        task, logit, sign = contest.task, contest.logit(), contest.sign
        root = logit.information.root * np.sqrt(logit.information.weights.sum())
        gmm = ScoreGMM(
            task.sample.once(("whitened", id(logit)), lambda: (root.T @ contest.matrix.T).T),
            contest.members,
            contest.member,
            contest.shares,
            contest.tilt,
            logit,
            sign * (contest.matrix @ logit.coefficients),
            self.weighting == "empirical",
        )
        try:
            optimum = gmm.solve()
        except ConvergenceError as error:
            raise ConvergenceError(
                f"CBPS did not converge in {task.step.description}. {error} Use fewer terms, "
                "overidentified=False, or MinimalWeightsMediation."
            ) from None
        j_statistic, j_df = gmm.j_test(optimum)
        coefficients = logit.coefficients + sign * (root @ optimum.change)
        report = StepReport(
            optimum.evaluations,
            j_statistic=j_statistic,
            j_df=j_df,
            coefficients=task.basis.own_coefficients(coefficients, task.step.blocks),
        )
        score = _GMMScore(task.columns @ (sign * coefficients), task.columns, root, gmm, optimum)
        return contest.weights(score, task.regression(), report)


def _exactly(contest: Contest) -> ScoreWeights:
    """The balance moments alone say that odds weights take the step's rows to the others' means.

    That is entropy balancing, so the same solver finds the score or proves that none exists.
    """
    task, own, entropy = contest.task, contest.members, conjugate_of("entropy")
    masses = contest.shares * contest.tilt
    moments = masses * (contest.member - 1)
    own_mass, other_mass = masses[own].sum(), -moments.sum()
    matrix, target = (
        contest.matrix[own],
        without_traces(task, -moments @ contest.matrix / other_mass),
    )
    try:
        solution = Problem(matrix, masses[own] / own_mass, target, EXACT, entropy).solve()
    except NoSolution as failure:
        terms = task.basis.select(task.step.blocks, HELD)
        raise _explain(Balancing(task, matrix, target, entropy, terms), failure) from None
    coefficients = -solution.dual.coefficients
    coefficients[0] += np.log(own_mass / other_mass)
    moments[own] = solution.weights * other_mass
    curvature = np.zeros(len(task.base))
    curvature[contest.own[task.rows]] = moments[own]
    projection = task.projection(curvature)
    report = StepReport(
        solution.iterations,
        duality_gap=float(solution.duality_gap),
        coefficients=task.basis.own_coefficients(contest.sign * coefficients, task.step.blocks),
    )
    score = _ExactScore(task.columns @ coefficients, moments, contest.matrix, projection)
    return contest.weights(score, projection, report, exact=True)


def _explain(balancing: Balancing, failure: NoSolution) -> Exception:
    error = balancing.diagnose(failure, 0.0)
    remedy = (
        "Use overidentified=True, or MinimalWeightsMediation with tolerance='stable', or drop "
        "terms."
    )
    if isinstance(error, InfeasibleBalanceError):
        return error.reworded(f"{error} Just-identified CBPS takes no tolerance. {remedy}")
    where = balancing.task.step.description
    return ConvergenceError(f"Just-identified CBPS did not converge in {where}. {remedy}")
