"""Clusters within strata: summing over them, and resampling them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statsmed.numerics.linalg import Array


def renumbered(codes: Array) -> Array:
    """The same codes in the same order, without gaps."""
    if codes.max() > 20 * len(codes):
        return np.unique(codes, return_inverse=True)[1]
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def lies_within(inner: Array, outer: Array) -> bool:
    """Whether rows that share an inner code always share the outer one."""
    found = np.empty(inner.max() + 1, dtype=outer.dtype)
    found[inner] = outer
    return np.array_equal(found[inner], outer)


@dataclass(frozen=True)
class Clusters:
    """`codes` gives each row's cluster, and `strata` each cluster's stratum, both from zero.

    `crossed` has the rows' codes in a second way of clustering, which has no fewer clusters.
    """

    codes: Array
    strata: Array
    crossed: Array | None = None

    @classmethod
    def of(cls, *ways: Array) -> Clusters:
        """From one or two sets of codes, with gaps. A way within the other adds nothing."""
        first, *others = sorted(map(renumbered, ways), key=np.max)
        clusters = cls(first, np.zeros(first.max() + 1, dtype=int))
        crossing = [own for own in others if not lies_within(own, first)]
        return replace(clusters, crossed=crossing[0]) if crossing else clusters

    @cached_property
    def ways(self) -> tuple[Clusters, ...]:
        """One-way clusters: these; or the two ways, and the cells that they make."""
        if self.crossed is None:
            return (self,)
        cells = self.crossed * np.int64(self.count) + self.codes
        return tuple(map(Clusters.of, (self.codes, self.crossed, cells)))

    def take(self, rows: Array) -> Clusters:
        crossed = None if self.crossed is None else self.crossed[rows]
        return Clusters(self.codes[rows], self.strata, crossed)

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
