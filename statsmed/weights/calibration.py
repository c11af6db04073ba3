"""The derivative of weights that are solved for so as to match target means."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmed.numerics.linalg import Array, vector_blocks
from statsmed.solver.dual import Dual
from statsmed.weights.steps import Tape, Weights


@dataclass(frozen=True)
class Bounds:
    """The terms held at the edge of their tolerance, and their signed imbalances."""

    terms: Array
    imbalances: Array


@dataclass(frozen=True)
class Calibrated(Weights):
    """Weights of the form ``base * g(x'b)``, with b set by the binding balance conditions.

    Differentiating those conditions leaves the residual of the values on the binding terms,
    in a regression weighted by ``base * g'``. What that regression explains moves with the
    target, and is passed on as its coefficients.
    """

    bounds: Bounds | None = None
    dual: Dual | None = None

    def pullback(self, values: Array | None, passed: Array | None, tape: Tape) -> list[Array]:
        task, projection = self.task, self.projection
        if passed is not None:
            explained = task.basis.matrix[task.rows, : len(passed)] @ passed
            values = explained if values is None else np.add(explained, values, out=explained)
        assert values is not None
        coefficients = projection.coefficients(values)
        residuals = tape.residuals[task.position] = projection.residuals(values, coefficients)
        influence = tape.influence[task.rows]
        for rows in vector_blocks(residuals):
            influence[rows] += self.weights[rows] * residuals[rows]
        # The base weights are scaled to sum to one. Where the regression has these weights, as
        # entropy's has, its residuals sum to zero and that changes nothing.
        if projection.weights is not self.weights:
            influence -= (self.weights @ residuals) * task.base
        if self.bounds is not None and len(self.bounds.terms):
            assert projection.span is not None
            slopes = np.linalg.lstsq(projection.span, coefficients, rcond=1e-12)[0]
            binding = slopes[-len(self.bounds.terms) :]
            tape.by_log_variance[self.bounds.terms] += binding * self.bounds.imbalances / 2
        # Every step gives the groups the population's shares, so their effects skip the parents.
        if (offsets := projection.offsets(values, coefficients)) is not None:
            tape.influence += task.sample.population * (offsets - task.sample.population @ offsets)
        if not task.parents and (altered := task.altered(task.basis)[0]):
            population, explained = task.sample.population, altered.times(coefficients)
            tape.influence += population * (explained - population @ explained)
        elif not task.parents:
            tape.by_population += coefficients
        return task.split(coefficients)
