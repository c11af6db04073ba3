"""Regressions with a canonical link, for scores and for outcomes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from statsmed.numerics.altered import Altered
from statsmed.numerics.linalg import Array, Projection

_MAX_ITERATIONS = 60


@dataclass(frozen=True)
class _Family:
    link: Callable[[float], float]
    mean: Callable[[Array], Array]
    variance: Callable[[Array], Array]
    cumulant: Callable[[Array], Array]


def _softplus(index: Array) -> Array:
    return np.maximum(index, 0) + np.log1p(np.exp(-np.abs(index)))


_FAMILIES = {
    "binomial": _Family(logit, expit, lambda mean: mean * (1 - mean), _softplus),
    "poisson": _Family(np.log, np.exp, lambda mean: mean, np.exp),
}


@dataclass(frozen=True)
class Regression:
    """A fit on some rows, with predictions for all of them.

    `offsets` are the fixed effects' part of `fitted`.
    """

    coefficients: Array
    fitted: Array
    residuals: Array
    shares: Array
    information: Projection
    converged: bool = True
    iterations: int = 0
    family: _Family | None = None
    offsets: Array | None = None

    def predict(self, altered: Altered | None, rows: slice = slice(None)) -> Array:
        """`fitted`, or the same for altered rows."""
        if altered is None:
            return self.fitted[rows]
        index = altered.times(self.coefficients, rows)
        if self.offsets is not None:
            index += self.offsets[rows]
        with np.errstate(over="ignore"):
            return index if self.family is None else self.family.mean(index)

    def gradient(self, rows: slice, loadings: Array, altered: Altered | None = None) -> Array:
        """The derivative of ``loadings @ predict(altered, rows)`` by the coefficients."""
        if self.family is not None:
            loadings = loadings * self.family.variance(self.predict(altered, rows))
        plain = loadings @ self.information.matrix[rows]
        return plain if altered is None else altered.sums(loadings, rows, plain)

    def response_loadings(self, gradient: Array) -> Array:
        """How ``gradient @ coefficients`` moves with each row's response.

        Times `residuals`, this is also how it moves with each row's log sampling weight.
        """
        information = self.information
        if self.family is None:
            return information.loadings(gradient)
        return self.shares * (information.matrix[information.rows] @ information.solve(gradient))


def regress(least_squares: Projection, response: Array, family: str) -> Regression:
    """Fit on the rows, columns and sampling weights of `least_squares`."""
    if family != "gaussian":
        with np.errstate(all="ignore"):
            return _newton(least_squares, response, _FAMILIES[family])
    coefficients = least_squares.coefficients(response)
    fitted = least_squares.matrix @ coefficients
    if (offsets := least_squares.offsets(response, coefficients)) is not None:
        fitted += offsets
    residuals = response - fitted[least_squares.rows]
    return Regression(
        coefficients, fitted, residuals, least_squares.weights, least_squares, offsets=offsets
    )


def _newton(least_squares: Projection, response: Array, family: _Family) -> Regression:
    rows, shares = least_squares.rows, least_squares.weights
    matrix = least_squares.matrix[rows]

    def loss(index: Array) -> float:
        return shares @ (family.cumulant(index) - response * index)

    coefficients = np.zeros(matrix.shape[1])
    coefficients[0] = np.clip(family.link(shares @ response / shares.sum()), -30, 30)
    index = np.full(len(matrix), coefficients[0])
    value, size, iterations = loss(index), np.inf, 0
    while size > 1e-7 and iterations < _MAX_ITERATIONS:
        mean = family.mean(index)
        information = least_squares.reweighted(shares * family.variance(mean))
        step = information.solve((shares * (response - mean)) @ matrix)
        move, length = matrix @ step, 1.0
        size = np.abs(move).max()
        # Near the optimum the loss is flat to rounding error, and full steps are safe.
        while size * length > 0.1 and not loss(index + length * move) <= value:
            length /= 2
        coefficients += length * step
        index += length * move
        value = loss(index) if size > 0.01 else value
        iterations += 1
    fitted = family.mean(least_squares.matrix @ coefficients)
    # Under separation the fit runs off to infinity, and stops when its information loses rank.
    # That verdict is kept: a second one, so near the threshold, could differ by rounding.
    if information.root.shape == least_squares.root.shape:
        information = least_squares.reweighted(shares * family.variance(fitted[rows]))
    converged = size <= 1e-7 and information.root.shape == least_squares.root.shape
    residuals = response - fitted[rows]
    return Regression(
        coefficients, fitted, residuals, shares, information, converged, iterations, family
    )
