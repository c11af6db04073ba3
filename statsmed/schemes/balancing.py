"""One balancing step of the mediation problem, at any tolerance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmed._options import listed
from statsmed.errors import ConvergenceError, EstimationError, InfeasibleBalanceError
from statsmed.estimands import describe_step, weighted_arm
from statsmed.numerics.constraints import EXACT, Constraints
from statsmed.numerics.dispersion import Conjugate
from statsmed.numerics.feasibility import find_shortfall
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample
from statsmed.numerics.solver import NoSolution, Problem


@dataclass(frozen=True)
class BalancingStep:
    """Weight the arm that `step` of `arm`'s chain weights, to `target` means of the basis."""

    sample: Sample
    arm: int
    step: int
    target: Array
    conjugate: Conjugate

    @classmethod
    def first(cls, sample: Sample, arm: int, conjugate: Conjugate) -> BalancingStep:
        return cls(sample, arm, 1, sample.column_means[: sample.basis.widths[0]], conjugate)

    def following(self, weights: Array) -> BalancingStep:
        """Step 2, given this first step's weights."""
        return BalancingStep(self.sample, self.arm, 2, weights @ self._all_columns, self.conjugate)

    @property
    def weighted_arm(self) -> int:
        return weighted_arm(self.arm, self.step)

    @property
    def rows(self) -> slice:
        return self.sample.rows(self.weighted_arm)

    @property
    def _all_columns(self) -> Array:
        return self.sample.basis.matrix[self.rows]

    @property
    def matrix(self) -> Array:
        return self._all_columns[:, : len(self.target)]

    @property
    def n_terms(self) -> int:
        return self.sample.basis.term_counts[self.step - 1]

    @property
    def loadings(self) -> Array:
        """The terms, each in its full-sample standard deviations."""
        deviations = self.sample.term_deviations[: self.n_terms]
        return self.sample.basis.term_loadings(self.step) / deviations

    def problem(self, tolerances: Array) -> Problem:
        constraints = Constraints.of(self.loadings, tolerances) if tolerances.any() else EXACT
        base = self.sample.arm_shares[self.weighted_arm]
        return Problem(self.matrix, base, self.target, constraints, self.conjugate)

    def diagnose(self, failure: NoSolution, tolerances: Array) -> EstimationError:
        """The error that says why the solver failed."""
        loadings, where = self.loadings, describe_step(self.arm, self.step)
        arguments = (self.matrix, loadings, self.target @ loadings)
        shortfall = find_shortfall(*arguments, tolerances, self.conjugate.signed)
        if not (shortfall.real or failure.certain):
            return ConvergenceError(
                f"The solver did not converge in {where}: balance is at the very edge of what "
                "weights can reach. Raise tolerance a little, use tolerance='auto', or drop terms."
            )
        least = shortfall.amount + tolerances.max()
        if np.ptp(tolerances):
            least = find_shortfall(*arguments, 0 * tolerances, self.conjugate.signed).amount
        terms = tuple(self.sample.basis.names[j] for j in shortfall.terms)
        return InfeasibleBalanceError(
            f"Balance is infeasible in {where}. Terms at fault: {listed(terms)}. The least common "
            f"tolerance for this step is {least:.2g} standard deviations.",
            self.step,
            self.weighted_arm,
            terms,
            least,
        )
