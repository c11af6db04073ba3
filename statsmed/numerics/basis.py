"""A well-conditioned basis for the span of the user's terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress

import numpy as np
from scipy.linalg import solve_triangular

from statsmed.errors import DataError
from statsmed.estimands.chains import Setting
from statsmed.numerics.linalg import Array, Projection, cholesky, gram, invert_upper, row_blocks

# Standardising is enough while the correlation matrix has no eigenvalue below this.
_WELL_CONDITIONED = 1e-4
# Variation below this share of a value's size is rounding error.
_ROUNDING = 2e-14

# What a term is for: a column as the formula codes it, one that a tolerance holds, and one that
# the balance table shows. A reference level is not coded, and a contrast is only coded.
CODED, HELD, SHOWN = 1, 2, 4


@dataclass(frozen=True)
class Alteration:
    """The terms that some settings change. Under one, they are ``rest * factors[setting]``.

    `factors` are what the replaced columns make of each term, with one row if that is the same in
    all. So many doses take no more room than two.
    """

    names: tuple[str, ...]
    rest: Array
    factors: dict[Setting, Array]

    def take(self, keep: Array) -> Alteration:
        factors = {key: own if len(own) == 1 else own[keep] for key, own in self.factors.items()}
        return Alteration(self.names, self.rest[keep], factors)


@dataclass(frozen=True)
class Basis:
    """The covariates, then each block of mediator terms, so that a step uses leading columns.

    Term j is ``centres[j] + scales[j] * (matrix @ loadings[:, j])``. `matrix` has full rank
    and starts with ones. A collinear term keeps its loadings, so that a tolerance still
    binds it; a constant term is left out. `widths` and `term_counts` run over the blocks.
    `products` spares working out `gram`.
    """

    matrix: Array
    loadings: Array
    names: tuple[str, ...]
    centres: Array
    scales: Array
    uses: Array
    widths: tuple[int, ...]
    term_counts: tuple[int, ...]
    redundant: tuple[str, ...]
    products: Array | None = None
    alterations: tuple[Alteration, ...] = ()

    @property
    def n_blocks(self) -> int:
        return len(self.widths) - 1

    @cached_property
    def term_blocks(self) -> Array:
        return np.searchsorted(self.term_counts, np.arange(len(self.names)), side="right")

    def columns(self, blocks: int) -> Array:
        return self.matrix[:, : self.widths[blocks]]

    def select(self, blocks: int, use: int) -> Array:
        """The positions of the terms that have this use."""
        return np.flatnonzero(self.uses[: self.term_counts[blocks]] & use)

    def term_loadings(self, blocks: int, terms: Array) -> Array:
        return self.loadings[: self.widths[blocks], terms]

    def term_names(self, blocks: int, use: int = CODED) -> tuple[str, ...]:
        return tuple(self.names[j] for j in self.select(blocks, use).tolist())

    def values(self, terms: Array) -> Array:
        """The terms in their own units."""
        return self.matrix @ self.loadings[:, terms] * self.scales[terms] + self.centres[terms]

    def standard_coefficients(self, coefficients: Array, blocks: int) -> Array:
        """Coefficients of `matrix` as those of the standardised coded terms; zero if redundant."""
        loadings = self.term_loadings(blocks, self.select(blocks, CODED))[1:]
        result = np.zeros(loadings.shape[1])
        if len(loadings):
            leading = (loadings != 0).argmax(axis=1)
            result[leading] = solve_triangular(loadings[:, leading], coefficients[1:])
        return result

    def own_coefficients(self, coefficients: Array, blocks: int) -> Array:
        """Coefficients of `matrix` as an intercept and a slope per term in its own units."""
        standard, terms = (
            self.standard_coefficients(coefficients, blocks),
            self.select(blocks, CODED),
        )
        slopes = standard / self.scales[terms]
        shift = standard @ self.loadings[0, terms] + slopes @ self.centres[terms]
        return np.concatenate([[coefficients[0] - shift], slopes])

    @cached_property
    def pivots(self) -> tuple[Array, Array, Array]:
        """The term that brings in each column; their loadings after the constant; the inverse."""
        coded = self.select(-1, CODED)
        leading = coded[(self.loadings[1:, coded] != 0).argmax(axis=1)]
        square = np.column_stack([np.eye(len(self.loadings), 1), self.loadings[:, leading]])
        return leading, square, invert_upper(square)

    def block_map(self, block: int) -> Array:
        """The matrix that keeps, of a combination of all the columns, one block's terms alone."""
        leading, square, inverse = self.pivots
        kept = np.append(False, self.term_blocks[leading] == block)
        return square[:, kept] @ inverse[kept]

    def projection(
        self, blocks: int, rows: slice, weights: Array, span: Array | None = None
    ) -> Projection:
        return Projection(self.columns(blocks), rows, weights, span, partial(self._size, blocks))

    def _size(self, blocks: int) -> Array:
        """The least sum of squared slopes, each per range of its term, as a quadratic form.

        Every level counts, so it depends on no reference level, order, unit or sampling weight.
        """
        loadings = self.term_loadings(blocks, self.select(blocks, SHOWN))
        ranges = np.array([np.ptp(self.columns(blocks) @ column) for column in loadings.T])
        scaled = loadings[1:] / np.where(ranges > 1e-9, ranges, 1)
        inverse = np.linalg.pinv(scaled, rcond=1e-13)
        return np.pad(inverse.T @ inverse, (1, 0))

    @cached_property
    def gram(self) -> Array:
        """The columns' mean cross-products, unweighted."""
        return gram(self.matrix) / len(self.matrix) if self.products is None else self.products

    def locate(self, values: Array, blocks: int) -> tuple[Array, Array, Array]:
        """Centres, scales and loadings of more terms. Loadings are NaN outside the blocks' span."""
        width, centres = self.widths[blocks], values.mean(axis=0)
        values -= centres
        variances = np.einsum("ij,ij->j", values, values) / len(values)
        moments = (values.T @ self.columns(blocks)).T / len(values)
        slopes = np.linalg.solve(self.gram[:width, :width], moments)
        scales = np.sqrt(variances) * (np.sqrt(variances) > _ROUNDING * np.abs(centres))
        loadings = np.zeros((len(self.loadings), len(scales)))
        loadings[:width] = slopes / np.where(scales > 0, scales, 1)
        loadings[:, ((slopes * moments).sum(axis=0) < (1 - 1e-8) * variances) & (scales > 0)] = (
            np.nan
        )
        return centres, scales, loadings

    def take(self, keep: Array) -> Basis:
        matrix = self.matrix.T.compress(keep, axis=1).T
        alterations = tuple(own.take(keep) for own in self.alterations)
        return replace(self, matrix=matrix, products=None, alterations=alterations)

    def without(self, names: set[str]) -> Basis:
        keep = np.flatnonzero([name not in names for name in self.names])
        workspace = allocate(len(self.matrix), len(keep))
        workspace[:, 1:] = self.values(keep)
        counts = np.searchsorted(keep, self.term_counts).tolist()
        shorter = build_basis(workspace, tuple(self.names[j] for j in keep), counts)
        # A margin, such as m in m:h, takes the place of the terms that held it.
        uses = dict(zip(self.names, self.uses.tolist(), strict=True))
        kept = [
            CODED | (uses[name] or (HELD | SHOWN) * (name not in shorter.redundant))
            for name in shorter.names
        ]
        return replace(shorter, uses=np.array(kept, dtype=int), alterations=self.alterations)

    def with_covariates(self, more: dict[str, Array]) -> Basis:
        count = self.term_counts[0]
        terms = self.values(np.arange(len(self.names)))
        workspace = allocate(len(terms), len(self.names) + len(more))
        workspace[:, 1:] = np.column_stack([terms[:, :count], *more.values(), terms[:, count:]])
        names = (*self.names[:count], *more, *self.names[count:])
        longer = build_basis(workspace, names, [own + len(more) for own in self.term_counts])
        return replace(longer, alterations=self.alterations)


def allocate(n_rows: int, n_terms: int) -> Array:
    """Room for `build_basis`: a column of ones, then one column for each term."""
    workspace = np.empty((n_rows, n_terms + 1), order="F")
    workspace[:, 0] = 1.0
    return workspace


def build_basis(workspace: Array, names: tuple[str, ...], counts: Sequence[int]) -> Basis:
    """Turn a filled `allocate` array into a basis, in place. Each block ends at one of `counts`."""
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

    term_counts = tuple(int(varying[:count].sum()) for count in counts)
    informative = varying.copy()
    informative[varying] = independent[1:]
    return Basis(
        matrix=standard[:, : len(loadings)],
        loadings=loadings[:, 1:],
        names=tuple(compress(names, varying)),
        centres=centres,
        scales=scales,
        uses=np.full(len(scales), CODED | HELD | SHOWN),
        widths=tuple(int(independent[: count + 1].sum()) for count in term_counts),
        term_counts=term_counts,
        redundant=tuple(compress(names, ~informative)),
        products=correlations if loadings is identity else None,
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
