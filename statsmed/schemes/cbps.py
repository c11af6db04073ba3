"""Two-step covariate balancing propensity scores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmed.errors import ConvergenceError, InfeasibleBalanceError
from statsmed.estimands import describe_step, weighted_arm
from statsmed.numerics.constraints import EXACT
from statsmed.numerics.dispersion import conjugate_of
from statsmed.numerics.glm import Regression
from statsmed.numerics.gmm import Optimum, ScoreGMM
from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.sample import Sample
from statsmed.numerics.solver import NoSolution, Problem
from statsmed.numerics.weighting import Chain, Chains, Scheme, StepReport
from statsmed.schemes.balancing import BalancingStep
from statsmed.schemes.scores import Score, arm_sign, fit_logit, score_chain


@dataclass(frozen=True)
class _GMMScore:
    index: Array
    gmm: ScoreGMM
    optimum: Optimum

    def pullback(self, index_loadings: Array) -> tuple[Array, Array]:
        return self.gmm.pullback(self.optimum, index_loadings)


@dataclass(frozen=True)
class _ExactScore:
    """Solves ``moments @ x = 0``, whose Jacobian is minus `projection`'s cross-products."""

    index: Array
    moments: Array
    projection: Projection

    def pullback(self, index_loadings: Array) -> tuple[Array, Array]:
        matrix = self.projection.matrix
        influence = self.moments * (matrix @ self.projection.solve(index_loadings @ matrix))
        return influence, influence


@dataclass(frozen=True)
class _Start:
    """What both arms share: a step's logit, and its basis whitened by ``columns @ root``."""

    logit: Regression
    root: Array
    whitened: Array


_Fitted = tuple[Score, Projection, StepReport]


@dataclass(frozen=True)
class BalancingScores(Scheme):
    overidentified: bool = True
    weighting: str = "model"

    def describe(self) -> str:
        if self.overidentified:
            return f"two-step CBPS (over-identified GMM, {self.weighting} weight matrix)"
        return "two-step CBPS (just-identified; exact balance)"

    def weigh(self, sample: Sample) -> Chains:
        starts = [_start(sample, step) if self.overidentified else None for step in (1, 2)]
        return self._chain(sample, 0, starts), self._chain(sample, 1, starts)

    def _chain(self, sample: Sample, arm: int, starts: list[_Start | None]) -> Chain:
        first = self._step(sample, arm, 1, np.ones(len(sample)), starts[0])
        tilt = 1 + np.exp(np.minimum(-first[0].index, 300))
        second = self._step(sample, arm, 2, tilt, starts[1])
        scores, projections = (first[0], second[0]), (first[1], second[1])
        reports = (first[2], second[2])
        return score_chain(sample, arm, scores, projections, reports, not self.overidentified)

    def _step(
        self, sample: Sample, arm: int, step: int, tilt: Array, start: _Start | None
    ) -> _Fitted:
        if start is None:
            return _exact_step(sample, arm, step, tilt)
        own, basis = weighted_arm(arm, step), sample.basis
        sign = arm_sign(own)
        logit_index = sign * (basis.columns(step) @ start.logit.coefficients)
        gmm = ScoreGMM(
            start.whitened,
            sample.rows(own),
            sample.indicator(own),
            sample.shares,
            tilt,
            start.logit,
            logit_index,
            self.weighting == "empirical",
        )
        try:
            optimum = gmm.solve()
        except ConvergenceError as error:
            raise ConvergenceError(
                f"CBPS did not converge in {describe_step(arm, step)}. {error} Use fewer terms, "
                "overidentified=False, or MinimalWeightsMediation."
            ) from None
        j_statistic, j_df = gmm.j_test(optimum)
        of_treatment = start.logit.coefficients + sign * (start.root @ optimum.change)
        report = StepReport(
            optimum.evaluations,
            j_statistic=j_statistic,
            j_df=j_df,
            coefficients=basis.own_coefficients(of_treatment, step),
        )
        score = _GMMScore(logit_index + start.whitened @ optimum.change, gmm, optimum)
        return score, sample.regression(own, step, basis), report


def _start(sample: Sample, step: int) -> _Start:
    logit = fit_logit(sample, step)
    root = logit.information.root * np.sqrt(logit.information.weights.sum())
    return _Start(logit, root, (root.T @ sample.basis.columns(step).T).T)


def _exact_step(sample: Sample, arm: int, step: int, tilt: Array) -> _Fitted:
    """The balance moments alone say that odds weights take one arm to the other's means.

    That is entropy balancing, so the same solver finds the score or proves that none exists.
    """
    own, columns = weighted_arm(arm, step), sample.basis.columns(step)
    rows, others = sample.rows(own), sample.rows(1 - own)
    masses = sample.shares * tilt
    own_mass, other_mass = masses[rows].sum(), masses[others].sum()
    target, entropy = masses[others] @ columns[others] / other_mass, conjugate_of("entropy")
    try:
        solution = Problem(columns[rows], masses[rows] / own_mass, target, EXACT, entropy).solve()
    except NoSolution as failure:
        task = BalancingStep(sample, arm, step, target, entropy)
        raise _explain(task, failure) from None
    coefficients = -solution.dual.coefficients
    coefficients[0] += np.log(own_mass / other_mass)
    moments = -masses
    moments[rows] = solution.weights * other_mass
    projection = Projection(columns, rows, moments[rows])
    report = StepReport(
        solution.iterations,
        duality_gap=float(solution.duality_gap),
        coefficients=sample.basis.own_coefficients(arm_sign(own) * coefficients, step),
    )
    return _ExactScore(columns @ coefficients, moments, projection), projection, report


def _explain(task: BalancingStep, failure: NoSolution) -> Exception:
    error = task.diagnose(failure, np.zeros(task.n_terms))
    remedy = "Use overidentified=True, or MinimalWeightsMediation with a tolerance, or drop terms."
    if isinstance(error, InfeasibleBalanceError):
        error.args = (f"{error} Just-identified CBPS takes no tolerance. {remedy}",)
        return error
    where = describe_step(task.arm, task.step)
    return ConvergenceError(f"Just-identified CBPS did not converge in {where}. {remedy}")
