"""A well-conditioned basis for the span of the user's terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.linalg import solve_triangular

from statsmed.errors import DataError
from statsmed.numerics.linalg import Array, cholesky, gram, invert_upper, row_blocks

# Standardising is enough while the correlation matrix has no eigenvalue below this.
_WELL_CONDITIONED = 1e-4
# Variation below this share of a value's size is rounding error.
_ROUNDING = 2e-14


@dataclass(frozen=True)
class Basis:
    """The bases of both steps: C(X) is the leading part of B(M, X).

    Term j is ``centres[j] + scales[j] * (matrix @ loadings[:, j])``. `matrix` has full rank
    and starts with ones. A collinear term keeps its loadings, so that a tolerance still
    binds it; a constant term is left out. `widths` and `term_counts` are by step.
    """

    matrix: Array
    loadings: Array
    names: tuple[str, ...]
    centres: Array
    scales: Array
    widths: tuple[int, int]
    term_counts: tuple[int, int]
    redundant: tuple[str, ...]

    def columns(self, step: int) -> Array:
        return self.matrix[:, : self.widths[step - 1]]

    def term_loadings(self, step: int) -> Array:
        return self.loadings[: self.widths[step - 1], : self.term_counts[step - 1]]

    def term_names(self, step: int) -> tuple[str, ...]:
        return self.names[: self.term_counts[step - 1]]

    def terms(self, step: int) -> Array:
        """The terms in their own units."""
        count = self.term_counts[step - 1]
        standard = self.columns(step) @ self.term_loadings(step)
        return standard * self.scales[:count] + self.centres[:count]

    def standard_coefficients(self, coefficients: Array, step: int) -> Array:
        """Coefficients of `matrix` as those of the standardised terms; zero if redundant."""
        loadings = self.term_loadings(step)[1:]
        result = np.zeros(loadings.shape[1])
        if len(loadings):
            leading = (loadings != 0).argmax(axis=1)
            result[leading] = solve_triangular(loadings[:, leading], coefficients[1:])
        return result

    def own_coefficients(self, coefficients: Array, step: int) -> Array:
        """Coefficients of `matrix` as an intercept and a slope per term in its own units."""
        standard = self.standard_coefficients(coefficients, step)
        slopes = standard / self.scales[: len(standard)]
        shift = standard @ self.term_loadings(step)[0] + slopes @ self.centres[: len(slopes)]
        return np.concatenate([[coefficients[0] - shift], slopes])

    def take(self, keep: Array) -> Basis:
        return replace(self, matrix=self.matrix.T.compress(keep, axis=1).T)

    def without(self, names: set[str]) -> Basis:
        keep = np.array([name not in names for name in self.names])
        workspace = allocate(len(self.matrix), int(keep.sum()))
        workspace[:, 1:] = self.terms(2)[:, keep]
        n_covariates = int(keep[: self.term_counts[0]].sum())
        return build_basis(workspace, tuple(compress(self.names, keep)), n_covariates)


def allocate(n_rows: int, n_terms: int) -> Array:
    """Room for `build_basis`: a column of ones, then one column for each term."""
    workspace = np.empty((n_rows, n_terms + 1), order="F")
    workspace[:, 0] = 1.0
    return workspace


def build_basis(workspace: Array, names: tuple[str, ...], n_covariates: int) -> Basis:
    """Turn a filled `allocate` array into a basis, in place."""
    centres, scales, products = _centre(workspace, names)
    varying = scales > _ROUNDING * np.abs(centres)
    for place, source in enumerate(np.flatnonzero(varying), start=1):
        np.multiply(workspace[:, source + 1], 1 / scales[source], out=workspace[:, place])
    centres, scales = centres[varying], scales[varying]
    standard = workspace[:, : len(scales) + 1]
    used, divisors = np.concatenate([[True], varying]), np.concatenate([[1.0], scales])
    correlations = products[used][:, used] / np.outer(divisors, divisors)

    identity = np.eye(len(divisors))
    if cholesky(correlations - _WELL_CONDITIONED * identity) is not None:
        loadings, independent = identity, np.ones(len(divisors), dtype=bool)
    else:
        magnitudes = np.concatenate([[1.0], 1 + np.abs(centres) / scales])
        loadings, independent = _orthonormalise(standard, magnitudes)

    first = int(varying[:n_covariates].sum())
    informative = varying.copy()
    informative[varying] = independent[1:]
    return Basis(
        matrix=standard[:, : len(loadings)],
        loadings=loadings[:, 1:],
        names=tuple(compress(names, varying)),
        centres=centres,
        scales=scales,
        widths=(int(independent[: first + 1].sum()), len(loadings)),
        term_counts=(first, len(scales)),
        redundant=tuple(compress(names, ~informative)),
    )


def _centre(workspace: Array, names: tuple[str, ...]) -> tuple[Array, Array, Array]:
    """Centre the terms in place; give their means, deviations and mean cross-products."""
    terms = workspace[:, 1:]
    with np.errstate(all="ignore"):
        centres = terms.mean(axis=0)
        terms -= centres
        products = gram(workspace) / len(workspace)
        variances = products.diagonal()[1:] - products[0, 1:] ** 2
    if not np.isfinite(variances).all():
        name = names[int(np.isfinite(variances).argmin())]
        raise DataError(
            f"The term {name} holds missing, infinite or astronomically large values. "
            "Mend or rescale it."
        )
    return centres, np.sqrt(np.maximum(variances, 0)), products


def _orthonormalise(standard: Array, magnitudes: Array) -> tuple[Array, Array]:
    """Overwrite the leading columns with an orthonormal basis; give loadings and pivots.

    QR, because cross-products cannot tell a year's cube from its square.
    """
    triangle: Array = np.empty((0, standard.shape[1]))
    for rows in row_blocks(standard):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, standard[rows]]), mode="r"))
    loadings, independent = _echelon(triangle / np.sqrt(len(standard)), magnitudes)
    inverse = invert_upper(loadings[:, independent])
    for rows in row_blocks(standard):
        standard[rows, 1 : len(inverse)] = standard[rows][:, independent] @ inverse[:, 1:]
    return loadings, independent


def _echelon(triangle: Array, magnitudes: Array) -> tuple[Array, Array]:
    """Gram-Schmidt in the given order, passing over columns that are only rounding error."""
    size = triangle.shape[1]
    axes = np.zeros((size, len(triangle)))
    loadings, inverse = np.zeros((size, size)), np.zeros((size, size))
    independent = np.zeros(size, dtype=bool)
    rank = 0
    for j, remainder in enumerate(triangle.T):
        for _ in range(2):
            along = axes[:rank] @ remainder
            loadings[:rank, j] += along
            remainder = remainder - along @ axes[:rank]
        length = np.linalg.norm(remainder)
        recipe = inverse[:rank, :rank] @ loadings[:rank, j]
        noise = _ROUNDING * (magnitudes[j] + np.abs(recipe) @ magnitudes[independent])
        if length > max(noise, 1e-11):
            axes[rank], loadings[rank, j], independent[j] = remainder / length, length, True
            inverse[:rank, rank], inverse[rank, rank] = -recipe / length, 1 / length
            rank += 1
    loadings[0, 0] = 1.0
    return loadings[:rank], independent
