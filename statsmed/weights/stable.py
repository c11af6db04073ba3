"""The least tolerance at which a step's weights are steady.

Weights are judged by the interval that they would give for an outcome that is linear in the terms,
with noise of variance one. Its width depends on the weights, their leverages and the design alone,
and is least for regression imputation, which is what an unlimited tolerance gives.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from statsmed.numerics.linalg import Array, Projection
from statsmed.solver.dual import Dual, NoSolution
from statsmed.weights.balancing import Balancing
from statsmed.weights.calibration import Calibrated
from statsmed.weights.steps import Task, Weights


class Steadiness(NamedTuple):
    """An interval is steady if it is at most `widening` times regression's, or at most `ample`.

    An indirect effect is a difference of two weightings, so its noise is in their departure from
    the sampling weights. That may be at most `departure` times regression's.
    """

    widening: float
    ample: float
    departure: float

    def holds(self, task: Task, loadings: Array, projection: Projection) -> bool:
        if (width := _width(loadings, projection)) <= self.ample:
            return True
        regression, least = _regression(task)
        neutral = task.regression().neutral
        ours, theirs = (np.linalg.norm(own - neutral) for own in (loadings, regression))
        return bool(width <= self.widening * least and ours / self.departure <= theirs + 1e-9)


#: Under "stable", the width of a plain mean of 100 rows is ample, so large samples stay exact.
RULES = {
    "stable": Steadiness(1.2, float(stdtrit(99, 0.975) / 10), np.inf),
    "sharp": Steadiness(1.06, 0.0, 1.08),
}
# Fixed round values: the choice then stands still under rounding error and a change of units.
_GRID = (
    np.outer(10.0 ** np.arange(-2, 4), [1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.3, 8]).ravel().round(4)
)


def steady_weights(balancing: Balancing, rule: Steadiness) -> Calibrated:
    task, exact = balancing.task, None
    with contextlib.suppress(NoSolution):
        exact = balancing.solve(0.0)
    if exact is not None and rule.holds(task, exact.weights, exact.projection):
        return exact
    regression, unweighted = task.regression(), balancing.unweighted
    unsteady, steady = -1, int(np.searchsorted(_GRID, unweighted * (1 + 1e-9)))
    grid = np.append(_GRID, 2 * unweighted)
    best: Calibrated | None = None
    start: Dual | None = None
    while steady - unsteady > 1:
        middle = (steady + unsteady + 1) // 2
        try:
            trial = balancing.solve(grid[middle], start)
        except NoSolution:
            unsteady = middle
            continue
        start = trial.dual
        # The outcome regression makes up what the weights leave unbalanced.
        left = task.target - trial.weights @ balancing.matrix
        loadings = trial.weights + regression.loadings(left)
        if rule.holds(task, loadings, trial.projection.unrestricted()):
            steady, best = middle, trial
        else:
            unsteady = middle
    return best or balancing.solve(grid[steady])


def is_steady(exact: Weights) -> bool:
    return RULES["stable"].holds(exact.task, exact.weights, exact.projection)


def _regression(task: Task) -> tuple[Array, float]:
    """The weights that regression imputation implies, and its width."""

    def measure() -> tuple[Array, float]:
        weights = task.regression().loadings(task.target)
        return weights, _width(weights, task.regression())

    return task.sample.once(("width", task.position, task.target.tobytes()), measure)


def _width(loadings: Array, projection: Projection) -> float:
    """Half the 95% interval of ``loadings @ noise``, on Satterthwaite's degrees of freedom."""
    squares = loadings**2
    free = squares @ projection.corrections[0] ** -2
    df = squares.sum() * free / (squares @ squares)
    return float(stdtrit(max(df, 1), 0.975) * np.sqrt(squares.sum()))
