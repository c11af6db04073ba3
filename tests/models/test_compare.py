"""All methods on one design."""

import numpy as np
import pytest
from samples import MODELS, assert_same, build, draw

import statsmed

MINIMAL, CBPS, PROPENSITY, REGRESSION = MODELS
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}


def test_each_method_is_its_own_fit_on_the_same_rows():
    data = draw().assign(x2=lambda d: d.x2.where(d.index % 9 > 0))
    comparison = build(data, REGRESSION, sample_weights="w").compare(**CLUSTERED)
    fits = {"minimal": (MINIMAL, {}), "cbps": (CBPS, {}), "logit": (PROPENSITY, {})}
    fits["logit_trimmed"] = (PROPENSITY, {"trim": 0.01})
    for method, (kind, options) in fits.items():
        for estimator in "eif", "ipw":
            alone = build(data, kind, sample_weights="w").fit(
                estimator=estimator, **options, **CLUSTERED
            )
            assert_same(comparison[method, estimator], alone, 1e-12)
            assert type(comparison[method, estimator].model) is kind
    frame = comparison.summary_frame()
    assert list(frame.columns) == ["method", "estimator", "effect", *alone.summary_frame().columns]
    assert len(frame) == 9 * 5
    np.testing.assert_array_equal(frame["estimate"].tail(5), comparison["regression"].params)
    assert (
        comparison.diagnostics()["min_ess"].iloc[-1]
        == comparison["regression"].diagnostics()["ess"].min()
    )


def test_a_method_that_fails_does_not_sink_the_rest():
    data = draw().assign(x2=lambda d: np.where(d.d == 1, d.x2.abs() + 1.5, d.x2))
    comparison = build(data).compare(["minimal", "regression"], ["eif"])
    assert list(comparison.results) == [("regression", "regression")]
    assert "infeasible" in comparison.failures["minimal", "eif"]
    assert "minimal (eif): failed. Balance is infeasible" in str(comparison.summary())
    assert comparison.summary_frame()["estimate"].isna().to_list() == [True] * 5 + [False] * 5
    with pytest.raises(statsmed.StatsmedError, match="infeasible"):
        comparison["minimal"]


def test_options_reach_their_method():
    model = build(draw())
    comparison = model.compare(["minimal", "logit"], options={"minimal": {"tolerance": 0.1}})
    assert_same(comparison["minimal", "ipw"], model.fit(estimator="ipw", tolerance=0.1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["cbsp"]}, "Did you mean 'cbps'"),
        ({"estimators": []}, "empty"),
        ({"cov_type": "HC9"}, "cov_type"),
        ({"options": {"logit": {"trimm": 0.1}}}, "Did you mean 'trim'"),
        ({"options": {"logit": {"estimator": "ipw"}}}, "estimators="),
    ],
)
def test_a_bad_option_is_an_error_and_not_a_failed_method(options, message):
    with pytest.raises(statsmed.OptionError, match=message):
        build(draw()).compare(**options)


def test_both_estimators_share_one_tuning():
    tuning = {"tolerance": "tune", "grid_size": 20, "rng": np.random.default_rng(0)}
    comparison = build(draw()).compare(["minimal"], options={"minimal": tuning})
    assert comparison["minimal", "ipw"].weights.equals(comparison["minimal", "eif"].weights)


def test_the_summary_says_when_ipw_is_left_with_imbalance():
    comparison = build(draw()).compare(["minimal", "cbps"])
    noted = [
        key
        for key, each in comparison.results.items()
        if "imbalance that" in " ".join(each.summary().notes)
    ]
    assert noted == [("cbps", "ipw")]
