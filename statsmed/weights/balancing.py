"""One balancing step, at any tolerance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsmed._options import listed
from statsmed.errors import ConvergenceError, EstimationError, InfeasibleBalanceError
from statsmed.numerics.basis import HELD
from statsmed.numerics.linalg import Array
from statsmed.solver.constraints import EXACT, Constraints
from statsmed.solver.dispersion import Conjugate
from statsmed.solver.dual import Dual, NoSolution, Problem
from statsmed.solver.feasibility import Shortfall, find_shortfall, search_shortfall
from statsmed.solver.profiled import Profiled
from statsmed.weights.calibration import Bounds, Calibrated
from statsmed.weights.steps import StepReport, Task

_TRACE = 1e-7


@dataclass(frozen=True)
class Balancing:
    """Weight `matrix` to `target`. A tolerance is one number, or one for each of `terms`."""

    task: Task
    matrix: Array
    target: Array
    conjugate: Conjugate
    terms: Array

    @classmethod
    def of(cls, task: Task, conjugate: Conjugate, terms: Array | None = None) -> Balancing:
        terms = task.basis.select(task.step.blocks, HELD) if terms is None else terms
        task = task.narrowed()
        return cls(
            task, task.columns[task.rows], without_traces(task, task.target), conjugate, terms
        )

    @cached_property
    def loadings(self) -> Array:
        """The terms, each in its full-sample standard deviations."""
        task = self.task
        deviations = task.sample.term_moments[1][self.terms]
        return task.basis.term_loadings(task.step.blocks, self.terms) / deviations

    def problem(self, tolerance: Array | float) -> Problem:
        tolerances = np.zeros(len(self.terms)) + tolerance
        constraints = Constraints.of(self.loadings, tolerances) if tolerances.any() else EXACT
        arguments = (*self._supported, self.target, constraints, self.conjugate)
        if (groups := self.task.groups) is None:
            return Problem(*arguments)
        support = self.task.support
        return Profiled(*arguments, groups=groups if support is None else groups.take(support))

    @cached_property
    def _supported(self) -> tuple[Array, Array]:
        support, base = self.task.support, self.task.base
        return (self.matrix, base) if support is None else (self.matrix[support], base[support])

    def spread(self, values: Array) -> Array:
        """Values of a `problem`'s rows, on all the step's."""
        if self.task.support is None:
            return values
        result = np.zeros(len(self.matrix))
        result[self.task.support] = values
        return result

    def solve(self, tolerance: Array | float, start: Dual | None = None) -> Calibrated:
        problem, tolerances = self.problem(tolerance), np.zeros(len(self.terms)) + tolerance
        solution = problem.solve(start)
        multipliers = solution.dual.multipliers
        span, bounds = problem.constraints.binding(multipliers), None
        if span is not None:
            binding = np.flatnonzero(tolerances)[multipliers != 0]
            imbalances = -np.sign(multipliers[multipliers != 0]) * tolerances[binding]
            bounds = Bounds(self.terms[binding], imbalances)
        report = StepReport(
            solution.iterations, float(tolerances.max(initial=0)), float(solution.duality_gap)
        )
        projection = self.task.projection(self.spread(solution.curvature), span)
        weights = self.spread(solution.weights)
        return Calibrated(
            self.task, weights, projection, report, span is None, bounds, solution.dual
        )

    @property
    def unweighted(self) -> float:
        """From this tolerance on, weights that balance no term meet it as they are."""
        gaps = (self.task.regression().gram[0] - self.task.target) @ self.loadings
        return float(np.abs(gaps).max(initial=0))

    def _shortfall(self, tolerances: Array) -> Shortfall:
        if self.task.groups is not None:
            return search_shortfall(lambda more: self.problem(tolerances + more), self.unweighted)
        arguments = (self._supported[0], self.loadings, self.target @ self.loadings)
        return find_shortfall(*arguments, tolerances, self.conjugate.signed)

    def diagnose(self, failure: NoSolution, tolerance: Array | float) -> EstimationError:
        """The error that says why the solver failed."""
        step, tolerances = self.task.step, np.zeros(len(self.terms)) + tolerance
        shortfall = self._shortfall(tolerances)
        if not (shortfall.real or failure.certain):
            return ConvergenceError(
                f"The solver did not converge in {step.description}: balance is at the very edge "
                "of what weights can reach. Use tolerance='stable', or drop terms."
            )
        least = shortfall.amount + tolerances.max()
        if np.ptp(tolerances):
            least = self._shortfall(0 * tolerances).amount
        terms = tuple(self.task.basis.names[self.terms[j]] for j in shortfall.terms)
        return InfeasibleBalanceError(
            f"Balance is infeasible in {step.description}. Terms at fault: {listed(terms)}. The "
            f"least common tolerance for this step is {least:.2g} standard deviations.",
            step.depth,
            step.group.arm,
            terms,
            least,
        )


def without_traces(task: Task, target: Array) -> Array:
    """The target less what is left in it of rows that a parent could only all but leave out.

    If the step's own rows have nothing like those, even that trace could not be balanced.
    """
    if all(parent.weights.min() * len(parent.weights) > _TRACE for parent in task.parents):
        return target
    regression = task.regression()
    nearest = regression.gram @ regression.solve(target)
    return nearest if np.abs(nearest - target).max() < _TRACE else target
