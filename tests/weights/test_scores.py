"""Logit, trimmed, known and covariate balancing scores."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from gmm_criterion import Criterion
from samples import assert_same, build, draw
from scipy import stats
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.special import expit

import statsmed
from statsmed import CBPSMediation, PropensityMediation


def weights_from(data, pi, xi):
    d = data.d.to_numpy()
    raw = [
        (1 - d) / (1 - pi),
        (1 - d) * xi / (pi * (1 - xi)),
        d * (1 - xi) / ((1 - pi) * xi),
        d / pi,
    ]
    return np.array([each / each.sum() for each in raw]).T


@pytest.mark.parametrize("trim", [None, 0.2])
def test_logit_weights_match_statsmodels_scores(trim):
    data = draw()
    logits = [
        smf.logit(f"d ~ {terms}", data).fit(disp=False) for terms in ("x1 + x2", "x1 + x2 + m")
    ]
    scores = np.array([logit.predict() for logit in logits])
    clipped = np.clip(scores, trim or 0, 1 - (trim or 0))
    result = build(data, PropensityMediation).fit(trim=trim)
    np.testing.assert_allclose(result.weights, weights_from(data, *clipped), atol=1e-10)
    np.testing.assert_allclose(result.score_params["Y0M1"], logits[1].params, atol=1e-8)
    if trim:
        first, second = (clipped != scores).sum(axis=1)
        assert result.diagnostics()["clipped"].to_list() == [first, second, second, first]
        assert f"clipped {first} scores" in str(result.summary())


def test_known_scores_follow_the_rows_that_are_kept():
    data = draw().assign(xi=lambda d: expit(d.m / 2))
    pi = expit(0.5 * data.x1 - 0.4 * data.x2).to_numpy()
    data.loc[:9, "y"] = np.nan
    result = build(data, PropensityMediation).fit(scores=(pi, "xi"))
    np.testing.assert_allclose(result.weights, weights_from(data[10:], pi[10:], data.xi[10:]))
    with pytest.raises(statsmed.DataError, match="strictly between 0 and 1"):
        build(data, PropensityMediation).fit(scores=(pi, "m"))


@pytest.mark.parametrize("kind", [PropensityMediation, CBPSMediation])
def test_separation_by_a_combination_of_terms_is_named(kind):
    data = draw().assign(d=lambda d: d.x1 + d.x2 > 0)
    with pytest.raises(statsmed.SeparationError, match="x[12], x[12]\\."):
        build(data, kind, "y ~ x1 + x2 + w").fit()


@pytest.mark.parametrize("weighting", ["model", "empirical"])
@pytest.mark.parametrize("arm", [0, 1])
def test_cbps_meets_its_first_order_conditions(arm, weighting):
    data = draw(500, seed=1)
    result = build(data, CBPSMediation).fit(weighting=weighting)
    columns, tilt = np.column_stack([np.ones(500), data[["x1", "x2", "m"]]]), 1.0
    for own, width in (arm, 3), (1 - arm, 4):
        name = f"Y{own}M{arm}"
        member = (data.d == own).to_numpy(float)
        criterion = Criterion(columns[:, :width], member, tilt, weighting == "empirical")
        found = result.score_params[name].dropna().to_numpy() * (2 * own - 1)
        assert np.abs(criterion.gradient(found)).max() < 1e-6
        assert np.abs(criterion.gradient(criterion.logit)).max() > 0.1
        j_test = result.diagnostics().loc[name]
        assert j_test["j_statistic"] == pytest.approx(criterion(found))
        assert j_test["j_pvalue"] == pytest.approx(stats.chi2.sf(criterion(found), width))
        tilt = 1 / criterion.score(found)


def test_just_identified_cbps_balances_exactly():
    data = draw()
    result = build(data, CBPSMediation).fit(overidentified=False)
    assert result.balance()["after"].max() < 1e-9
    columns = np.column_stack([np.ones(300), data[["x1", "x2", "m"]]])
    pi, xi = expit(columns @ result.score_params.fillna(0)[["Y0M0", "Y1M0"]].to_numpy()).T
    np.testing.assert_allclose(result.weights["Y1M0"], weights_from(data, pi, xi)[:, 2])


@pytest.mark.parametrize("options", [{}, {"weighting": "empirical"}, {"overidentified": False}])
def test_cbps_does_not_depend_on_units_or_column_order(options):
    data = draw()
    moved = data.assign(x1=data.x1 * 1e7 + 1e9, x2=data.x2 * 1e-8)
    result = build(moved, CBPSMediation, "y ~ x2 + group + x1").fit(estimator="ipw", **options)
    expected = build(data, CBPSMediation, "y ~ group + x1 + x2").fit(estimator="ipw", **options)
    assert_same(result, expected, 1e-7)


def test_a_saturated_cbps_is_the_logit_with_nothing_to_test():
    data = draw().assign(m=lambda d: d.m > 0)
    design = {"formula": "y ~ group", "mediators": "m + m:group"}
    result = build(data, CBPSMediation, **design).fit(estimator="ipw")
    assert_same(result, build(data, PropensityMediation, **design).fit(estimator="ipw"))
    assert (result.diagnostics()["j_df"] == 0).all()
    assert result.diagnostics()["j_pvalue"].isna().all()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("n", [300, 20_000])
def test_cbps_in_an_experiment_where_its_moments_are_nearly_collinear(n, seed):
    data = draw(n, seed).assign(d=np.random.default_rng(seed + 50).integers(2, size=n))
    result, logit = build(data, CBPSMediation).fit(), build(data, PropensityMediation).fit()
    assert (np.abs(result.params - logit.params) < logit.bse).all()
    assert result.bse["ATE"] == pytest.approx(logit.bse["ATE"], rel=0.02)


@pytest.mark.parametrize("weights", [None, "w"])
def test_hansens_j_is_near_its_degrees_of_freedom_unless_the_score_is_wrong(weights):
    def j_tests(data):
        return build(data, CBPSMediation, sample_weights=weights).fit(cov_type="HC0").diagnostics()

    right = pd.concat(j_tests(draw(5000, seed)) for seed in range(30))
    assert right["j_statistic"].sum() / right["j_df"].sum() == pytest.approx(1, abs=0.25)
    data = draw(5000)
    wrong = j_tests(
        data.assign(d=data.d * (data.x1 < 1)).assign(d=lambda d: d.d | (d.index % 9 == 0))
    )
    assert stats.chi2.sf(wrong["j_statistic"], wrong["j_df"])[[0, 3]].max() < 0.001
    assert wrong["j_pvalue"].isna().all() == (weights is not None)


def test_hansens_j_has_no_p_value_under_clusters():
    result = build(draw(), CBPSMediation, sample_weights=np.full(300, 2.0)).fit()
    assert result.diagnostics()["j_pvalue"].notna().all()
    clustered = result.get_robustcov_results("cluster", groups="school")
    assert clustered.diagnostics()["j_pvalue"].isna().all()
    assert "no p-value" in str(clustered.summary())


def discrete(seed, n=300):
    data = draw(n, seed)
    return data.assign(high=(data.m > 0.3) * 1, uptake=data.d * (data.x2 > 0.5))


@pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
@pytest.mark.parametrize("weighting", ["model", "empirical"])
@pytest.mark.parametrize("mediators", ["high", "high + uptake"])
@pytest.mark.parametrize("seed", range(3))
def test_cbps_on_few_distinct_rows_does_not_hang_on_rounding(seed, mediators, weighting):
    """There are more moments than cells, so their covariance is singular."""

    def fit(data):
        model = build(data, CBPSMediation, "y ~ group", mediators=mediators, sample_weights="w")
        return model.fit(estimator="ipw", cov_type="HC0", weighting=weighting)

    data, direction = discrete(seed), np.random.default_rng(0).normal(size=300)
    result = fit(data)
    assert_same(fit(data[::-1].assign(group=data.group.replace("a", "z"), w=data.w * 7)), result)
    up, down = (fit(data.assign(w=data.w * np.exp(h * direction))).params for h in (1e-5, -1e-5))
    np.testing.assert_allclose((up - down) / 2e-5, direction @ result.influence / 300, atol=1e-4)


def test_cbps_with_a_singular_covariance_minimises_the_pseudo_inverse_criterion():
    data = discrete(0)
    result = build(data, CBPSMediation, "y ~ 1", mediators="high + group").fit()
    x = pd.get_dummies(data[["high", "group"]], drop_first=True).assign(one=1).to_numpy(float)
    d, start = data.d.to_numpy(), smf.logit("d ~ high + group", data).fit(disp=False).predict()

    def instruments(score):
        return np.hstack([x, x / score[:, None]])

    covariance = (instruments(start).T * start * (1 - start)) @ instruments(start)
    halves = slice(4), slice(4, 8)
    scale = block_diag(*(np.linalg.inv(np.linalg.cholesky(covariance[s, s])) for s in halves))
    variances, axes = np.linalg.eigh(scale @ covariance @ scale.T)
    whiten = (axes[:, 2:] / np.sqrt(variances[2:])).T @ scale  # six cells, eight moments
    found = least_squares(
        lambda b: whiten @ ((d - expit(x @ b)) @ instruments(expit(x @ b))),
        np.linalg.lstsq(x, np.log(start / (1 - start)), rcond=None)[0],
        **{"jac": "3-point", "xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14},
    )
    odds = d * np.exp(-x @ found.x)
    np.testing.assert_allclose(result.weights["Y1M0"], odds / odds.sum(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
def test_separation_is_seen_where_the_logit_stops_on_its_very_threshold():
    """Bisection finds the weight at which it takes one more step. There, rounding decides."""
    data = discrete(0, 100)

    def model(kind, log_weight):
        weights = np.exp(log_weight * data.uptake)
        return build(data, kind, mediators="uptake", sample_weights=weights)

    def logit(log_weight):
        steps = model(PropensityMediation, log_weight).fit()._record.estimate.weighting.steps
        return next(own.contest.logit() for own in steps.values() if own.task.parents)

    low, high, steps = 0.0, 3.0, logit(0.0).iterations
    assert logit(high).iterations != steps
    for _ in range(22):
        middle = (low + high) / 2
        low, high = (middle, high) if logit(middle).iterations == steps else (low, middle)
    expected = model(CBPSMediation, low - 1e-4).fit()
    for log_weight in low + np.linspace(-1e-6, 1e-6, 20):
        assert_same(model(CBPSMediation, log_weight).fit(), expected, 1e-5)
