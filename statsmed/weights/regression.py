"""The weights that linear regression imputation implies."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from statsmed.numerics.basis import Basis
from statsmed.numerics.sample import Sample
from statsmed.weights.calibration import Calibrated
from statsmed.weights.steps import Scheme, StepReport, Task, Weights


@dataclass(frozen=True)
class ImpliedWeights(Scheme):
    """A mean of least-squares predictions is a weighted mean of the responses."""

    #: False if the design has been pooled, so that no slope varies with the treatment
    interaction: bool = True

    joins_parents = True

    def describe(self) -> str:
        return "regression imputation" if self.interaction else "product of coefficients"

    def remedy(self, steps: Iterable[Weights] = ()) -> str:
        return ""

    def basis(self, sample: Sample) -> Basis:
        return sample.outcome_basis

    def solve(self, task: Task) -> Calibrated:
        projection = task.regression()
        weights = projection.loadings(task.target)
        return Calibrated(task, weights / weights.sum(), projection, StepReport(), exact=False)
