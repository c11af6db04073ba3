"""Properties of two-step minimal weights, and of the effects from every model."""

import pickle

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from samples import EFFECTS, MEANS, MODELS, assert_same, build, draw

import statsmed

seeds = st.integers(0, 10**6)
dispersions = st.sampled_from(
    [{}, {"dispersion": "quadratic"}, {"dispersion": "quadratic", "nonnegative": False}]
)
tolerances = st.sampled_from([0, 0.05, (0.1, 0.02), {"x1": 0.1}])
kinds = st.sampled_from(MODELS)


def imbalances(data, result, terms):
    """Each step's gaps in full-sample standard deviations, from the public weights."""
    means = result.weights.T @ (data[terms] - data[terms].mean()) / data[terms].std(ddof=0)
    means.loc["Y1M0"] -= means.loc["Y0M0"]
    means.loc["Y0M1"] -= means.loc["Y1M1"]
    return means.abs()


@given(seeds, dispersions)
def test_exact_balance_in_both_steps(seed, dispersion):
    data = draw(seed=seed).assign(square=lambda d: d.x1**2)
    result = build(data, formula="y ~ x1 + x2 + square").fit(**dispersion)
    assert imbalances(data, result, ["x1", "x2", "square"]).max(axis=None) < 1e-9
    assert imbalances(data, result, ["m"]).loc[["Y1M0", "Y0M1"], "m"].max() < 1e-9
    np.testing.assert_allclose(result.weights.sum(), 1, atol=1e-14)
    assert (result.weights.loc[data.d == 1, MEANS[:2]] == 0).all(axis=None)
    assert (result.weights.loc[data.d == 0, MEANS[2:]] == 0).all(axis=None)
    np.testing.assert_allclose(result.potential_outcomes["estimate"], result.weights.T @ data.y)


def test_tolerances_by_step_and_by_term():
    data = draw(1000)
    gaps = imbalances(data, build(data).fit(tolerance=(0.05, 0.02)), ["x1", "x2", "m"])
    np.testing.assert_allclose(gaps.loc[["Y0M0", "Y1M1"], ["x1", "x2"]], 0.05, atol=1e-9)
    np.testing.assert_allclose(gaps.loc[["Y1M0", "Y0M1"]].max(axis=1), 0.02, atol=1e-9)
    gaps = imbalances(data, build(data).fit(tolerance={"x2": 0.03}), ["x1", "x2"])
    np.testing.assert_allclose(gaps, [[0, 0.03]] * 4, atol=1e-9)


def test_a_redundant_term_keeps_its_tolerance_in_any_order():
    data = draw(1000).assign(gap=lambda d: d.x1 - d.x2)
    result = build(data, formula="y ~ x1 + x2 + gap").fit(tolerance=0.05)
    assert imbalances(data, result, ["x1", "x2", "gap"]).max(axis=None) <= 0.05 + 1e-9
    assert_same(build(data, formula="y ~ gap + x2 + x1").fit(tolerance=0.05), result)


@given(seeds, kinds)
def test_the_effects_add_up(seed, kind):
    result = build(draw(seed=seed), kind).fit()
    effect, mean = result.params, result.potential_outcomes["estimate"]
    assert effect["ATE"] == pytest.approx(effect["NDE0"] + effect["NIE1"])
    assert effect["ATE"] == pytest.approx(effect["NDE1"] + effect["NIE0"])
    assert effect["NDE0"] == pytest.approx(mean["Y1M0"] - mean["Y0M0"])
    assert effect["NIE0"] == pytest.approx(mean["Y0M1"] - mean["Y0M0"])


@given(seeds, dispersions, tolerances)
def test_row_order_and_units_do_not_matter(seed, dispersion, tolerance):
    data = draw(seed=seed)
    moved = data.sample(frac=1, random_state=seed)
    moved = moved.assign(x1=moved.x1 * 1e6 + 3e7, x2=-moved.x2 / 1e5, m=moved.m * 12 - 40)
    result, expected = (build(d).fit(tolerance=tolerance, **dispersion) for d in (moved, data))
    assert_same(result, expected)
    np.testing.assert_allclose(result.weights.sort_index(), expected.weights, atol=1e-10)


@given(seeds, kinds)
def test_swapping_the_arms_mirrors_the_effects(seed, kind):
    data = draw(seed=seed)
    result, swapped = build(data, kind).fit(), build(data, kind, treated=0).fit()
    mirror = ["ATE", "NDE1", "NDE0", "NIE1", "NIE0"]
    np.testing.assert_allclose(swapped.params[mirror], -result.params, atol=1e-8)
    np.testing.assert_allclose(swapped.conf_int().loc[mirror, 0], -result.conf_int()[1], atol=1e-7)


@given(seeds, dispersions)
def test_eif_equals_ipw_under_exact_balance(seed, dispersion):
    data = draw(seed=seed)
    ipw = build(data).fit(estimator="ipw", **dispersion)
    assert_same(build(data).fit(**dispersion), ipw)
    # With a basis of their own the regressions are really fitted, and must still cancel.
    assert_same(build(data, outcome_covariates="x1").fit(**dispersion), ipw)


def imputed_means(data, covariates, weights=None, extra=("m",)):
    """The means by least squares alone, or the EIF-type means for given weights."""
    short = np.column_stack([np.ones(len(data)), data[covariates]])
    long, y, means = np.column_stack([short, data[list(extra)]]), data.y.to_numpy(), {}

    def predict(columns, response, arm):
        own = (data.d == arm).to_numpy()
        return columns @ np.linalg.lstsq(columns[own], response[own], rcond=None)[0]

    for arm, other in (0, 1), (1, 0):
        own, cross = f"Y{arm}M{arm}", f"Y{other}M{arm}"
        direct, inner = predict(short, y, arm), predict(long, y, other)
        outer = predict(short, inner, arm)
        means[own], means[cross] = direct.mean(), outer.mean()
        if weights is not None:
            means[own] += weights[own] @ (y - direct)
            means[cross] += weights[cross] @ (y - inner) + weights[own] @ (inner - outer)
    return [means[name] for name in MEANS]


@given(seeds)
def test_unconstrained_quadratic_weights_are_regression_imputation(seed):
    data = draw(seed=seed)
    result = build(data).fit(dispersion="quadratic", nonnegative=False, estimator="ipw")
    expected = imputed_means(data, ["x1", "x2"])
    np.testing.assert_allclose(result.potential_outcomes["estimate"], expected, atol=1e-9)
    assert_same(build(data, statsmed.RegressionMediation).fit(), result)


@settings(max_examples=10)
@given(seeds, st.sampled_from(MODELS[:3]))
@example(600, MODELS[0])  # an outlier in the cube
def test_the_eif_estimator_with_an_outcome_basis_of_its_own(seed, kind):
    data = draw(seed=seed).assign(cube=lambda d: d.m**3)
    result = build(data, kind, outcome_covariates="x1 + w", outcome_mediators="m + cube").fit()
    expected = imputed_means(data, ["x1", "w"], result.weights, ("m", "cube"))
    np.testing.assert_allclose(result.potential_outcomes["estimate"], expected, atol=1e-9)


@pytest.mark.parametrize("kind", MODELS)
def test_arrays_give_the_numbers_of_the_formula(kind):
    data = draw()
    for exog in data[["x1", "x2"]], np.column_stack([data.x2, np.ones(len(data)), data.x1]):
        result = kind(data.y.to_numpy(), exog, treatment=data.d, mediators=data.m).fit()
        assert_same(result, build(data, kind).fit())
        assert list(result.params.index) == EFFECTS


def beyond_overlap():
    data = draw()
    return data.assign(x2=np.where(data.d == 1, data.x2.abs() + 1.5, data.x2))


def test_infeasible_balance_names_step_arm_terms_and_a_tolerance_that_works():
    data = beyond_overlap()
    with pytest.raises(statsmed.InfeasibleBalanceError, match="treated arm") as caught:
        build(data).fit()
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.arm, error.terms[0]) == (1, "x2")
    assert f"tolerance={error.tolerance:g}" not in str(error)
    assert "rest on the outcome regression" in str(error)
    for tolerance in error.tolerance, "auto", "stable":
        with pytest.warns(statsmed.StatsmedWarning) as warned:
            build(data).fit(tolerance=tolerance)
        assert "x2 (TASMD" in str(warned.pop(statsmed.OverlapWarning).message)


def test_a_collapse_of_the_effective_sample_size_warns():
    data = draw(1000).assign(x2=lambda d: d.x2 + 4 * d.d)
    with pytest.warns(statsmed.EffectiveSampleSizeWarning, match="collapsed.*'stable'"):
        result = build(data).fit(tolerance=0.1)
    assert result.diagnostics()["ess"].min() < 50
    assert "Warning: The effective sample size" in str(result.summary())


@pytest.mark.parametrize("tolerance", [0, 0.03, {"x1": 0.05}])
def test_a_warm_start_changes_only_the_number_of_iterations(tolerance):
    result = build(draw()).fit(tolerance=tolerance)
    record = result._record
    scheme, weighting = record.fit.method.scheme, record.estimate.weighting
    sample = weighting.sample.reweighted(np.random.default_rng(0).exponential(size=300))
    warm, cold = (s.weigh(sample, record.estimand) for s in (scheme.for_refits(weighting), scheme))
    for quick, plain in zip(warm.steps.values(), cold.steps.values(), strict=True):
        np.testing.assert_allclose(quick.weights, plain.weights, atol=1e-10)
        assert quick.report.iterations < 10


def test_auto_is_exact_where_that_is_feasible():
    model = build(draw())
    result = model.fit(tolerance="auto")
    assert_same(result, model.fit(), 1e-14)
    assert "relaxed" not in str(result.summary())


@pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
@pytest.mark.parametrize("dispersion", ["entropy", "quadratic"])
@settings(max_examples=15)
@given(seed=seeds)
def test_hard_designs_are_solved_or_proved_infeasible(dispersion, seed):
    formula = "y ~ (x1 + x2 + w) ** 3 + I(x1 ** 2) + I(x2 ** 2) + I(x1 ** 3)"
    data = draw(70, seed)
    model = build(data, formula=formula, mediators="m + m:x1")
    try:
        tolerance, result = 0, model.fit(dispersion=dispersion)
    except statsmed.InfeasibleBalanceError as error:
        tolerance = error.tolerance
        result = model.fit(dispersion=dispersion, tolerance=tolerance)
    assert imbalances(data, result, ["x1", "x2", "w"]).max(axis=None) <= tolerance + 1e-9
    assert model.fit(dispersion=dispersion, tolerance="auto").weights.min(axis=None) >= 0
