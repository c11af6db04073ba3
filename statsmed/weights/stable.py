"""The least tolerance at which a step's weights are steady.

Weights are judged by the interval that they would give for an outcome that is linear in the terms,
with noise of variance one. Its width depends on the weights, their leverages and the design alone,
and is least for regression imputation, which is what an unlimited tolerance gives.
"""

from __future__ import annotations

import contextlib

import numpy as np
from scipy.special import stdtrit

from statsmed.numerics.linalg import Array, Projection
from statsmed.solver.dual import Dual, NoSolution
from statsmed.weights.balancing import Balancing
from statsmed.weights.calibration import Calibrated
from statsmed.weights.regression import implied_weights
from statsmed.weights.steps import Task, Weights

#: Steady weights give an interval at most this many times as wide as regression's,
WIDENING = 1.2
#: or else no wider than that of a plain mean of this many rows, so that large samples stay exact.
AMPLE_ROWS = 100
_AMPLE_WIDTH = float(stdtrit(AMPLE_ROWS - 1, 0.975) / np.sqrt(AMPLE_ROWS))
# Fixed round values: the choice then stands still under rounding error and a change of units.
_GRID = (
    np.outer(10.0 ** np.arange(-2, 4), [1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.3, 8]).ravel().round(4)
)


def steady_weights(balancing: Balancing) -> Calibrated:
    task, exact = balancing.task, None
    with contextlib.suppress(NoSolution):
        exact = balancing.solve(0.0)
    if exact is not None and is_steady(exact):
        return exact
    regression, limit = task.regression(), _limit(task)
    # From this tolerance on, the sampling weights meet it as they are.
    unweighted = np.abs((regression.gram[0] - task.target) @ balancing.loadings).max(initial=0)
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
        loadings = trial.weights + implied_weights(regression, left)
        if _width(loadings, trial.projection.unrestricted()) <= limit:
            steady, best = middle, trial
        else:
            unsteady = middle
    return best or balancing.solve(grid[steady])


def is_steady(exact: Weights) -> bool:
    width = _width(exact.weights, exact.projection)
    return width <= _AMPLE_WIDTH or width <= _limit(exact.task)


def _limit(task: Task) -> float:
    regression = task.regression()
    least = _width(implied_weights(regression, task.target), regression)
    return max(_AMPLE_WIDTH, WIDENING * least)


def _width(loadings: Array, projection: Projection) -> float:
    """Half the 95% interval of ``loadings @ noise``, on Satterthwaite's degrees of freedom."""
    squares = loadings**2
    free = squares @ projection.corrections[0] ** -2
    df = squares.sum() * free / (squares @ squares)
    return float(stdtrit(max(df, 1), 0.975) * np.sqrt(squares.sum()))
