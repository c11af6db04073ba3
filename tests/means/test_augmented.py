"""Doubly robust censoring, what is said of censoring that cannot be made up, and curves' limits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import build, draw
from statsmodels.duration.survfunc import SurvfuncRight

import statsmed
from statsmed import simulation

pytestmark = pytest.mark.filterwarnings("ignore::statsmed.EffectiveSampleSizeWarning")


def followed(n, seed=0):
    """People drop out by their mediator, and the study closes. No one Cox model describes both."""
    data, rng = draw(n, seed), np.random.default_rng(seed + 99)
    time = rng.exponential(2 * np.exp(0.4 * data.d - 0.6 * data.m))
    end = np.minimum(rng.uniform(0.5, 1.3, n), rng.exponential(2.5 * np.exp(-data.m)))
    status = (time <= end) * rng.choice([1, 1, 2], n)
    return data.assign(whole=time, time=np.minimum(time, end), event=time <= end, status=status)


def survival(data, outcome="Surv(time, event)", horizon=1.0, **call):
    return build(data, formula=f"{outcome} ~ x1", horizon=horizon, **call)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_a_right_model_of_the_event_makes_up_for_a_wrong_one_of_censoring(measure):
    data = followed(40_000)
    seen = survival(data.assign(time=data.whole, event=True), horizon=1.1, measure=measure).fit()
    model = survival(data, horizon=1.1, measure=measure)
    augmented, plain = (
        (
            (own.potential_outcomes - seen.potential_outcomes).estimate
            / own.potential_outcomes.std_err
        )
        .abs()
        .max()
        for own in (model.fit(augment_censoring=True), model.fit())
    )
    assert augmented < 2 and (plain > 3 or measure == "rmst")


@pytest.mark.parametrize(
    ("outcome", "call"),
    [
        ("Surv(time, event)", {}),
        (
            "Surv(np.ceil(9 * time) / 9, status, cause=1)",
            {"measure": "rmst", "censoring": "m + x2"},
        ),
        ("Surv(time, event)", {"estimand": "controlled", "mediators": "I(x2 > 0)", "horizon": 0.7}),
    ],
)
def test_the_influence_is_the_derivative(outcome, call):
    data, direction = followed(500), np.random.default_rng(1).normal(size=500)

    def fit(step):
        model = survival(
            data.assign(w=np.exp(step * direction)), outcome, sample_weights="w", **call
        )
        return model.fit(augment_censoring=True, dispersion="hyperbolic")

    slopes = (fit(1e-5).params - fit(-1e-5).params) / 2e-5
    assert_allclose(slopes, direction @ fit(0).influence / 500, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*lost in rounding")
def test_where_no_term_tells_rows_apart_it_is_kaplan_and_meiers():
    """Each row has a twin with the opposite mediator, so the event's model has no slope."""
    half = followed(300).assign(time=lambda own: own.time.round(1))
    data = pd.concat([half.assign(m=1.0), half.assign(m=-1.0)], ignore_index=True)
    result = build(data, formula="Surv(time, event) ~ 1", horizon=1).fit(augment_censoring=True)
    for arm, own in data.groupby("d"):
        curve = SurvfuncRight(own.time, own.event)
        expected = 1 - curve.surv_prob[curve.surv_times <= 1][-1]
        assert result.potential_outcomes.estimate[f"Y{arm}M{arm}"] == pytest.approx(expected)


def test_a_year_of_entry_is_named_and_both_remedies_give_the_right_risks():
    rng, n = np.random.default_rng(2), 20_000
    entry, d = rng.uniform(0, 8, n), rng.integers(2, size=n)
    time, end = rng.exponential(np.where(d, 15, 7)), 9 - entry
    data = pd.DataFrame(
        {
            "year": entry // 1,
            "d": d,
            "m": rng.normal(d),
            "time": np.minimum(time, end),
            "event": time <= end,
        }
    )
    truth, call = (
        -np.expm1(-4 / 7),
        {"formula": "Surv(time, event) ~ year", "horizon": 4},
    )
    with pytest.warns(statsmed.StatsmedWarning, match="too low.*most on year.*censoring="):
        biased = build(data, **call).fit()
    mended = (
        build(data, censoring="m", **call).fit(),
        build(data, **call).fit(augment_censoring=True),
    )
    risks = (own.potential_outcomes.loc["Y0M0"] for own in (biased, *mended))
    misses = [(risk.estimate - truth) / risk.std_err for risk in risks]
    assert misses[0] < -3 and np.abs(misses[1:]).max() < 2


def test_a_curve_has_no_limits_where_an_arm_has_few_events():
    data = simulation.censored(400).sample(0)
    result = build(data, formula="Surv(time, event) ~ x1", horizon=1).fit()
    curve = result.curve().query("effect == 'ATE'").set_index("time")
    fewest = np.array(
        [((data.event == 1) & (data.time <= t)).groupby(data.d).sum().min() for t in curve.index]
    )
    assert fewest.min() < 10 and fewest.max() > 20
    assert np.array_equal(curve.band_lower.isna(), fewest < 20)
    assert curve.ci_lower[fewest < 10].isna().all() and curve.estimate.notna().all()
    assert curve.note[fewest < 20].str.match("No ").all() and "No band" in repr(result.curve())
    with pytest.warns(statsmed.DataWarning, match="no interval or no band"):
        result.curve([0.01, 1])


def test_bands_cover_where_early_times_have_no_events():
    times, misses = np.linspace(0.02, 1, 12), 0
    for seed in range(40):
        data, rng = draw(400, seed), np.random.default_rng(seed + 99)
        time, end = rng.weibull(np.where(data.d, 2.5, 0.8)), rng.exponential(3, 400)
        result = survival(data.assign(time=np.minimum(time, end), event=time <= end)).fit()
        with pytest.warns(statsmed.DataWarning, match="for lack of events"):
            curve = result.curve(times).query("effect == 'Y1M1'")
        truth = -np.expm1(-(times**2.5))
        assert curve.band_lower.notna().sum() > 4
        misses += ((curve.band_lower > truth) | (curve.band_upper < truth)).any()
    assert misses <= 5


def test_the_curve_of_a_learned_fit_is_its_fit_at_each_quarter_of_the_horizon():
    data = simulation.censored(600).sample(0)
    call = {"treatment": "d", "mediators": "m", "censoring": "1"}
    result, early = (
        statsmed.mediate("Surv(time, event) ~ x1", data, horizon=h, **call) for h in (1, 0.5)
    )
    curve = pickle.loads(pickle.dumps(result)).curve([0.5, 0.6, 1]).set_index(["time", "effect"])
    columns = ["estimate", "std_err"]
    assert_allclose(curve.loc[1].loc[result.params.index, columns], result.summary_frame()[columns])
    assert_allclose(
        curve.loc[0.5].loc[early.params.index, columns], early.summary_frame()[columns], atol=0.004
    )
    assert curve.band_lower.notna().all()
