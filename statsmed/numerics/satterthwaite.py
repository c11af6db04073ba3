"""Satterthwaite degrees of freedom: ``2 E[V]^2 / Var[V]`` for an estimated variance V.

Each unit's influence is a noise part, loadings times residuals, plus a remainder. As in Bell
and McCaffrey's method, the noise is taken as normal with one covariance in each arm, so that
its share of the uncertainty comes from the weights, and not from residuals that were small by
luck. Residuals of one regression are correlated; that is allowed for by the rule that turns
n into n - k, a division by one less the mean leverage. The remainder's moments are its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from statsmed.numerics.linalg import Array, row_blocks, vector_blocks
from statsmed.numerics.means import Estimate, Noise
from statsmed.numerics.units import Clusters

_PART_PAIRS = np.triu_indices(3)
_MEAN_PAIRS = np.triu_indices(4)


@dataclass(frozen=True)
class VarianceMoments:
    """The mean (4, 4) of the estimated covariance, and the covariance (16, 16) of its cells.

    Both are for uncorrelated combinations of the means, of which the means are `axes` times.
    In the means themselves, the fourth moments of a small contrast would cancel to noise.
    """

    mean: Array
    spread: Array
    axes: Array

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        contrasts = contrasts @ self.axes
        cells = np.einsum("ci,cj->cij", contrasts, contrasts).reshape(len(contrasts), -1)
        spread = ((cells @ self.spread) * cells).sum(axis=1)
        squared = 2 * (cells @ self.mean.ravel()) ** 2
        return np.divide(squared, spread, out=np.full(len(cells), np.inf), where=spread > 0)


def variance_moments(
    estimate: Estimate, covariance: Array, factors: list[Array], clusters: Clusters | None
) -> VarianceMoments:
    """`factors` are each step's ``(1 - h) ** -1/2``."""
    variances, rotation = np.linalg.eigh(covariance)
    lengths = np.sqrt(np.maximum(variances, max(1e-15 * variances[-1], 1e-300)))
    whiten = (rotation / lengths).T
    arms = [[part for part in estimate.noise if part.arm == arm] for arm in (0, 1)]
    products, totals = np.zeros((22, 22)), np.zeros(22)
    per_unit = 1 / (len(estimate.sample) if clusters is None else clusters.count)
    for features in _unit_features(estimate, arms, whiten, clusters):
        totals += features.sum(axis=1)
        if clusters is not None and clusters.n_strata > 1:
            features, per_unit = _stratified(features, clusters)
        products += features @ features.T
    cells = np.kron(whiten, whiten)
    maps = [_noise_maps(parts, factors) for parts in arms]
    expected, inflated = (cells @ np.hstack(pair) for pair in zip(*maps, strict=True))
    rest = _cell_map(*_MEAN_PAIRS, np.ones(10))
    cross = inflated @ products[:12, 12:] @ rest.T
    spread = 2 * (inflated @ products[:12, :12] @ inflated.T + cross + cross.T)
    spread += rest @ (products[12:, 12:] - np.outer(totals[12:], totals[12:]) * per_unit) @ rest.T
    mean = (expected @ totals[:12] + rest @ totals[12:]).reshape(4, 4)
    return VarianceMoments(mean, spread, rotation * lengths)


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


def _unit_features(
    estimate: Estimate, arms: list[list[Noise]], whiten: Array, clusters: Clusters | None
) -> Iterator[Array]:
    """Blocks of units, each with six products of loadings per arm and ten of remainders."""

    def loading_products(arm: int, rows: slice) -> Array:
        loadings = np.array([part.loadings[rows] for part in arms[arm]])
        return loadings[_PART_PAIRS[0]] * loadings[_PART_PAIRS[1]]

    def remainder(arm: int, rows: slice) -> Array:
        rest = estimate.influence[:, estimate.sample.rows(arm)][:, rows].copy()
        for part in arms[arm]:
            rest[part.mean] -= part.loadings[rows] * part.residuals[rows]
        return whiten @ rest

    if clusters is not None:
        totals = clusters.total(np.hstack([remainder(arm, slice(None)) for arm in (0, 1)]))
        totals = clusters.centre(totals)
        noise = [
            clusters.total(loading_products(arm, slice(None)), estimate.sample.rows(arm))
            for arm in (0, 1)
        ]
        yield np.vstack([*noise, totals[_MEAN_PAIRS[0]] * totals[_MEAN_PAIRS[1]]])
        return
    for arm in (0, 1):
        for rows in row_blocks(estimate.influence.T[estimate.sample.rows(arm)], 16_000):
            block = remainder(arm, rows)
            features = np.zeros((22, block.shape[1]))
            features[6 * arm : 6 * arm + 6] = loading_products(arm, rows)
            np.multiply(block[_MEAN_PAIRS[0]], block[_MEAN_PAIRS[1]], out=features[12:])
            yield features


def _noise_maps(parts: list[Noise], factors: list[Array]) -> tuple[Array, Array]:
    """Maps from an arm's products of loadings to cells: plain, and allowing for leverage."""
    n_rows = len(parts[0].residuals)
    covariance, free, whole = np.zeros((3, 3)), np.full(3, 1e-300), np.full(3, 1e-300)
    for rows in vector_blocks(parts[0].residuals):
        own = np.array([factors[part.step][rows] for part in parts])
        residuals = np.array([part.residuals[rows] for part in parts]) * own
        covariance += residuals @ residuals.T / n_rows
        squares = np.array([part.loadings[rows] for part in parts]) ** 2
        free += (squares / np.maximum(own, 1) ** 2).sum(axis=1)
        whole += squares.sum(axis=1)
    # free / whole is one less the mean leverage, weighting rows by their share of the variance.
    inflation = (free / whole) ** -0.25
    means, (first, second) = np.array([part.mean for part in parts]), _PART_PAIRS
    plain = _cell_map(means[first], means[second], covariance[first, second], first != second)
    return plain, plain * inflation[first] * inflation[second]


def _cell_map(rows: Array, columns: Array, values: Array, mirrored: Array | None = None) -> Array:
    """Send each feature to one cell of a 4 by 4 matrix, and to the cell across the diagonal."""
    mirrored = rows != columns if mirrored is None else mirrored
    cells, features = np.zeros((4, 4, len(values))), np.arange(len(values))
    cells[rows, columns, features] += values
    cells[columns, rows, features] += values * mirrored
    return cells.reshape(16, -1)
