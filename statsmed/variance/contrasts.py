"""Contrasts of means, some of which may be unknown."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from statsmed.numerics.linalg import Array


def combine(contrasts: Array, values: Array) -> Array:
    """``contrasts @ values``, where NaN spoils only the contrasts that use it."""
    unknown = np.isnan(values)
    if not unknown.any():
        return contrasts @ values
    return np.where((contrasts != 0) @ unknown, np.nan, contrasts @ np.where(unknown, 0, values))


def standard_errors(contrasts: Array, covariance: Array) -> Array:
    variances = ((contrasts @ np.nan_to_num(covariance)) * contrasts).sum(axis=1)
    return np.sqrt(np.maximum(variances + combine(contrasts, 0 * covariance.diagonal()), 0))


@dataclass(frozen=True)
class Estimates:
    """Means with their covariance, and the degrees of freedom of any contrasts."""

    means: Array
    covariance: Array
    df: Callable[[Array], Array]

    def values(self, contrasts: Array) -> Array:
        return np.where(self._negligible(contrasts), 0.0, combine(contrasts, self.means))

    def errors(self, contrasts: Array) -> Array:
        return np.where(self.vanishing(contrasts), 0.0, standard_errors(contrasts, self.covariance))

    def of(self, contrasts: Array) -> tuple[Array, Array, Array]:
        return self.values(contrasts), self.errors(contrasts), self.df(contrasts)

    def imprecise(self, contrasts: Array) -> Array:
        """Whether a standard error is lost in rounding error."""
        variances = standard_errors(contrasts, self.covariance) ** 2
        return variances <= 1e-13 * np.nanmax(self.covariance) * (contrasts**2).max(axis=1)

    def vanishing(self, contrasts: Array) -> Array:
        """Whether a contrast is zero by construction, so that only rounding error is left."""
        small = self._negligible(contrasts)
        return small & self.imprecise(contrasts) if small.any() else small

    def _negligible(self, contrasts: Array) -> Array:
        scale = np.nanmax(np.abs(self.means)) + np.sqrt(np.nanmax(self.covariance))
        rounding = 1e-12 * scale * np.abs(contrasts).max(axis=1)
        return np.abs(combine(contrasts, self.means)) <= rounding
