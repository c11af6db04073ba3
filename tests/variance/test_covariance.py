"""Small-sample corrections and degrees of freedom, against dense formulas and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import CONTRASTS, MODELS, assert_same, build, draw
from scipy import stats

import statsmed
from statsmed.numerics import linalg

MINIMAL, CBPS, PROPENSITY, REGRESSION = MODELS


def dense_scores(data, weights, power, clusters):
    """Each cluster's corrected influence on the effects, with explicit hat matrices."""
    short = np.column_stack([np.ones(len(data)), data.x1, data.x2])
    long, y, n = np.column_stack([short, data.m]), data.y.to_numpy(), len(data)
    count = clusters.max() + 1
    inflation = np.sqrt(count / (count - 1)) if count < n else 1

    def regress(columns, response, name):
        root = np.sqrt(weights[name].to_numpy())
        inverse = np.linalg.pinv(columns * root[:, None])
        fitted, hat = columns @ inverse @ (root * response), (columns * root[:, None]) @ inverse
        totals = np.zeros(count)
        for g in range(count):
            own = clusters == g
            values, axes = np.linalg.eigh(np.eye(own.sum()) - hat[np.ix_(own, own)])
            totals[g] = (
                root[own] @ (axes * values**-power) @ axes.T @ (root * (response - fitted))[own]
            )
        return fitted, totals

    def spread(fitted):
        return inflation * np.bincount(clusters, fitted - fitted.mean()) / n

    scores = {}
    for arm in 0, 1:
        own, cross = f"Y{arm}M{arm}", f"Y{1 - arm}M{arm}"
        fitted, totals = regress(short, y, own)
        scores[own] = totals + spread(fitted)
        inner, second = regress(long, y, cross)
        outer, first = regress(short, inner, own)
        scores[cross] = second + first + spread(outer)
    return CONTRASTS @ np.array([scores[name] for name in sorted(scores)])


@pytest.mark.parametrize(("cov_type", "power"), [("HC0", 0), ("HC2", 0.5), ("HC3", 1)])
def test_leverage_corrections(cov_type, power):
    data = draw(120)
    result = build(data).fit(cov_type=cov_type)
    scores = dense_scores(data, result.weights, power, np.arange(120))
    np.testing.assert_allclose(result.cov_params(), scores @ scores.T, atol=1e-11)


def test_cr2_applies_each_clusters_hat_matrix():
    data = draw(400)
    result = build(data).fit(cov_type="cluster", cov_kwds={"groups": "school"})
    scores = dense_scores(data, result.weights, 0.5, data.school.to_numpy())
    scores -= scores.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(result.cov_params(), scores @ scores.T, atol=1e-11)
    assert (result.df < 39).all()


@pytest.mark.parametrize("kind", MODELS)
def test_cr1_is_the_survey_formula(kind):
    data = draw(400).assign(region=lambda d: d.school % 4, label=lambda d: d.school // 4)
    design = {"groups": "label", "strata": data.region.to_numpy(), "correction": "CR1"}
    result = build(data, kind, sample_weights="w").fit(cov_type="cluster", cov_kwds=design)
    totals = (result.influence / 400).groupby([data.region, data.label]).sum()
    expected = sum(len(own) * own.cov() for _, own in totals.groupby("region"))
    np.testing.assert_allclose(result.cov_params(), expected)
    assert (result.df == 40 - 4).all()


@pytest.mark.parametrize("kind", MODELS)
def test_clusters_of_one_row_give_hc2(kind):
    model = build(draw(400), kind)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(400)})
    np.testing.assert_allclose(clustered.bse, model.fit().bse, rtol=3e-3)
    np.testing.assert_allclose(clustered.df, model.fit().df, rtol=3e-2)


@pytest.mark.parametrize("kind", MODELS)
def test_without_covariates_the_total_effect_is_welchs_test(kind):
    data = draw(60)
    result = build(data, kind, "y ~ 1").fit()
    welch = stats.ttest_ind(data.y[data.d == 1], data.y[data.d == 0], equal_var=False)
    found = result.summary_frame().loc["ATE"]
    assert found["statistic"] == pytest.approx(welch.statistic)
    assert result.df["ATE"] == pytest.approx(welch.df)
    assert found["ci_lower"] == pytest.approx(welch.confidence_interval().low)


def test_equal_clusters_assigned_whole_give_welchs_test_on_their_means():
    data = draw(320).assign(school=np.arange(320) // 10, d=np.arange(320) // 160)
    result = build(data, formula="y ~ 1").fit(cov_type="cluster", cov_kwds={"groups": "school"})
    means = data.groupby("school")[["y", "d"]].mean()
    assert result.bse["ATE"] == pytest.approx(smf.ols("y ~ d", means).fit(cov_type="HC2").bse["d"])
    assert result.df["ATE"] == pytest.approx(30, abs=0.5)


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
@pytest.mark.parametrize("kind", [MINIMAL, PROPENSITY, REGRESSION])
def test_a_leverage_of_one_is_safe_and_reported(kind, cov_type):
    data = draw().assign(rare=0)
    data.loc[[data.d.argmin(), data.d.argmax()], "rare"] = 1
    model = build(data, kind, "y ~ x1 + x2 + rare")
    result = model.fit(cov_type=cov_type)
    np.testing.assert_allclose(result.bse, model.fit(cov_type="HC0").bse, rtol=0.1)
    assert "leverage of one" in str(result.summary())


def test_the_leverage_correction_is_continuous_in_the_tolerance():
    model = build(draw())
    assert_same(model.fit(tolerance=1e-9), model.fit(), 1e-7)
    with pytest.warns(statsmed.OverlapWarning, match="rest on the outcome regression"):
        assert_same(model.fit(tolerance=10), build(draw(), REGRESSION).fit())


@pytest.mark.parametrize(
    ("kind", "options"),
    [(REGRESSION, {}), (PROPENSITY, {"estimator": "ipw"}), (CBPS, {"estimator": "ipw"})],
)
def test_the_papers_variance_gives_way_where_it_does_not_hold(kind, options):
    model = build(draw(), kind)
    result = model.fit(cov_type="eif", **options)
    assert_same(result, model.fit(cov_type="HC0", **options))
    assert "stacked estimating equations" in " ".join(result.summary().notes)


def test_few_clusters_warn():
    with pytest.warns(statsmed.FewClustersWarning, match="only 8 clusters"):
        result = build(draw()).fit(cov_type="cluster", cov_kwds={"groups": np.arange(300) % 8})
    assert (result.df <= 7).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "hc2"}, "Did you mean 'HC2'"),
        ({"cov_type": "cluster"}, "needs groups"),
        ({"cov_kwds": {"groups": "school"}}, "for cov_type='cluster'"),
        ({"cov_type": "cluster", "cov_kwds": {"group": "school"}}, "Did you mean 'groups'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "d"}}, "one cluster"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "school", "strata": "school"}}, "Merge"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": pd.Series([None] * 300)}}, "missing"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(statsmed.StatsmedError, match=message):
        build(draw()).fit(**options)


def paired_survey(seed=0, heavy=1.0):
    """60 strata of two clusters."""
    data = draw(1200, seed).assign(school=np.arange(1200) // 10, region=np.arange(1200) // 20)
    return data.assign(w=np.where(data.school < 4, heavy, 1.0))


STRATIFIED = {"cov_type": "cluster", "cov_kwds": {"groups": "school", "strata": "region"}}


def test_what_strata_remove_from_the_variance_leaves_the_degrees_of_freedom_alone():
    data = paired_survey(heavy=10).assign(d=np.arange(1200) % 2)
    shifted = data.assign(y=data.y + 30 * data.d * np.sin(data.region))
    options = {"kind": PROPENSITY, "formula": "y ~ 1", "sample_weights": "w"}
    plain, moved = (build(each, **options).fit(**STRATIFIED) for each in (data, shifted))
    assert moved.bse["ATE"] == pytest.approx(plain.bse["ATE"], rel=0.15)
    # Two heavy strata, each worth one degree of freedom, carry most of the variance.
    assert 2 < plain.df["ATE"] < 5
    assert moved.df["ATE"] == pytest.approx(plain.df["ATE"], rel=0.25)
    assert "Fewer than 10 degrees of freedom" in str(plain.summary())


def test_strata_that_are_also_covariates_are_corrected_for_once():
    fits = [
        build(
            paired_survey(seed).assign(d=np.arange(1200) % 2), REGRESSION, "y ~ x1 + x2 + C(region)"
        ).fit(**STRATIFIED)
        for seed in range(60)
    ]
    spread = np.std([fit.params["ATE"] for fit in fits], ddof=1)
    assert np.mean([fit.bse["ATE"] for fit in fits]) == pytest.approx(spread, rel=0.2)


def test_clusters_outside_a_domain_count_although_their_rows_are_incomplete():
    data = paired_survey()
    data["w"] = 1.0 * (data.school != 0)
    expected = build(data, sample_weights="w").fit(**STRATIFIED)
    data.loc[data.w == 0, ["y", "d"]] = np.nan
    result = build(data, sample_weights="w").fit(**STRATIFIED)
    np.testing.assert_allclose(result.bse, expected.bse, rtol=1e-10)
    assert f"zero in {(data.w == 0).sum()} of the rows used" in str(result.summary())


def test_degrees_of_freedom_survive_covariates_that_explain_almost_everything():
    data = draw()
    steep = build(data.assign(y=data.y + 1e5 * data.x1)).fit()
    np.testing.assert_allclose(steep.df, build(data).fit().df, rtol=1e-3)
    with pytest.warns(statsmed.DataWarning, match="lost in rounding error"):
        build(data.assign(y=data.y + 1e8 * data.x1)).fit()


def test_the_papers_ipw_variance_ignores_the_outcome_basis():
    options = {"estimator": "ipw", "cov_type": "eif"}
    assert_same(build(draw(), outcome_covariates="x2").fit(**options), build(draw()).fit(**options))


@pytest.mark.parametrize("options", [{}, {"tolerance": 0.03}])
def test_row_blocks_do_not_change_the_answer(options, monkeypatch):
    data = draw(60_000)
    blocked = build(data).fit(**options)
    monkeypatch.setattr(linalg, "_SMALLEST_BLOCK", len(data))
    whole = build(data).fit(**options)
    assert_same(blocked, whole, 1e-9)
    np.testing.assert_allclose(blocked.df, whole.df, rtol=1e-7)


@pytest.mark.parametrize("strata", [2, 5])
@pytest.mark.filterwarnings("ignore:Fewer than 3 degrees")
def test_stratified_cr2_is_the_survey_formula_where_that_is_unbiased(strata):
    """Equal clusters, both arms in each, and no covariates."""
    row = np.arange(40 * strata)
    data = draw(len(row)).assign(d=row % 2, school=row // 20, region=row // 40)
    with pytest.warns(statsmed.FewClustersWarning):
        cr2 = build(data, formula="y ~ 1").fit(**STRATIFIED)
    by_arm = data.groupby(["region", "school", "d"])["y"].mean().unstack()
    effects = (by_arm[1] - by_arm[0]).groupby("region")
    assert cr2.bse["ATE"] ** 2 == pytest.approx((effects.var() / 2).sum() / strata**2)


def test_stratified_cr2_is_unbiased_with_covariates():
    """The variance is a quadratic form in the outcome, so its mean is a sum over unit vectors."""
    row = np.arange(48)
    data = draw(48).assign(d=row % 2, school=row // 6, region=row // 12)
    data["x1"] = data.x1 + data.school % 2
    exact = estimated = 0
    with pytest.warns(statsmed.StatsmedWarning):
        for j in row[data.d == 1]:
            model = build(data.assign(y=(row == j) * 1.0), REGRESSION, "y ~ x1", target="control")
            record = model.fit(**STRATIFIED)._record
            (noise,) = (part for part in record.estimate.noise if part.mean == 3)
            totals = np.bincount(data.school[data.d == 1], noise.loadings * noise.residuals)
            factors = record.sandwich._factors[3][0]
            estimated += ((factors[::2] * (totals[::2] - totals[1::2])) ** 2).sum()
            exact += record.fit.means[3] ** 2
    assert estimated == pytest.approx(exact, rel=0.1)


@pytest.mark.filterwarnings("ignore:Fewer than 3 degrees")
def test_hc3_has_the_degrees_of_freedom_of_hc2_and_of_welch():
    data = draw(40)
    welch = stats.ttest_ind(data.y[data.d == 1], data.y[data.d == 0], equal_var=False)
    assert build(data, formula="y ~ 1").fit(cov_type="HC3").df["ATE"] == pytest.approx(welch.df)
    model = build(draw(80))
    np.testing.assert_allclose(model.fit(cov_type="HC3").df, model.fit().df, rtol=1e-9)


def test_the_summary_says_where_a_covariance_lacks_a_correction_that_matters():
    def noted(n, **options):
        return "no correction for a small" in " ".join(
            build(draw(n)).fit(**options).summary().notes
        )

    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "school", "correction": "CR1"}}
    assert noted(150, cov_type="HC0") and noted(150, cov_type="eif") and noted(400, **clusters)
    assert not noted(150) and not noted(3000, cov_type="HC0")
