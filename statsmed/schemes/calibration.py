"""The derivative of weights that are solved for so as to match target means."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from statsmed.numerics.linalg import Array, row_blocks, vector_blocks
from statsmed.numerics.weighting import Chain


@dataclass(frozen=True)
class Bounds:
    """The terms held at the edge of their tolerance, and their signed imbalances."""

    terms: Array
    imbalances: Array


@dataclass(frozen=True)
class CalibratedChain(Chain):
    """Weights of the form ``base * g(x'b)``, with b set by the binding balance conditions.

    Differentiating those conditions leaves the residual of the values on the binding terms,
    in a regression weighted by ``base * g'``. What that regression explains moves with the
    target: the first step's weights for step 2, and the sampling weights for step 1.
    """

    bounds: tuple[Bounds | None, Bounds | None] = (None, None)

    def pullback(self, first_values: Array, second_values: Array | None = None) -> Array:
        shares = self.sample.shares
        influence = np.zeros(len(shares))
        by_variance = np.zeros(len(self.sample.basis.names))
        if second_values is not None:
            coefficients = self._through_step(2, second_values, influence, by_variance)
            explained = self.second.projection.matrix[self.sample.rows(self.arm)] @ coefficients
            first_values = np.add(explained, first_values, out=explained)
        coefficients = self._through_step(1, first_values, influence, by_variance)
        matrix, coefficients[0] = self.first.projection.matrix, 0.0
        _add_centred(influence, shares, lambda rows: shares[rows] * (matrix[rows] @ coefficients))
        if by_variance.any():
            influence += self._through_variances(by_variance)
        return influence

    def _through_step(
        self, step: int, values: Array, influence: Array, by_variance: Array
    ) -> Array:
        """Add the influence of the step's own rows, and give its regression's coefficients."""
        own, arm = (self.first, self.arm) if step == 1 else (self.second, 1 - self.arm)
        projection, bounds = own.projection, self.bounds[step - 1]
        coefficients, matrix = projection.coefficients(values), projection.matrix[projection.rows]
        # The base weights are scaled to sum to one; entropy and quadratic weights ignore that.
        _add_centred(
            influence[projection.rows],
            self.sample.arm_shares[arm],
            lambda rows: own.weights[rows] * (values[rows] - matrix[rows] @ coefficients),
        )
        if bounds is not None and len(bounds.terms):
            assert projection.span is not None
            slopes = np.linalg.lstsq(projection.span, coefficients, rcond=1e-12)[0]
            by_variance[bounds.terms] += slopes[-len(bounds.terms) :] * bounds.imbalances / 2
        return coefficients

    def _through_variances(self, by_log_variance: Array) -> Array:
        """Tolerances count standard deviations, which move with the sampling weights too."""
        sample, used = self.sample, by_log_variance != 0
        loadings = (sample.basis.loadings[:, used] / sample.term_deviations[used]).T
        loadings[:, 0] -= loadings @ sample.column_means
        total = np.empty(len(sample))
        for rows in row_blocks(sample.basis.matrix):
            standard = loadings @ sample.basis.matrix[rows].T
            total[rows] = by_log_variance[used] @ np.square(standard, out=standard)
        return sample.shares * (total - by_log_variance.sum())


def _add_centred(influence: Array, shares: Array, part: Callable[[slice], Array]) -> None:
    """Add each block's `part`, less its rows' shares of the total."""
    total = 0.0
    for rows in vector_blocks(shares):
        values = part(rows)
        influence[rows] += values
        total += values.sum()
    for rows in vector_blocks(shares):
        influence[rows] -= total * shares[rows]
