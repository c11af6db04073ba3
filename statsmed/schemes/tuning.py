"""The paper's sequential bootstrap choice of tolerances."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from statsmed.errors import InfeasibleBalanceError
from statsmed.estimands import mean_index
from statsmed.numerics.linalg import Array, row_blocks
from statsmed.numerics.sample import Sample
from statsmed.numerics.solver import NoSolution
from statsmed.schemes.balancing import BalancingStep
from statsmed.schemes.minimal import MinimalWeights


@dataclass(frozen=True)
class TuningPath:
    """One row for each weight vector; the criterion is NaN where balance is infeasible."""

    grids: Array
    criteria: Array


def tune(
    scheme: MinimalWeights,
    sample: Sample,
    grid_size: int,
    n_resamples: int,
    rng: np.random.Generator,
) -> tuple[MinimalWeights, TuningPath]:
    """Choose each step's tolerance to minimise the mean imbalance over row resamples."""
    n_rows = len(sample)
    counts = np.empty((n_resamples, n_rows), dtype=np.uint8)
    for resample in counts:
        resample[:] = np.bincount(rng.integers(n_rows, size=n_rows), minlength=n_rows)
    grids, criteria = np.empty((4, grid_size)), np.empty((4, grid_size))
    try:
        for arm in (0, 1):
            task = BalancingStep.first(sample, arm, scheme.conjugate())
            for step in (1, 2):
                position = mean_index(arm, step)
                top = (n_rows * sample.basis.widths[step - 1]) ** -0.5
                grids[position] = np.linspace(0, top, grid_size)
                criteria[position], weights = _trace(task, grids[position], counts[:, task.rows])
                if step == 1:
                    task = task.following(weights)
    except InfeasibleBalanceError as error:
        error.args = (f"Tuning found no feasible tolerance up to {top:.2g}. {error}",)
        raise scheme.with_remedy(sample, error) from None
    chosen = grids[np.arange(4), np.nanargmin(criteria, axis=1)]
    tuned = replace(scheme.uniform(sample, chosen.tolist()), tuned=True)
    return tuned, TuningPath(grids, criteria)


def _trace(task: BalancingStep, grid: Array, counts: Array) -> tuple[Array, Array]:
    """The criterion along the grid, loosest first, and the weights at its minimum."""
    # Resampled weights do not sum to one, so uncentred terms would depend on their origin.
    loadings = task.loadings
    loadings[0] -= task.sample.column_means[: len(loadings)] @ loadings
    terms, target = task.matrix @ loadings, task.target @ loadings
    criteria = np.full(len(grid), np.nan)
    start = best = None
    for point in reversed(range(len(grid))):
        tolerances = np.full(task.n_terms, grid[point])
        try:
            solution = task.problem(tolerances).solve(start)
        except NoSolution as failure:
            if best is None:
                raise task.diagnose(failure, tolerances) from None
            if failure.certain:
                break  # every tighter tolerance is infeasible too
            continue
        start = solution.dual
        weighted = terms * solution.weights[:, None]
        means = sum(counts[:, rows] @ weighted[rows] for rows in row_blocks(terms))
        criteria[point] = np.abs(means - target).sum(axis=1).mean()
        if criteria[point] <= np.nanmin(criteria):
            best = solution.weights
    assert best is not None
    return criteria, best
