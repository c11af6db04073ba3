"""A Cox model for censoring, or for an event in its place, and its exact derivative.

At a tied time, events come before censoring. The rows censored together count half in their own
risk set, which is the midpoint form of Efron's rule and, unlike that, takes any sampling weights.
The baseline hazard is the same rule's integral, so that without terms the model is Kaplan and
Meier's. Only censoring before the horizon informs the slopes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsmed.errors import ConvergenceError
from statsmed.numerics.linalg import Array, Projection, gram

_MAX_ITERATIONS = 60
# With no more censored rows than this for each term, the slopes would be noise or infinite.
ROWS_PER_TERM = 2


@dataclass(frozen=True)
class RiskSets:
    """Row i outlasts the first ``outlasted[i]`` times of censoring.

    The rows `censored` are censored at the next. The first `n_early` times precede the horizon.
    """

    outlasted: Array
    censored: Array
    times: Array
    n_early: int

    @classmethod
    def of(cls, times: Array, leaves: Array, horizon: float, first: bool = False) -> RiskSets:
        """With `first`, these rows leave before others of the same time, and the horizon counts."""
        censored = np.flatnonzero(leaves)
        distinct = np.unique(times[censored])
        outlasted = distinct.searchsorted(times, "right" if first else "left") - (first & leaves)
        n_early = int(distinct.searchsorted(horizon, "right" if first else "left"))
        return cls(outlasted, censored, distinct, n_early)

    @property
    def n_times(self) -> int:
        return len(self.times)

    @cached_property
    def own_times(self) -> Array:
        return self.outlasted[self.censored]

    def leaving(self, values: Array) -> Array:
        """For each time, the total over the rows that are censored then."""
        return np.bincount(self.own_times, values[self.censored], self.n_times)

    def staying(self, values: Array) -> Array:
        """For each time, the total over the rows that outlast it."""
        return np.cumsum(np.bincount(self.outlasted, values, self.n_times + 1)[::-1])[-2::-1]

    def by_row(self, staying: Array, leaving: Array | None = None) -> Array:
        """The transpose of both: each row's total over the times that it outlasts or leaves at."""
        totals = np.append(0.0, np.cumsum(staying)).take(self.outlasted, mode="clip")
        if leaving is not None:
            totals[self.censored] += leaving[self.own_times]
        return totals


@dataclass(frozen=True)
class CoxModel:
    """A fit on the columns ``matrix @ span``, at the rows' relative `hazards`."""

    sets: RiskSets
    matrix: Array
    span: Array
    shares: Array
    hazards: Array

    @cached_property
    def _masses(self) -> Array:
        return self.shares * self.hazards

    @cached_property
    def _totals(self) -> tuple[Array, Array, Array]:
        """For each time: the shares censored, their masses, and the masses that outlast it."""
        sets = self.sets
        return sets.leaving(self.shares), sets.leaving(self._masses), sets.staying(self._masses)

    @cached_property
    def _early(self) -> tuple[Array, Array]:
        """The shares censored at each time before the horizon, and the masses then at risk."""
        censored, leaving, staying = self._totals
        early = np.arange(self.sets.n_times) < self.sets.n_early
        return censored * early, np.maximum(staying + leaving / 2, 1e-300)

    def _expected(self, by_time: Array) -> Array:
        totals = self.sets.by_row(by_time, by_time / 2)
        return np.multiply(totals, self._masses, out=totals)

    @cached_property
    def _observed(self) -> Array:
        observed, early = np.zeros(len(self.shares)), self.sets.own_times < self.sets.n_early
        observed[self.sets.censored[early]] = self.shares[self.sets.censored[early]]
        return observed

    @cached_property
    def _residuals(self) -> Array:
        return self._observed - self._expected(np.divide(*self._early))

    @cached_property
    def likelihood(self) -> float:
        censored, at_risk = self._early
        return self._observed @ np.log(self.hazards + 1e-300) - censored @ np.log(at_risk)

    @cached_property
    def _risk_set_means(self) -> Array:
        sums = np.empty((self.matrix.shape[1], self.sets.n_early))
        for total, column in zip(sums, self.matrix.T, strict=True):
            values = self._masses * column
            total[:] = (self.sets.staying(values) + self.sets.leaving(values) / 2)[: len(total)]
        return sums / self._early[1][: self.sets.n_early]

    @cached_property
    def _inverse(self) -> Array:
        """Of the information, but for directions in which a slope has run off to minus infinity."""
        censored, means = self._early[0][: self.sets.n_early], self._risk_set_means
        products = gram(self.matrix, self._observed - self._residuals) - gram(means.T, censored)
        values, axes = np.linalg.eigh(self.span.T @ products @ self.span)
        kept = values > 1e-9 * censored.sum()
        root = self.span @ axes[:, kept] / np.sqrt(values[kept])
        return root @ root.T

    def newton_step(self) -> Array:
        """The change of each row's log hazard."""
        return self.matrix @ (self._inverse @ (self._residuals @ self.matrix))

    @cached_property
    def _increments(self) -> tuple[Array, Array, Array, Array]:
        """The baseline hazard at each time, and its derivatives by each of `_totals`."""
        censored, leaving, staying = (np.maximum(own, 1e-150) for own in self._totals)
        # After the last time that anyone outlasts, no event is left to be weighted.
        rates = np.where(staying > 1e-150, censored / leaving, 0)
        hazard, per_mass = rates * np.log1p(leaving / staying), rates / (leaving + staying)
        return hazard, hazard / censored, per_mass - hazard / leaving, -per_mass * leaving / staying

    @cached_property
    def log_weights(self) -> Array:
        """Minus the log chance of staying uncensored until just before each row's own time."""
        return self.hazards * self.sets.by_row(self._increments[0])

    @property
    def chances(self) -> Array:
        """Each row's chance of staying uncensored until the horizon."""
        return np.exp(-self.hazards * self._increments[0][: self.sets.n_early].sum())

    @cached_property
    def baseline(self) -> Array:
        """The cumulative baseline hazard over the first 0, 1, 2, ... times."""
        return np.append(0.0, np.cumsum(self._increments[0]))

    def pullback(self, by_index: Array, by_time: Array) -> Array:
        """Derivatives by each row's log hazard and each time's baseline hazard, as an influence."""
        sets, (_, by_censored, by_leaving, by_staying) = self.sets, self._increments
        influence = sets.by_row(by_time * by_staying, by_time * by_leaving)
        influence *= self._masses
        on_censored = by_time * by_censored
        if self.span.shape[1]:
            direction = self._inverse @ ((by_index + influence) @ self.matrix)
            centres = np.zeros(sets.n_times)
            centres[: sets.n_early] = direction @ self._risk_set_means
            influence += (self.matrix @ direction) * self._residuals
            influence += self._expected(np.divide(*self._early) * centres)
            on_censored -= centres
        influence[sets.censored] += self.shares[sets.censored] * on_censored[sets.own_times]
        return influence


def fit_cox(sets: RiskSets, terms: Projection, or_plain: bool = False) -> CoxModel:
    """On the rows, columns and sampling weights of `terms`.

    With `or_plain`, a model that does not converge gives way to one without terms.
    """
    # Whitened within the rows, and without the constant
    span, matrix, shares = terms.root[:, 1:], terms.matrix[terms.rows], terms.weights
    if np.count_nonzero(sets.own_times < sets.n_early) <= ROWS_PER_TERM * span.shape[1]:
        span = span[:, :0]

    def at(index: Array) -> CoxModel:
        return CoxModel(sets, matrix, span, shares, np.exp(index - index.max()))

    index = np.zeros(len(shares))
    model = at(index)
    for _ in range(_MAX_ITERATIONS):
        move = model.newton_step() if span.shape[1] else index
        if (size := np.abs(move).max()) < 1e-8:
            return model
        # Near the optimum the likelihood is flat to rounding error, and full steps are safe.
        while not ((trial := at(index + move)).likelihood >= model.likelihood or size < 0.01):
            move, size = move / 2, size / 2
        index, model = index + move, trial
    if or_plain:
        return CoxModel(sets, matrix, span[:, :0], shares, np.ones(len(shares)))
    raise ConvergenceError(
        "The Cox model for censoring does not converge: some terms tell perfectly who is censored. "
        "Give it fewer terms with censoring=."
    )
