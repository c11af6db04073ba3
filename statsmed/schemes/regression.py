"""The weights that linear regression imputation implies."""

from __future__ import annotations

from dataclasses import dataclass

from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.sample import Sample
from statsmed.numerics.weighting import Chains, Scheme, Step, StepReport
from statsmed.schemes.calibration import CalibratedChain


@dataclass(frozen=True)
class ImpliedWeights(Scheme):
    """A mean of least-squares predictions is a weighted mean of the responses."""

    def describe(self) -> str:
        return "regression imputation"

    def weigh(self, sample: Sample) -> Chains:
        return _chain(sample, 0), _chain(sample, 1)


def _chain(sample: Sample, arm: int) -> CalibratedChain:
    basis = sample.outcome_basis
    first = _step(sample.regression(arm, 1, basis), sample.shares @ basis.columns(1))
    target = first.weights @ basis.matrix[sample.rows(arm)]
    return CalibratedChain(sample, arm, first, _step(sample.regression(1 - arm, 2, basis), target))


def _step(projection: Projection, target: Array) -> Step:
    weights = projection.weights * (projection.matrix[projection.rows] @ projection.solve(target))
    return Step(weights / weights.sum(), projection, StepReport())
