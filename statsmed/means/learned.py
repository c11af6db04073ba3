"""The EIF-type estimator with cross-fitted regressions, whose predictions are held fixed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from statsmed.estimands.chains import Group
from statsmed.estimands.estimand import Estimand
from statsmed.means.estimate import Estimate, Stage
from statsmed.numerics.linalg import Array, Projection
from statsmed.weights.steps import Weights

#: A nested regression: the rows and blocks of each one, from the outcome's to its own
Path = tuple[tuple[Group, int], ...]


def regression_paths(estimand: Estimand) -> dict[Path, tuple[int, int]]:
    """The distinct regressions, each after its response's, with their first mean and step."""
    paths: dict[Path, tuple[int, int]] = {}
    for mean in estimand.identified:
        path: Path = ()
        for position in estimand.lineage(mean):
            path += ((estimand.steps[position].group, estimand.steps[position].blocks),)
            paths.setdefault(path, (mean, position))
    return paths


@dataclass(frozen=True)
class LearnedEstimate(Estimate):
    """The sample's `predictions` have a column for each of `regression_paths`.

    The influence function keeps the weights' own share, so it holds if they are right and the
    learner only settles on something, as well as if the learner is right.
    """

    @cached_property
    def regressed(self) -> bool:
        return True

    @cached_property
    def projections(self) -> dict[int, Projection]:
        """A held-out residual is not shrunk, so only the weights have leverage."""
        return {position: own.projection for position, own in self.weighting.steps.items()}

    @property
    def blind_rows(self) -> list[str]:
        return []

    def _regress(self, step: Weights, response: Array, path: Path = ()) -> Stage:
        task, predictions = step.task, self.sample.predictions
        assert predictions is not None
        path += ((task.step.group, task.step.blocks),)
        fitted = predictions[:, list(regression_paths(self.weighting.estimand)).index(path)]
        parents = tuple(self._regress(parent, fitted, path) for parent in task.parents)
        return Stage(step, response[task.rows] - fitted[task.rows], fitted, parents=parents)
