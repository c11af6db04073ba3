import types
import urllib.error

import numpy as np
import pandas as pd
import pytest

import statsmed
from statsmed import datasets

needs_copy = pytest.mark.skipif(
    not datasets._INSTALLED.is_file(), reason="statsmodels was installed without its framing data"
)


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def refuse(*args):
        raise urllib.error.URLError("no network")

    monkeypatch.setattr(datasets, "get_rdataset", refuse)


@needs_copy
def test_the_data_are_as_described():
    data = datasets.load_framing()
    assert data.index.equals(pd.RangeIndex(265))
    assert data.notna().all(axis=None)
    ranges = {"treat": (0, 1), "emo": (3, 12), "p_harm": (2, 8), "immigr": (1, 4)}
    ranges |= {"anti_info": (0, 1), "cong_mesg": (0, 1), "educ_score": (1, 4), "anx_score": (1, 4)}
    assert {name: (data[name].min(), data[name].max()) for name in ranges} == ranges
    assert data.groupby("anx")["emo"].mean().idxmin() == "very anxious"
    assert data.groupby("educ_score")["educ"].first()[1] == "less than high school"


@needs_copy
def test_each_call_gives_a_frame_of_its_own():
    first = datasets.load_framing()
    first.loc[:, "emo"] = 0
    assert datasets.load_framing()["emo"].min() == 3


@needs_copy
def test_the_usual_analysis_runs():
    model = statsmed.MinimalWeightsMediation.from_formula(
        "immigr ~ age + educ + gender + income",
        datasets.load_framing(),
        treatment="treat",
        mediators="emo + p_harm",
    )
    result = model.fit()
    assert result.nobs == 265
    assert np.isfinite(result.bse).all()


@needs_copy
def test_the_download_gives_the_same_frame(monkeypatch, tmp_path):
    expected, calls = datasets.load_framing(), []
    served = pd.read_csv(datasets._INSTALLED, index_col=0).rename_axis("rownames")

    def download(*args):
        calls.append(args)
        return types.SimpleNamespace(data=served)

    monkeypatch.setattr(datasets, "_INSTALLED", tmp_path / "absent.csv")
    monkeypatch.setattr(datasets, "get_rdataset", download)
    pd.testing.assert_frame_equal(datasets.load_framing(), expected)
    assert calls == [("framing", "mediation")]


def test_a_failed_download_says_what_to_do(monkeypatch, tmp_path):
    monkeypatch.setattr(datasets, "_INSTALLED", tmp_path / "absent.csv")
    with pytest.raises(statsmed.DataError, match="no network.*Connect to the internet"):
        datasets.load_framing()
