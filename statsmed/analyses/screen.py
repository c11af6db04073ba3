"""Both links of many candidate mediators, in closed form, under one set of first steps.

The first link is a weighted sum of a candidate, with the same loadings for all. The second is its
slope on the outcome, once the treatment and the covariates are partialled out of both. Tests far
into the tail need more than a sandwich gives for skewed data, so no standard error falls below
that for noise of one variance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from statsmed.data.candidates import Candidates
from statsmed.means.estimate import Estimate
from statsmed.numerics.altered import Altered
from statsmed.numerics.linalg import SATURATED, Array, Projection
from statsmed.numerics.units import Clusters
from statsmed.variance.leverage import cluster_factors
from statsmed.weights.steps import Weights

_BLOCK_CELLS, _FEWEST = 50_000, 8
# A share of a variance that is only rounding error
_NOTHING = 1e-14


class Screened(NamedTuple):
    """Each link has three rows: estimates, standard errors and degrees of freedom.

    `flags` are by position. `originals` has the position of each candidate's first copy.
    """

    first: Array
    second: Array
    flags: dict[int, str]
    originals: Array


class _Shift(NamedTuple):
    """Of a candidate m: the link is ``loadings @ m``, and its influence on the rows is
    ``own * m + left @ (right @ m)``."""

    loadings: Array
    own: Array
    left: Array
    right: Array
    df: float


@dataclass(frozen=True)
class Screen:
    """`estimate` has the first steps alone. `doses` are the rows' own, standardised, if any."""

    estimate: Estimate
    clusters: Clusters | None
    doses: Array | None
    _sums: list[Any] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        count = len(self.estimate.sample)
        for way in self.clusters.ways if self.clusters else ():
            self._sums.append(sparse.csr_array((np.ones(count), (way.codes, np.arange(count)))))

    def run(self, candidates: Candidates, order: Array, progress: Callable[[int], Any]) -> Screened:
        """`order` has the used row of each of the sample's."""
        count, flags = len(candidates.names), dict[int, str]()
        links, prints = np.empty((6, count)), np.empty((2, count))
        size = max(_BLOCK_CELLS // len(order), _FEWEST)
        for block in (slice(start, start + size) for start in range(0, count, size)):
            with np.errstate(all="ignore"):
                found, prints[:, block], faults = self._block(*candidates.read(block, order))
            for text, concerned in faults:
                for j in np.flatnonzero(concerned).tolist():
                    flags.setdefault(block.start + j, text)
            links[:, block] = found
            progress(found.shape[1])
        links[:, list(flags)] = prints[:, list(flags)] = np.nan
        originals = _originals(prints)
        for j in np.flatnonzero(originals != np.arange(count)).tolist():
            flags[j] = f"duplicate of {candidates.names[originals[j]]}"
        return Screened(links[:3], links[3:], dict(sorted(flags.items())), originals)

    def _block(self, values: Array, unread: Array) -> tuple[Array, Array, list[tuple[str, Array]]]:
        """Both links; a fingerprint that copies share in any units; and what is wrong."""
        weights, whitened = self._pooled.weights, self._whitened
        if not weights.all():
            values[weights == 0] = values[weights.argmax()]
        high, low = values.max(axis=0), values.min(axis=0)
        units = high - low
        values -= low
        values /= units
        values -= weights @ values
        residuals = values - whitened @ (self._weighted @ values)
        squares = residuals * residuals
        total, variance = np.einsum("i,ij,ij->j", weights, values, values), weights @ squares
        first, (*second, noise) = self._first(values, variance), self._second(residuals, squares)
        faults = [
            ("not numeric", unread),
            ("incomplete", np.isnan(high)),
            ("infinite", np.isinf(high) | np.isinf(low)),
            ("constant", units <= 1e-13 * np.abs(high)),
            ("determined by the treatment and covariates", variance < _NOTHING * total),
            ("determines the outcome", noise < _NOTHING * (weights @ self._outcome**2)),
        ]
        ones = np.ones_like(units)
        links = np.array([*first, *second]) * [units, units, ones, 1 / units, 1 / units, ones]
        return links, np.abs(self._probes @ values) / np.sqrt(total), faults

    def _first(self, values: Array, variance: Array) -> tuple[Array, ...]:
        shift = self._shift
        influence = shift.left @ (shift.right @ values)
        influence += shift.own[:, None] * values
        floor = variance / self._free * (shift.loadings @ shift.loadings)
        errors = np.sqrt(np.maximum(self._variance(influence), floor))
        return shift.loadings @ values, errors, np.full(len(errors), shift.df)

    def _second(self, residuals: Array, squares: Array) -> tuple[Array, ...]:
        """The slope, its standard error and df, and the variance that it leaves."""
        weights, outcome = self._pooled.weights, self._outcome
        variance = weights @ squares
        slopes = (weights * outcome) @ residuals / variance
        noise = weights @ outcome**2 - slopes**2 * variance
        influence = outcome[:, None] - residuals * slopes
        influence *= residuals
        influence *= (weights * self._factors)[:, None]
        # The candidate's own leverage, on top of the covariates'
        leverages = squares * (weights * (self._factors**2 if not self._sums else 1))[:, None]
        if self.clusters is not None:
            leverages = (self._sums[0] @ leverages)[self.clusters.codes]
        leverages *= -SATURATED / variance
        leverages += 1
        influence /= np.sqrt(np.maximum(leverages, 1 - SATURATED, out=leverages), out=leverages)
        loads = squares * (weights**2)[:, None]
        floor = noise / (self._free - 1 / self._size) * loads.sum(axis=0)
        errors = np.sqrt(np.maximum(self._variance(influence), floor)) / variance
        return slopes, errors, self._df(loads, self._free), noise

    def _variance(self, influence: Array) -> Array:
        scores = [own @ influence for own in self._sums] or [influence]
        first, *others = (np.einsum("ij,ij->j", own, own) for own in scores)
        if not others:
            return first
        both = first + others[0]
        return np.where(both > others[1], both - others[1], both / 2)

    def _df(self, squares: Array, free: float) -> Array:
        """Satterthwaite's, from the squared loadings. `free` is one less the mean leverage."""
        squares = self._sums[0] @ squares if self._sums else squares
        df = squares.sum(axis=0) ** 2 / np.einsum("ij,ij->j", squares, squares)
        return np.maximum(df * free - 1, 1)

    def _restoring(self, projection: Projection) -> Array:
        if self.clusters is None:
            return projection.corrections[0]
        return cluster_factors(projection, self.clusters.ways[0])[0]

    @cached_property
    def _pooled(self) -> Projection:
        """On the covariates, with their slopes free in each arm or along the dose.

        With one slope, a covariate that modifies the treatment's effects would link every
        candidate that responds to the treatment with the outcome.
        """
        sample, steps = self.estimate.sample, self.estimate.weighting.steps.values()
        arms = sorted({own.task.step.group.arm for own in steps})
        treatment = sample.mask(sample.arm(arms[-1])) if self.doses is None else self.doses
        products = sample.basis.columns(0)[:, 1:] * treatment[:, None]
        return sample.pooled(arms, sample.outcome_basis.columns(0), products)

    @cached_property
    def _whitened(self) -> Array:
        return self._pooled.whitened()

    @cached_property
    def _weighted(self) -> Array:
        return self._whitened.T * self._pooled.weights

    @cached_property
    def _factors(self) -> Array:
        return self._restoring(self._pooled)

    @cached_property
    def _size(self) -> int:
        return int(np.count_nonzero(self._pooled.weights))

    @cached_property
    def _free(self) -> float:
        return 1 - self._whitened.shape[1] / self._size

    @cached_property
    def _outcome(self) -> Array:
        outcome = self.estimate.response.values
        return self._pooled.residuals(outcome, self._pooled.coefficients(outcome))

    @cached_property
    def _probes(self) -> Array:
        weights = self._pooled.weights
        return np.random.default_rng(0).normal(size=(2, len(weights))) * np.sqrt(weights)

    @cached_property
    def _shift(self) -> _Shift:
        steps, estimand = self.estimate.weighting.steps, self.estimate.weighting.estimand
        control, treated = (self._mean(steps[estimand.first_steps[arm]]) for arm in (0, 1))
        loadings = treated.loadings - control.loadings
        df = self._df(loadings[:, None] ** 2, min(treated.df, control.df))
        return _Shift(
            loadings,
            treated.own - control.own,
            np.hstack([treated.left, -control.left]),
            np.vstack([treated.right, control.right]),
            float(df[0]),
        )

    def _mean(self, step: Weights) -> _Shift:
        """A candidate's mean under a step, with a regression for the imbalance that is left.

        In place of `df` it has one less the mean leverage.
        """
        task, sample = step.task, self.estimate.sample
        basis, rows, count = sample.outcome_basis, task.rows, len(sample)
        projection = step.projection.unrestricted() if step.exact else task.regression(basis)
        projection = step.local if task.estimand.question.alters else projection
        weights = step.weights + projection.loadings(
            task.target_of(basis) - step.means_of(basis)[: basis.widths[0]]
        )
        whitened, factors = projection.whitened(), self._restoring(projection)
        at_target = Altered(basis, task.step.settings[0]).take(np.arange(count), 0)
        left = (at_target - sample.population @ at_target) @ projection.root
        left *= sample.population[:, None]
        left[rows] -= whitened * (weights * factors)[:, None]
        loadings, own, right = np.zeros(count), np.zeros(count), np.zeros(left.T.shape)
        loadings[rows], own[rows] = weights, weights * factors
        right[:, rows] = whitened.T * projection.weights
        shrunk = weights / np.maximum(factors, 1)
        return _Shift(loadings, own, left, right, (shrunk @ shrunk) / (weights @ weights))


def _originals(prints: Array) -> Array:
    positions = pd.Series(np.arange(prints.shape[1]))
    firsts = positions.groupby(list(prints.round(8))).transform("first")
    return firsts.fillna(positions).to_numpy(int)
