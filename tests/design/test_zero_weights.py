"""Rows of zero weight, whatever they hold, leave the estimates of the other rows."""

import numpy as np
import pandas as pd
import pytest
from samples import assert_same, build, draw, routes

import statsmed

by_formula, by_arrays = routes(("x1", "x2", "group"))
OUTSIDE = np.arange(400) % 4 == 0
DATA = draw(400).assign(w=lambda data: data["w"] * ~OUTSIDE)
JUNK = {
    "y": [np.nan, np.inf, 1e9],
    "d": [2, np.nan, 1],
    "m": [-99, -99, -np.inf],
    "x1": ["n.d.", None, 3],
    "group": ["A ", "", None, "z"],
    "school": [np.nan, 77],
}


@pytest.fixture
def junk():
    data = DATA.astype({"d": float, "x1": object, "group": object, "school": float})
    for name, values in JUNK.items():
        data.loc[OUTSIDE, name] = np.resize(np.array(values, dtype=data[name].dtype), 100)
    return data


def test_any_values(model, junk):
    result = model(junk, sample_weights="w", missing="raise").fit()
    expected = model(DATA[~OUTSIDE], sample_weights="w").fit()
    assert_same(result, expected)
    assert result.nobs == 400
    pd.testing.assert_frame_equal(
        result.weights, expected.weights.reindex(junk.index, fill_value=0)
    )
    assert "67 neither" in str(result.summary())


def test_terms_clusters_groups_and_balance(junk):
    junk.loc[[1, 2], "x2"] = np.nan
    formula = "standardize(y) ~ bs(x1, df=3) + I(x2 > x2.median())"
    models = [
        build(data, statsmed.RegressionMediation, formula, sample_weights=data["w"].to_numpy())
        for data in (junk, junk[~OUTSIDE])
    ]
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
    fits = [model.fit(**options) for model in models]
    assert_same(*fits)
    pd.testing.assert_frame_equal(*(fit.balance(terms="C(school > 9) + center(m)") for fit in fits))
    pd.testing.assert_frame_equal(*(model.fit_by("group").summary_frame() for model in models))
    assert models[0].labels.n_dropped == 2


@pytest.mark.filterwarnings("ignore::statsmed.OverlapWarning")
def test_known_scores(junk):
    junk["pi"] = np.where(OUTSIDE, np.nan, 0.5)
    models = (
        build(data, statsmed.PropensityMediation, sample_weights="w")
        for data in (junk, junk[~OUTSIDE])
    )
    assert_same(*(model.fit(scores=("pi", "pi")) for model in models))


def test_strata_wholly_outside_the_domain_change_nothing(junk):
    junk["layer"] = np.where(OUTSIDE, junk["y"], junk["school"] % 4)
    options = {"groups": "school", "strata": "layer", "correction": "CR1"}
    models = (build(data, sample_weights="w") for data in (junk, junk[~OUTSIDE]))
    assert_same(*(model.fit(cov_type="cluster", cov_kwds=options) for model in models))


def test_weights_for_the_complete_rows_alone():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 1))
    result = build(data, sample_weights=data["w"].drop(1).to_numpy()).fit()
    assert_same(result, build(data.dropna(), sample_weights="w").fit())
