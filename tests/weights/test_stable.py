"""The stable rule against its definition, and the warning of imbalance."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import MODELS, assert_same, build, draw
from scipy import stats

import statsmed
from statsmed import OverlapWarning, simulation

QUIET = pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
SHIFTED = simulation.linear(500, 4, 0, 0.3, shift=2)


def half_width(columns, weights, target):
    """Of the interval that these weights and a linear regression give, with dense matrices."""
    loadings = weights + columns @ np.linalg.solve(columns.T @ columns, target - weights @ columns)
    scaled = columns * np.sqrt(weights)[:, None]
    squares, leverages = loadings**2, np.diag(scaled @ np.linalg.pinv(scaled))
    df = squares.sum() * (squares @ (1 - leverages)) / (squares @ squares)
    return stats.t.ppf(0.975, df) * np.sqrt(squares.sum())


@QUIET
@pytest.mark.parametrize("seed", range(3))
def test_it_relaxes_just_far_enough(seed):
    data = SHIFTED.sample(seed)
    model, treated = SHIFTED.model(data), (data.d == 1).to_numpy()
    columns = np.column_stack([np.ones(500), data[["x1", "x2", "x3", "x4", "m"]]])
    chosen = model.fit(tolerance="stable").diagnostics()["tolerance"]
    assert chosen["Y0M0"] == 0 < chosen["Y1M0"]

    def widening(tolerance):
        weights = model.fit(tolerance=(0, tolerance)).weights
        own, target = columns[treated], weights.Y0M0.to_numpy() @ columns
        equal = np.full(len(own), 1 / len(own))
        return half_width(own, weights.Y1M0[treated].to_numpy(), target) / half_width(
            own, equal, target
        )

    assert widening(chosen["Y1M0"]) <= 1.2 < widening(chosen["Y1M0"] / 1.29)


@QUIET
def test_the_outcome_plays_no_part():
    data = SHIFTED.sample(0)
    fits = (
        SHIFTED.model(each).fit(tolerance="stable") for each in (data, data.assign(y=data.m**3))
    )
    assert next(fits).weights.equals(next(fits).weights)


def test_steady_weights_stay_exact():
    design = simulation.linear(1000, 4, 0, 0.5)
    for seed in range(10):
        model = design.model(design.sample(seed))
        assert_same(model.fit(tolerance="stable"), model.fit(), 0)


@QUIET
@settings(max_examples=40)
@given(
    seed=st.integers(0, 10_000),
    spare=st.integers(1, 20),
    gap=st.sampled_from([0, 1, 4, 1e4]),
    options=st.sampled_from(
        [{}, {"dispersion": "quadratic"}, {"dispersion": "quadratic", "nonnegative": False}]
    ),
)
def test_it_never_fails_where_the_arms_have_enough_rows(seed, spare, gap, options):
    data = draw(2 * (8 + spare), seed).assign(d=lambda own: own.index % 2)
    data = data.assign(x1=np.exp(2 * data.x1), x2=data.x2 + gap * data.d)
    model = build(data, formula="y ~ x1 * x2 + group + I(w > 1.8)", sample_weights="w")
    assert np.isfinite(model.fit(tolerance="stable", **options).summary_frame().iloc[:, :2]).all(
        axis=None
    )


@QUIET
def test_few_degrees_of_freedom_recommend_it_and_it_helps():
    design = simulation.linear(265, 30, -1, 0.5)
    model = design.model(design.sample(1))
    edge = model.fit(tolerance="auto")
    assert any("degrees of freedom" in n and "'stable'" in n for n in edge.summary().notes)
    widths = [
        fit.conf_int().diff(axis=1)[1]["NDE0"] for fit in (model.fit(tolerance="stable"), edge)
    ]
    assert widths[0] < 0.6 * widths[1]


@pytest.mark.parametrize(
    ("kind", "options"), [(MODELS[0], {"tolerance": 1.0}), (MODELS[1], {}), (MODELS[2], {})]
)
def test_real_imbalance_warns_under_every_scheme(kind, options):
    data = draw(600, 2).assign(d=lambda own: own.index % 2)
    data["x2"] += 4 * data.d
    with pytest.warns(statsmed.StatsmedWarning) as warned:
        build(data, kind).fit(**options)
    text = str(warned.pop(OverlapWarning).message)
    assert "x2 (TASMD" in text and "rest on the outcome regression" in text


def test_imbalance_that_is_small_or_chance_does_not_warn():
    large = build(draw(20_000)).fit(tolerance=0.1)
    assert 0.1 < large.balance()["after"].max() < 0.2
    experiment = draw(40, 1).assign(d=lambda own: own.index % 2)
    assert build(experiment).fit(tolerance=5).balance()["after"].max() > 0.25


def test_a_target_is_offered_where_it_works():
    data = draw(1000)
    data = data.assign(group=data.group.mask((data.d == 0) & (data.x2 > 1), "far"))
    for kind, options in [
        *((kind, {}) for kind in MODELS[:3]),
        (MODELS[1], {"overidentified": False}),
    ]:
        with pytest.raises(statsmed.EstimationError, match=r"target='treated'\) works"):
            build(data, kind, "y ~ x1 + group").fit(**options)
        result, expected = (
            build(rows, kind, "y ~ x1 + group", target="treated").fit(**options)
            for rows in (data, data[data.group != "far"])
        )
        assert result.weights[data.group == "far"].sum().max() < 1e-6
        assert_same(result, expected, 0.01)


@QUIET
def test_it_is_not_recommended_where_it_changes_nothing():
    data = draw(10, seed=3)
    model = build(data.assign(d=data.index % 2, m=data.index // 2), formula="y ~ 1")
    assert_same(model.fit(tolerance="stable"), model.fit())
    (note,) = (n for n in model.fit().summary().notes if "degrees of freedom" in n)
    assert "'stable'" not in note
