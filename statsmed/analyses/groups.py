"""The means of several groups as one vector."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from statsmed.numerics.linalg import Array
from statsmed.variance.contrasts import Estimates


def side_by_side(fits: Sequence[Estimates], covariance: Array, max_df: float) -> Estimates:
    def df(contrasts: Array) -> Array:
        """Welch and Satterthwaite's combination of the groups' degrees of freedom."""
        total, spread = np.zeros((2, len(contrasts)))
        for part, each in zip(np.split(contrasts, len(fits), axis=1), fits, strict=True):
            variance = each.errors(part) ** 2
            total += variance
            spread += variance**2 / each.df(part)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.fmin(total**2 / spread, max_df) + 0 * total

    means = np.concatenate([each.means for each in fits])
    return Estimates(means, covariance + np.diag(0 * means), df)
