"""A term computed from the data is the same variable in every group."""

import numpy as np
import pandas as pd  # noqa: F401 (the formulas use it)
import patsy
import pytest
from samples import assert_same, build, draw

import statsmed


@pytest.fixture
def data():
    data = draw(900)
    shift = (data["group"] == "b") * 0.7
    data = data.assign(m=data.m + shift, x1=data.x1 + shift, y=data.y + shift)
    return data.sample(frac=1, random_state=0)


def assert_groups_agree(by_term, by_column):
    ours, theirs = (model.fit_by("group").results for model in (by_term, by_column))
    assert list(ours) == ["a", "b", "c"]
    for level in ours:
        assert_same(ours[level], theirs[level], 1e-6)


@pytest.mark.parametrize(
    "term", ["I({0} > {0}.median())", "pd.qcut({0}, 3)", "C(pd.qcut({0}, 3), Sum)", "cr({0}, df=3)"]
)
@pytest.mark.parametrize("role", ["formula", "mediators", "outcome_covariates", "censoring"])
def test_terms_equal_their_columns(data, term, role):
    term = term.format("m" if role == "mediators" else "x1")
    columns = np.asarray(patsy.dmatrix(term, data))[:, 1:3]
    data[["first", "last"]] = columns[:, [0, -1]]
    data["time"], data["event"] = data["w"], data["school"] % 3 > 0

    def model(terms):
        call = {"formula": "y ~ x2", "mediators": "m"}
        if role == "censoring":
            call.update(formula="Surv(time, event) ~ x2", horizon=1.4)
        call[role] = f"y ~ {terms}" if role == "formula" else terms
        return statsmed.RegressionMediation.from_formula(data=data, treatment="d", **call)

    assert_groups_agree(model(term), model("first + last"))


def test_with_lost_values_and_rows_of_no_weight(data):
    data = data.assign(m=data.m.mask(data.index % 11 == 0), y=data.y.mask(data.index % 13 == 0))
    data["w"] = data["w"].mask(data.index % 17 == 0, 0)
    used = data[data.w > 0]
    data["high"] = (data.m > used.m.median()).astype(float).mask(data.m.isna())
    data["score"] = data.y - used.y[used.m.notna()].mean()
    call = {"missing": "weight", "sample_weights": "w"}
    assert_groups_agree(
        build(data, formula="center(y) ~ x1", mediators="I(m > m.median())", **call),
        build(data, formula="score ~ x1", mediators="high", **call),
    )


def test_a_group_takes_its_fillers_and_lags_from_the_whole(data):
    data["x2"] = data["x2"].mask(data["group"] == "c")
    data["filled"], data["lag"] = data.x2.fillna(data.x2.mean()), np.roll(data.x1, 1)
    assert_groups_agree(
        build(data, formula="y ~ x2.fillna(x2.mean()) + np.roll(x1, 1)"),
        build(data, formula="y ~ filled + lag"),
    )


def test_a_group_may_lack_the_level_that_marks_censoring(data):
    data["end"] = np.where((data["group"] != "c") & (data["school"] < 12), "moved", "died")
    assert_groups_agree(
        build(data, formula="Surv(w, end, cause='died', censored=['moved']) ~ x1", horizon=1.3),
        build(data, formula="Surv(w, end == 'died') ~ x1", horizon=1.3),
    )


def test_further_terms_of_a_group(data):
    data["high"] = data.x1 > data.x1.median()
    result = build(data).fit_by("group").results["b"]
    by_term, by_column = (result.balance(terms=each) for each in ("I(x1 > x1.median())", "high"))
    np.testing.assert_allclose(by_term.select_dtypes("number"), by_column.select_dtypes("number"))
