"""Factors that restore what fitting took from each residual."""

from __future__ import annotations

import numpy as np

from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.units import Clusters

# A residual with a leverage this near one is zero whatever the data, and nothing restores it.
_SATURATED = 1 - 1e-9
_BATCH_CELLS = 2_000_000


def row_factors(projection: Projection, root: bool) -> tuple[Array, int]:
    """``1 / (1 - h)`` or its root for each row, and how many rows have a leverage of one."""
    leverages = projection.leverages()
    saturated = leverages > _SATURATED
    leverages[saturated] = 0
    free = np.subtract(1, leverages, out=leverages)
    return np.reciprocal(np.sqrt(free, out=free) if root else free, out=free), int(saturated.sum())


def cluster_factors(projection: Projection, clusters: Clusters) -> tuple[Array, int]:
    """Row factors that apply ``(I - H_gg) ** -1/2`` to each cluster's weighted residual sum.

    With whitened rows Z and weights k in a cluster, they are ``1 + Z f(Z' k Z) Z' k``, where
    ``f(h) = ((1 - h) ** -1/2 - 1) / h``. Clusters of one size are decomposed together.
    """
    matrix, weights = projection.matrix[projection.rows], projection.weights
    codes = clusters.codes[projection.rows]
    order = np.argsort(codes, kind="stable")
    _, starts, sizes = np.unique(codes[order], return_index=True, return_counts=True)
    factors, n_saturated = np.ones(len(weights)), 0
    for size in np.unique(sizes):
        members = order[starts[sizes == size, None] + np.arange(size)]
        n_batches = min(len(members), 1 + members.size * matrix.shape[1] // _BATCH_CELLS)
        for batch in np.array_split(members, n_batches):
            whitened = matrix[batch] @ projection.root
            roots = np.sqrt(weights[batch])
            left, singular, right = np.linalg.svd(whitened * roots[..., None], full_matrices=False)
            saturated = singular**2 > _SATURATED
            n_saturated += int(saturated.any(axis=1).sum())
            kept = np.sqrt(1 - np.where(saturated, 0, singular**2))
            gains = np.where(saturated, 0, singular / (kept * (1 + kept)))
            amounts = gains * np.einsum("gij,gi->gj", left, roots)
            factors[batch] += np.einsum(
                "gik,gk->gi", whitened, np.einsum("gj,gjk->gk", amounts, right)
            )
    if clusters.n_strata > 1:
        factors *= _stratum_factors(projection, clusters)
    return factors, n_saturated


def _stratum_factors(projection: Projection, clusters: Clusters) -> Array:
    """Take back what `Clusters.centre` adds for a stratum mean that the regression has removed.

    Without this, strata that are also covariates would be corrected for twice.
    """
    strata, sizes = clusters.strata[clusters.codes[projection.rows]], np.bincount(clusters.strata)
    columns = projection.matrix[projection.rows].T
    sums = np.array(
        [np.bincount(strata, projection.weights * each, len(sizes)) for each in columns]
    )
    masses = np.maximum(np.bincount(strata, projection.weights, len(sizes)), 1e-300)
    removed = ((projection.root.T @ sums) ** 2).sum(axis=0) / masses
    return (np.sqrt(sizes / (sizes - 1 + removed)) / clusters.stratum_factors)[strata]
