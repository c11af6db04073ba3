"""How the outcome is modelled. As it stands that is a regression; a learner is a subclass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from statsmed.errors import Note
from statsmed.estimands.estimand import Estimand, Path
from statsmed.numerics.basis import Basis
from statsmed.numerics.glm import Regression, regress
from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.sample import Sample
from statsmed.numerics.units import Clusters
from statsmed.weights.steps import Task

_FAMILIES = {"gaussian": "linear", "binomial": "logistic", "poisson": "Poisson"}


class Prediction(NamedTuple):
    """`fitted` is on all rows under the step's setting; `residuals` are on its rows as they are.

    Only `regression` moves with them.
    """

    fitted: Array
    residuals: Array
    regression: Regression | None


@dataclass(frozen=True)
class OutcomeModel:
    family: str = "gaussian"
    #: Whether it can find shapes that the terms lack, and so has something to `refit`
    learns: ClassVar[bool] = False

    @property
    def linear(self) -> bool:
        """Whether its predictions lie in the span of `terms`, and so cancel under exact balance."""
        return self.family == "gaussian"

    @property
    def spread(self) -> Array | float:
        """A covariance of the means that is not the rows' doing, such as that between splits."""
        return 0.0

    def terms(self, sample: Sample) -> Basis | None:
        """The terms whose slopes are fitted to all of a step's rows, and so shrink residuals."""
        return sample.outcome_basis

    def predict(
        self,
        task: Task,
        response: Array,
        path: Path,
        terms: Basis | None,
        local: Projection | None = None,
    ) -> Prediction:
        """`local` is the regression on `terms`, if it has other weights than the sampling ones."""
        regression = regress(local or task.regression(terms), response[task.rows], self.family)
        fitted = regression.predict(task.altered(terms or task.basis)[0])
        return Prediction(fitted, regression.residuals, regression)

    def take(self, keep: Array) -> OutcomeModel:
        """The model for some of the rows, with whatever it holds fixed left as it is."""
        return self

    def refit(
        self,
        sample: Sample,
        estimand: Estimand,
        outcome: Array,
        means: Callable[[OutcomeModel], Array],
    ) -> OutcomeModel:
        """The model for the same rows with other terms or outcomes. `means` are a model's."""
        return self

    def for_any_response(self) -> OutcomeModel:
        """A model as flexible as this one, to `refit` to something other than the outcome."""
        return OutcomeModel()

    def blend(self, other: OutcomeModel, share: float) -> OutcomeModel:
        """The model so far along the way to a `refit` of it."""
        return self

    def describe(self) -> str:
        return f"{_FAMILIES[self.family]} outcome regressions"

    def cluster_notes(self, clusters: Clusters) -> list[Note]:
        return []
