"""Whether the effects move when squares and products join the outcome regressions.

The weights stay as they are, so only terms that they leave unbalanced can move an effect. Each step
takes the least balanced few, and a large sample is thinned.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.special import ndtr, stdtrit

from statsmed.estimands.chains import AS_IS
from statsmed.fitting.record import Record
from statsmed.means.estimate import Stage
from statsmed.numerics.altered import Altered
from statsmed.numerics.basis import Basis
from statsmed.numerics.linalg import Array, Projection, gram
from statsmed.variance.two_way import combined
from statsmed.weights.steps import Weights

# A move counts from so many of its own standard errors, and so many of the effect's.
_EVIDENT, _LARGE = 2.2, 0.75
_MOST_TERMS, _ROWS_PER_TERM = 24, 12
# One row in so many is used, but in a step no fewer than the first, nor more than the second.
_THINNING, _ENOUGH_ROWS, _MOST_ROWS = 8, 1000, 25_000
_MANY_GROUPS = 200


@dataclass(frozen=True)
class _Step:
    """On the `used` rows: a step's own, then its target's. `gaps` are their signed weights."""

    used: Array
    gaps: Array
    regression: Projection


def moved_effects(record: Record) -> list[str]:
    estimate, estimand = record.estimate, record.estimand
    steps: dict[int, _Step] = {}
    moves, influence = (
        np.zeros(len(estimand.means)),
        np.zeros((len(estimand.means), len(estimate.sample))),
    )
    # A mean whose blocks must add up can take no products.
    checked = [j for j in estimand.identified if len(estimand.steps[j].parents) < 2]
    for mean in checked:
        stages = list(estimate.regressions(mean))
        for stage in stages:
            if (position := stage.step.task.position) not in steps:
                steps[position] = _step(stage.step, estimate.local)
        moves[mean] = _move(stages, steps, influence[mean])
    contrasts, clusters = estimand.contrasts, record.rows.clusters
    by_way = [influence] if clusters is None else [way.total(influence) for way in clusters.ways]
    scores = by_way[0] if len(by_way) == 1 else combined(*by_way)
    errors = np.sqrt(np.maximum(((contrasts @ (scores @ scores.T)) * contrasts).sum(axis=1), 0))
    # Each further arm, dose or value of a moderator is a further chance of a false alarm.
    tail = ndtr(-_EVIDENT) / len(estimand.having("total"))
    evident = -stdtrit(record.inference.covariance.max_df if clusters else np.inf, tail)
    least = np.maximum(evident * errors, _LARGE * record.estimates.errors(contrasts))
    known = ~np.delete(contrasts, checked, axis=1).any(axis=1) & ~record.estimates.imprecise(
        contrasts
    )
    return list(compress(estimand.names, known & (np.abs(contrasts @ moves) > least)))


def _thinned(rows: slice, weights: Array, groups: Array | None) -> tuple[Array, Array]:
    """Some of the rows, with weights that sum to one. A step and its child take the same."""
    count = min(len(weights), max(len(weights) // _THINNING, _ENOUGH_ROWS), _MOST_ROWS)
    # At random, since any fixed stride may match a pattern in the rows' order.
    picks = (
        np.arange(count)
        if count == len(weights)
        else np.sort(np.random.default_rng(0).choice(len(weights), count, replace=False))
    )
    # Rows that are alone in their groups would tell nothing, so small groups stay whole.
    if groups is not None and count < len(weights) and groups.max() > _MANY_GROUPS:
        chosen = np.random.default_rng(0).random(groups.max() + 1) < count / len(weights)
        picks = np.flatnonzero(chosen[groups[rows]])
    total = weights[picks].sum()
    return picks + rows.start, weights[picks] / (total if total > 0 else 1)


def _step(own: Weights, local: bool) -> _Step:
    """A `local` regression takes the weights, as the fit's own does where a column is set."""
    task, sample = own.task, own.task.sample
    goal = (
        (task.parents[0].task.rows, task.parents[0].weights)
        if task.parents
        else (slice(0, len(sample)), sample.population)
    )
    rows, weights = _thinned(task.rows, own.weights, sample.groups)
    others, target = _thinned(goal[0], goal[1], sample.groups)
    used, gaps = np.append(rows, others), np.append(-weights, target)

    def stacked(basis: Basis) -> Array:
        sides = (AS_IS, rows), (task.step.settings[0], others)
        return np.vstack([Altered(basis, at).take(own, task.step.blocks) for at, own in sides])

    columns = stacked(sample.basis)
    first, second = np.triu_indices(columns.shape[1] - 1)
    imbalances = np.abs(gram(columns, gaps))[first + 1, second + 1] / np.where(
        first == second, 2**0.5, 1
    )
    count = min(_MOST_TERMS, max(len(rows) - columns.shape[1], 0) // _ROWS_PER_TERM)
    chosen = np.argsort(-imbalances.round(9), kind="stable")[:count]
    if sample.outcome_basis is not sample.basis:
        columns = np.hstack([columns, stacked(sample.outcome_basis)[:, 1:]])
    matrix = np.hstack([columns, columns[:, first[chosen] + 1] * columns[:, second[chosen] + 1]])
    shares = own.local.weights[rows - task.rows.start] if local else sample.shares[rows]
    regression = Projection(matrix, slice(0, len(rows)), shares)
    return _Step(used, gaps, sample.absorbing(regression, used))


def _move(stages: list[Stage], steps: dict[int, _Step], influence: Array) -> float:
    """Regress what each of a mean's regressions left, with what the one before it gained."""
    fits, gained = [], np.zeros(1)
    for stage in stages:
        assert stage.values is not None
        step = steps[stage.step.task.position]
        own = step.regression.rows
        response = stage.values[step.used[own] - stage.step.task.rows.start] + gained
        coefficients = step.regression.coefficients(response)
        fitted = step.regression.matrix @ coefficients
        fits.append((step, fitted, step.regression.residuals(response, coefficients)))
        gained = fitted[own.stop :]
    # From the population inwards: how the move depends on each regression's responses
    passed = np.zeros(1)
    for step, fitted, residuals in reversed(fits):
        regression, count = step.regression, step.regression.rows.stop
        gradient = np.append(step.gaps[:count], step.gaps[count:] + passed) @ regression.matrix
        passed = regression.loadings(gradient)
        influence[step.used[:count]] += passed * residuals * regression.corrections[0] ** 2
        for part in slice(count), slice(count, None):
            gaps, values = step.gaps[part], fitted[part]
            influence[step.used[part]] += gaps * (values - gaps.sum() * (gaps @ values))
    return sum(step.gaps @ fitted for step, fitted, _ in fits)
