"""Labels that are probably slips are named, wherever labels are read."""

import numpy as np
import pandas as pd
import pytest
from samples import MODELS, assert_same, build, draw

import statsmed
from statsmed import DataWarning


@pytest.fixture
def data():
    data = draw(400)
    return data.assign(out=np.where(data["y"] > 0.5, "yes", "no"), site="S" + data.school.map(str))


def spoil(data, name, old, new):
    column = data[name].astype(object)
    return data.assign(**{name: column.mask((data.index % 3 == 0) & (column == old), new)})


@pytest.mark.parametrize("label", ["Yes", "yes ", "", "NA "])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_in_the_outcome(data, label, dtype):
    dirty = spoil(data, "out", "yes", label).astype({"out": dtype})
    with pytest.warns(DataWarning, match=f"out.*{label!r}"):
        result = build(dirty, formula="I(out == 'yes') ~ x1").fit()
    assert repr(label) in " ".join(result.summary().notes)


@pytest.mark.parametrize("label", ["A", " ", "NA"])
@pytest.mark.parametrize(
    "term", ["C(group)", "I(group == 'a')", "np.where(group.isin(['a']), x1, 0)", "x1:group"]
)
def test_in_a_term(data, term, label):
    with pytest.warns(DataWarning, match=f"group.*{label!r}") as caught:
        build(spoil(data, "group", "a", label), formula=f"y ~ {term}").fit()
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("label", "term"),
    [
        (" A", "I(group.str.strip().str.lower() == 'a')"),
        ("A", "group.isin(['a', 'A'])"),
        ("A", "I(~group.isin(['b', 'c']))"),
        ("NA", "I(group.replace('NA', 'a') == 'a')"),
    ],
)
def test_a_term_that_deals_with_them_gets_no_warning(data, label, term):
    result = build(spoil(data, "group", "a", label), formula=f"y ~ {term}").fit()
    assert_same(result, build(data, formula="y ~ I(group == 'a')").fit())


def test_a_real_label_na_may_be_spelt_out(data):
    renamed = data.assign(group=data["group"].replace("a", "NA"))
    result = build(renamed, formula="y ~ C(group, levels=['NA', 'b', 'c'])").fit()
    assert_same(result, build(data, formula="y ~ group").fit())


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("site", "S1", "S1 "), ("site", "S1", "NA"), ("school", 1, "1"), ("school", 1, "1.0")],
)
def test_as_clusters(kind, data, name, old, new):
    with pytest.warns(DataWarning, match=f"groups '{name}'.*{new!r}"):
        build(spoil(data, name, old, new), kind).fit(cov_type="cluster", cov_kwds={"groups": name})


def test_codes_held_as_text_are_not_compared_as_numbers(data):
    fits = [
        build(data).fit(cov_type="cluster", cov_kwds={"groups": groups})
        for groups in ("1." + data["school"].map(str), "school")
    ]
    assert_same(*fits)


def test_as_strata_and_groups(data):
    model = build(spoil(data, "group", "a", "A"), statsmed.RegressionMediation)
    with pytest.warns(DataWarning, match="strata 'group'.*'A', 'a'"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "school", "strata": "group"})
    with pytest.warns(DataWarning, match="by 'group'.*'A', 'a'"):
        model.fit_by("group")


@pytest.mark.parametrize("kind", MODELS[:3])
def test_an_error_that_they_cause_names_them_once(kind, data):
    data.loc[3, "group"] = "A "
    by_arrays = kind(data["y"], data["group"], treatment=data["d"], mediators=data["m"])
    for model in (build(data, kind, "y ~ group"), by_arrays):
        with pytest.raises(statsmed.EstimationError, match="'A ', 'a'") as caught:
            model.fit()
        assert str(caught.value).count("case or spaces") == 1


def test_composed_and_decomposed_accents(data):
    data["town"] = pd.Series(["Li\u00e8ge", "Lie\u0300ge"] * 200)
    with pytest.warns(DataWarning, match="town has labels that differ"):
        build(data, formula="y ~ town").fit()


def test_a_refusal_that_they_cause_names_them(data):
    dirty = spoil(data.assign(flag=data["x1"] > 0), "flag", True, "True")
    with pytest.raises(statsmed.DataError, match="flag has labels that differ only in type"):
        build(dirty, formula="y ~ flag")
