"""An error names its cause, and a call that it offers works when pasted."""

import re

import pandas as pd
import pytest
from samples import assert_same, build, draw, routes

import statsmed
from statsmed import DataError, OptionError
from statsmed._options import suggestion
from statsmed.analyses.scales import wording

by_formula, by_arrays = routes(("x1", "x2"))


@pytest.fixture
def data():
    return draw(200).rename(lambda row: row + 1000)


@pytest.mark.parametrize("name", ["y", "m", "x1"])
@pytest.mark.parametrize("dtype", [object, str])
def test_one_stray_cell(model, data, name, dtype):
    data[name] = data[name].astype(dtype).mask(data.index == 1150, "n.d.")
    with pytest.raises(DataError, match=rf"{name} .*'n\.d\.' in row 1150\."):
        model(data)
    data[name] = pd.to_numeric(data[name], errors="coerce")
    assert model(data).nobs == 199


def test_one_stray_cell_in_a_term_or_the_weights(data):
    data["w"] = data["w"].astype(object).mask(data.index == 1150, "?")
    for options in ({"formula": "y ~ np.log(w)"}, {"sample_weights": "w"}):
        with pytest.raises(DataError, match=r"'\?' in row 1150"):
            build(data, **options)


@pytest.mark.parametrize(
    ("formula", "wrong", "right"),
    [
        ("y ~ d + m + x1", {}, {}),
        ("y ~ d * m + x1 + y", {"mediators": "m * d"}, {}),
        ("y ~ d + m + x1", {"mediators": "m + m:x1"}, {"mediators": "m + m:x1"}),
        ("y ~ x1", {"outcome_covariates": "d + m + x2"}, {"outcome_covariates": "x2"}),
        ("y ~ d + x1", *[{"treated": 0, "sample_weights": "w"}] * 2),
    ],
)
def test_the_call_that_is_offered_works(data, formula, wrong, right):
    with pytest.raises(DataError) as caught:
        build(data, formula=formula, **wrong)
    call = re.search(r"from_formula\(.*\)", str(caught.value))[0]
    pasted = eval(
        call, {"from_formula": statsmed.MinimalWeightsMediation.from_formula, "data": data}
    )
    assert_same(pasted.fit(), build(data, formula="y ~ x1", **right).fit())


def test_the_keywords_of_r(model, data):
    for key, meant in [
        ("treat", "treatment"),
        ("mediator", "mediators"),
        ("treat.value", "treated"),
    ]:
        with pytest.raises(OptionError, match=f"Did you mean '{meant}'"):
            model(data, **{key: "d"})
    for key, advice in [("sims", r"bootstrap\(\)"), ("cluster", "cov_kwds=")]:
        with pytest.raises(OptionError, match=advice):
            model(data).fit(**{key: 1})


def test_three_way_clusters(data):
    names = ["school", "group", "d"]
    for groups in (names, data[names], data[names].to_numpy(), [data[name] for name in names]):
        with pytest.raises(DataError, match="one or two ways"):
            build(data).fit(cov_type="cluster", cov_kwds={"groups": groups})


@pytest.mark.parametrize("name", ["y", "m", "x1", "w", "time"])
@pytest.mark.parametrize("written", ["few", "many", "commas", "mostly dashes"])
def test_a_dash_among_numbers_is_the_cell_quoted(data, name, written):
    data = data.assign(time=data["w"], event=1)
    numbers = data["x2"].abs() * 1000 + 1000
    cells = numbers.map("{:,.0f}".format) if written == "commas" else numbers.astype(str)
    if written == "few":
        cells = (data["d"] + 1).astype(str)
    stray = data.index >= 1050 if written == "mostly dashes" else data.index == 1050
    data[name] = cells.mask(stray, "-")
    call = {"formula": "Surv(time, event) ~ x1", "horizon": 1} if name == "time" else {}
    with pytest.raises(DataError, match=r"(holds|such as) '-' in row 1050\."):
        build(data, sample_weights="w", **call)


def test_a_dash_in_a_long_category_of_numbers():
    data = draw(3000)
    data["x1"] = data["x1"].astype(str).mask(data.index == 7, "-").astype("category")
    with pytest.raises(DataError, match="'-' in row 7"):
        build(data)


@pytest.mark.filterwarnings("ignore:Fewer than 3 degrees")
def test_a_dash_is_a_blank_among_numbers_only(data):
    data["g"] = pd.Categorical(data["group"].map({"a": 1, "b": 2, "c": "-"}))
    with pytest.warns(statsmed.DataWarning, match="g has the label '-'"):
        build(data, formula="y ~ g").fit()
    data["g"] = data["group"].map({"a": "+", "b": "+", "c": "-"})
    assert build(data, formula="y ~ g").fit().nobs == 200


@pytest.mark.parametrize(
    ("given", "known"),
    [
        ("untreated", "treated"),
        ("smoker", "non_smoker"),
        ("negative", "nonnegative"),
        ("score_pre", "score_post"),
        ("male", "female"),
    ],
)
def test_no_opposite_is_guessed(given, known):
    assert suggestion(given, [known]).startswith("Choose from")
    assert suggestion(known[:-1], [known]) == f"Did you mean {known!r}?"


def test_other_words_for_a_population_or_an_arm(data):
    with pytest.raises(OptionError, match="Did you mean 'control'"):
        build(data, target="untreated")
    with pytest.raises(OptionError, match="Did you mean 'control'"):
        build(data, control_value=0)
    with pytest.raises(OptionError, match=r"belongs in Surv\("):
        build(data, censored=0)


@pytest.mark.parametrize(
    ("levels", "offered"),
    [
        (["Placebo", "Drug"], "as in treated='Drug'."),
        (["old", "new"], "as in treated='new' or treated='old'."),
        (["none", "low", "high"], "as in control='none'."),
        (["a", "b", "c"], "as in control=<its level>."),
    ],
)
def test_arms_are_not_guessed_from_their_order(data, levels, offered):
    with pytest.raises(DataError, match=re.escape(offered)):
        build(data.assign(d=[levels[j % len(levels)] for j in range(200)]))


@pytest.mark.parametrize("levels", [["none", "low", ""], ["none", "low", "NA"], [0, 1, -99]])
def test_a_blank_or_a_code_among_the_arms(data, levels):
    data["d"] = [levels[j] for j in data["d"].mask(data.index % 5 == 0, 2)]
    with pytest.warns(statsmed.DataWarning, match=f"d has the label {levels[2]!r}"):
        build(data, control=levels[0]).fit()
    with pytest.raises(DataError, match=f"d has the label {levels[2]!r}"):
        build(data)


def test_doses_far_apart_are_no_code(data):
    data["d"] = [[0, 5, 500][j % 3] for j in range(200)]
    assert build(data, control=0).fit().model.labels.levels == ("0", "5", "500")


def test_rows_that_lack_the_treatment_are_in_no_arm(data):
    with pytest.warns(statsmed.DataWarning, match=r"\(60 rows\): 60 in no arm\."):
        build(data.assign(d=data["d"].mask(data.index < 1060))).fit()


@pytest.mark.filterwarnings("ignore:The outcome is skewed or rare")
@pytest.mark.filterwarnings("ignore:Fewer than 3 degrees of freedom")
def test_only_an_event_has_a_risk(data):
    data["share"] = (data["y"].rank() - 1) / 199
    share, event = (build(data, formula=f"{y} ~ x1").fit() for y in ("share", "I(y > 0)"))
    assert wording(share.model.labels, "ratio") == "Ratio of mean share"
    assert wording(event.model.labels, "ratio") == "Risk ratio for I(y > 0)"
    ratio = share.effects("ratio").loc["ATE", "estimate"]
    expected = ratio + (ratio * (ratio - 1)) ** 0.5
    assert share.e_values().loc["ATE", "e_value"] == pytest.approx(expected)
