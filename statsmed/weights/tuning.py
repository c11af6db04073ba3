"""The paper's sequential bootstrap choice of tolerances."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from statsmed.estimands.estimand import Estimand
from statsmed.numerics.linalg import Array, row_blocks
from statsmed.numerics.sample import Sample
from statsmed.solver.dual import NoSolution
from statsmed.weights.balancing import Balancing
from statsmed.weights.minimal import MinimalWeights
from statsmed.weights.steps import Task, Weights, take_steps


@dataclass(frozen=True)
class TuningPath:
    """One row for each step; the criterion is NaN where balance is infeasible."""

    grids: Array
    criteria: Array


def tune(
    scheme: MinimalWeights,
    sample: Sample,
    estimand: Estimand,
    grid_size: int,
    n_resamples: int,
    rng: np.random.Generator,
) -> tuple[MinimalWeights, TuningPath]:
    """Choose each step's tolerance to minimise the mean imbalance over row resamples."""
    n_rows = len(sample)
    counts = np.empty((n_resamples, n_rows), dtype=np.uint8)
    for resample in counts:
        resample[:] = np.bincount(rng.integers(n_rows, size=n_rows), minlength=n_rows)
    grids, criteria = np.full((2, len(estimand.steps), grid_size), np.nan)
    chosen = [0.0] * len(estimand.steps)

    def choose(task: Task) -> Weights:
        balancing, position = Balancing.of(task, scheme.conjugate), task.position
        grid = np.linspace(0, (n_rows * len(task.target)) ** -0.5, grid_size)
        found = _trace(balancing, grid, counts[:, task.rows])
        if np.isnan(found).all():
            # The paper's grid is all infeasible, so it starts where "auto" would stop.
            grid = grid + float(replace(scheme, rule="auto").solve(task).report.tolerance or 0)
            found = _trace(balancing, grid, counts[:, task.rows])
        grids[position], criteria[position] = grid, found
        chosen[position] = float(grid[np.nanargmin(found)])
        return balancing.solve(chosen[position])

    take_steps(choose, sample, sample.basis, estimand)
    return replace(scheme, tolerances=tuple(chosen), rule="tune"), TuningPath(grids, criteria)


def _trace(balancing: Balancing, grid: Array, counts: Array) -> Array:
    """The criterion along the grid, loosest first."""
    # Resampled weights do not sum to one, so uncentred terms would depend on their origin.
    means, deviations = balancing.task.sample.term_moments
    loadings = balancing.loadings.copy()
    loadings[0] -= (means / deviations)[balancing.terms]
    terms, target = balancing.matrix @ loadings, balancing.target @ loadings
    criteria, start = np.full(len(grid), np.nan), None
    for point in reversed(range(len(grid))):
        try:
            solution = balancing.problem(grid[point]).solve(start)
        except NoSolution as failure:
            if failure.certain or start is None:
                break  # every tighter tolerance is infeasible too
            continue
        start = solution.dual
        weighted = terms * balancing.spread(solution.weights)[:, None]
        resampled = sum(counts[:, rows] @ weighted[rows] for rows in row_blocks(terms))
        criteria[point] = np.abs(resampled - target).sum(axis=1).mean()
    return criteria
