"""How far from feasible a balance problem is, and which terms are at fault."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from statsmed.errors import ConvergenceError
from statsmed.numerics.linalg import Array, gram
from statsmed.solver.dual import NoSolution, Problem

# Relaxed tolerances exceed the least by this factor: at the least, few rows have any weight.
MARGIN = 1.2
_SMALLEST_RELAXATION = 1e-7
_ROWS_PER_ROUND = 300


@dataclass(frozen=True)
class Shortfall:
    """What must be added to every tolerance, and the binding terms, worst first."""

    amount: float
    terms: tuple[int, ...]

    @property
    def real(self) -> bool:
        return self.amount > 1e-9


def find_shortfall(
    matrix: Array, loadings: Array, target: Array, tolerances: Array, signed: bool
) -> Shortfall:
    """Minimise the largest excess imbalance of ``matrix @ loadings`` by linear programming.

    Few rows carry weight at the optimum, so rows enter in rounds, as their prices ask.
    """
    n_terms = len(target)
    if signed:
        matrix = _affine_frame(matrix)
    chosen = np.unique(np.linspace(0, len(matrix) - 1, _ROWS_PER_ROUND + n_terms).astype(int))
    while True:
        gaps = (matrix[chosen] @ loadings - target).T
        programme = linprog(
            np.append(np.zeros(len(chosen)), 1.0),
            A_ub=np.hstack([np.vstack([gaps, -gaps]), -np.ones((2 * n_terms, 1))]),
            b_ub=np.tile(tolerances, 2),
            A_eq=np.append(np.ones(len(chosen)), 0.0)[None],
            b_eq=[1.0],
            bounds=[(None if signed else 0, None)] * len(chosen) + [(0, None)],
            options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
        )
        if programme.status != 0:
            raise ConvergenceError(
                "No balancing weights were found, and the search for the cause failed too "
                f"({programme.message}). Use fewer terms or a larger tolerance."
            )
        prices = programme.ineqlin.marginals[:n_terms] - programme.ineqlin.marginals[n_terms:]
        gains = matrix @ (loadings @ prices) - target @ prices + programme.eqlin.marginals[0]
        gains[chosen] = 0
        entering = np.argsort(-gains)[:_ROWS_PER_ROUND]
        entering = entering[gains[entering] > 1e-9]
        if programme.fun <= 0 or not len(entering):
            break
        chosen = np.concatenate([chosen, entering])
    return Shortfall(max(float(programme.fun), 0.0), _ranked(np.abs(prices)))


def search_shortfall(problem: Callable[[float], Problem], enough: float) -> Shortfall:
    """The same to a few percent, by bisection, where a programme would need a row for each group.

    `problem` adds an amount to every tolerance, and adding `enough` makes it feasible.
    """
    low, high = _SMALLEST_RELAXATION, max(enough, _SMALLEST_RELAXATION)
    start = problem(high)
    # Where no tighter tolerance can be met, the worst terms are at fault.
    gaps = np.abs((start.solve().weights @ start.matrix - start.target) @ start.constraints.loose)
    blame = gaps * (gaps >= gaps.max() / 2)
    while high > 1.03 * low:
        middle = math.sqrt(low * high) if low > _SMALLEST_RELAXATION else high / 4
        try:
            blame, high = np.abs(problem(middle).solve().dual.multipliers), middle
        except NoSolution:
            low = middle
            if low <= _SMALLEST_RELAXATION:
                break
    return Shortfall(high if low > _SMALLEST_RELAXATION else 0.0, _ranked(blame))


def _ranked(blame: Array) -> tuple[int, ...]:
    ranked = np.argsort(-blame, kind="stable")
    return tuple(int(j) for j in ranked if blame[j] > 1e-3 * blame.max())


def _affine_frame(matrix: Array) -> Array:
    """A few well-spread rows with the same affine hull, which is all that signed weights see."""
    centre = matrix.mean(axis=0)
    variances, axes = np.linalg.eigh(gram(matrix - centre) / len(matrix))
    return np.vstack([centre, centre + axes.T[variances > 1e-13 * max(variances[-1], 1)]])


def relaxed(least: float) -> float:
    """A tolerance `MARGIN` above the least, rounded up to two digits."""
    value = max(MARGIN * least, _SMALLEST_RELAXATION)
    exponent = math.floor(math.log10(value)) - 1
    return float(f"{math.ceil(value / 10.0**exponent)}e{exponent}")
