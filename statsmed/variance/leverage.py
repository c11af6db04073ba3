"""Factors that restore what fitting took from each cluster's residuals."""

from __future__ import annotations

import numpy as np

from statsmed.numerics.absorbed import Within
from statsmed.numerics.linalg import SATURATED, Array, Projection
from statsmed.numerics.units import Clusters, lies_within

_BATCH_CELLS = 60_000
# Below this total leverage in a cluster, a few terms of a power series reach the last digits.
_SLIGHT = 0.1
_LAST_DIGITS = 1e-11


def cluster_factors(projection: Projection, clusters: Clusters) -> tuple[Array, int]:
    """Row factors that apply ``(I - H_gg) ** -1/2`` to each cluster's weighted residual sum.

    With whitened rows Z and weights k in a cluster, they are ``1 + Z f(Z' k Z) Z' k``, where
    ``f(h) = ((1 - h) ** -1/2 - 1) / h``. Clusters of one size are worked out together.
    """
    if not isinstance(projection, Within):
        return _factors(projection, clusters)
    # The constant of a cluster that holds whole groups is theirs, and is not in the residuals.
    codes = clusters.codes[projection.rows]
    if lies_within(projection.groups.codes[projection.rows], codes):
        return np.ones(len(codes)), 0
    # Otherwise the effects and the slopes each take their share, nearly as if the other did not.
    (factors, n_saturated), held = _factors(projection, clusters), projection.held(codes)
    return factors / np.sqrt(1 - np.where(held > SATURATED, 0, held)), n_saturated


def _factors(projection: Projection, clusters: Clusters) -> tuple[Array, int]:
    whitened, weights = projection.whitened(), projection.weights
    factors, n_saturated = np.ones(len(weights)), 0
    for members in clusters.by_size(projection.rows):
        step = 1 + _BATCH_CELLS // (members.shape[1] * whitened.shape[1])
        for batch in (members[start : start + step] for start in range(0, len(members), step)):
            rows, own = whitened.take(batch, axis=0), weights[batch]
            large = np.einsum("gi,gi->g", np.einsum("gik,gik->gi", rows, rows), own) > _SLIGHT
            if large.any():
                factors[batch[large]], count = _by_decomposition(rows[large], own[large])
                n_saturated += count
                batch, rows, own = batch[~large], rows[~large], own[~large]
            factors[batch] = _by_series(rows, own)
    return factors, n_saturated


def _by_series(whitened: Array, weights: Array) -> Array:
    term, total, power = np.ones_like(weights), np.ones_like(weights), 0
    while np.abs(term).max(initial=0) > _LAST_DIGITS:
        power += 1
        sums = (weights * term)[:, None] @ whitened
        term = (whitened @ sums.transpose(0, 2, 1))[..., 0] * (1 - 0.5 / power)
        total += term
    return total


def _by_decomposition(whitened: Array, weights: Array) -> tuple[Array, int]:
    roots = np.sqrt(weights)
    left, singular, right = np.linalg.svd(whitened * roots[..., None], full_matrices=False)
    saturated = singular**2 > SATURATED
    kept = np.sqrt(1 - np.where(saturated, 0, singular**2))
    gains = np.where(saturated, 0, singular / (kept * (1 + kept)))
    amounts = gains * np.einsum("gij,gi->gj", left, roots)
    added = np.einsum("gik,gk->gi", whitened, np.einsum("gj,gjk->gk", amounts, right))
    return 1 + added, int(saturated.any(axis=1).sum())


def stratified_factors(projection: Projection, clusters: Clusters) -> tuple[Array, int]:
    """For each cluster, ``(1 - h) ** -1/2`` with h the leverage of its contrast with its stratum.

    Centring within strata already removes all that their clusters have in common, so only the
    part of a regression that tells a stratum's clusters apart has shrunk what is left.
    """
    rows, weights, strata = projection.rows, projection.weights, clusters.strata
    sums = clusters.total((weights * x for x in projection.whitened().T), rows)
    sizes, masses = np.bincount(strata)[strata], clusters.total([weights], rows)[0]
    squares = masses * (1 - 2 / sizes) + np.bincount(strata, masses)[strata] / sizes**2
    explained = (clusters.deviations(sums) ** 2).sum(axis=0)
    leverages = explained / np.maximum(squares, 1e-300)
    saturated = leverages > SATURATED
    return (1 - np.where(saturated, 0, leverages)) ** -0.5, int(saturated.sum())
