"""Products of tall matrices in cache-sized row blocks, and weighted least squares."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, lapack, pinvh

Array = NDArray[Any]

# scipy's LAPACK wrappers are the quickest on small matrices. On larger ones they wake the threads
# of scipy's own BLAS, which then compete with numpy's and slow every later product.
_UNTHREADED = 48
_SMALLEST_BLOCK = 1024
_BLOCK_CELLS = 24_000
# Products with a vector do less work per cell, so their blocks are larger.
_SWEEP_CELLS = 150_000
# A column counts as dependent when this share of its square is left after the earlier ones.
_DEPENDENT = 1e-10
# A residual with a leverage this near one is zero whatever the data, and nothing restores it.
SATURATED = 1 - 1e-9


def row_blocks(matrix: Array, cells: int = _BLOCK_CELLS) -> list[slice]:
    size = max(_SMALLEST_BLOCK, cells // max(matrix.shape[1], 1))
    return [slice(start, start + size) for start in range(0, len(matrix), size)]


def sweep_blocks(matrix: Array) -> list[slice]:
    return row_blocks(matrix, _SWEEP_CELLS)


def vector_blocks(vector: Array) -> list[slice]:
    """Blocks for work on vectors, whose temporaries then stay in the cache."""
    return row_blocks(vector[:, None])


def gram(matrix: Array, weights: Array | None = None) -> Array:
    """X' diag(weights) X, without a copy of X."""
    blocks = row_blocks(matrix)
    if len(blocks) <= 1:
        return (matrix.T if weights is None else matrix.T * weights) @ matrix
    total = np.zeros((matrix.shape[1], matrix.shape[1]))
    # One buffer, since a Dask worker hands every freed block back to the system.
    buffer = np.empty_like(matrix[blocks[0]].T, dtype=float)
    for rows in blocks:
        block = matrix[rows]
        if weights is None:
            total += block.T @ block
        else:
            total += np.multiply(block.T, weights[rows], out=buffer[:, : len(block)]) @ block
    return total


def cholesky(square: Array) -> Array | None:
    """The upper factor, or None if the matrix is not positive definite."""
    if len(square) <= _UNTHREADED:
        factor, failed = lapack.dpotrf(square)
        return None if failed else factor
    try:
        return np.linalg.cholesky(square).T
    except np.linalg.LinAlgError:
        return None


def invert_upper(factor: Array) -> Array:
    return lapack.dtrtri(factor)[0] if len(factor) <= _UNTHREADED else np.linalg.inv(factor)


def solve_positive(square: Array, vector: Array) -> Array | None:
    """None if the matrix is not positive definite."""
    if len(square) <= _UNTHREADED:
        _, solution, failed = lapack.dposv(square, vector)
        return None if failed else solution
    factor = cholesky(square)
    return None if factor is None else lapack.dpotrs(factor.T, vector, lower=True)[0]


def symmetric_root(square: Array) -> Array:
    variances, axes = np.linalg.eigh(square)
    return (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T


def inverse_root(square: Array) -> Array:
    """T with T' G T = I, leaving out each column of G that the earlier ones determine."""
    diagonal = square.diagonal()
    factor = cholesky(square)
    if factor is not None and (factor.diagonal() ** 2 > _DEPENDENT * diagonal).all():
        return invert_upper(factor)
    root = np.zeros_like(square)
    rank = 0
    for j in range(len(square)):
        direction = -root[:, :rank] @ (square[j] @ root[:, :rank])
        direction[j] = 1.0
        remainder = direction @ square @ direction
        if remainder > _DEPENDENT * diagonal[j] * (direction @ direction) and remainder > 0:
            root[:, rank] = direction / np.sqrt(remainder)
            rank += 1
    return root[:, :rank]


@dataclass(frozen=True)
class Projection:
    """Weighted least squares on some rows of a matrix, factorised once for many responses.

    `span`, if given, restricts the regressors to ``matrix @ span``. Where these rows leave
    coefficients open, those of least `size` (a quadratic form) are taken, so that predictions
    for other rows do not depend on the order of the columns. `products` spares working out `gram`.
    """

    matrix: Array
    rows: slice
    weights: Array
    span: Array | None = None
    size: Callable[[], Array] | None = None
    products: Array | None = None

    @cached_property
    def gram(self) -> Array:
        known = self.products
        return gram(self.matrix[self.rows], self.weights) if known is None else known

    def reweighted(self, weights: Array) -> Projection:
        return replace(self, weights=weights, products=None)

    @cached_property
    def root(self) -> Array:
        if self.span is not None:
            return self.span @ inverse_root(self.span.T @ self.gram @ self.span)
        root = inverse_root(self.gram)
        if self.size is None or root.shape[1] == len(root):
            return root
        leftover = np.eye(len(root)) - root @ (root.T @ self.gram)
        idle = np.linalg.svd(leftover)[0][:, : len(root) - root.shape[1]]
        size = self.size()
        # Some directions cost nothing, as between two copies of the constant.
        inverse = pinvh(idle.T @ size @ idle, atol=1e-11 * size.max(), check_finite=False)
        return root - idle @ inverse @ idle.T @ size @ root

    def reaches(self, means: Array) -> bool:
        """Whether some combination of these rows has these means, whatever its signs."""
        if self.root.shape[1] == len(means):
            return True
        return bool(np.abs(self.gram @ self.solve(means) - means).max() < 1e-6)

    def solve(self, moments: Array) -> Array:
        return self.root @ (moments @ self.root)

    def coefficients(self, response: Array) -> Array:
        matrix, moments = self.matrix[self.rows], np.zeros(self.matrix.shape[1])
        for rows in sweep_blocks(matrix):
            moments += (self.weights[rows] * response[rows]) @ matrix[rows]
        return self.solve(moments)

    def residuals(self, response: Array, coefficients: Array) -> Array:
        matrix, residuals = self.matrix[self.rows], np.empty(len(response))
        for rows in sweep_blocks(matrix):
            np.subtract(response[rows], matrix[rows] @ coefficients, out=residuals[rows])
        return residuals

    def offsets(self, response: Array, coefficients: Array) -> Array | None:
        """What effects that have no columns add to the predictions for all rows, if any."""
        return None

    def loadings(self, moments: Array) -> Array:
        """Each response's weight in ``moments @ coefficients``."""
        return self.weights * (self.matrix[self.rows] @ self.solve(moments))

    @property
    def neutral(self) -> Array:
        """The weights that balance no term. They give the means ``gram[0]``."""
        return self.weights

    @property
    def plain(self) -> Projection:
        """The regression on the columns alone, whose `gram` has their moments."""
        return self

    def whitened(self, rows: slice = slice(None)) -> Array:
        """Some of its rows, in coordinates whose cross-products are the identity."""
        return self.matrix[self.rows][rows] @ self.root

    def leverages(self) -> Array:
        matrix = self.matrix[self.rows]
        squares, blocks = np.empty(len(matrix)), row_blocks(matrix)
        buffer = np.empty((self.root.shape[1], len(matrix[blocks[0]]) if blocks else 0))
        for rows in blocks:
            block = matrix[rows]
            whitened = np.matmul(self.root.T, block.T, out=buffer[:, : len(block)])
            np.einsum("ij,ij->j", whitened, whitened, out=squares[rows])
        return np.multiply(squares, self.weights, out=squares)

    @cached_property
    def corrections(self) -> tuple[Array, int]:
        """``(1 - h) ** -1/2`` for each row's leverage h, and how many have a leverage of one."""
        squares = self.leverages()
        saturated = squares > SATURATED
        squares[saturated] = 0
        free = np.sqrt(np.subtract(1, squares, out=squares), out=squares)
        return np.reciprocal(free, out=free), int(np.count_nonzero(saturated))

    @cached_property
    def _whole(self) -> Projection:
        return replace(self, span=None, products=self.gram)

    def unrestricted(self) -> Projection:
        """The regression on the whole matrix, sharing this one's cross-products."""
        return self if self.span is None else self._whole

    def widened(self, other: Projection) -> Projection:
        """The regression on these regressors and those of `other` together."""
        span = np.eye(self.matrix.shape[1]) if self.span is None else self.span
        own = self.matrix if self.span is None else self.matrix @ span

        def size() -> Array:
            assert self.size is not None and other.size is not None
            return block_diag(span.T @ self.size() @ span, other.size())

        matrix = np.hstack([own, other.matrix])
        return replace(self, matrix=matrix, span=None, size=size, products=None)
