"""Dropped rows are counted by column and by arm, and heavy or uneven loss is warned of."""

import numpy as np
import pytest
from samples import build, draw, routes

from statsmed import DataWarning

by_formula, by_arrays = routes(("x1", "x2"))


@pytest.fixture
def data():
    return draw(400).assign(d=np.arange(400) % 2.0)


def test_loss_from_one_arm(model, data):
    data.loc[1:59:2, "y"] = np.nan
    expected = r"30 of 400 .* y \(30 rows\): 0 of 200 \(0%\) with d = 0, 30 of 200 \(15%\) with d"
    with pytest.warns(DataWarning, match=expected + ".*than chance.*missing='weight'") as caught:
        model(data).fit()
    assert "imputation" not in str(caught[0].message)


def test_heavy_loss_from_both_arms(model, data):
    data.loc[:99, "x1"] = np.nan
    with pytest.warns(DataWarning, match="100 of 400.*multiple imputation") as caught:
        model(data).fit()
    assert "chance" not in str(caught[0].message)
    assert "'weight'" not in str(caught[0].message)


def test_the_summary_counts_a_small_loss_without_a_warning(data):
    data.loc[[0, 1, 3], "y"], data.loc[[3, 5], "x1"], data.loc[8, "d"] = np.nan, np.nan, np.nan
    text = " ".join(str(build(data, subset=data.index < 300).fit().summary()).split())
    assert "Rows dropped: 5 (missing values)" in text
    assert "Dropped by column: y (3), x1 (2), d (1)" in text
    assert "Dropped by arm: d = 0 (1), d = 1 (3), unknown (1)" in text


def test_loss_by_chance_is_seldom_warned_of():
    data, rng = draw(100), np.random.default_rng(0)
    frames = (data.assign(y=data["y"].mask(rng.random(100) < 0.1)) for _ in range(100))
    assert sum(bool(build(frame).design.notes) for frame in frames) <= 3


def test_groups_warn_once_of_the_whole_loss(data):
    data.loc[:99, "m"] = np.nan
    with pytest.warns(DataWarning, match="100 of 400") as caught:
        build(data, formula="y ~ 1").fit_by("group")
    assert len(caught) == 1
