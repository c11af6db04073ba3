"""Censored outcomes against Kaplan-Meier, Aalen-Johansen, statsmodels' Cox fit, and plain ones."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import MODELS, assert_same, build, shared_data
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import statsmed
from statsmed import DataError, OptionError, simulation

MINIMAL = MODELS[0]
DESIGN = simulation.censored(600, dependence=0.4)
DATA = DESIGN.sample(0)
FORMULA = "Surv(time, event) ~ x1 + x2"


def survival(data=DATA, kind=MINIMAL, formula=FORMULA, **call):
    return build(data, kind, formula, **{"horizon": 1.0} | call)


@pytest.mark.parametrize(
    ("measure", "outcome"), [("risk", "I(time <= 1)"), ("rmst", "np.minimum(time, 1)")]
)
def test_without_censoring_it_is_the_plain_outcome(kind, measure, outcome):
    data = DATA.assign(event=(DATA.time <= 1) | (DATA.event == 1))
    result = survival(data, kind, measure=measure).fit()
    plain = build(data, kind, f"{outcome} ~ x1 + x2").fit()
    assert_same(result, plain)
    assert_allclose(
        result.sensitivity().summary_frame(), plain.sensitivity().summary_frame(), atol=1e-8
    )


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        # R's survival::survfit: estimate and standard error, for controls and the treated
        ("risk", [[0.32698014, 0.021855167], [0.18223512, 0.010058081]]),
        ("rmst", [[786.159579, 9.22556436], [839.886031, 3.92906792]]),
    ],
)
def test_kaplan_meier(kind, measure, expected):
    call = {"treatment": "treat", "mediators": "cd420", "censoring": "1", "measure": measure}
    data = shared_data("actg175").query("days > 175")
    model = kind.from_formula("Surv(days, cens) ~ 1", data, horizon=900, **call)
    means = model.fit(cov_type="HC0").potential_outcomes
    assert_allclose(means.loc[["Y0M0", "Y1M1"], ["estimate", "std_err"]], expected, rtol=1e-7)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_kaplan_meier_and_greenwood_on_simulated_days(kind, measure):
    data = DATA.assign(time=np.ceil(40 * DATA.time))
    model = survival(
        data, kind, "Surv(time, event) ~ 1", horizon=40, censoring="1", measure=measure
    )
    means = model.fit(cov_type="HC0").potential_outcomes
    for arm, own in data.groupby("d"):
        curve = SurvfuncRight(own.time, own.event)
        early = curve.surv_times <= 40
        times, alive = curve.surv_times[early], curve.surv_prob[early]
        expected = 1 - alive[-1], curve.surv_prob_se[early][-1]
        if measure == "rmst":
            areas = np.cumsum((alive * np.diff(times, append=40))[::-1])[::-1]
            at_risk, events = curve.n_risk[early], curve.n_events[early]
            variance = areas**2 @ (events / (at_risk * (at_risk - events)))
            expected = times[0] + areas[0], np.sqrt(variance)
        assert_allclose(means.loc[f"Y{arm}M{arm}", ["estimate", "std_err"]], expected, rtol=1e-7)


def test_aalen_johansen_with_tied_times():
    data = DATA.assign(time=np.ceil(10 * DATA.time), status=DATA.event * (1 + (DATA.x2 > 0.5)))
    result = survival(
        data, formula="Surv(time, status, cause=2) ~ 1", horizon=9, censoring="1"
    ).fit()
    curve = result.curve([3, 9]).set_index(["effect", "time"])["estimate"]
    for arm, own in data.groupby("d"):
        with np.errstate(all="ignore"):
            expected = CumIncidenceRight(own.time, own.status)
        at = np.searchsorted(expected.times, [3, 9])
        assert_allclose(curve[f"Y{arm}M{arm}"], expected.cinc[1][at])
    assert "competing" in str(result.summary())


def test_the_censoring_model_is_coxs():
    data = simulation.censored(4000, dependence=0.6).sample(1).sort_values("d", kind="stable")
    model = survival(data).fit()._record.estimate.response.models[0]
    own = data[data.d == 0]
    terms, lost = own[["x1", "x2", "m"]].to_numpy(), (own.event == 0) & (own.time < 1)
    expected = terms @ PHReg(np.minimum(own.time, 1), terms, lost * 1, ties="efron").fit().params
    assert_allclose(np.diff(np.log(model.hazards)), np.diff(expected), atol=0.02)


@pytest.mark.filterwarnings("ignore::statsmed.EffectiveSampleSizeWarning")
@pytest.mark.parametrize("measure", ["risk", "rmst"])
@pytest.mark.parametrize("grain", [1e-9, 0.1])
def test_censoring_that_depends_on_the_mediator(measure, grain):
    design = simulation.censored(40_000, measure, 0.4)
    data = design.sample(0)
    # Events are rounded up and censoring down, which keeps what is known at each step.
    data["time"] = (
        np.where(data.event, np.ceil(data.time / grain), np.floor(data.time / grain)) * grain
    )
    truth, result = pd.Series(design.effects), design.model(data).fit()
    assert ((result.params - truth).abs() < 3 * result.bse + 0.1 * grain).all()
    naive = design.model(data, censoring="1").fit()
    assert abs(naive.params - truth)["NIE1"] > 5 * result.bse["NIE1"]


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(600) // 6}}]
)
def test_a_curve_is_the_fit_at_each_horizon(kind, options):
    result = survival(kind=kind, censoring="1", measure="rmst").fit(**options)
    curve = result.curve([0.4, 1.0, 1.3]).set_index(["time", "effect"])
    for horizon in 0.4, 1.0, 1.3:
        refit = survival(kind=kind, censoring="1", measure="rmst", horizon=horizon).fit(**options)
        expected = pd.concat([refit.potential_outcomes, refit.summary_frame()])
        assert_allclose(curve.loc[horizon].iloc[:, :6], expected, rtol=1e-6, atol=1e-12)
    assert (curve.band_lower < curve.ci_lower).all() and (curve.band_upper > curve.ci_upper).all()


def test_a_curve_does_not_solve_again_and_survives_saving(monkeypatch):
    result = survival().fit()
    expected = pickle.loads(pickle.dumps(result)).curve([0, 0.5, 1])
    monkeypatch.setattr(statsmed.weights.minimal.MinimalWeights, "solve", None)
    curve = result.curve([0, 0.5, 1])
    pd.testing.assert_frame_equal(curve, expected, rtol=1e-6)
    assert (curve.query("time == 0")[["estimate", "band_lower", "band_upper"]] == 0).all(axis=None)
    assert_allclose(curve["ci_lower"].tail(5), result.conf_int()[0])
    single = result.curve(1.0)
    # At one time, only its allowance for few events sets the band apart from the interval.
    assert (single.band_upper >= single.ci_upper - 1e-9).all()
    assert_allclose(single.band_upper, single.ci_upper, rtol=0.02)


def test_with_many_events_the_band_at_one_time_is_the_interval():
    single = survival(simulation.censored(3000, dependence=0.4).sample(0)).fit().curve(1.0)
    assert_allclose(single.band_upper, single.ci_upper)


def test_the_band_has_the_quantile_of_the_largest_deviation():
    """Many rows take the sketch. The reference is from the rows' own influence."""
    data, times = simulation.censored(9000).sample(0), [0.1, 0.3, 0.6, 1.0]
    fits = [survival(data, censoring="1", horizon=time).fit(cov_type="HC0") for time in times]
    correlation = np.corrcoef([fit.influence["NIE1"] for fit in fits])
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(4), correlation, 100_000)
    curve = fits[-1].curve(times).query("effect == 'NIE1'")
    found = (curve.band_upper - curve.estimate) / curve.std_err
    assert_allclose(found, np.quantile(np.abs(draws).max(axis=1), 0.95), rtol=0.02)


def test_arrays_booleans_text_and_time_differences(kind):
    expected, times = survival(kind=kind).fit(), pd.to_timedelta(DATA.time, unit="D")
    arrays = {"treatment": DATA.d, "mediators": DATA.m, "horizon": 1}
    start = pd.Timestamp("2020-01-01")
    data = DATA.assign(start=start, end=start + times, how=np.where(DATA.event, "died", "censored"))
    models = [
        kind(statsmed.Surv(DATA.time, DATA.event == 1), DATA[["x1", "x2"]], **arrays),
        kind(
            statsmed.Surv(DATA.time, DATA.event),
            DATA[["x1", "x2"]],
            censoring=DATA[["m", "x1", "x2"]],
            **arrays,
        ),
        survival(
            data, kind, "Surv(end - start, how == 'died') ~ x1 + x2", horizon=pd.Timedelta("24h")
        ),
        survival(data, kind, "Surv(time, how, cause='died') ~ x1 + x2"),
        survival(data, kind, "Surv(time, event + 1, cause=2, censored=1) ~ x1 + x2"),
    ]
    for model in models:
        assert_same(model.fit(), expected, 1e-6)


@pytest.mark.parametrize(
    ("outcome", "call", "error", "message"),
    [
        ("Surv(time, event)", {"horizon": None}, OptionError, r"needs a horizon.*horizon=\d"),
        ("Surv(time, event)", {"horizon": 99}, DataError, "beyond the follow-up of the .* arm"),
        ("Surv(time, event)", {"horizon": 1e-9}, DataError, "No event occurs"),
        ("Surv(time, event)", {"horizon": pd.Timedelta("1D")}, OptionError, "give a number"),
        ("Surv(time, event)", {"measure": "hazard"}, OptionError, "measure cannot be"),
        ("Surv(time, event)", {"censoring": "time"}, DataError, "among the terms"),
        ("Surv(time - 0.1, event)", {}, DataError, "negative"),
        ("Surv(time, event + 1)", {}, DataError, "must be 0/1.*== 2.*cause=2"),
        ("Surv(time, how)", {}, DataError, "must be 0/1.*how == 'died'"),
        ("Surv(time, how, cause='died')", {}, DataError, "censored='lost'"),
        ("Surv(time, how, cause='dead')", {}, DataError, "levels of how"),
        ("Surv(date, event)", {}, DataError, "holds dates"),
        ("Surv(date - date.min(), event)", {}, OptionError, "give a pd.Timedelta"),
        ("Surv(x1, time, event)", {}, DataError, "Delayed entry"),
        ("Surv(event == 1, time)", {}, DataError, "time comes first"),
        ("time", {}, OptionError, "only for a censored outcome"),
    ],
)
def test_bad_input(outcome, call, error, message):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.time, unit="D")
    data = DATA.assign(how=np.where(DATA.event, "died", "lost"), date=dates)
    with pytest.raises(error, match=message):
        survival(data, formula=f"{outcome} ~ x1", **call)


def test_the_suggested_horizon_works():
    with pytest.raises(OptionError) as caught:
        survival(horizon=None)
    horizon = float(str(caught.value).split("horizon=")[1].split(",")[0])
    assert survival(horizon=horizon).fit().bse.max() < 0.1


@pytest.mark.filterwarnings("ignore:The outcome is skewed or rare")
def test_warnings():
    late = DATA.groupby("d").time.max().min()
    with pytest.warns(statsmed.StatsmedWarning) as warned:
        survival(horizon=late).fit()
    for text in "Few rows are still at risk", "Censoring weights are extreme":
        assert any(text in str(each.message) for each in warned)
    with pytest.warns(statsmed.DataWarning, match="known to mark censoring"):
        survival(formula="Surv(time, event + 1, cause=2) ~ x1").fit()
    rare = DATA.assign(event=np.where(DATA.index % 100, 1, DATA.event))
    assert "too few for the terms" in " ".join(survival(rare).fit().summary().notes)
    with pytest.raises(OptionError, match="follow-up ends"):
        survival().fit().curve([0.5, 99])
    with pytest.raises(statsmed.NotApplicableError, match="needs a censored outcome"):
        build(DATA, formula="time ~ x1").fit().curve()


def test_a_level_that_is_never_censored_does_no_harm():
    data = DATA.assign(sure=(DATA.event == 1) & (DATA.x2 > 1))
    result = survival(data, censoring="sure").fit()
    weights = result._record.design.in_row_order(result._record.estimate.response.weights)
    assert_allclose(weights[data.sure], 1, atol=1e-6)


def test_the_summary_counts_by_arm():
    table = next(t for t in survival().fit().summary().tables if "Follow-up" in t.title)
    for row, (_, own) in zip(table.data[1:], DATA.groupby("d"), strict=True):
        early = own[own.time <= 1]
        expected = [early.event.sum(), (early.event == 0).sum(), len(own) - len(early)]
        assert list(map(int, row[1:])) == expected


def test_the_plot_draws_the_curve():
    result = survival().fit()
    curve, figure = result.curve([0.5, 1]), result.plot_curve([0.5, 1], effects="NIE1")
    means, effect = figure.axes
    assert_allclose(means.lines[2].get_ydata(), curve.query("effect == 'Y1M0'").estimate)
    assert_allclose(effect.lines[0].get_ydata(), curve.query("effect == 'NIE1'").estimate)
    plt.close(figure)


def test_a_curve_beyond_the_horizon_is_the_fit_at_that_time():
    early = survival(horizon=0.2).fit()
    later = early.curve([1.0]).set_index("effect")
    expected = survival().fit().summary_frame()[["estimate", "std_err"]]
    assert_allclose(later.loc[expected.index, expected.columns], expected)
    with pytest.warns(statsmed.StatsmedWarning) as caught:
        early.curve([0.1, early.model.labels.survival.last_time])
    assert any("Few rows are still at risk" in str(each.message) for each in caught)


@pytest.mark.parametrize("horizon", [0.3, 0.7, 0.8])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rounding_does_not_move_a_time_past_the_horizon(horizon, dtype):
    tenths = np.ceil(10 * DATA.time)
    exact = survival(DATA.assign(time=tenths), horizon=round(10 * horizon)).fit()
    result = survival(DATA.assign(time=(0.1 * tenths).astype(dtype)), horizon=horizon).fit()
    assert_same(result, exact)
    assert_allclose(result.curve([0.3])["estimate"], exact.curve([3])["estimate"])


def test_groups_keep_the_whole_samples_times_and_event_codes():
    ends = np.where(DATA.event | (DATA.x1 > 0), np.where(DATA.index % 3, "a", "b"), "alive")
    data = DATA.assign(end=ends, high=DATA.x1 > 0, scaled=DATA.time / DATA.time.mean())
    formula = "Surv(time / time.mean(), end, cause='a', censored='alive') ~ x2"
    found = survival(data, formula=formula).fit_by("high")[True]
    assert_same(found, build(data[data.high], formula="I((scaled <= 1) & (end == 'a')) ~ x2").fit())


def test_the_end_of_a_study_is_no_missing_code():
    def fit(end):
        early = DATA.time < 0.5
        times = np.where(early, np.ceil(60 * DATA.time), end)
        return survival(DATA.assign(time=times, event=DATA.event * early), horizon=30).fit()

    with pytest.warns(statsmed.DataWarning, match="code for a missing value"):
        coded = fit(9999)
    assert_same(fit(365), coded)


def test_a_horizon_needs_a_fixed_length():
    with pytest.raises(OptionError, match="no fixed length"):
        survival(DATA.assign(time=pd.to_timedelta(DATA.time, "D")), horizon=np.timedelta64(2, "M"))
