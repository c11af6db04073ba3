"""Balance constraints, and the Newton step of the dual that they penalise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth, solve_triangular
from scipy.optimize import nnls

from statsmed.numerics.linalg import Array, solve_positive

_NONE = np.empty(0)


@dataclass(frozen=True)
class Constraints:
    """Limits on the gap g between the weighted and the target means of the basis.

    ``exact' g = 0`` (None: all of g), and ``|loose' g - offsets| <= tolerances``. The dual's
    coefficients are ``exact @ free + loose @ multipliers``, with an L1 penalty on the latter.
    """

    exact: Array | None
    loose: Array
    tolerances: Array
    offsets: Array

    @classmethod
    def of(cls, loadings: Array, tolerances: Array, offsets: Array | None = None) -> Constraints:
        """Constraints on the terms, and an exact one on the constant."""
        is_loose = tolerances > 0
        if not is_loose.any():
            return EXACT
        constant = np.eye(len(loadings), 1)
        exact = constant
        if not is_loose.all():
            exact = orth(np.hstack([constant, loadings[:, ~is_loose]]), rcond=1e-12)
        offsets = np.zeros(len(tolerances)) if offsets is None else offsets
        return cls(exact, loadings[:, is_loose], tolerances[is_loose], offsets[is_loose])

    def conform(self, coefficients: Array, multipliers: Array) -> Array:
        """Another problem's coefficients, brought into the form that these constraints give."""
        if self.exact is None:
            return coefficients
        loose = self.loose @ multipliers
        return loose + self.exact @ ((coefficients - loose) @ self.exact)

    def penalty(self, multipliers: Array) -> float:
        if self.exact is None:
            return 0.0
        return self.tolerances @ np.abs(multipliers) - self.offsets @ multipliers

    def violation(self, gap: Array, multipliers: Array) -> float:
        """The largest breach of feasibility or of complementary slackness."""
        if self.exact is None:
            return np.abs(gap).max()
        imbalance = gap @ self.loose - self.offsets
        breach = np.where(
            multipliers == 0,
            np.abs(imbalance) - self.tolerances,
            np.abs(imbalance + self.tolerances * np.sign(multipliers)),
        )
        return max(breach.max(), np.abs(gap @ self.exact).max())

    def binding(self, multipliers: Array) -> Array | None:
        """The directions in which balance is held, exact ones first; None for all."""
        if self.exact is None:
            return None
        return np.hstack([self.exact, self.loose[:, multipliers != 0]])

    def newton_step(
        self, hessian: Array, gap: Array, coefficients: Array, multipliers: Array
    ) -> tuple[Array, Array]:
        """Changes of coefficients and multipliers that minimise the penalised quadratic model."""
        if self.exact is None:
            solution = solve_positive(hessian, gap)
            if solution is None:
                raise np.linalg.LinAlgError("The Hessian is not positive definite.")
            return -solution, _NONE
        if multipliers.any():
            step = self._step_with_same_signs(hessian, gap, multipliers)
            if step is not None:
                return step
        return self._step_with_new_signs(self.exact, hessian, gap, coefficients, multipliers)

    def _step_with_same_signs(
        self, hessian: Array, gap: Array, multipliers: Array
    ) -> tuple[Array, Array] | None:
        active, signs = multipliers != 0, np.sign(multipliers)
        span = self.binding(multipliers)
        assert span is not None
        n_exact = span.shape[1] - active.sum()
        slope = gap @ span
        slope[n_exact:] += (self.tolerances * signs - self.offsets)[active]
        solution = solve_positive(span.T @ hessian @ span, -slope)
        if solution is None:
            return None
        change = np.zeros(len(multipliers))
        change[active] = solution[n_exact:]
        step = span @ solution
        imbalance = np.abs((gap + hessian @ step) @ self.loose - self.offsets)
        optimal = (np.sign(multipliers + change) == signs).all() and (
            imbalance <= self.tolerances + 1e-13
        )[~active].all()
        return (step, change) if optimal else None

    def _step_with_new_signs(
        self, exact: Array, hessian: Array, gap: Array, coefficients: Array, multipliers: Array
    ) -> tuple[Array, Array]:
        """Solve the model's lasso as a least-distance problem, which collinearity cannot upset.

        Lawson and Hanson's reduction turns that problem into non-negative least squares.
        """
        factor = np.linalg.cholesky(hessian).T
        axes, triangle = np.linalg.qr(factor @ exact)
        whitened = factor @ self.loose
        normals = whitened - axes @ (axes.T @ whitened)
        whitened_gap = solve_triangular(factor, gap, trans="T", check_finite=False)
        at_zero = (whitened_gap - factor @ coefficients) @ normals - self.offsets
        lengths = np.linalg.norm(normals, axis=0)
        # A term that the exact ones determine has no direction left to move in.
        lengths[lengths < 1e-12 * np.linalg.norm(whitened, axis=0)] = np.inf
        lengths = np.tile(lengths, 2)
        distances = np.concatenate([-at_zero - self.tolerances, at_zero - self.tolerances])
        distances /= lengths
        updated = np.zeros(len(multipliers))
        scale = distances.max()
        if scale > 0:
            system = np.vstack([np.hstack([normals, -normals]) / lengths, distances / scale])
            unit = np.eye(len(system))[-1]
            solution, residual = nnls(system, unit, maxiter=30 * system.shape[1])
            if residual < 1e-12:
                raise np.linalg.LinAlgError("The constraints contradict each other.")
            pushes = solution * scale / (residual**2 * lengths)
            updated = pushes[: len(updated)] - pushes[len(updated) :]
        change = updated - multipliers
        free = solve_triangular(
            triangle, -(whitened_gap + whitened @ change) @ axes, check_finite=False
        )
        return exact @ free + self.loose @ change, change


EXACT = Constraints(None, _NONE, _NONE, _NONE)
