"""Clusters within strata: summing over them, and resampling them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsmed.numerics.linalg import Array


@dataclass(frozen=True)
class Clusters:
    """`codes` gives each row's cluster, and `strata` each cluster's stratum, both from zero."""

    codes: Array
    strata: Array

    @property
    def count(self) -> int:
        return len(self.strata)

    @property
    def n_strata(self) -> int:
        return int(self.strata.max()) + 1

    @property
    def degrees_of_freedom(self) -> int:
        """Clusters less strata, among those that have rows."""
        occupied = self.strata[np.bincount(self.codes, minlength=self.count) > 0]
        return max(len(occupied) - len(np.unique(occupied)), 1)

    def by_size(self, rows: slice) -> list[Array]:
        """For each size of cluster, a table of positions within `rows`, a line for each cluster."""
        if (key := (rows.start, rows.stop)) not in self._tables:
            codes = self.codes[rows]
            # Narrow codes are sorted by radix.
            order = np.argsort(codes.astype(np.min_scalar_type(self.count)), kind="stable")
            sizes = np.bincount(codes)
            starts = np.cumsum(sizes) - sizes
            self._tables[key] = [
                order[starts[sizes == size, None] + np.arange(size)]
                for size in np.unique(sizes[sizes > 0])
            ]
        return self._tables[key]

    @cached_property
    def _tables(self) -> dict[tuple[int, int], list[Array]]:
        return {}

    def total(self, values: Iterable[Array], rows: slice = slice(None)) -> Array:
        """Sum each row of `values` within clusters."""
        return np.array([np.bincount(self.codes[rows], each, self.count) for each in values])

    def deviations(self, totals: Array) -> Array:
        """Each cluster's totals less the mean of its stratum."""
        sizes = np.bincount(self.strata)
        means = np.array([np.bincount(self.strata, each) / sizes for each in totals])
        return totals - means[:, self.strata]

    def centre(self, totals: Array) -> Array:
        """Remove each stratum's mean, and make up for the degrees of freedom beyond the first."""
        sizes = np.bincount(self.strata)[self.strata]
        return self.deviations(totals) * np.sqrt(sizes / (sizes - 1) * (1 - 1 / self.count))

    def draw(self, rng: np.random.Generator, smooth: bool) -> Array:
        """Bootstrap multipliers for the rows, with mean and variance one in every stratum.

        Resampling draws one cluster fewer than a stratum has (Rao and Wu). Smooth multipliers
        are Dirichlet with the same variance, which leaves a stratum of two only resampling.
        """
        sizes = np.bincount(self.strata)
        own_size = sizes[self.strata]
        resampled = np.ones(self.count, dtype=bool) if not smooth else own_size == 2
        amounts = np.where(resampled, 0.0, rng.standard_gamma((own_size - 2) / own_size))
        by_stratum, starts = np.argsort(self.strata, kind="stable"), np.cumsum(sizes) - sizes
        drawing = resampled[by_stratum]
        drawing[starts] = False
        stratum = self.strata[by_stratum[drawing]]
        picks = by_stratum[starts[stratum] + rng.integers(sizes[stratum])]
        amounts += np.bincount(picks, minlength=self.count)
        return (amounts * own_size / np.bincount(self.strata, amounts)[self.strata])[self.codes]
