"""Fixed effects without a column for each group.

Every step aims at the population's shares of the groups. So the constant's column can stand for
them all: in a vector of moments, its entry times those shares are the groups' own, and among
coefficients it is the mean of their effects.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from statsmed.numerics.linalg import SATURATED, Array, Projection, gram, row_blocks
from statsmed.numerics.units import renumbered

# A column with no more of its square within the groups has only rounding error there.
_CONSTANT = 1e-12


@dataclass(frozen=True)
class Absorbed:
    """`codes` gives each row's group, and `shares` each group's part of the population."""

    codes: Array
    shares: Array

    def take(self, rows: slice | Array) -> Absorbed:
        return Absorbed(self.codes[rows], self.shares)

    def total(self, values: Array) -> Array:
        return np.bincount(self.codes, values, len(self.shares))

    def largest(self, values: Array) -> Array:
        """Zero for a group without rows."""
        found = np.full(len(self.shares), -np.inf)
        np.maximum.at(found, self.codes, values)
        return np.where(found == -np.inf, 0, found)

    def covered(self, weights: Array) -> bool:
        """Whether every group of the population has some weight, and no other has any."""
        return np.array_equal(self.total(weights) > 0, self.shares > 0)

    def within(self, plain: Projection) -> Within:
        return Within(plain.matrix, plain.rows, plain.weights, plain.span, plain.size, groups=self)


def per(values: Array | float, masses: Array) -> Array:
    """A quotient that is zero for a group without weight."""
    return np.divide(values, masses, out=np.zeros(len(masses)), where=masses > 0)


@dataclass(frozen=True)
class Within(Projection):
    """Least squares with an effect for each group. `groups` runs over all the matrix's rows."""

    groups: Absorbed = field(kw_only=True)

    @cached_property
    def _own(self) -> Absorbed:
        return self.groups.take(self.rows)

    @cached_property
    def _masses(self) -> Array:
        return self._own.total(self.weights)

    @cached_property
    def _averager(self) -> csc_array:
        """A sparse product multiplies and sums in one pass."""
        codes, size = self._own.codes, len(self.weights)
        shares = self.weights * per(1.0, self._masses)[codes]
        return csc_array((shares, codes, np.arange(size + 1)), (len(self._masses), size))

    def _mean(self, values: Array) -> Array:
        return self._averager @ values

    def _centred(self, values: Array) -> Array:
        return values - self._mean(values)[self._own.codes]

    @cached_property
    def _means(self) -> Array:
        """A line for each group."""
        return np.array([self._mean(column) for column in self.matrix[self.rows].T]).T

    @cached_property
    def _shares(self) -> Array:
        present = self.groups.shares * (self._masses > 0)
        return present / present.sum()

    @cached_property
    def neutral(self) -> Array:
        return self.weights * per(self._shares, self._masses)[self._own.codes]

    @cached_property
    def plain(self) -> Projection:
        return Projection(self.matrix, self.rows, self.weights, self.span, self.size)

    @cached_property
    def scatter(self) -> Array:
        """The cross-products of the columns about their groups' means."""
        total = self.plain.gram
        scatter = total - gram(self._means, self._masses)
        varying = scatter.diagonal() > _CONSTANT * total.diagonal()
        return scatter * np.outer(varying, varying)

    @cached_property
    def gram(self) -> Array:
        if self.products is not None:
            return self.products
        centre = self._shares @ self._means
        return self.scatter + np.outer(centre, centre)

    def coefficients(self, response: Array) -> Array:
        means = self._mean(response)
        moments = (self.weights * (response - means[self._own.codes])) @ self.matrix[self.rows]
        return self.solve(moments + (self._shares @ means) * self.gram[0])

    def residuals(self, response: Array, coefficients: Array) -> Array:
        return self._centred(super().residuals(response, coefficients))

    def offsets(self, response: Array, coefficients: Array) -> Array:
        return self._mean(super().residuals(response, coefficients))[self.groups.codes]

    def loadings(self, moments: Array) -> Array:
        slopes = self.solve(moments)
        within = self.weights * self._centred(self.matrix[self.rows] @ slopes)
        return within + (self.gram[0] @ slopes) * self.neutral

    def whitened(self, rows: slice = slice(None)) -> Array:
        return super().whitened(rows) - self._whitened_means.take(self._own.codes[rows], axis=0)

    @cached_property
    def _whitened_means(self) -> Array:
        return self._means @ self.root

    def held(self, units: Array | None = None) -> Array:
        """Each row's leverage on its group's effect, or that of its unit's rows in the group."""
        weights, codes = self.weights, self._own.codes
        if units is not None:
            cells = renumbered(codes * (units.max() + 1) + units)
            weights = np.bincount(cells, weights)[cells]
        return weights * per(1.0, self._masses)[codes]

    def leverages(self) -> Array:
        """A row that is alone in its group has no residual to restore, and gets zero."""
        leverages = self.held()
        alone = leverages > SATURATED
        for rows in row_blocks(self.matrix[self.rows]):
            whitened = self.whitened(rows)
            leverages[rows] += self.weights[rows] * np.einsum("ij,ij->i", whitened, whitened)
        return np.where(alone, 0, leverages)
