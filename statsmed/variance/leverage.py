"""Factors that restore what fitting took from each cluster's residuals."""

from __future__ import annotations

import numpy as np

from statsmed.numerics.linalg import SATURATED, Array, Projection
from statsmed.numerics.units import Clusters

_BATCH_CELLS = 2_000_000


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
            saturated = singular**2 > SATURATED
            n_saturated += int(saturated.any(axis=1).sum())
            kept = np.sqrt(1 - np.where(saturated, 0, singular**2))
            gains = np.where(saturated, 0, singular / (kept * (1 + kept)))
            amounts = gains * np.einsum("gij,gi->gj", left, roots)
            factors[batch] += np.einsum(
                "gik,gk->gi", whitened, np.einsum("gj,gjk->gk", amounts, right)
            )
    return factors, n_saturated


def stratified_factors(projection: Projection, clusters: Clusters) -> tuple[Array, int]:
    """For each cluster, ``(1 - h) ** -1/2`` with h the leverage of its contrast with its stratum.

    Centring within strata already removes all that their clusters have in common, so only the
    part of a regression that tells a stratum's clusters apart has shrunk what is left.
    """
    rows, weights, strata = projection.rows, projection.weights, clusters.strata
    sums = np.vstack([clusters.total([weights * x], rows) for x in projection.matrix[rows].T])
    sizes, masses = np.bincount(strata)[strata], clusters.total([weights], rows)[0]
    squares = masses * (1 - 2 / sizes) + np.bincount(strata, masses)[strata] / sizes**2
    explained = ((projection.root.T @ clusters.deviations(sums)) ** 2).sum(axis=0)
    leverages = explained / np.maximum(squares, 1e-300)
    saturated = leverages > SATURATED
    return (1 - np.where(saturated, 0, leverages)) ** -0.5, int(saturated.sum())
