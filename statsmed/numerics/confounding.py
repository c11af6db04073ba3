"""The scale of the bias that a hidden mediator-outcome confounder gives a cross-world mean.

The mean is a linear functional of the outcome regression in the arm that step 2 weights, and
the step's weights are its Riesz representer. The bias is the covariance, within that arm, of
what the confounder would add to the two. It is at most a multiple of S, where S squared is
the arm's residual variance times its mean squared relative weight.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmed.numerics.glm import Regression, regress
from statsmed.numerics.linalg import Array
from statsmed.numerics.weighting import Chain


@dataclass(frozen=True)
class BiasScale:
    chain: Chain
    regression: Regression

    @classmethod
    def of(cls, chain: Chain, family: str) -> BiasScale:
        sample, arm = chain.sample, 1 - chain.arm
        least_squares = sample.regression(arm, 2, sample.outcome_basis)
        return cls(chain, regress(least_squares, sample.outcome[sample.rows(arm)], family))

    @property
    def residual_variance(self) -> float:
        return self.regression.shares @ self.regression.residuals**2

    @property
    def mean_squared_weight(self) -> float:
        return float(self.chain.second.weights @ self._relative_weights)

    @property
    def value(self) -> float:
        return np.sqrt(self.residual_variance * self.mean_squared_weight)

    @property
    def _relative_weights(self) -> Array:
        return self.chain.second.weights / self.regression.shares

    def influence(self) -> Array:
        """The derivative of S by each row's log sampling weight."""
        chain, regression, relative = self.chain, self.regression, self._relative_weights
        rows, shares, residuals = (
            chain.sample.rows(1 - chain.arm),
            regression.shares,
            regression.residuals,
        )
        of_weights = chain.pullback(np.zeros(len(chain.first.weights)), 2 * relative)
        of_weights[rows] += shares * (self.mean_squared_weight - relative**2)
        on_fitted, of_variance = np.zeros((2, len(of_weights)))
        on_fitted[rows] = -2 * shares * residuals
        of_variance[rows] = shares * (residuals**2 - self.residual_variance)
        of_variance[rows] += regression.response_loadings(on_fitted) * residuals
        total = self.mean_squared_weight * of_variance + self.residual_variance * of_weights
        return total / (2 * self.value) if self.value else total


def bias_factor(cf_y: Array | float, cf_d: Array | float, rho: float) -> Array:
    """The largest bias, in units of S."""
    return abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))


def equal_strength(factor: Array, rho: float) -> Array:
    """The common value of cf_y and cf_d whose `bias_factor` is `factor`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(factor > 0, 2 / (1 + np.sqrt(1 + 4 * (rho / factor) ** 2)), 0.0)
