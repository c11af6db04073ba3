"""Minimal-dispersion weights, by a proximal Newton method on the dual.

The primal minimises ``sum(base * f(w / base))`` under balance constraints. The dual minimises
``sum(base * rho(X b)) - target' b`` plus an L1 penalty, and ``w = base * rho'(X b)``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsmed.errors import EstimationError
from statsmed.numerics.constraints import Constraints
from statsmed.numerics.dispersion import Conjugate
from statsmed.numerics.linalg import Array, gram, sweep_blocks

_AIM = 1e-11
# What is still accepted when rounding error stops progress short of the aim.
_ACCEPT = 2e-10
_GAP = 1e-8
_MAX_ITERATIONS = 400
# Below this many multiplications, an exact Hessian is cheaper than any shortcut.
_CHEAP_HESSIAN = 2e7
_SUBSAMPLE_ROWS_PER_COLUMN = 500
_LONGEST_STRIDE = 32
_RUN = 8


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
        with np.errstate(all="ignore"):
            if start is not None and len(start.multipliers) == len(self.constraints.tolerances):
                try:
                    return self._iterate(Dual(self.constraints.conform(*start), start.multipliers))
                except NoSolution as failure:
                    if failure.certain:
                        raise
            uniform = np.zeros(len(self.target))
            uniform[0] = self.conjugate.origin
            return self._iterate(Dual(uniform, np.zeros(len(self.constraints.tolerances))))

    def _iterate(self, start: Dual) -> Solution:
        point: _Point | None = self._evaluate(start)
        hessians = _Hessians(self.matrix)
        previous = np.inf
        for iteration in range(_MAX_ITERATIONS):
            if point is None or not np.isfinite(point.value):
                break
            coefficients, multipliers = point.dual
            gap = point.gap
            violation = self.constraints.violation(gap, multipliers)
            if violation <= _AIM or previous / 2 < violation <= _ACCEPT:
                duality_gap = abs(coefficients @ gap + point.penalty)
                if duality_gap <= _GAP * max(1.0, abs(point.value)):
                    weights = np.divide(point.weights, point.weights.sum(), out=point.weights)
                    return Solution(weights, point.curvature, point.dual, duality_gap, iteration)
            if iteration > 1 and violation > previous / 4 and self._proves_infeasible(point):
                raise NoSolution(certain=True)
            hessian = hessians.at(point, violation, previous)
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
        rounding = 1e-14 * (1 + abs(point.rho_total) + np.abs(coefficients).sum())
        length = 1.0
        while length > 1e-14:
            trial = self._evaluate(
                Dual(coefficients + length * step, multipliers + length * change)
            )
            if trial.value <= point.value + 1e-4 * length * promised + rounding:
                return trial
            length /= 2
        return None

    def _proves_infeasible(self, point: _Point) -> bool:
        """Whether the coefficients separate the target from every weighted mean of the rows."""
        coefficients = point.dual.coefficients
        needed = self.target @ coefficients - point.penalty
        indices = self.matrix @ coefficients
        margin = 1e-9 * np.abs(coefficients).sum()
        if self.conjugate.signed:
            return bool(np.ptp(indices) < margin and indices[0] < needed - 1e3 * margin)
        return bool(indices.max() < needed - margin)


class _Hessians:
    """Hessians for successive steps: cheap ones while they make progress, else exact ones.

    A subsample can miss a rare category. Gradients always use every row, so a poor Hessian
    costs time and never accuracy.
    """

    def __init__(self, matrix: Array) -> None:
        n_rows, width = matrix.shape
        self.matrix = matrix
        self.costly = n_rows * width**2 > _CHEAP_HESSIAN
        self.subsample: tuple[Array, Array] | None = None
        stride = min(n_rows // (_SUBSAMPLE_ROWS_PER_COLUMN * width), _LONGEST_STRIDE)
        if self.costly and stride > 2:
            # Short runs of rows are as quick to gather as single ones.
            rows = (np.arange(0, n_rows - _RUN, _RUN * stride)[:, None] + np.arange(_RUN)).ravel()
            self.subsample = rows, matrix.T[:, rows].T
        self.slow_steps = 0
        self.last: tuple[Array, Array, Array] | None = None

    def distrust(self) -> bool:
        """Give up all shortcuts; tell whether any was in use."""
        was_costly, self.costly, self.subsample = self.costly, False, None
        return was_costly

    def at(self, point: _Point, violation: float, previous: float) -> Array:
        # One slow step is usual far from the solution; a second casts doubt on the subsample.
        self.slow_steps += violation > 0.7 * previous
        if self.slow_steps > 1:
            self.subsample = None
        coefficients, gap = point.dual.coefficients, point.gap
        if self.costly and self.last is not None and violation < min(previous / 3, 0.02):
            hessian = _bfgs(self.last[0], coefficients - self.last[1], gap - self.last[2])
        else:
            if self.subsample is None:
                hessian = gram(self.matrix, point.curvature)
            else:
                rows, part = self.subsample
                hessian = gram(part, point.curvature[rows]) * (len(self.matrix) / len(rows))
            # Damping bounds the step along a direction in which the arm does not vary.
            damping = (1e-14 + 1e-7 * min(violation, 1.0)) * max(hessian.diagonal().max(), 1e-3)
            hessian.flat[:: len(hessian) + 1] += damping
        self.last = (hessian, coefficients, gap)
        return hessian


def _bfgs(hessian: Array, step: Array, change: Array) -> Array:
    expected = hessian @ step
    if change @ step <= 1e-3 * (expected @ step):
        return hessian
    return (
        hessian
        + np.outer(change, change) / (change @ step)
        - np.outer(expected, expected) / (expected @ step)
    )
