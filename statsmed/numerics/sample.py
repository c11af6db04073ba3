"""The arrays that every estimator works on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsmed.errors import EstimationError
from statsmed.numerics.basis import Basis
from statsmed.numerics.linalg import Array, Projection


@dataclass(frozen=True)
class Sample:
    """Rows of positive sampling weight, controls first, so that each arm is a slice.

    `shares` are the sampling weights, scaled to sum to one. `outcome_basis` is `basis` itself
    unless the outcome regressions have their own terms. `scores` holds known values of
    P(D = 1 | X) and P(D = 1 | M, X).
    """

    outcome: Array
    shares: Array
    n_control: int
    basis: Basis
    outcome_basis: Basis
    scores: Array | None = None

    def __len__(self) -> int:
        return len(self.outcome)

    def rows(self, arm: int) -> slice:
        return slice(self.n_control, len(self)) if arm else slice(0, self.n_control)

    def indicator(self, arm: int) -> Array:
        member = np.zeros(len(self))
        member[self.rows(arm)] = 1.0
        return member

    @cached_property
    def arm_shares(self) -> tuple[Array, Array]:
        """The sampling weights of each arm, scaled to sum to one there."""
        control, treated = self.shares[self.rows(0)], self.shares[self.rows(1)]
        return control / control.sum(), treated / treated.sum()

    @cached_property
    def column_means(self) -> Array:
        return self.shares @ self.basis.matrix

    @cached_property
    def _regressions(self) -> dict[tuple[int, int, bool], Projection]:
        return {}

    def regression(self, arm: int, step: int, basis: Basis) -> Projection:
        """Least squares within an arm. Both steps share one pass over the rows."""
        key = (arm, step, basis is self.basis)
        if key not in self._regressions:
            projection = Projection(basis.columns(step), self.rows(arm), self.arm_shares[arm])
            if step == 1:
                width = basis.widths[0]
                projection.__dict__["gram"] = self.regression(arm, 2, basis).gram[:width, :width]
            self._regressions[key] = projection
        return self._regressions[key]

    @cached_property
    def term_deviations(self) -> Array:
        """Full-sample standard deviations of the standardised terms, under `shares`."""
        loadings = self.basis.loadings
        products = sum(
            self.shares[self.rows(arm)].sum() * self.regression(arm, 2, self.basis).gram
            for arm in (0, 1)
        )
        variances = (loadings * (products @ loadings)).sum(axis=0)
        return np.sqrt(np.maximum(variances - (self.column_means @ loadings) ** 2, 1e-12))

    def reweighted(self, multipliers: Array) -> Sample:
        """The sample with each sampling weight multiplied, less the rows that fall to zero."""
        shares = self.shares * (multipliers / (self.shares @ multipliers))
        keep = shares > 0
        if keep.all():
            return Sample(
                self.outcome, shares, self.n_control, self.basis, self.outcome_basis, self.scores
            )
        n_control = int(keep[self.rows(0)].sum())
        if n_control in (0, keep.sum()):
            raise EstimationError("One arm has no rows.")
        basis = self.basis.take(keep)
        shared = self.outcome_basis is self.basis
        return Sample(
            self.outcome[keep],
            shares[keep],
            n_control,
            basis,
            basis if shared else self.outcome_basis.take(keep),
            None if self.scores is None else self.scores[keep],
        )
