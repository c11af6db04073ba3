"""An error names its cause, and a call that it offers works when pasted."""

import re

import pandas as pd
import pytest
from samples import assert_same, build, draw, routes

import statsmed
from statsmed import DataError, OptionError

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


def test_two_way_clusters(data):
    names = ["school", "group"]
    for groups in (names, data[names], data[names].to_numpy(), (data["school"], data["group"])):
        with pytest.raises(DataError, match="two-way clustering is not supported"):
            build(data).fit(cov_type="cluster", cov_kwds={"groups": groups})
