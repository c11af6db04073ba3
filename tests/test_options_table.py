"""The manual's table of the options that work with each estimand, tried cell by cell."""

import io
import re
from pathlib import Path
from types import SimpleNamespace

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import statsmed
from statsmed.estimands import KINDS

PAGE = Path(__file__).parents[1] / "docs" / "guides" / "estimand.md"
HEADER, _, *ROWS = (
    [cell.strip() for cell in line.split("|")[1:-1]]
    for line in PAGE.read_text("utf-8").split("## What works with each")[1].splitlines()
    if line.startswith("|")
)
CELLS = [
    (option, estimand, answer)
    for options, *answers in ROWS
    for option in re.findall("`(.+?)`", options)
    for estimand, answer in zip(HEADER[1:], answers, strict=True)
]
MEDIATORS = {"natural": "z + m", "controlled": "m", "four-way": "m", "surrogate": "z + m"}


def draw(seed):
    rng, data = np.random.default_rng(seed), statsmed.simulation.fixed_mediator(500).sample(seed)
    risk = (data["y"] > 1) * 1.0
    return data.assign(
        risk=risk,
        lost=risk.mask(rng.random(500) < 0.1),
        arm=rng.choice([*"abc"], 500),
        half=np.arange(500) % 2,
        school=rng.integers(50, size=500),
        w=rng.uniform(1, 2, 500),
        village=np.arange(500) % 41,
        time=rng.exponential(size=500),
        event=rng.random(500) < 0.7,
    )


DATA, OTHER, LARGE = draw(0), draw(1), pd.concat(map(draw, range(8)), ignore_index=True)


def build(
    estimand, kind=statsmed.MinimalWeightsMediation, outcome="risk", data=DATA, after="", **call
):
    call = {"treatment": "d", "mediators": MEDIATORS.get(estimand, ["z", "m"])} | call
    call |= {"mediator_at": 0} if estimand == "four-way" else {}
    if estimand == "surrogate":
        data, call["outcome_data"] = data.drop(columns=["risk", "lost", "time", "event"]), OTHER
    return kind.from_formula(f"{outcome} ~ x1 {after}", data, estimand=estimand, **call)


def reloaded(result):
    result.save(stream := io.BytesIO())
    return statsmed.load(io.BytesIO(stream.getvalue()))


def fitting(**options):
    return lambda estimand: build(estimand).fit(**options)


def building(**call):
    return lambda estimand: build(estimand, **call).fit()


def calling(method, **options):
    return lambda estimand: getattr(build(estimand).fit(), method)(**options)


ATTEMPTS = {
    **{
        kind.__name__: building(kind=kind)
        for kind in (
            statsmed.MinimalWeightsMediation,
            statsmed.RegressionMediation,
            statsmed.CBPSMediation,
            statsmed.PropensityMediation,
        )
    },
    "doses=": building(treatment="w", doses=(1.4, 1.6)),
    "shift=": building(treatment="w", shift=0.05),
    "moderator=": building(moderator="x1", moderator_at=[0, 0.3]),
    "interaction=False": lambda own: build(own, statsmed.RegressionMediation).fit(
        interaction=False
    ),
    "shard_rows=": lambda own: build(own, data=dd.from_pandas(LARGE, 2), shard_rows=2000).fit(),
    "tolerance=": fitting(tolerance="stable"),
    "estimator=": fitting(estimator="ipw"),
    "control=": building(treatment="arm", control="a"),
    "target=": building(target="treated"),
    'missing="weight"': building(outcome="lost", missing="weight"),
    "sample_weights=": building(sample_weights="w"),
    'cov_type="cluster"': fitting(cov_type="cluster", cov_kwds={"groups": "school"}),
    "groups=[a, b]": fitting(cov_type="cluster", cov_kwds={"groups": ["school", "village"]}),
    "fixed_effects=": building(after="| half"),
    "Surv()": building(outcome="Surv(time, event)", horizon=1),
    "outcome_family=": fitting(outcome_family="binomial"),
    "outcome_learner=": fitting(outcome_learner=LinearRegression(), n_folds=2, rng=0),
    "score_learner=": lambda estimand: build(estimand, statsmed.PropensityMediation).fit(
        score_learner=LogisticRegression(), outcome_learner=LinearRegression(), n_folds=2, rng=0
    ),
    "specification_test()": calling("specification_test", n_folds=2, n_repeats=1),
    "compare()": lambda estimand: build(estimand).compare(["minimal", "regression"]),
    "fit_by()": lambda estimand: build(estimand).fit_by("half"),
    "bootstrap()": calling("bootstrap", rng=0),
    "pool()": lambda estimand: statsmed.pool(build(estimand, data=d).fit() for d in (DATA, OTHER)),
    "save()": lambda estimand: reloaded(build(estimand).fit()),
    'scale="ratio"': calling("summary_frame", scale="ratio"),
    "e_values()": calling("e_values"),
    "proportion_mediated()": calling("proportion_mediated"),
    "average_effects()": calling("average_effects"),
    "plot_diagram()": calling("plot_diagram"),
    "sensitivity()": calling("sensitivity"),
    "links()": calling("links"),
    "test_mediation()": calling("test_mediation"),
    "mediate()": lambda estimand: build(estimand, SimpleNamespace(from_formula=statsmed.mediate)),
}


def test_the_table_is_complete():
    assert HEADER[1:] == list(KINDS)
    assert {option for option, *_ in CELLS} == set(ATTEMPTS)


@pytest.mark.parametrize(("option", "estimand", "answer"), CELLS)
def test_cell(option, estimand, answer):
    if not {"yes": True, "no": False}[answer]:
        with pytest.raises(statsmed.StatsmedError, match=f"estimand={estimand!r}"):
            ATTEMPTS[option](estimand)
    elif isinstance(found := ATTEMPTS[option](estimand), plt.Figure):
        assert found.axes[0].texts
        plt.close(found)
    else:
        frame = found.summary_frame() if hasattr(found, "summary_frame") else found
        # Under one slope for each term, a remainder is zero and has no test.
        frame = frame.query("std_err > 0") if option == "interaction=False" else frame
        assert len(frame) and frame.notna().all(axis=None)
