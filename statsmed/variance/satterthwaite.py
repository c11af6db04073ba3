"""Satterthwaite degrees of freedom: ``2 E[V]^2 / Var[V]`` for an estimated variance V.

Each unit's influence is a noise part, loadings times residuals, plus a remainder. As in Bell
and McCaffrey's method, the noise is taken as normal with one covariance in each cell of the
sample, so that its share of the uncertainty comes from the weights, and not from residuals that
were small by luck. Residuals of one regression are correlated; that is allowed for by the rule
that turns n into n - k, a division by one less the mean leverage. The remainder's moments are its
own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsmed.means.estimate import Estimate, Noise
from statsmed.numerics.linalg import Array, row_blocks, vector_blocks
from statsmed.numerics.units import Clusters

_BLOCK_CELLS = 32_000


@dataclass(frozen=True)
class VarianceMoments:
    """The mean and the covariance of the upper triangle of an estimated covariance matrix.

    This answers for any contrast without the rows, but grows with the fourth power of the means.
    It is for uncorrelated combinations of the means, of which the means are `axes` times: in the
    means themselves, the fourth moments of a small contrast would cancel to noise.
    """

    mean: Array
    spread: Array
    axes: Array

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        contrasts = contrasts @ self.axes
        first, second = np.triu_indices(len(self.axes))
        cells = contrasts[:, first] * contrasts[:, second] * np.where(first == second, 1, 2)
        return _ratio(cells @ self.mean, ((cells @ self.spread) * cells).sum(axis=1))

    def without_rows(self, covariance: Array) -> VarianceMoments:
        return self


@dataclass(frozen=True)
class _Cell:
    """The noise on one cell's rows: its covariance, and what leverage adds to its uncertainty."""

    rows: slice
    means: Array
    loadings: list[Array]
    residuals: list[Array]
    covariance: Array
    inflation: Array


@dataclass(frozen=True)
class RowMoments:
    """The same answers from the rows. `factors` are each step's ``(1 - h) ** -1/2``."""

    estimate: Estimate
    factors: dict[int, Array]
    clusters: Clusters | None

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        return _ratio(*self._moments(contrasts, None, lambda x: np.einsum("ij,ij->i", x, x)))

    def without_rows(self, covariance: Array) -> VarianceMoments:
        variances, rotation = np.linalg.eigh(np.nan_to_num(covariance))
        lengths = np.sqrt(np.maximum(variances, max(1e-15 * variances[-1], 1e-300)))
        pairs = np.triu_indices(len(lengths))
        mean, spread = self._moments((rotation / lengths).T, pairs, lambda x: x @ x.T)
        return VarianceMoments(mean, spread, rotation * lengths)

    def _moments(
        self, contrasts: Array, pairs: tuple[Array, ...] | None, square: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """For the covariances of `pairs` of contrasts, or else for each one's variance."""
        clusters = self.clusters
        per_unit = 1 / (len(self.estimate.sample) if clusters is None else clusters.count)
        expected = totals = spread = np.zeros(())
        for plain, noise, rest in self._units(contrasts, pairs):
            rest = rest**2 if pairs is None else rest[pairs[0]] * rest[pairs[1]]
            expected, totals = expected + plain, totals + rest.sum(axis=1)
            noise += rest
            if clusters is not None and clusters.n_strata > 1:
                (noise, per_unit), (rest, _) = (
                    _stratified(noise, clusters),
                    _stratified(rest, clusters),
                )
            spread = spread + 2 * square(noise) - square(rest)
        return expected + totals, spread - per_unit * square(totals[:, None])

    def _units(
        self, contrasts: Array, pairs: tuple[Array, ...] | None
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Blocks of units: their total noise, each one's allowing for leverage, and remainders."""
        left, right = (contrasts, contrasts) if pairs is None else (contrasts[p] for p in pairs)
        clusters, sums = self.clusters, [np.zeros(())] * 3
        for cell in self._cells:
            first, second = np.triu_indices(len(cell.means))
            one, other = cell.means[first], cell.means[second]
            maps = left[:, one] * right[:, other] + left[:, other] * right[:, one] * (
                first != second
            )
            used = maps.any(axis=0)
            first, second = first[used], second[used]
            plain = maps[:, used] * cell.covariance[first, second]
            inflated = plain * cell.inflation[first] * cell.inflation[second]
            influence = self.estimate.influence[:, cell.rows]
            whole = [slice(None)]
            for rows in row_blocks(influence.T, _BLOCK_CELLS) if clusters is None else whole:
                rest = influence[:, rows].copy()
                for mean, own, residuals in zip(
                    cell.means, cell.loadings, cell.residuals, strict=True
                ):
                    rest[mean] -= own[rows] * residuals[rows]
                products = np.empty((len(first), rest.shape[1]))
                for product, p, q in zip(products, first, second, strict=True):
                    np.multiply(cell.loadings[p][rows], cell.loadings[q][rows], out=product)
                total = plain @ products.sum(axis=1)
                if clusters is None:
                    yield total, inflated @ products, contrasts @ rest
                    continue
                by_cluster = clusters.total(products, cell.rows).reshape(-1, clusters.count)
                parts = total, inflated @ by_cluster, clusters.total(contrasts @ rest, cell.rows)
                sums = [sum_ + part for sum_, part in zip(sums, parts, strict=True)]
        if clusters is not None:
            yield sums[0], sums[1], clusters.centre(sums[2])

    @cached_property
    def _cells(self) -> list[_Cell]:
        noise = self.estimate.noise
        return [
            self._cell(rows, [p for p in noise if p.rows.start <= rows.start < p.rows.stop])
            for rows in self.estimate.sample.cell_rows
        ]

    def _cell(self, cell: slice, parts: list[Noise]) -> _Cell:
        spans = [slice(cell.start - p.rows.start, cell.stop - p.rows.start) for p in parts]
        within = list(zip(parts, spans, strict=True))
        loadings = [part.loadings[span] for part, span in within]
        residuals = [part.residuals[span] for part, span in within]
        factors = [self.factors[part.step][span] for part, span in within]
        covariance = np.zeros((len(parts), len(parts)))
        free, whole = np.full((2, len(parts)), 1e-300)
        for rows in vector_blocks(residuals[0]) if parts else ():
            restored = np.empty((len(parts), len(residuals[0][rows])))
            for j, (own, factor) in enumerate(zip(loadings, factors, strict=True)):
                np.multiply(residuals[j][rows], factor[rows], out=restored[j])
                shrunk = own[rows] / np.maximum(factor[rows], 1)
                free[j] += shrunk @ shrunk
                whole[j] += own[rows] @ own[rows]
            covariance += restored @ restored.T / (cell.stop - cell.start)
        means = np.array([part.mean for part in parts], dtype=int)
        # free / whole is one less the mean leverage, weighting rows by their share of the variance.
        return _Cell(cell, means, loadings, residuals, covariance, (free / whole) ** -0.25)


def _ratio(mean: Array, spread: Array) -> Array:
    return np.divide(2 * mean**2, spread, out=np.full(len(mean), np.inf), where=spread > 0)


def _stratified(features: Array, clusters: Clusters) -> tuple[Array, float]:
    """Centring ties a stratum's n clusters together, with a correlation of ``-1 / (n - 1)``.

    Gives features whose cross-products allow for that, and what then stands for one over the
    number of units.
    """
    sizes = np.bincount(clusters.strata)
    sums = np.array([np.bincount(clusters.strata, each) for each in features])
    own = np.sqrt(1 - 1 / (sizes - 1) ** 2)[clusters.strata]
    per_unit = (sizes**2 / (sizes - 1)).sum() / clusters.count**2
    return np.hstack([features * own, sums / (sizes - 1)]), per_unit
