"""The doubly robust outcome of one arm's censored rows, and its exact derivative.

Each row starts from Q, its expected outcome under Cox models for the events. Each time that it is
seen to have stayed without one, Q is brought up to date, and the change is weighted by the inverse
chance W of not having been censored by then. The last change is to the outcome itself. The mean is
right if either W or Q is. Q is a step function on a few runs of the times of censoring, so the
work grows with the rows alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from statsmed.means.cox import CoxModel
from statsmed.numerics.linalg import Array, vector_blocks

#: Beyond this weight, the model for the events takes over.
LARGEST_WEIGHT = 20.0
_MOST_RUNS = 24


class _Paths(NamedTuple):
    """By run and row: each cause's hazard until the next run, Q, and W."""

    hazards: Array
    expected: Array
    weights: Array
    last_weight: Array


@dataclass(frozen=True)
class Augmented:
    """`outcome` is zero without the event by `time`. Of the `causes`, the first is that event."""

    censoring: CoxModel
    causes: tuple[CoxModel, ...]
    outcome: Array
    time: float
    #: Whether an event counts as its time less `time`, and not as one
    lost_time: bool

    @cached_property
    def _n_times(self) -> int:
        return int(self.censoring.sets.times.searchsorted(self.time))

    @cached_property
    def _starts(self) -> Array:
        """The first time of censoring in each run, by its position."""
        count = max(min(self._n_times, _MOST_RUNS), 1)
        return np.arange(count) * self._n_times // count

    @cached_property
    def _edges(self) -> list[Array]:
        """For each cause, how many of its times have come by the middle of each run, and in all."""
        middles = (self._starts + np.append(self._starts[1:], self._n_times)) // 2
        grid = np.minimum(np.append(self.censoring.sets.times[middles], self.time), self.time)
        return [cause.sets.times.searchsorted(grid, "right") for cause in self.causes]

    @cached_property
    def _worth(self) -> Array:
        """The outcome of an event between one run and the next."""
        if not self.lost_time:
            return np.ones(len(self._starts))
        edges, totals = (
            self._edges[0],
            np.append(0, np.cumsum(self.causes[0].sets.times - self.time)),
        )
        return np.diff(totals[edges]) / np.maximum(np.diff(edges), 1)

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array]:
        """The times of censoring that each row outlasts, its last run, and if its end is seen."""
        sets = self.censoring.sets
        outlasted, seen = np.minimum(sets.outlasted, self._n_times), np.ones(len(self.outcome))
        seen[sets.censored[sets.own_times < self._n_times]] = 0
        return outlasted, self._starts.searchsorted(outlasted, "right") - 1, seen

    def _paths(self, rows: slice) -> _Paths:
        pairs = zip(self.causes, self._edges, strict=True)
        hazards = np.array([np.outer(np.diff(c.baseline[at]), c.hazards[rows]) for c, at in pairs])
        total = hazards.sum(axis=0)
        gained, surviving = self._worth[:, None] * hazards[0] * exprel(-total), np.exp(-total)
        expected = np.zeros((len(total) + 1, total.shape[1]))
        for run in reversed(range(len(total))):
            expected[run] = gained[run] + surviving[run] * expected[run + 1]
        outlasted, last, seen = (own[rows] for own in self._rows)
        baseline, relative = self.censoring.baseline, self.censoring.hazards[rows]
        logs = np.outer(baseline[self._starts], relative), baseline[outlasted] * relative
        weights, own = (np.exp(np.minimum(each, np.log(LARGEST_WEIGHT))) for each in logs)
        return _Paths(
            hazards, expected, weights * (np.arange(len(total))[:, None] <= last), own * seen
        )

    def _changes(self, rows: slice, expected: Array) -> tuple[Array, Array]:
        last = np.take_along_axis(expected, self._rows[1][None, rows], axis=0)[0]
        return np.diff(expected[:-1], axis=0, prepend=0), self.outcome[rows] - last

    @cached_property
    def values(self) -> Array:
        values = np.empty(len(self.outcome))
        for rows in vector_blocks(values):
            _, expected, weights, last_weight = self._paths(rows)
            changes, last_change = self._changes(rows, expected)
            values[rows] = (changes * weights).sum(axis=0) + last_change * last_weight
        return values

    def pullback(self, loadings: Array) -> Array:
        """Differentiate ``loadings @ values`` by each row's log sampling weight."""
        models, (outlasted, last, _) = (self.censoring, *self.causes), self._rows
        by_index = np.zeros((len(models), len(loadings)))
        by_baseline = [np.zeros(len(model.baseline)) for model in models]
        for rows in vector_blocks(loadings):
            paths, own = self._paths(rows), loadings[rows]
            changes, last_change = self._changes(rows, paths.expected)
            # A capped weight stands still.
            by_log, by_last = (
                own * change * weight * (weight < LARGEST_WEIGHT * (1 - 1e-12))
                for change, weight in ((changes, paths.weights), (last_change, paths.last_weight))
            )
            baseline, relative = self.censoring.baseline, self.censoring.hazards[rows]
            by_index[0, rows] = (
                baseline[self._starts] @ by_log + baseline[outlasted[rows]] * by_last
            ) * relative
            by_baseline[0][self._starts] += by_log @ relative
            by_baseline[0] += np.bincount(outlasted[rows], by_last * relative, len(baseline))
            for j, by_hazard in enumerate(self._by_hazards(paths, own, last[rows])):
                by_index[j + 1, rows] = (by_hazard * paths.hazards[j]).sum(axis=0)
                by_step = by_hazard @ self.causes[j].hazards[rows]
                np.add.at(
                    by_baseline[j + 1], self._edges[j], -np.diff(by_step, prepend=0, append=0)
                )
        parts = zip(models, by_index, by_baseline, strict=True)
        return np.sum(
            [m.pullback(own, np.cumsum(later[::-1])[-2::-1]) for m, own, later in parts], axis=0
        )

    def _by_hazards(self, paths: _Paths, loadings: Array, last: Array) -> list[Array]:
        """Back through the recursion for Q, to each cause's hazards."""
        by_expected = -np.diff(paths.weights, axis=0, append=0)
        by_expected[last, np.arange(len(last))] -= paths.last_weight
        by_expected *= loadings
        total, worth = paths.hazards.sum(axis=0), self._worth[:, None]
        surviving, share = np.exp(-total), exprel(-total)
        for run in range(1, len(total)):
            by_expected[run] += by_expected[run - 1] * surviving[run - 1]
        first = paths.hazards[0] / np.maximum(total, 1e-300)
        by_any = by_expected * (
            worth * first * (surviving - share) - surviving * paths.expected[1:]
        )
        return [by_any + by_expected * worth * share, by_any][: len(self.causes)]
