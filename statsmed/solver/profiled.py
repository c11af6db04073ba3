"""The dual with a multiplier for each group, which is solved for whenever the others move.

What is left is a problem in the terms alone, whose Hessian is theirs about the groups' means.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from statsmed.numerics.absorbed import Absorbed, per
from statsmed.numerics.linalg import Array, Projection
from statsmed.solver.dispersion import Entropy
from statsmed.solver.dual import Problem
from statsmed.solver.hessians import Subsample

# The relative error in a group's weight that is aimed at, and what rounding error may leave
_AIM, _ACCEPT = 1e-13, 1e-9
_MAX_ITERATIONS = 100


@dataclass(frozen=True)
class Profiled(Problem):
    """Each of the `groups` gets exactly its share of the weight, whatever the tolerances."""

    groups: Absorbed = field(kw_only=True)

    def _subsample(self) -> Subsample | None:
        return None

    def _hessian(self, curvature: Array) -> Array:
        hessian = self.groups.within(Projection(self.matrix, slice(None), curvature)).scatter
        # The groups' multipliers undo any move of the constant.
        hessian[0, 0] = 1.0
        return hessian

    def _reach(self, indices: Array) -> tuple[float, float]:
        highest, lowest = self.groups.largest(indices), -self.groups.largest(-indices)
        return float(self.groups.shares @ highest), (highest - lowest).max()

    @cached_property
    def _masses(self) -> Array:
        return self.groups.total(self.base)

    @cached_property
    def _shifts(self) -> Array:
        """The last multipliers that were found, from which the next search starts."""
        return np.full(len(self._masses), self.conjugate.origin)

    def _sweep(self, coefficients: Array) -> tuple[float, Array, Array, Array]:
        groups, index = self.groups, self.matrix @ coefficients
        centres = per(groups.total(self.base * index), self._masses)
        index -= centres[groups.codes]
        solve = self._scale if isinstance(self.conjugate, Entropy) else self._search_groups
        shifts, total, weights, curvature = solve(index)
        return total - groups.shares @ (shifts - centres), weights, curvature, weights @ self.matrix

    def _scale(self, index: Array) -> tuple[Array, float, Array, Array]:
        groups, weights = self.groups, self.base * np.exp(index)
        factors = per(groups.shares, groups.total(weights))
        weights *= factors[groups.codes]
        return np.log(np.where(groups.shares > 0, factors, 1)), weights.sum(), weights, weights

    def _search_groups(self, index: Array) -> tuple[Array, float, Array, Array]:
        """Newton's method in all groups at once, each within its own bracket."""
        groups, shifts, previous = self.groups, self._shifts.copy(), np.inf
        low, high = np.full(len(shifts), -np.inf), np.full(len(shifts), np.inf)
        for iteration in range(_MAX_ITERATIONS):
            total, weights, curvature = self.conjugate.evaluate(
                index + shifts[groups.codes], self.base
            )
            excess = groups.total(weights) - groups.shares
            if not np.isfinite(total):
                # Beyond a custom penalty's domain, weights are NaN or wrap round to negative.
                wrong = ~(weights > (-np.inf if self.conjugate.signed else -1e-12))
                excess[groups.total(wrong) > 0] = np.inf
            errors = per(np.abs(excess), groups.shares)
            if (error := errors.max()) <= _AIM or previous / 2 < error <= _ACCEPT:
                self._shifts[:] = shifts
                return shifts, total, weights, curvature
            previous = error
            low, high = np.where(excess < 0, shifts, low), np.where(excess > 0, shifts, high)
            trial = shifts - excess / groups.total(curvature)
            fallback = np.where(
                np.isfinite(high - low), (low + high) / 2, shifts - np.sign(excess) * 2.0**iteration
            )
            trial = np.where(np.isfinite(trial) & (low <= trial) & (trial <= high), trial, fallback)
            shifts = np.where(errors <= _AIM, shifts, trial)
        return shifts, np.inf, weights, curvature
