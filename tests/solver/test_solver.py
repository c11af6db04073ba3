"""solve_weights against the primal problem, solved by cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from penalties import EmpiricalLikelihood, Exponential
from scipy.special import xlogy

import statsmed
from statsmed import solve_weights
from statsmed.solver import dual as solver
from statsmed.solver import hessians

# options, the penalty for cvxpy, and the penalty's conjugate
DISPERSIONS = {
    "entropy": ({}, lambda r: -cp.entr(r) - r + 1, np.expm1),
    "quadratic": (
        {"dispersion": "quadratic"},
        lambda r: cp.square(r - 1) / 2,
        lambda t: (np.maximum(1 + t, 0) ** 2 - 1) / 2,
    ),
    "signed": (
        {"dispersion": "quadratic", "nonnegative": False},
        lambda r: cp.square(r - 1) / 2,
        lambda t: t + t**2 / 2,
    ),
    "likelihood": (
        {"dispersion": EmpiricalLikelihood()},
        lambda r: -cp.log(r),
        lambda t: -1 - np.log(-t),
    ),
    "exponential": (
        {"dispersion": Exponential()},
        cp.exp,
        lambda t: xlogy(t, np.maximum(t, 1)) - np.maximum(t, 1),
    ),
}
seeds = st.integers(0, 10**6)


def problem(seed, n=60, k=4, collinear=False):
    rng = np.random.default_rng(seed)
    basis = rng.normal(size=(n, k)) @ (np.eye(k) + 0.3 * rng.normal(size=(k, k)))
    basis[:, 0] = basis[:, 0] > 0
    if collinear:
        basis = np.column_stack([basis, basis[:, 1] - 2 * basis[:, 2], basis[:, 1], np.ones(n)])
    tilt = np.exp(0.7 * np.tanh(basis[:, :k] @ rng.normal(size=k)))
    tolerance = rng.choice([0, 0.01, 0.05, 0.3], basis.shape[1])
    return basis, tilt @ basis / tilt.sum(), tolerance


def primal(basis, target, tolerance, name):
    relative = cp.Variable(len(basis), nonneg=name != "signed")
    gap, exact = relative @ basis / len(basis) - target, tolerance == 0
    constraints = [cp.mean(relative) == 1]
    constraints += [
        gap[j] == 0 if exact[j] else cp.abs(gap[j]) <= tolerance[j] for j in range(len(target))
    ]
    programme = cp.Problem(cp.Minimize(cp.sum(DISPERSIONS[name][1](relative))), constraints)
    programme.solve(cp.CLARABEL)
    return relative.value, programme.value / len(basis)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("approximate", [False, True])
@pytest.mark.parametrize("name", DISPERSIONS)
@settings(max_examples=10)
@given(seed=seeds, collinear=st.booleans())
def test_dual_solves_the_primal(name, approximate, seed, collinear):
    basis, target, tolerance = problem(seed, collinear=collinear)
    tolerance = tolerance * approximate
    options, _, conjugate = DISPERSIONS[name]
    solution = solve_weights(basis, target, tolerance=tolerance, **options)
    relative, optimum = primal(basis, target, tolerance, name)
    np.testing.assert_allclose(len(basis) * solution.weights, relative, atol=2e-3)

    dual_value = solution.intercept + target @ solution.dual - tolerance @ np.abs(solution.dual)
    dual_value -= conjugate(solution.intercept + basis @ solution.dual).mean()
    assert dual_value == pytest.approx(optimum, abs=1e-6)
    assert solution.duality_gap < 1e-8

    gap = solution.weights @ basis - target
    assert solution.weights.sum() == pytest.approx(1, abs=1e-14)
    assert (np.abs(gap) <= tolerance + 1e-9).all()
    np.testing.assert_allclose(solution.dual * gap, -tolerance * np.abs(solution.dual), atol=1e-8)


@pytest.mark.parametrize("approximate", [False, True])
@given(seed=seeds)
def test_units_and_origins_do_not_matter(approximate, seed):
    basis, target, tolerance = problem(seed)
    tolerance = tolerance * approximate
    scales, shifts = np.array([1e9, 1e-9, 1, 1e4]), np.array([0, 0, 1e4, -1e7])
    moved = solve_weights(
        basis * scales + shifts, target * scales + shifts, tolerance=tolerance * scales
    )
    np.testing.assert_allclose(
        moved.weights, solve_weights(basis, target, tolerance=tolerance).weights, rtol=1e-7
    )


@pytest.mark.parametrize("name", ["entropy", "quadratic", "likelihood"])
@settings(max_examples=12)
@given(seed=seeds)
def test_the_least_tolerance_is_the_edge_of_feasibility(name, seed):
    rng = np.random.default_rng(seed)
    basis, options = rng.normal(size=(25, 8)), DISPERSIONS[name][0]
    target = rng.choice([-1.5, 1.5], 8)
    with pytest.raises(statsmed.InfeasibleBalanceError) as caught:
        solve_weights(basis, target, **options)
    weights = cp.Variable(25, nonneg=True)
    least = cp.Problem(cp.Minimize(cp.norm_inf(weights @ basis - target)), [cp.sum(weights) == 1])
    assert caught.value.least_tolerance == pytest.approx(least.solve(cp.CLARABEL), rel=1e-5)
    for tolerance in caught.value.tolerance, 1.002 * least.value:
        found = solve_weights(basis, target, tolerance=tolerance, **options).weights
        assert np.abs(found @ basis - target).max() <= tolerance + 1e-9
    with pytest.raises(statsmed.InfeasibleBalanceError):
        solve_weights(basis, target, tolerance=0.998 * least.value, **options)


def test_infeasibility_names_the_column_among_many_rows():
    basis = np.random.default_rng(0).uniform(size=(20_000, 3))
    with pytest.raises(statsmed.InfeasibleBalanceError, match="column 1") as caught:
        solve_weights(basis, [0.5, 1.25, 0.5])
    assert caught.value.terms == ("column 1",)
    assert caught.value.least_tolerance == pytest.approx(1.25 - basis[:, 1].max(), abs=1e-3)


@pytest.mark.parametrize("name", ["entropy", "signed"])
def test_targets_that_collinear_columns_cannot_meet(name):
    column, options = np.linspace(-1, 1, 30), DISPERSIONS[name][0]
    twins = np.column_stack([column, column])
    for tolerance in 0, 0.04, [0, 0.09]:
        with pytest.raises(statsmed.InfeasibleBalanceError) as caught:
            solve_weights(twins, [0.1, 0.2], tolerance=tolerance, **options)
        assert caught.value.least_tolerance == pytest.approx(0.05)
    weights = solve_weights(twins, [0.1, 0.2], tolerance=0.06, **options).weights
    assert weights @ column == pytest.approx(0.14)
    with pytest.raises(statsmed.InfeasibleBalanceError, match="column 0"):
        solve_weights(np.column_stack([np.ones(30), column]), [2, 0], **options)


def test_a_target_on_the_boundary_gets_vanishing_weights():
    dummy = np.arange(20) < 5
    weights = solve_weights(dummy, 0).weights
    np.testing.assert_allclose(weights, np.where(dummy, 0, 1 / 15), atol=1e-10)


@pytest.mark.parametrize("options", [{}, {"dispersion": "quadratic"}, {"tolerance": 1e-5}])
def test_a_category_that_the_subsample_misses_is_still_balanced(options, monkeypatch):
    rng = np.random.default_rng(0)
    basis = np.column_stack([rng.normal(size=(200_000, 12)), np.zeros(200_000)])
    basis[[1, 7, 11], -1] = 1
    target = np.append(np.full(12, 0.1), 1e-3)
    weights = solve_weights(basis, target, **options).weights
    assert np.abs(weights @ basis - target).max() <= options.get("tolerance", 0) + 1e-10
    monkeypatch.setattr(hessians, "_CHEAP_HESSIAN", np.inf)
    plain = solve_weights(basis, target, **options).weights
    np.testing.assert_allclose(weights, plain, rtol=1e-7, atol=1e-13)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e7])
def test_a_bad_value_among_many_rows_is_not_missed(bad):
    basis, target = np.random.default_rng(0).normal(size=(50_000, 3)), np.full(3, 0.1)
    basis[1, 2] = bad
    if np.isfinite(bad):
        solution = solve_weights(basis, target)
        np.testing.assert_allclose(solution.weights @ basis, target, atol=1e-9 * basis.std())
        from_dual = np.exp(solution.intercept + basis @ solution.dual) / len(basis)
        np.testing.assert_allclose(from_dual, solution.weights, rtol=1e-7)
    else:
        with pytest.raises(statsmed.DataError, match="column 2 holds missing"):
            solve_weights(basis, target)


def test_running_out_of_iterations_is_an_error(monkeypatch):
    monkeypatch.setattr(solver, "_MAX_ITERATIONS", 2)
    with pytest.raises(statsmed.ConvergenceError):
        solve_weights(*problem(0)[:2])


class WrongSlope(Exponential):
    def slope(self, relative):
        return 2 * np.exp(relative)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([[1, 2], [3, 4]], [1]), {}, "one target for each"),
        (([[1], [np.nan]], [1]), {}, "column 0 holds missing"),
        (([[1], [2]], [np.inf]), {}, "target holds"),
        (([["a"]], [1]), {}, "only numbers"),
        (([[1], [2]], [1.5]), {"tolerance": -1}, "not negative"),
        (([[1], [2]], [1.5]), {"tolerance": [1, 2]}, "one number"),
        (([[1], [2]], [1.5]), {"dispersion": "entrpy"}, "Did you mean 'entropy'"),
        (([[1], [2]], [1.5]), {"dispersion": object()}, "inverse_slope"),
        (([[1], [2]], [1.5]), {"dispersion": WrongSlope()}, "not the derivative"),
        (([[1], [2]], [1.5]), {"tolerence": 1}, "Did you mean 'tolerance'"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(statsmed.StatsmedError, match=message):
        solve_weights(*arguments, **options)
