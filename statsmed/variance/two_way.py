"""Two-way clusters: the covariances by each way, less that of their cells.

Where that gives a combination a negative variance, it gets the mean of the two ways' instead.
Combinations are taken so that nothing depends on the units or the coding of the statistics.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from statsmed.numerics.linalg import Array, inverse_root, symmetric_root

_ROUNDING = 1e-9


def combined(first: Array, second: Array, cells: Array) -> Array:
    """From the scores by each way and by cell, scores whose products are the covariance."""
    both = np.hstack([first, second])
    total = both @ both.T
    root = inverse_root(total)
    shared = root.T @ cells
    ratios, axes = np.linalg.eigh(shared @ shared.T)
    kept = np.where(ratios > 1 - _ROUNDING, 0.5, 1 - ratios)
    return (total @ root @ axes * np.sqrt(kept)) @ (root @ axes).T @ both


def with_blocks(scores: Array, blocks: Sequence[Array]) -> Array:
    """Bring each run of rows back to its own covariance, which mending the whole may have moved."""
    maps = []
    for own, wanted in zip(np.split(scores, len(blocks)), blocks, strict=True):
        found = own @ own.T
        root = inverse_root(found)
        maps.append(found @ root @ symmetric_root(root.T @ wanted @ root) @ root.T)
    return block_diag(*maps) @ scores
