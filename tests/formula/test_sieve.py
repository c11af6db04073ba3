import numpy as np
import pandas as pd
import pytest
from samples import assert_same, build, draw

import statsmed
from statsmed import sieve


@pytest.fixture
def data():
    data = draw()
    return data.assign(flag=(data["w"] > 1).astype(int), three=data["school"] % 3)


def test_powers_then_products(data):
    assert sieve(data, ["x1", "x2"]) == "x1 + x2 + I(x1 ** 2) + I(x2 ** 2) + x1:x2"
    assert sieve(data, "x1", degree=3) == "x1 + I(x1 ** 2) + I(x1 ** 3)"
    assert sieve(data, ["x1", "x2", "x1"], degree=1, interactions=1) == "x1 + x2"
    assert sieve(data, ["x1", "x2", "w"], degree=1, interactions=9).endswith("x2:w + x1:x2:w")


@pytest.mark.parametrize("dtype", [int, float, bool, object, "Int8", "boolean", "category"])
def test_dummies_get_no_powers(data, dtype):
    data["flag"] = data["flag"].astype(dtype)
    assert sieve(data, ["flag", "group"], degree=4) == "flag + group + flag:group"


def test_no_more_powers_than_the_values_allow(data):
    data.loc[0, "three"] = np.nan
    assert sieve(data, ["three"], degree=5) == "three + I(three ** 2)"
    assert sieve(data.assign(one=1.0), ["one"]) == "one"


def test_the_terms_fit_as_columns_made_by_hand(data):
    x1, flag, m = data["x1"], data["flag"], data["m"]
    exog, mediators = np.column_stack([x1, flag, x1**2, x1 * flag]), np.column_stack([m, m**2])
    kind = statsmed.MinimalWeightsMediation
    expected = kind(data["y"], exog, treatment=data["d"], mediators=mediators).fit()
    for name in ("x1", "it's x", "class", "\u00b5g", "I", 7):
        renamed = data.rename(columns={"x1": name})
        formula = "y ~ " + sieve(renamed, pd.Index([name, "flag"]))
        assert_same(build(renamed, kind, formula, mediators=sieve(data, "m")).fit(), expected)


def test_a_dict_of_columns():
    assert sieve({"a": [1, 2, 3], "b": [0, 1, 0]}, ["a", "b"]) == "a + b + I(a ** 2) + a:b"


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        (["shool"], {}, "Did you mean 'school'"),
        ([], {}, "empty"),
        (None, {}, "list of column names"),
        ([["x1"]], {}, "no column"),
        (["x1"], {"degree": 0}, "degree"),
        (["x1"], {"degree": 2.5}, "degree"),
        (["x1"], {"interactions": True}, "interactions"),
        (["x1"], {"degre": 2}, "Did you mean 'degree'"),
    ],
)
def test_bad_arguments(data, variables, options, message):
    with pytest.raises(statsmed.StatsmedError, match=message):
        sieve(data, variables, **options)


def test_a_sieve_past_the_limit_is_not_written():
    wide = pd.DataFrame(np.eye(60)).add_prefix("v")
    with pytest.raises(statsmed.OptionError, match="limit is 2,000"):
        sieve(wide, wide.columns, interactions=30)
