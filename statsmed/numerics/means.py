"""The four means, and their exact derivatives by each row's log sampling weight."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsmed.estimands import STEPS, mean_index
from statsmed.numerics.basis import Basis
from statsmed.numerics.glm import Regression, regress
from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.sample import Sample
from statsmed.numerics.weighting import Chain, Chains, Step


@dataclass(frozen=True)
class Noise:
    """The part ``loadings * residuals`` of a mean's influence that one regression shrinks.

    `step` is the position in MEANS of the weights whose regression that is.
    """

    mean: int
    step: int
    loadings: Array
    residuals: Array

    @property
    def arm(self) -> int:
        return self.step // 2


@dataclass(frozen=True)
class _Stage:
    """One of a mean's nested averages: its rows' responses, less their regression if any."""

    step: Step
    rows: slice
    regression: Regression | None
    values: Array


@dataclass(frozen=True)
class Estimate:
    """The means under given weights.

    `estimator` is "ipw", "eif", or "regression", which uses the outcome regressions alone.
    """

    chains: Chains
    estimator: str
    family: str = "gaussian"

    @property
    def sample(self) -> Sample:
        return self.chains[0].sample

    @cached_property
    def means(self) -> Array:
        return np.array([self._mean(stages) for stages in self._stages])

    @property
    def regression_basis(self) -> Basis:
        """The IPW-type estimator regresses only for the paper's variance, on the balanced terms."""
        return self.sample.basis if self.estimator == "ipw" else self.sample.outcome_basis

    @property
    def regressions_converged(self) -> bool:
        fits = [stage.regression for stages in self._stages for stage in stages]
        return all(fit.converged for fit in fits if fit is not None)

    @property
    def influence(self) -> Array:
        """Derivatives of the means by each row's log sampling weight, with shape (4, n)."""
        return self._derivatives[0]

    def paper_influence(self) -> Array:
        """The efficient influence function at the fitted weights and regressions, over n."""
        influence = np.zeros((4, len(self.sample)))
        for row, mean, (arm, step) in zip(influence, self.means, STEPS, strict=True):
            stages = self._build_stages(self.chains[arm], step, regressed=True)
            assert stages[0].regression is not None
            row += self.sample.shares * (stages[0].regression.fitted - mean)
            for stage in stages:
                row[stage.rows] += stage.step.weights * stage.values
        return influence

    @cached_property
    def projections(self) -> list[Projection]:
        """For each weight vector, the regression on all the terms that were fitted to its rows."""
        sample, found = self.sample, []
        for (_, step), stages in zip(STEPS, self._stages, strict=True):
            projection = stages[-1].step.projection
            if self.estimator == "eif" and self._regressed:
                if sample.outcome_basis is sample.basis:
                    projection = projection.unrestricted()
                else:
                    projection = projection.widened(sample.outcome_basis.columns(step))
            found.append(projection)
        return found

    @cached_property
    def noise(self) -> list[Noise]:
        parts = []
        for mean, (arm, _) in enumerate(STEPS):
            stages, explained = self._stages[mean], None
            for step in range(len(stages), 0, -1):
                stage, position = stages[step - 1], mean_index(arm, step)
                projection = self.projections[position]
                values = stage.values if explained is None else stage.values + explained
                coefficients = projection.coefficients(values)
                if step == 2:
                    explained = projection.matrix[stages[0].rows] @ coefficients
                loadings = self._derivatives[1][mean][step - 1]
                residuals = projection.residuals(values, coefficients)
                parts.append(Noise(mean, position, loadings, residuals))
        return parts

    @cached_property
    def _regressed(self) -> bool:
        """Whether the outcome regressions matter: linear ones cancel under exact balance."""
        if self.estimator == "ipw":
            return False
        if self.family != "gaussian":
            return True
        if self.estimator == "regression":
            return False
        return not self._balances_outcome_basis

    @property
    def _balances_outcome_basis(self) -> bool:
        exact = all(chain.first.exact and chain.second.exact for chain in self.chains)
        return exact and self.sample.outcome_basis is self.sample.basis

    @property
    def extrapolating_regressions(self) -> list[Projection]:
        """Each arm's outcome regression; none unless the estimate rests on its predictions."""
        if self.estimator == "ipw" or self._balances_outcome_basis:
            return []
        return [self.sample.regression(arm, 2, self.sample.outcome_basis) for arm in (0, 1)]

    @property
    def _weighted(self) -> bool:
        return not (self._regressed and self.estimator == "regression")

    @cached_property
    def _stages(self) -> list[list[_Stage]]:
        return [self._build_stages(self.chains[arm], step, self._regressed) for arm, step in STEPS]

    def _build_stages(self, chain: Chain, depth: int, regressed: bool) -> list[_Stage]:
        """A mean's stages, outermost first. The innermost averages the outcome itself."""
        sample, stages = self.sample, []
        response: Array | None = sample.outcome
        for step in range(depth, 0, -1):
            arm, weights = (chain.arm, chain.first) if step == 1 else (1 - chain.arm, chain.second)
            rows = sample.rows(arm)
            values = np.zeros(len(weights.weights)) if response is None else response[rows]
            regression = response = None
            if regressed:
                least_squares = sample.regression(arm, step, self.regression_basis)
                regression = regress(least_squares, values, self.family)
                values, response = regression.residuals, regression.fitted
            stages.append(_Stage(weights, rows, regression, values))
        return stages[::-1]

    def _mean(self, stages: list[_Stage]) -> float:
        outer = stages[0].regression
        total = 0.0 if outer is None else self.sample.shares @ outer.fitted
        if self._weighted:
            total += sum(stage.step.weights @ stage.values for stage in stages)
        return float(total)

    @cached_property
    def _derivatives(self) -> tuple[Array, list[list[Array]]]:
        influence, loadings = np.zeros((4, len(self.sample))), []
        for row, stages, (arm, _) in zip(influence, self._stages, STEPS, strict=True):
            if self._weighted:
                row[:] = self.chains[arm].pullback(*(stage.values for stage in stages))
            loadings.append(self._through_regressions(stages, row))
        return influence, loadings

    def _through_regressions(self, stages: list[_Stage], influence: Array) -> list[Array]:
        """Add the regressions' share of the influence; give the mean's loading on each response."""
        shares, outer = self.sample.shares, stages[0].regression
        if outer is None:
            return [stage.step.weights for stage in stages]
        influence += shares * (outer.fitted - shares @ outer.fitted)
        on_fitted, found = shares.copy(), []
        for stage in stages:
            assert stage.regression is not None
            weights = stage.step.weights if self._weighted else 0.0
            on_fitted[stage.rows] -= weights
            implied = stage.regression.response_loadings(on_fitted)
            influence[stage.rows] += implied * stage.values
            found.append(weights + implied)
            # This stage's response is the next stage's fitted value.
            on_fitted = np.zeros(len(shares))
            on_fitted[stage.rows] = found[-1]
        return found
