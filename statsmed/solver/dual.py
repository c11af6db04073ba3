"""Minimal-dispersion weights, by a proximal Newton method on the dual.

The primal minimises ``sum(base * f(w / base))`` under balance constraints. The dual minimises
``sum(base * rho(X b)) - target' b`` plus an L1 penalty, and ``w = base * rho'(X b)``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from statsmed.errors import EstimationError
from statsmed.numerics.linalg import Array, gram, sweep_blocks
from statsmed.solver.constraints import Constraints
from statsmed.solver.dispersion import Conjugate
from statsmed.solver.hessians import Hessians, Subsample

# The imbalance aimed at, and what is accepted if rounding error stops progress short of it.
# A term's imbalance can be the root of the width times a column's, so wide bases aim lower.
_AIM = 2e-10
_ACCEPT = 2e-10
_GAP_PER_AIM = 50
_MAX_ITERATIONS = 400
_SUBSAMPLE_AIM = 0.1
_SUBSAMPLE_ITERATIONS = 12


class NoSolution(EstimationError):
    """The solver gave up; `certain` if it holds a proof that no weights exist."""

    def __init__(self, certain: bool = False) -> None:
        super().__init__("No weights were found that meet the balance constraints.")
        self.certain = certain


class Dual(NamedTuple):
    coefficients: Array
    multipliers: Array


@dataclass(frozen=True)
class Solution:
    weights: Array
    curvature: Array
    dual: Dual
    duality_gap: float
    iterations: int


class _Point(NamedTuple):
    dual: Dual
    value: float
    penalty: float
    rho_total: float
    gap: Array
    weights: Array
    curvature: Array


@dataclass(frozen=True)
class Problem:
    """`matrix` starts with a column of ones; `base` is positive and sums to one."""

    matrix: Array
    base: Array
    target: Array
    constraints: Constraints
    conjugate: Conjugate

    def solve(self, start: Dual | None = None) -> Solution:
        subsample = self._subsample()
        with np.errstate(all="ignore"):
            if start is None or len(start.multipliers) != len(self.constraints.tolerances):
                start = None if subsample is None else self._rough_solution(subsample)
            if start is not None:
                try:
                    start = Dual(self.constraints.conform(*start), start.multipliers)
                    return self._iterate(start, subsample, _AIM, _MAX_ITERATIONS)
                except NoSolution as failure:
                    if failure.certain:
                        raise
            return self._iterate(self._uniform(), subsample, _AIM, _MAX_ITERATIONS)

    def _subsample(self) -> Subsample | None:
        return Subsample.of(self.matrix)

    def _hessian(self, curvature: Array) -> Array:
        return gram(self.matrix, curvature)

    def _uniform(self) -> Dual:
        coefficients = np.zeros(len(self.target))
        coefficients[0] = self.conjugate.origin
        return Dual(coefficients, np.zeros(len(self.constraints.tolerances)))

    def _rough_solution(self, subsample: Subsample) -> Dual | None:
        """A start from the subsample; None if it misses a rare category, say."""
        base = self.base[subsample.rows]
        smaller = replace(self, matrix=subsample.matrix, base=base / base.sum())
        try:
            dual = smaller._iterate(
                self._uniform(), None, _SUBSAMPLE_AIM, _SUBSAMPLE_ITERATIONS
            ).dual
        except NoSolution:
            return None
        # Large coefficients may suit the subsample only, and overflow on the other rows.
        return dual if np.abs(dual.coefficients - self._uniform().coefficients).max() < 3 else None

    def _iterate(
        self, start: Dual, subsample: Subsample | None, aim: float, max_iterations: int
    ) -> Solution:
        point: _Point | None = self._evaluate(start)
        hessians = Hessians(self.matrix, subsample, self._hessian)
        limit, previous = aim / (2 + len(self.target) ** 0.5), np.inf
        for iteration in range(max_iterations):
            if point is None or not np.isfinite(point.value):
                break
            coefficients, multipliers = point.dual
            gap = point.gap
            violation = self.constraints.violation(gap, multipliers)
            if violation <= limit or previous / 2 < violation <= _ACCEPT:
                duality_gap = abs(coefficients @ gap + point.penalty)
                if duality_gap <= _GAP_PER_AIM * aim * max(1.0, abs(point.value)):
                    weights = np.divide(point.weights, point.weights.sum(), out=point.weights)
                    return Solution(weights, point.curvature, point.dual, duality_gap, iteration)
            if iteration > 1 and violation > previous / 4 and self._proves_infeasible(point):
                raise NoSolution(certain=True)
            hessian = hessians.at(coefficients, gap, point.curvature, violation, previous)
            previous = violation
            try:
                step = self.constraints.newton_step(hessian, gap, coefficients, multipliers)
            except (np.linalg.LinAlgError, RuntimeError):
                break
            moved = self._search(point, *step)
            point = point if moved is None and hessians.distrust() else moved
        raise NoSolution

    def _evaluate(self, dual: Dual) -> _Point:
        total, weights, curvature, means = self._sweep(dual.coefficients)
        penalty = self.constraints.penalty(dual.multipliers)
        value = total - self.target @ dual.coefficients + penalty
        return _Point(dual, value, penalty, total, means - self.target, weights, curvature)

    def _sweep(self, coefficients: Array) -> tuple[float, Array, Array, Array]:
        """The conjugate's terms and the weighted means, reading each row from memory once."""
        blocks = sweep_blocks(self.matrix)
        if len(blocks) == 1:
            total, weights, curvature = self.conjugate.evaluate(
                self.matrix @ coefficients, self.base
            )
            return total, weights, curvature, weights @ self.matrix
        total, means = 0.0, np.zeros(len(coefficients))
        weights = curvature = np.empty(len(self.base))
        for rows in blocks:
            block = self.matrix[rows]
            part, own, bend = self.conjugate.evaluate(block @ coefficients, self.base[rows])
            total += part
            means += own @ block
            weights[rows] = own
            # Entropy's curvature is its weights, and needs no array of its own.
            if bend is not own:
                curvature = np.empty(len(weights)) if curvature is weights else curvature
                curvature[rows] = bend
        return total, weights, curvature, means

    def _search(self, point: _Point, step: Array, change: Array) -> _Point | None:
        """Backtrack until the dual falls by enough, allowing for its rounding error."""
        coefficients, multipliers = point.dual
        promised = point.gap @ step + self.constraints.penalty(multipliers + change) - point.penalty
        length = 1.0
        while length > 1e-14:
            trial = self._evaluate(
                Dual(coefficients + length * step, multipliers + length * change)
            )
            excess = trial.value - point.value - 1e-4 * length * promised
            if excess <= 0 or excess <= 1e-14 * (
                1 + abs(point.rho_total) + np.abs(coefficients).sum()
            ):
                return trial
            length /= 2
        return None

    def _proves_infeasible(self, point: _Point) -> bool:
        """Whether the coefficients separate the target from every weighted mean of the rows."""
        coefficients = point.dual.coefficients
        needed = self.target @ coefficients - point.penalty
        highest, spread = self._reach(self.matrix @ coefficients)
        margin = 1e-9 * np.abs(coefficients).sum()
        if self.conjugate.signed:
            return bool(spread < margin and highest < needed - 1e3 * margin)
        return bool(highest < needed - margin)

    def _reach(self, indices: Array) -> tuple[float, float]:
        """The largest mean that positive weights can give, and the range that weights can use."""
        return indices.max(), np.ptp(indices)
