"""The scale of the bias that a hidden mediator-outcome confounder gives a cross-world mean.

The mean is a linear functional of the outcome regression in the arm that step 2 weights, and
the step's weights are its Riesz representer. The bias is the covariance, within that arm, of
what the confounder would add to the two. It is at most a multiple of S, where S squared is
the arm's residual variance times its mean squared relative weight.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from statsmed.numerics.glm import Regression, regress
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample
from statsmed.numerics.weighting import Chain, Chains, Scheme

# Sampling weights must be positive, and first-step weights need not be.
_LEAST_RELATIVE_WEIGHT = 0.01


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


def as_if_randomised(chains: Chains) -> Sample:
    """The sample under its first-step weights, where no covariate predicts the treatment.

    A hidden confounder is assumed not to predict it, so benchmarks are measured here. In the
    sample as drawn, a covariate's links with the treatment and with the mediators can cancel
    in the weights, and a strong confounder then looks harmless.
    """
    sample = chains[0].sample
    relative = [chain.first.weights / sample.arm_shares[chain.arm] for chain in chains]
    return sample.reweighted(np.maximum(np.concatenate(relative), _LEAST_RELATIVE_WEIGHT))


def added_strengths(sample: Sample, scheme: Scheme, family: str, columns: set[str]) -> Array:
    """cf_y and cf_d, by chain, of a confounder that gains as much again as `columns` gain."""
    basis = sample.basis.without(columns)
    shared = sample.outcome_basis is sample.basis
    outcome_basis = basis if shared else sample.outcome_basis.without(columns)
    shorter = replace(sample, basis=basis, outcome_basis=outcome_basis)
    strengths = []
    for chains in zip(scheme.weigh(sample), scheme.weigh(shorter), strict=True):
        long, short = (BiasScale.of(chain, family) for chain in chains)
        with np.errstate(divide="ignore", invalid="ignore"):
            cf_y = short.residual_variance / long.residual_variance - 1
        strengths.append([cf_y, 1 - short.mean_squared_weight / long.mean_squared_weight])
    return np.fmax(strengths, 0)


def bias_factor(cf_y: Array | float, cf_d: Array | float, rho: float) -> Array:
    """The largest bias, in units of S."""
    return abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))


def equal_strength(factor: Array, rho: float) -> Array:
    """The common value of cf_y and cf_d whose `bias_factor` is `factor`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(factor > 0, 2 / (1 + np.sqrt(1 + 4 * (rho / factor) ** 2)), 0.0)
