"""Formulas: the columns are patsy's, and what patsy would misread is not misread."""

import types

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import assert_same, build, draw

import statsmed
from statsmed.formula.expansion import expand
from statsmed.numerics.basis import CODED

Model = statsmed.RegressionMediation


@pytest.fixture
def data():
    data = draw(400)
    rng = np.random.default_rng(1)
    grade = pd.Categorical(rng.choice(["lo", "mid", "hi"], 400), ["lo", "mid", "hi"], ordered=True)
    return data.assign(flag=rng.random(400) < 0.5, k=rng.integers(4, size=400), grade=grade)


def fit(data, terms, **options):
    return build(data, Model, f"y ~ {terms}", **options).fit()


def columns(model):
    basis = model.design.sample.basis
    coded = basis.select(-1, CODED)
    return pd.DataFrame(
        model.design.in_row_order(basis.values(coded)), columns=basis.term_names(-1)
    )


@pytest.mark.parametrize(
    ("covariates", "mediators"),
    [
        ("x1 * x2 + group", "m"),
        ("group * flag * x1", "m + m:group"),
        ("group:flag + x1:grade", "m:flag"),
        ("group:grade:flag", "m"),
        ("group / x1 + flag / grade", "m"),
        ("(x1 + x2 + group + flag) ** 3 - x1:x2", "m + m:(x1 + x2)"),
        ("C(group, Sum) * C(k, Helmert)", "m"),
        ("C(grade, Poly) + C(k, Diff) + C(group, Sum('a')):x1", "m"),
        ("C(group, Treatment('b')) + C(k, Treatment(reference=2))", "m"),
        ("C(group, levels=['c', 'a', 'b']) + C(k, levels=[3, 1, 0, 2]):x2", "m"),
        ("C(group, [[1, 0], [2, 1], [4, 0]]) + C(k, [[0], [1], [1], [3]])", "m"),
        ("bs(x1, df=4) + cr(x2, df=3, constraints='center')", "bs(m, df=3, degree=2)"),
        ("bs(x1, knots=[0], degree=1):flag + cc(x2, df=4)", "m"),
        ("te(cr(x1, df=3), cr(x2, df=3), constraints='center')", "m"),
        ("center(x1) + standardize(x2) + I(center(x1) ** 2)", "np.exp(m / 4) + scale(m)"),
        ("I(x1 > 0) + np.maximum(x2, 0) + pd.qcut(w, 3, labels=False)", "I(m > 0) + m"),
        ("x1 + group", "C(m > 0) + C(m > 0):group + C(m > 0):x1"),
        ("grade + group.isin(['a', 'b']) + np.where(flag, x1, x2)", "m"),
    ],
)
def test_columns_and_names_are_those_of_patsy(data, covariates, mediators):
    model = Model.from_formula(f"y ~ {covariates}", data, treatment="d", mediators=mediators)
    both = patsy.dmatrix(f"{covariates} + {mediators}", data, return_type="dataframe")
    pd.testing.assert_frame_equal(columns(model), both.iloc[:, 1:], check_like=True, atol=1e-9)
    assert set(model.exog_names) == set(patsy.dmatrix(covariates, data).design_info.column_names)


def joined(parts):
    binary = st.builds("({} {} {})".format, parts, st.sampled_from("+-*/:+"), parts)
    bare = st.builds("{} {} {}".format, parts, st.sampled_from("+-*/:+"), parts)
    return binary | bare | st.builds("({}) ** {}".format, parts, st.integers(1, 3))


@settings(max_examples=100)
@given(st.recursive(st.sampled_from(["a", "b", "c", "e", "f(a + b)"]), joined, max_leaves=8))
def test_operators_expand_as_in_patsy(text):
    expected = patsy.ModelDesc.from_formula(text).rhs_termlist
    found = [":".join(term.codes) for term in expand(text, "formula").terms]
    assert found == [term.name() for term in expected if term.factors]


def test_a_formula_of_300_terms():
    rng = np.random.default_rng(0)
    exog = pd.DataFrame(rng.normal(size=(1000, 300))).add_prefix("v")
    data = draw(1000).join(exog)
    expected = Model(data["y"], exog.to_numpy(), treatment=data["d"], mediators=data["m"])
    assert_same(fit(data, " + ".join(exog)), expected.fit())


def test_a_formula_of_2000_terms():
    rng = np.random.default_rng(0)
    exog = pd.DataFrame(rng.normal(size=(4100, 1999))).add_prefix("v")
    data = draw(4100).assign(d=np.arange(4100) % 2).join(exog)
    model = build(data, Model, "y ~ " + " + ".join(exog))
    assert model.exog_names == ["Intercept", *exog]
    np.testing.assert_allclose(model.design.sample.basis.centres[:-1], exog.mean(), atol=1e-12)


def test_a_long_chain_of_removals(data):
    names = [f"v{j}" for j in range(600)]
    wide = data.join(pd.DataFrame(0.0, data.index, names))
    assert_same(fit(wide, f"x1 + {' + '.join(names)} - {' - '.join(names)}"), fit(data, "x1"))


@pytest.mark.parametrize(
    ("short", "long"),
    [("m * x1", "m + m:x1"), ("m * x1 * x2", "m + m:(x1 * x2)"), ("(m + x1)**2", "m + m:x1")],
)
def test_a_mediator_crossed_with_covariates(data, short, long):
    result = fit(data, "x1 * x2", mediators=short)
    assert_same(result, fit(data, "x1 * x2", mediators=long))
    assert "taken as baseline covariates" in " ".join(result.summary().notes)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x1 + x1**2", r"I\(x1 \*\* 2\)"),
        ("x1 * x1", r"I\(x1 \*\* 2\)"),
        ("x1 - x2", "'- x2' has no effect"),
        ("x1 + I(group == 'A')", "False in every row"),
    ],
)
def test_a_term_that_does_nothing_is_warned_of(data, terms, message):
    with pytest.warns(statsmed.DataWarning, match=message):
        result = fit(data, terms)
    assert_same(result, fit(data, "x1"))


def test_a_power_of_one_bracketed_term_is_no_slip(data):
    assert_same(fit(data, "\n  (x1) ** 2\n  + x2"), fit(data, "x1 + x2"))


def test_booleans_add_up_as_numbers(data):
    data["other"] = data["x1"] > 0
    count = data.assign(count=1.0 * data["flag"] + data["other"])
    for terms in ("I(flag + other)", "I(flag + (x1 > 0))", "I(flag - ~other)"):
        assert_same(fit(data, terms), fit(count, "count"))


def test_whole_numbers_still_index_and_combine(data):
    table = np.array([5.0, 1.0, 2.0, 9.0])
    data = data.assign(a=data["flag"].astype("int8"), b=(data["x1"] > 0).astype("Int64"))
    model = Model.from_formula("y ~ table[k] + I(a & b)", data, treatment="d", mediators="m")
    by_hand = data.assign(looked_up=table[data["k"]], both=data["a"] * data["b"])
    assert_same(model.fit(), fit(by_hand, "looked_up + both"))


def test_a_lambda_sees_columns_and_the_callers_names(data):
    floor = 0.5  # noqa: F841
    formula = "y ~ x1.apply(lambda v: max(v, floor)) + I([v * w.max() for v in x2])"
    model = Model.from_formula(formula, data, treatment="d", mediators="m")
    assert_same(model.fit(), fit(data, "np.maximum(x1, 0.5) + x2"))


def test_long_codes_stay_distinct(data):
    assert_same(fit(data.assign(code=2**60 + data["k"]), "C(code)"), fit(data, "C(k)"))


def test_names_with_dots_as_r_writes_them(data):
    dotted = data.rename(columns={"x1": "age.years", "w": "w.kg", "m": "m.1"})
    result = fit(dotted, "age.years + np.log(w.kg)", mediators="m.1")
    assert_same(result, fit(data, "x1 + np.log(w)"))


def test_the_missing_indicator_method_keeps_its_rows(data):
    data.loc[::9, "x1"], data.loc[1, "x2"] = np.nan, np.nan
    by_hand = data.assign(x1=data["x1"].fillna(0), absent=data["x1"].isna())
    expected = fit(by_hand, "x1 + absent + x2")
    for terms in (
        "x1.fillna(0) + x1.isna() + x2",
        "np.where(np.isnan(x1), 0, x1) + np.isnan(x1) + x2",
        "np.nan_to_num(x1) + x1.notna() + I(x1.fillna(0) + x2)",
    ):
        assert_same(fit(data, terms), expected)
    assert expected.nobs == len(data) - 1


@pytest.mark.parametrize("holes", [[], [3, 50]])
def test_a_function_that_aligns_with_the_frame_keeps_rows_together(data, holes):
    data.loc[holes, "y"] = np.nan
    data = data.sample(frac=1, random_state=0).rename(lambda label: label + 1)
    school_mean = data.groupby("school")["x1"].transform("mean")

    def within(values):
        return values - school_mean

    def ranked(values):
        return values.sort_values().clip(-1, 1)

    model = Model.from_formula("y ~ within(x1) + ranked(x2)", data, treatment="d", mediators="m")
    by_hand = data.assign(x1=data["x1"] - school_mean, x2=data["x2"].clip(-1, 1))
    assert_same(model.fit(), fit(by_hand, "x1 + x2"))


def test_a_result_whose_index_could_mean_two_things_is_refused(data):
    data = data.sample(frac=1, random_state=0)
    with pytest.raises(statsmed.DataError, match="another index"):
        fit(data, "x1.sort_index()")


def test_the_callers_arrays_lose_rows_with_the_frame(data):
    data = data.sample(frac=1, random_state=0)
    data.iloc[[2, 9], data.columns.get_loc("x1")] = np.nan
    data.iloc[5, data.columns.get_loc("y")] = np.nan
    matrix, held = data[["x1", "x2"]].to_numpy(), {"x": data["x1"].to_numpy()}  # noqa: F841
    study, I = types.SimpleNamespace(x2=data["x2"].tolist()), np.eye(len(data))  # noqa: E741, F841
    chosen = data.index[::-1][:300]
    for terms in ("matrix", "matrix[:, 0] + I(x2)", "held['x'] + study.x2", "data.x1 + data['x2']"):
        model = Model.from_formula(f"y ~ {terms}", data, chosen, treatment="d", mediators="m")
        assert_same(model.fit(), fit(data.loc[chosen], "x1 + x2"))


def test_a_summary_of_the_callers_frame_uses_all_its_rows(data):
    mask, cut = data["x1"] > -0.5, data["x1"].median()
    formula = "y ~ I(x1 > data.x1.median())"
    model = Model.from_formula(formula, data, mask, treatment="d", mediators="m")
    assert_same(model.fit(), fit(data[mask], f"I(x1 > {cut})"))


def test_a_function_cannot_write_to_the_frame(data):
    def capped(values):
        values[values > 1] = 1
        return values

    before = data.copy()
    model = Model.from_formula("y ~ capped(x1) + x1", data, treatment="d", mediators="m")
    pd.testing.assert_frame_equal(data, before)
    assert_same(model.fit(), fit(data, "np.minimum(x1, 1) + x1"))


def test_a_change_score_may_adjust_for_the_baseline(data):
    change = build(data, Model, "I(y - x1) ~ x1 + x2").fit()
    assert_same(change, fit(data, "x1 + x2"))


def test_dates_may_be_turned_into_numbers_or_categories(data):
    data["when"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["k"], "D")
    assert_same(fit(data, "when.dt.day"), fit(data, "k"))
    assert_same(fit(data, "C(when)"), fit(data, "C(k)"))


def test_bands_and_numeric_categories_are_not_taken_for_text_numbers(data):
    bands = data["k"].map(dict(enumerate(["18-24", "25-44", "45-64", "65+"])))
    for values in (bands, data["k"].astype("category"), pd.cut(data["k"], 4)):
        assert_same(fit(data.assign(band=values), "band"), fit(data, "C(k)"))


def test_terms_of_the_outcome_regressions_by_either_route(data):
    data.loc[4, "x2"] = np.nan
    result = fit(data, "x1", outcome_covariates="x1 + x2", outcome_mediators="m * x2")
    product = np.column_stack([data["m"], data["m"] * data["x2"]])
    own = {"outcome_covariates": data[["x1", "x2"]], "outcome_mediators": product}
    model = Model(data["y"], data["x1"], treatment=data["d"], mediators=data["m"], **own)
    assert_same(result, model.fit())
    assert_same(result, fit(data, "x1 + x2", mediators="m + m:x2"))
