"""The one-step solver on arrays in their own units."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from statsmed._options import listed, strict_keywords
from statsmed.errors import ConvergenceError, DataError, InfeasibleBalanceError, OptionError
from statsmed.numerics.basis import Basis, allocate, build_basis
from statsmed.numerics.linalg import Array, sweep_blocks
from statsmed.solver.constraints import Constraints
from statsmed.solver.dispersion import Conjugate, Dispersion, conjugate_of
from statsmed.solver.dual import NoSolution, Problem, Solution
from statsmed.solver.feasibility import find_shortfall, relaxed

_PILOT_ROWS_PER_COLUMN = 100


@dataclass(frozen=True)
class WeightsSolution:
    """The result of `solve_weights`.

    Attributes
    ----------
    weights : ndarray
        One for each row; they sum to one.
    dual : ndarray
        One multiplier for each column, zero where its constraint does not bind.
    intercept : float
        The multiplier of the sum. With ``t = intercept + basis @ dual``, ``n * weights`` is
        ``exp(t)`` for entropy and ``1 + t`` (cut at zero if non-negative) for quadratic.
    duality_gap : float
        The primal objective less the dual one.
    iterations : int
    """

    weights: Array
    dual: Array
    intercept: float
    duality_gap: float
    iterations: int


@strict_keywords
def solve_weights(
    basis: ArrayLike,
    target: ArrayLike,
    *,
    tolerance: ArrayLike = 0,
    dispersion: str | Dispersion = "entropy",
    nonnegative: bool = True,
) -> WeightsSolution:
    """Find the least dispersed weights whose means of `basis` lie near `target`.

    Minimises ``mean(f(n * w))`` subject to ``sum(w) = 1`` and
    ``abs(w @ basis - target) <= tolerance``.

    Parameters
    ----------
    basis : array_like, shape (n, k)
        With or without a constant column.
    target : array_like, shape (k,)
    tolerance : float or array_like, shape (k,)
        In the columns' own units.
    dispersion : {"entropy", "quadratic"} or Dispersion
    nonnegative : bool
        Entropy weights are positive either way.

    Raises
    ------
    InfeasibleBalanceError
        If no such weights exist.
    """
    conjugate = conjugate_of(dispersion, nonnegative)
    columns, goal, tolerances = _checked_arrays(basis, target, tolerance)
    names = _column_names(range(len(goal)))
    quick = _piloted_basis(columns, names)
    if quick is not None:
        # A failure may be the pilot's fault, so only the full basis can explain it.
        with contextlib.suppress(NoSolution):
            return _solution(quick, columns, goal, tolerances, conjugate)
    try:
        return _solution(_basis(columns, names), columns, goal, tolerances, conjugate)
    except NoSolution as failure:
        raise _explain(failure, columns, goal, tolerances, conjugate) from None


def _column_names(positions: Iterable[int]) -> tuple[str, ...]:
    return tuple(f"column {j}" for j in positions)


def _basis(columns: Array, names: tuple[str, ...]) -> Basis:
    workspace = allocate(*columns.shape)
    for rows in sweep_blocks(columns):
        workspace[rows, 1:] = columns[rows]
    return build_basis(workspace, names, [len(names)])


def _piloted_basis(columns: Array, names: tuple[str, ...]) -> Basis | None:
    """Standardise in one pass, if a few of many rows show that nothing more is needed."""
    stride = len(columns) // (_PILOT_ROWS_PER_COLUMN * (len(names) + 1))
    if stride < 10:
        return None
    pilot = _basis(columns[::stride], names)
    if not np.array_equal(pilot.loadings[1:], np.eye(len(names))):
        return None
    workspace = allocate(*columns.shape)
    with np.errstate(all="ignore"):
        for rows in sweep_blocks(columns):
            block = workspace.T[1:, rows]
            np.subtract(columns[rows].T, pilot.centres[:, None], out=block, order="C")
            block *= 1 / pilot.scales[:, None]
    return replace(pilot, matrix=workspace, products=None)


def _solution(
    standard: Basis, columns: Array, goal: Array, tolerances: Array, conjugate: Conjugate
) -> WeightsSolution:
    varying = np.isin(_column_names(range(len(goal))), standard.names)
    missed = np.abs(columns[0] - goal) - tolerances > 1e-10 * np.abs(columns[0])
    if missed[~varying].any():
        raise NoSolution(certain=True)
    solution, multipliers = _solve(standard, goal[varying], tolerances[varying], conjugate)
    dual = np.zeros(len(goal))
    dual[varying] = multipliers / standard.scales
    intercept = solution.dual.coefficients[0] - multipliers @ standard.loadings[0]
    intercept -= dual[varying] @ standard.centres
    return WeightsSolution(
        solution.weights, dual, float(intercept), float(solution.duality_gap), solution.iterations
    )


def _checked_arrays(
    basis: ArrayLike, target: ArrayLike, tolerance: ArrayLike
) -> tuple[Array, Array, Array]:
    try:
        columns, goal = np.asarray(basis, dtype=float), np.array(target, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise DataError(f"basis and target must hold only numbers: {error}") from error
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim != 2 or not len(columns) or goal.shape != columns.shape[1:]:
        raise DataError(
            f"basis has shape {columns.shape} and target {goal.shape}. Give a matrix with at "
            "least one row, and one target for each of its columns."
        )
    if not np.isfinite(goal).all():
        raise DataError("target holds missing or infinite values. Give finite means.")
    try:
        tolerances = np.broadcast_to(np.asarray(tolerance, dtype=float), goal.shape)
    except (TypeError, ValueError) as error:
        raise OptionError(f"tolerance must be one number, or {len(goal)} of them.") from error
    if not (np.isfinite(tolerances) & (tolerances >= 0)).all():
        raise OptionError("tolerance must be finite and not negative.")
    return columns, goal, tolerances


def _solve(
    basis: Basis, goal: Array, tolerances: Array, conjugate: Conjugate
) -> tuple[Solution, Array]:
    """Solve on the standardised terms; give a multiplier for each of them too."""
    loadings, exact = basis.loadings, tolerances == 0
    offsets = (goal - basis.centres) / basis.scales - loadings[0]
    # Collinear columns may have targets that no means meet: serve the exact ones first.
    means = np.linalg.lstsq(loadings[1:, exact].T, offsets[exact], rcond=1e-13)[0]
    offsets -= means @ loadings[1:]
    if np.abs(offsets[exact]).max(initial=0) > 1e-9:
        raise NoSolution(certain=True)
    constraints = Constraints.of(loadings, tolerances / basis.scales, offsets)
    base = np.full(len(basis.matrix), 1 / len(basis.matrix))
    solution = Problem(basis.matrix, base, np.append(1.0, means), constraints, conjugate).solve()
    multipliers = np.zeros(len(goal))
    multipliers[~exact] = solution.dual.multipliers
    rest = (solution.dual.coefficients - loadings @ multipliers)[1:]
    multipliers[exact] = np.linalg.lstsq(loadings[1:, exact], rest, rcond=1e-13)[0]
    return solution, multipliers


def _explain(
    failure: NoSolution, columns: Array, goal: Array, tolerances: Array, conjugate: Conjugate
) -> Exception:
    centred = columns - goal
    scales = np.sqrt((centred**2).mean(axis=0))
    scales[scales == 0] = 1
    zero, signed = np.zeros(len(goal)), conjugate.signed
    shortfall = find_shortfall(centred, np.diag(1 / scales), zero, tolerances / scales, signed)
    if not (shortfall.real or failure.certain):
        return ConvergenceError(
            "The solver did not converge: the target lies at the very edge of what weights can "
            "reach. Raise tolerance a little."
        )
    unit = scales[list(shortfall.terms)].min(initial=scales.max())
    least = unit * find_shortfall(centred, np.eye(len(goal)) / unit, zero, zero, signed).amount
    working = relaxed(least / unit) * unit
    terms = _column_names(shortfall.terms)
    return InfeasibleBalanceError(
        f"No weights reach the target. At fault: {listed(terms)}. The least common tolerance is "
        f"{least:.3g} in the columns' own units; use tolerance={working:.3g} or drop columns.",
        terms=terms,
        least_tolerance=least,
        tolerance=working,
    )
