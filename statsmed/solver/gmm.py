"""One step of the over-identified covariate balancing propensity score, by GMM.

With membership A, score p = expit(x'b) and a known positive tilt u, the moments are the logit
score ``(A - p) x`` and the balance condition ``u (A / p - 1) x``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh, null_space
from scipy.optimize import least_squares
from scipy.special import expit

from statsmed.errors import ConvergenceError
from statsmed.numerics.glm import Regression
from statsmed.numerics.linalg import Array, gram, inverse_root, row_blocks

# Combinations of moments with a relative variance far below this carry no information.
_SINGULAR = 1e-10
# Cross-products give a variance to 1e-16, which below this is too rough to be inverted.
_ROUGH = 1e-8
# Under separation, scores and residuals run on to far below this.
VANISHING = 1e-7


@dataclass(frozen=True)
class _RowMoments:
    """Each row's two moment multipliers, and their derivatives by its index."""

    probability: Array
    score: Array
    balance: Array
    score_slope: Array
    balance_slope: Array


@dataclass(frozen=True)
class Optimum:
    """The change from the logit's coefficients, with the derivatives that proved it optimal."""

    change: Array
    moments: Array
    jacobian: Array
    hessian: Array
    evaluations: int


@dataclass(frozen=True)
class ScoreGMM:
    """The criterion, with its weight matrix fixed at the logit estimate.

    The weight matrix is ``Re inv(S + i eps D)``, for the moments' covariance S and its block
    diagonal D. That is a Tikhonov inverse: it inverts S where S has rank, ignores its null
    space, does not depend on how x is coded, and can be differentiated exactly.
    """

    matrix: Array
    members: slice | Array
    member: Array
    shares: Array
    tilt: Array
    logit: Regression
    logit_index: Array
    empirical: bool

    def solve(self) -> Optimum:
        variances, axes = self._spectrum
        whiten = (axes * np.sqrt(variances / (variances**2 + _SINGULAR**2))).T
        memo: dict[bytes, _RowMoments] = {}

        def rows_at(change: Array) -> _RowMoments:
            if change.tobytes() not in memo:
                memo.clear()
                memo[change.tobytes()] = self._rows(change)
            return memo[change.tobytes()]

        with np.errstate(all="ignore"):
            search = least_squares(
                lambda change: whiten @ self._moments(rows_at(change)),
                np.zeros(self.matrix.shape[1]),
                jac=lambda change: whiten @ self._jacobian(rows_at(change)),
                x_scale=1.0,
                ftol=1e-8,
                xtol=1e-10,
                gtol=1e-15,
                max_nfev=3000,
            )
            # Gauss-Newton closes in only linearly: finish, and prove it, with exact Newton steps.
            change = search.x
            for polish in range(1, 13):
                moments, jacobian, hessian = self._derivatives(rows_at(change))
                if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
                    break
                step = np.linalg.solve(hessian, self._weighted(moments).real @ jacobian)
                change = change - step
                if np.abs(step).max() < 1e-8:
                    return Optimum(
                        change,
                        self._moments(rows_at(change)),
                        jacobian,
                        hessian,
                        search.nfev + polish,
                    )
        raise ConvergenceError("The GMM criterion has no minimum near the logit estimate.")

    def j_test(self, optimum: Optimum) -> tuple[float, int]:
        """Hansen's statistic, allowing for unequal sampling weights, and its degrees of freedom."""
        variances, axes = self._spectrum
        whiten = axes[:, variances > _SINGULAR] / np.sqrt(variances[variances > _SINGULAR])
        spare = whiten @ null_space(optimum.jacobian.T @ whiten, rcond=1e-14)
        if not spare.shape[1]:
            return 0.0, 0
        # Unequal weights may depend on the arm, and then only observed residuals are right.
        if np.ptp(self.shares) == 0:
            covariance = self.shares[0] * np.eye(spare.shape[1])
        else:
            covariance = (
                spare.T @ self._covariance((self.shares * self._logit_residuals) ** 2) @ spare
            )
        moments = optimum.moments @ spare
        return float(moments @ np.linalg.solve(covariance, moments)), spare.shape[1]

    def pullback(self, optimum: Optimum, gradient: Array) -> tuple[Array, Array]:
        """Derivatives of ``gradient @ coefficients`` by each log sampling weight and log tilt.

        They follow from the first-order condition G' W g = 0, through G, g and W.
        """
        rows = self._rows(optimum.change)
        direction = -np.linalg.solve(optimum.hessian, gradient)
        along = self.matrix @ direction
        g_score, g_balance, g_both = self._spread(optimum.moments)
        d_score, d_balance, d_both = self._spread(optimum.jacobian @ direction)
        by_score = along * rows.score_slope * g_score.real + rows.score * d_score.real
        by_balance = along * rows.balance_slope * g_balance.real + rows.balance * d_balance.real

        ratio, (variance, variance_slope) = self._ratio, self._row_variance
        upper = (1j * _SINGULAR * g_score * d_score).real
        lower = (1j * _SINGULAR * g_balance * d_balance).real
        by_variance = -((g_both * d_both).real + upper + ratio**2 * lower)
        by_ratio = -variance * ((g_both * d_balance + g_balance * d_both).real + 2 * ratio * lower)
        by_logit = self.shares * (variance_slope * by_variance + (self.tilt - ratio) * by_ratio)

        influence = self.shares * (by_score + by_balance + variance * by_variance)
        through_logit = self.logit.response_loadings(by_logit @ self.logit.information.matrix)
        influence += through_logit * self._logit_residuals
        return influence, self.shares * (by_balance + ratio * by_ratio)

    @cached_property
    def _logit_probability(self) -> Array:
        return expit(self.logit_index)

    @cached_property
    def _logit_residuals(self) -> Array:
        return self.member - self._logit_probability

    @cached_property
    def _ratio(self) -> Array:
        """Each row's balance moment over its score moment, at the logit estimate."""
        return self.tilt / self._logit_probability

    @cached_property
    def _row_variance(self) -> tuple[Array, Array]:
        """The variance of A - p that the weight matrix uses, and its slope in the index."""
        probability = self._logit_probability
        model = probability * (1 - probability)
        residuals = self._logit_residuals
        if not self.logit.converged:
            # What is left of a separated row's variance shows only where the logit stopped.
            live = np.abs(residuals) > VANISHING
            model, residuals = model * live, residuals * live
        if self.empirical:
            return residuals**2, -2 * residuals * model
        return model, model * (1 - 2 * probability)

    def _covariance(self, weights: Array) -> Array:
        upper, cross, lower = (gram(self.matrix, weights * self._ratio**k) for k in range(3))
        return np.block([[upper, cross], [cross, lower]])

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """Eigenvalues and eigenvectors of S relative to D."""
        with np.errstate(all="ignore"):
            covariance = self._covariance(self.shares * self._row_variance[0])
        width = self.matrix.shape[1]
        blocks = covariance.copy()
        blocks[:width, width:] = blocks[width:, :width] = 0
        if (
            not np.isfinite(covariance).all()
            or (root := inverse_root(blocks)).shape != blocks.shape
        ):
            raise ConvergenceError("Some scores are so near 0 that the weight matrix breaks down.")
        variances, axes = eigh(covariance, blocks)
        return (variances, axes) if variances[0] > _ROUGH else self._fine_spectrum(root)

    def _fine_spectrum(self, root: Array) -> tuple[Array, Array]:
        """The same from a square root of S, given D's inverse root, with exact zeros.

        S is singular where the terms take few values. A variance of 1e-16 in place of its zero
        would have a weight of 1e4.
        """
        deviations, factor = np.sqrt(self.shares * self._row_variance[0]), np.zeros_like(root)
        for rows in row_blocks(self.matrix):
            score = self.matrix[rows] * deviations[rows, None]
            both = np.hstack([score, score * self._ratio[rows, None]])
            factor = np.asarray(np.linalg.qr(np.vstack([factor, both]), mode="r"))
        _, values, axes = np.linalg.svd(factor @ root)
        return np.where(values > _SINGULAR, values**2, 0), root @ axes.T

    def _weighted(self, moments: Array, kept: slice | Array = slice(None)) -> Array:
        """``inv(S + i eps D) @ moments`` on the `kept` axes. Its real part is W @ moments."""
        variances, axes = (part[..., kept] for part in self._spectrum)
        return (axes / (variances + 1j * _SINGULAR)) @ (axes.T @ moments)

    def _spread(self, moments: Array) -> tuple[Array, Array, Array]:
        """Each row's terms times the two halves of `_weighted`, and ``first + ratio * second``."""
        score, balance = halves = self._by_row(self._weighted(moments))
        # S's null space adds nothing to that sum but rounding error, magnified by 1 / eps.
        if not (kept := self._spectrum[0] > 0).all():
            halves = self._by_row(self._weighted(moments, kept))
        return score, balance, halves[0] + self._ratio * halves[1]

    def _by_row(self, weighted: Array) -> tuple[Array, Array]:
        score, balance = weighted.reshape(2, -1)
        parts = np.array([score.real, score.imag, balance.real, balance.imag]) @ self.matrix.T
        return parts[0] + 1j * parts[1], parts[2] + 1j * parts[3]

    def _rows(self, change: Array) -> _RowMoments:
        odds = np.exp(np.minimum(-(self.logit_index + self.matrix @ change), 300))
        probability = 1 / (1 + odds)
        tilted_odds = self.tilt * self.member * odds
        return _RowMoments(
            probability,
            score=self.member - probability,
            balance=tilted_odds - self.tilt * (1 - self.member),
            score_slope=probability * (probability - 1),
            balance_slope=-tilted_odds,
        )

    def _moments(self, rows: _RowMoments) -> Array:
        return np.concatenate(
            [(self.shares * rows.score) @ self.matrix, (self.shares * rows.balance) @ self.matrix]
        )

    def _jacobian(self, rows: _RowMoments) -> Array:
        own = self.members  # no other row's balance moment depends on its score
        of_balance = gram(self.matrix[own], self.shares[own] * rows.balance_slope[own])
        return np.vstack([gram(self.matrix, self.shares * rows.score_slope), of_balance])

    def _derivatives(self, rows: _RowMoments) -> tuple[Array, Array, Array]:
        """The moments, their Jacobian, and the exact Hessian of half the criterion."""
        moments, jacobian = self._moments(rows), self._jacobian(rows)
        weighted = self._weighted(moments).real
        on_score, on_balance = weighted.reshape(2, -1) @ self.matrix.T
        bend = rows.score_slope * (1 - 2 * rows.probability) * on_score
        bend -= rows.balance_slope * on_balance
        hessian = jacobian.T @ self._weighted(jacobian).real + gram(self.matrix, self.shares * bend)
        return moments, jacobian, hessian
