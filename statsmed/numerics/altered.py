"""A basis on rows that a setting has altered, without a second matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statsmed.estimands.chains import AS_IS, Setting
from statsmed.numerics.basis import Alteration, Basis, allocate, build_basis
from statsmed.numerics.linalg import Array

_ALL = slice(None)


@dataclass(frozen=True)
class Altered:
    """The matrix is the basis's, plus the change of each changed term times its row of `_map`."""

    basis: Basis
    setting: Setting

    @cached_property
    def _found(self) -> tuple[Array, Array, Array]:
        """The changed terms' positions, and the two arrays whose product is their values."""
        if self.setting == AS_IS:
            return np.empty(0, int), np.empty((len(self.basis.matrix), 0)), np.empty((1, 0))
        (own,) = (own for own in self.basis.alterations if self.setting in own.factors)
        places = {name: j for j, name in enumerate(self.basis.names)}
        kept = [j for j, name in enumerate(own.names) if name in places]
        columns = _ALL if len(kept) == len(own.names) else kept
        terms = np.array([places[own.names[j]] for j in kept], dtype=int)
        return terms, own.rest[:, columns], own.factors[self.setting][:, columns]

    @property
    def changed(self) -> Array:
        return self._found[0]

    @cached_property
    def _map(self) -> Array:
        leading, _, inverse = self.basis.pivots
        return (self.changed[:, None] == leading) @ inverse[1:]

    def times(self, coefficients: Array, rows: slice = _ALL) -> Array:
        """``matrix[rows] @ coefficients``, for the leading columns."""
        basis, width, (terms, rest, factors) = self.basis, len(coefficients), self._found
        if not len(terms):
            return basis.matrix[rows, :width] @ coefficients
        standard = self._map[:, :width] @ coefficients
        slopes, others = (
            standard / basis.scales[terms],
            coefficients - self._loadings(width) @ standard,
        )
        others[0] -= basis.centres[terms] @ slopes
        values = basis.matrix[rows, :width] @ others
        if len(factors) == 1:
            return np.add(values, rest[rows] @ (factors[0] * slopes), out=values)
        return np.add(values, (rest[rows] * factors[rows]) @ slopes, out=values)

    def take(self, picks: Array, blocks: int) -> Array:
        """Some rows of the columns up to a block."""
        basis, width, (terms, rest, factors) = self.basis, self.basis.widths[blocks], self._found
        plain = basis.columns(blocks).T.take(picks, axis=1).T
        if not len(terms):
            return plain
        own = rest[picks] * (factors if len(factors) == 1 else factors[picks])
        standard = (own - basis.centres[terms]) / basis.scales[terms]
        return plain + (standard - plain @ self._loadings(width)) @ self._map[:, :width]

    def sums(self, weights: Array, rows: slice, plain: Array) -> Array:
        """``weights @ matrix[rows]``, given the `plain` sums of the rows as they are."""
        basis, width, (terms, rest, factors) = self.basis, len(plain), self._found
        if not len(terms):
            return plain
        if len(factors) == 1:
            own = (weights @ rest[rows]) * factors[0]
        else:
            own = weights @ (rest[rows] * factors[rows])
        standard = (own - plain[0] * basis.centres[terms]) / basis.scales[terms]
        return plain + (standard - plain @ self._loadings(width)) @ self._map[:, :width]

    def _loadings(self, width: int) -> Array:
        return self.basis.loadings[:width, self.changed]

    def values(self, terms: Array) -> Array:
        """Some terms in their own units, as the columns that span them imply."""
        basis, values = self.basis, np.empty((len(self.basis.matrix), len(terms)), order="F")
        for column, term in zip(values.T, terms.tolist(), strict=True):
            column[:] = (
                self.times(basis.loadings[:, term]) * basis.scales[term] + basis.centres[term]
            )
        return values

    def constants(self) -> dict[int, float]:
        """The terms that are set to one value in all rows, with that value standardised."""
        terms, rest, factors = self._found
        if len(factors) > 1:
            return {}
        values = (rest[0] * factors[0] - self.basis.centres[terms]) / self.basis.scales[terms]
        triples = zip(terms.tolist(), values.tolist(), rest.T, strict=True)
        return {j: value for j, value, own in triples if own[0] == own[-1] and not np.ptp(own)}


def derived_basis(
    terms: Callable[[Setting], Array],
    names: tuple[str, ...],
    counts: Iterable[int],
    settings: Iterable[Setting],
) -> Basis:
    """The basis of terms that are computed from other numbers, under each setting and none."""
    plain, alterations = terms(AS_IS), []
    noise = 1e-11 * np.maximum(plain.max(axis=0), -plain.min(axis=0))
    for setting in settings:
        values = terms(setting)
        changed = np.flatnonzero(np.abs(values - plain).max(axis=0) > noise)
        own = tuple(names[j] for j in changed)
        alterations.append(Alteration(own, values[:, changed], {setting: np.ones((1, len(own)))}))
    workspace = allocate(*plain.shape)
    workspace[:, 1:] = plain
    return replace(build_basis(workspace, names, list(counts)), alterations=tuple(alterations))
