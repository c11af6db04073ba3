"""Codes for missing values, few events, and other mediators in the outcome regressions."""

import numpy as np
import patsy
import pytest
from samples import build, draw, routes

import statsmed
from statsmed import DataWarning
from statsmed.design.screening.sentinels import find_sentinels

by_formula, by_arrays = routes(("x1", "x2"))
Regression = statsmed.RegressionMediation


@pytest.fixture
def data():
    return draw(400)


@pytest.mark.parametrize("name", ["y", "m", "x1"])
@pytest.mark.filterwarnings("ignore:The outcome is skewed or rare")
def test_a_code_in_any_role(model, data, name):
    data.loc[::20, name] = -99
    with pytest.warns(DataWarning, match=f"{name} is -99 in 20 rows"):
        model(data).fit()


def test_a_code_under_a_term_unless_the_term_deals_with_it(data):
    data.loc[::20, "school"] = 999
    for term in ("np.sqrt(school)", "I(school > 20)"):
        with pytest.warns(DataWarning, match="school is 999 in 20 rows"):
            build(data, formula=f"y ~ {term}").fit()
    for term in ("school.replace(999, 0) + I(school == 999)", "C(school)"):
        assert not build(data, formula=f"y ~ {term}").design.notes


@pytest.mark.parametrize("n", [300, 50_000])
def test_which_values_are_codes(n):
    rng = np.random.default_rng(0)
    scale, age = rng.integers(1, 6, n), rng.integers(18, 90, n)
    for values, codes in [
        (scale, [-9]),
        (scale, [-128]),
        (scale, [97, 98, 99]),
        (scale, [-99, 99]),
        (scale > 3, [99]),
        (age, [999]),
        (age, [5000]),
        (rng.normal(20, 3, n), [99.9]),
        (rng.lognormal(10, 0.7, n), [-99]),
        (rng.lognormal(10, 0.7, n), [9999999]),
    ]:
        values = values.astype(float)
        assert find_sentinels(values) == []
        values[1 : 1 + 5 * len(codes)] = np.repeat(codes, 5)
        assert sorted(find_sentinels(values)) == codes


@pytest.mark.parametrize("n", [100, 3000])
def test_heavy_tails_top_codes_and_zeros_are_no_codes(n):
    rng = np.random.default_rng(1)
    for _ in range(20):
        for values in [
            rng.standard_cauchy(n).round(),
            (10 * rng.pareto(1, n)).round().clip(0, 99),
            rng.lognormal(4, 1.5, n).round().clip(0, 999),
            rng.normal(5000, 10, n) * (rng.random(n) < 0.9),
            rng.lognormal(6, 2, n).round(-2) * (rng.random(n) < 0.2),
            rng.choice([0.0, 1, 10, 1000], n),
            rng.integers(-9, 10, n) * 1.0,
        ]:
            assert find_sentinels(values) == []


@pytest.mark.parametrize(
    ("rare", "usual", "what"),
    [(1, 0, "is 1"), (0, 1, "is 0"), (2, 1, "is 2"), (np.arange(400) + 1, 0, "differs from zero")],
    ids=["events", "non-events", "coded 1/2", "mostly zero"],
)
@pytest.mark.filterwarnings("ignore:The outcome is skewed or rare")
def test_few_events_in_an_arm(model, data, rare, usual, what):
    data["d"] = data.index % 2

    def with_events(control, treated):
        events = data.index < 2 * np.where(data["d"], treated, control)
        return model(data.assign(y=np.where(events, rare, usual)))

    with pytest.warns(DataWarning, match=f"y {what} in 5 of the 200 rows with d = 1. With"):
        with_events(40, 5).fit()
    for counts, categories in [((9, 10), [DataWarning]), ((40, 9), [None]), ((10, 10), [])]:
        assert [note.category for note in with_events(*counts).design.notes] == categories


def test_other_mediators_in_the_regressions(kind, data):
    data["m2"] = data["d"] + data["m"] + np.random.default_rng(1).normal(size=400)
    for balanced, regressed, what in [
        (["m"], ["m", "m2"], "adds m2\\."),
        (["m", "m2"], ["m"], "leaves out m2\\."),
        (["m"], ["m2"], "adds m2 and leaves out m\\."),
    ]:
        with pytest.warns(DataWarning, match=what):
            build(data, kind, mediators=balanced, outcome_mediators=regressed).fit()
    arrays = {"mediators": data["m"].to_numpy(), "outcome_mediators": data[["m", "m2"]].to_numpy()}
    with pytest.warns(DataWarning, match="adds outcome_m2\\."):
        kind(data["y"], data["x1"], treatment=data["d"], **arrays).fit()


@pytest.mark.parametrize("terms", ["m + I(m**2)", "m + m:x1", "bs(m, df=4)", "m + I(m > 0)"])
def test_other_terms_in_the_same_mediators(data, terms):
    assert not build(data, outcome_mediators=terms).design.notes
    roles = {"treatment": data["d"], "mediators": data["m"]}
    columns = np.asarray(patsy.dmatrix(terms, data))[:, 1:]
    assert not Regression(data["y"], data["x1"], outcome_mediators=columns, **roles).design.notes
