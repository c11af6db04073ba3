"""The arrays that every estimator works on."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from statsmed.estimands.chains import Group, Setting
from statsmed.numerics.absorbed import Absorbed
from statsmed.numerics.altered import Altered
from statsmed.numerics.basis import Basis
from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.observed import Observed

Kept = TypeVar("Kept")
# Standardised values this close differ by rounding error.
_SAME = 1e-9
_FIRST_CELL = {"covariates": 0, "mediators": 1, "outcome": 2}


def group_rows(cells: Array, group: Group) -> slice:
    """Where a group lies among rows that are sorted into `cells`."""
    own = cells[group.arm].tolist()
    start = int(cells[: group.arm].sum())
    if group.level is None:
        return slice(start + sum(own[: _FIRST_CELL[group.having]]), start + sum(own))
    start += sum(own[: 2 + group.level])
    return slice(start, start + own[2 + group.level])


@dataclass(frozen=True)
class Sample:
    """Rows of positive sampling weight, sorted so that every `Group` is a slice.

    `cells` counts, for each arm, the rows that lack mediators, those that lack only the outcome,
    and the complete ones (by level, if a mediator is held fixed). What a row lacks is filled with
    a finite number that nothing reads. `shares` are the sampling weights, scaled to sum to one.
    `members` marks the population, unless that is all rows. `outcome_basis` is `basis` itself
    unless the outcome regressions have their own terms. `groups` codes the fixed effects, if any.
    """

    outcome: Observed
    shares: Array
    cells: Array
    basis: Basis
    outcome_basis: Basis
    members: Array | None = None
    groups: Array | None = None

    def __len__(self) -> int:
        return len(self.shares)

    @cached_property
    def _kept(self) -> dict[Hashable, Any]:
        return {}

    def once(self, key: Hashable, compute: Callable[[], Kept]) -> Kept:
        """Work that several steps share."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def rows(self, group: Group) -> slice:
        return self.once(group, lambda: group_rows(self.cells, group))

    def arm(self, arm: int) -> slice:
        return self.rows(Group(arm, "covariates"))

    @property
    def cell_rows(self) -> list[slice]:
        ends = [0, *np.cumsum(self.cells).tolist()]
        return [slice(start, stop) for start, stop in pairwise(ends) if stop > start]

    def mask(self, rows: slice) -> Array:
        marked = np.zeros(len(self), dtype=bool)
        marked[rows] = True
        return marked

    def base(self, rows: slice) -> Array:
        """The sampling weights of some rows, scaled to sum to one there."""
        key = ("base", rows.start, rows.stop)
        return self.once(key, lambda: self.shares[rows] / self.shares[rows].sum())

    @cached_property
    def population(self) -> Array:
        """Each row's share of the population."""
        if self.members is None:
            return self.shares
        return self.shares * self.members / (self.shares @ self.members)

    @cached_property
    def absorbed(self) -> Absorbed | None:
        codes = self.groups
        return None if codes is None else Absorbed(codes, np.bincount(codes, self.population))

    def absorbing(self, plain: Projection, rows: Array | slice = slice(None)) -> Projection:
        """A regression with the fixed effects, if any. Its matrix has these `rows` of ours."""
        return plain if self.absorbed is None else self.absorbed.take(rows).within(plain)

    @property
    def outcome_deviation(self) -> float:
        """The standard deviation of the outcomes that are known."""
        shares = self.shares.copy()
        for arm, lost in enumerate(self.cells[:, :2].sum(axis=1)):
            shares[self.arm(arm)][:lost] = 0
        centred = self.outcome.values - shares @ self.outcome.values / shares.sum()
        unit = max(centred.max(), -centred.min()) or 1.0
        return float(unit * np.sqrt(shares @ (centred / unit) ** 2 / shares.sum()))

    def population_means(self, basis: Basis) -> Array:
        return self.once(("means", basis is self.basis), lambda: self.population @ basis.columns(0))

    def support(self, rows: slice, blocks: int, setting: Setting) -> Array | None:
        """Where a column is set to the end of its range, or to a level: the rows that are there.

        No weights that are all positive have such a mean, and only these rows can have any.
        """
        basis, mask = self.basis, np.ones(rows.stop - rows.start, dtype=bool)
        for term, value in Altered(basis, setting).constants().items():
            if basis.term_blocks[term] <= blocks:
                own = self.once(
                    ("term", term), partial(np.matmul, basis.matrix, basis.loadings[:, term])
                )[rows]
                if min(abs(value - own.min()), abs(value - own.max())) < _SAME:
                    mask &= np.abs(own - value) < _SAME
        if self.absorbed is not None and not self.absorbed.take(rows).covered(mask):
            return None
        return mask if 1 < np.count_nonzero(mask) < len(mask) else None

    def regression(self, rows: slice, blocks: int, basis: Basis) -> Projection:
        """Least squares within some rows. All its sets of blocks share one pass over them."""

        def project() -> Projection:
            projection = self.absorbing(basis.projection(blocks, rows, self.base(rows)))
            if blocks == basis.n_blocks:
                return projection
            width, whole = basis.widths[blocks], self.regression(rows, basis.n_blocks, basis)
            return replace(projection, products=whole.gram[:width, :width])

        return self.once((rows.start, rows.stop, blocks, basis is self.basis), project)

    def pooled(self, arms: Sequence[int], columns: Array, *further: Array) -> Projection:
        """Least squares on the arms' rows that have an outcome, with an intercept for each arm."""
        masks = [self.mask(self.rows(Group(arm, "outcome"))) for arm in arms]
        weights = self.shares * np.any(masks, axis=0)
        matrix = np.column_stack([columns, *masks[1:], *further])
        return self.absorbing(Projection(matrix, slice(None), weights / weights.sum()))

    @cached_property
    def term_rows(self) -> list[tuple[slice, list[slice]]]:
        """Runs of terms, each with the rows on which it is observed."""

        def observed(having: Any) -> list[slice]:
            return [self.rows(Group(arm, having)) for arm in range(len(self.cells))]

        if not self.cells[:, 0].any():
            return [(slice(None), observed("covariates"))]
        count = self.basis.term_counts[0]
        return [(slice(count), observed("covariates")), (slice(count, None), observed("mediators"))]

    @cached_property
    def term_moments(self) -> tuple[Array, Array]:
        """Means and deviations of the standardised terms, over all the rows that have them."""
        means, squares = np.empty((2, len(self.basis.names)))
        for terms, parts in self.term_rows:
            products = np.sum(
                [
                    self.shares[rows].sum()
                    * self.regression(rows, self.basis.n_blocks, self.basis).plain.gram
                    for rows in parts
                    if rows.stop > rows.start
                ],
                axis=0,
            )
            loadings = self.basis.loadings[:, terms]
            moved = products @ loadings / products[0, 0]
            means[terms], squares[terms] = moved[0], (loadings * moved).sum(axis=0)
        return means, np.sqrt(np.maximum(squares - means**2, 1e-12))

    def reweighted(self, multipliers: Array) -> Sample:
        """The sample with each sampling weight multiplied, less the rows that fall to zero."""
        shares = self.shares * (multipliers / (self.shares @ multipliers))
        keep = shares > 0
        if keep.all():
            return replace(self, shares=shares)
        kept_before = np.concatenate([[0], np.cumsum(keep)])
        cells = np.diff(kept_before[np.cumsum(self.cells)], prepend=0).reshape(self.cells.shape)
        basis = self.basis.take(keep)
        return Sample(
            self.outcome.take(keep),
            shares[keep],
            cells,
            basis,
            basis if self.outcome_basis is self.basis else self.outcome_basis.take(keep),
            None if self.members is None else self.members[keep],
            None if self.groups is None else self.groups[keep],
        )
