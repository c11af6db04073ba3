"""Omitted-variable bounds, in designs where the hidden confounder's strengths are known."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import MODELS, build, draw
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import statsmed
from statsmed import OptionError
from statsmed.analyses.sensitivity import BiasScale
from statsmed.fitting.record import Method
from statsmed.report.tables import number

DATA = draw()
NATURAL = ["NDE0", "NDE1", "NIE0", "NIE1"]


def confounded(n, seed, shift, *, intercept=0.0, slope=0.0):
    """The treatment moves the mediator by `shift`; u moves it, and the outcome, by one."""
    rng = np.random.default_rng(seed)
    x1, u = rng.normal(size=(2, n))
    d = rng.binomial(1, expit(intercept + slope * x1))
    m = shift * d + 0.5 * x1 + u + rng.normal(size=n)
    y = 0.5 * d + 0.7 * m + x1 + u + rng.normal(size=n)
    return pd.DataFrame({"y": y, "d": d, "m": m, "x1": x1, "u": u})


def true_effects(shift):
    return np.array([0.5, 0.5, 0.7 * shift, 0.7 * shift])


def true_strengths(shift):
    """Var(u | m, x1) is 1/2, and a normal shift of z deviations has mean squared ratio e^(z^2)."""
    return {"cf_y": 0.5 / 1.5, "cf_d": 1 - np.exp(shift**2 / 2 - shift**2)}


@pytest.mark.parametrize("kind", MODELS)
def test_the_true_effect_is_inside_the_bounds_at_the_true_strengths(kind):
    res = build(confounded(6000, 0, 1.0, slope=0.6), kind, "y ~ x1").fit()
    frame, truth = res.sensitivity(**true_strengths(1.0)).summary_frame(), true_effects(1.0)
    assert (abs(frame.estimate - truth) > 5 * res.bse[NATURAL]).all()
    assert ((frame.lower < truth) & (truth < frame.upper)).all()


@pytest.mark.parametrize("kind", MODELS)
def test_the_bound_is_nearly_attained_in_unequal_arms(kind):
    """A small shift makes the confounder's parts in weight and outcome almost proportional.

    The bias is then 94% of the bound. A bound from whole-sample moments would be twice as wide
    for the effects that weight the treated, who are a quarter of the rows.
    """
    data = confounded(40_000, 1, 0.4, intercept=-1.1)
    short, long = (build(data, kind, f).fit(cov_type="HC0") for f in ("y ~ x1", "y ~ x1 + u"))
    frame = short.sensitivity(**true_strengths(0.4)).summary_frame()
    attained = abs(short.params - long.params)[NATURAL] / (frame.upper - frame.estimate)
    assert_allclose(attained, 0.94, atol=0.08)


def test_the_bound_is_an_identity_for_linear_regressions():
    """With u balanced in step 1, the change from adding it is exactly the bound, in sample."""
    data = confounded(200, 2, 0.8, slope=0.6).assign(w=DATA.w)
    kind, options = statsmed.RegressionMediation, {"sample_weights": "w"}
    data["u"] = smf.wls("u ~ x1 * d", data, weights=data.w).fit().resid
    short, long = (build(data, kind, f, **options).fit() for f in ("y ~ x1", "y ~ x1 + u"))
    for arm, name, effects in [(1, "Y1M0", ["NDE0", "NIE1"]), (0, "Y0M1", ["NDE1", "NIE0"])]:
        own = data[data.d == arm]
        ssr = [smf.wls(f, own, weights=own.w).fit().ssr for f in ("y ~ m + x1", "y ~ m + x1 + u")]
        squares = [(res.weights[name] ** 2 / data.w).sum() for res in (short, long)]
        strengths = 1 - ssr[1] / ssr[0], 1 - squares[0] / squares[1]
        frame = short.sensitivity(*strengths).summary_frame().loc[effects]
        assert_allclose(frame.upper - frame.estimate, abs(short.params - long.params)[effects])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in MODELS),
        (statsmed.MinimalWeightsMediation, {"tolerance": 0.05, "outcome_family": "binomial"}),
        (statsmed.MinimalWeightsMediation, {"dispersion": "quadratic", "estimator": "ipw"}),
        (statsmed.CBPSMediation, {"overidentified": False, "outcome_family": "poisson"}),
        (statsmed.PropensityMediation, {"trim": 0.25}),
        (statsmed.RegressionMediation, {"outcome_family": "binomial"}),
    ],
)
def test_the_scales_influence_is_its_derivative(kind, options):
    data = DATA.assign(y=expit(DATA.y))
    res = build(data, kind, sample_weights="w", outcome_covariates="x1 + group").fit(**options)
    method, sample = res._record.fit.method, res.model.design.sample

    def scales(multipliers):
        weighting = method.scheme.weigh(sample.reweighted(multipliers), res._record.estimand)
        return [
            BiasScale.of(weighting.steps[mean], method.model, sample.outcome) for mean in (1, 2)
        ]

    weighting = res._record.estimate.weighting
    influence = np.array([scale.influence(weighting) for scale in scales(np.ones(len(sample)))])
    for direction in np.random.default_rng(0).normal(size=(3, len(sample))):
        up, down = ([s.value for s in scales(np.exp(h * direction))] for h in (1e-4, -1e-4))
        assert_allclose(influence @ direction, np.subtract(up, down) / 2e-4, rtol=1e-3, atol=1e-6)


def test_limits_cover_the_true_bounds_in_a_clustered_survey():
    """Rows come in clusters of two copies, and noisy rows are undersampled threefold."""
    shift, scores = 0.6, []
    scale = np.sqrt((1.5 + 0.5 * 2**2) * np.exp(shift**2 / 2))
    # Hiding u moves half the shift from the direct effects to the indirect ones.
    centre = true_effects(shift) + np.array([-1, -1, 1, 1]) * shift / 2
    lower = centre - scale * np.sqrt(0.5 * 0.3 / 0.7)
    for seed in range(100):
        data, rng = confounded(500, seed, shift), np.random.default_rng([seed, 1])
        noisy = rng.random(500) < 0.25
        data = data.assign(y=data.y + 2 * noisy * rng.normal(size=500), w=1 + 2 * noisy)
        data = pd.concat([data.assign(pair=data.index)] * 2, ignore_index=True)
        res = build(data, MODELS[seed % 2 * 2], "y ~ x1", sample_weights="w").fit(
            cov_type="cluster", cov_kwds={"groups": "pair", "correction": "CR1"}
        )
        frame = res.sensitivity(0.5, 0.3).summary_frame(alpha=0.3173)
        scores.append((frame.lower - lower) / (frame.lower - frame.ci_lower))
    assert np.abs(np.mean(scores, axis=0)).max() < 0.35
    assert_allclose(np.std(scores, axis=0), 1, atol=0.2)


@pytest.mark.parametrize("cov_type", ["eif", "HC2", "cluster"])
def test_no_confounding_gives_the_fits_own_intervals(cov_type):
    keywords = {"groups": "school", "strata": "group"} if cov_type == "cluster" else None
    res = build(DATA, sample_weights="w").fit(cov_type=cov_type, cov_kwds=keywords)
    for strengths in [(0, 0.5, 1), (0.5, 0, 1), (0.5, 0.5, 0)]:
        frame = res.sensitivity(*strengths).summary_frame(0.1)
        assert_allclose(frame[["ci_lower", "ci_upper"]], res.conf_int(0.1).loc[NATURAL])


@pytest.mark.parametrize(("sign", "side"), [(1, "lower"), (-1, "upper")])
def test_robustness_values_bring_the_bounds_to_zero(sign, side):
    found = build(DATA.assign(y=sign * DATA.y)).fit().sensitivity(rho=-0.7)
    for effect, row in found.summary_frame().iterrows():
        for value, column in [
            (row.robustness_value, side),
            (row.robustness_value_ci, f"ci_{side}"),
        ]:
            at_value = replace(found, cf_y=value, cf_d=value).summary_frame()
            assert at_value.loc[effect, column] == pytest.approx(0, abs=1e-9)


def test_an_insignificant_effect_has_no_robustness_to_lose():
    res = build(DATA.assign(y=DATA.y - 0.6 * DATA.d)).fit()
    frame = res.sensitivity().summary_frame()
    assert list(frame.robustness_value_ci > 0) == [False, False, True, True]


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("slope", [0, 0.6])
def test_a_benchmark_does_not_depend_on_its_link_with_the_treatment(kind, slope):
    """With that link, omitting x1 lowers the mean squared weight by nothing, or raises it."""
    data = confounded(12_000, 3, 0.8, slope=slope)
    data = data.assign(y=data.y - data.x1 / 2)
    found = build(data, kind, "y ~ x1 + u").fit(cov_type="HC0").sensitivity(benchmark="x1")
    squared_shifts = 0.8**2 / np.array([1.25, 1])
    linear = kind is statsmed.RegressionMediation
    short, long = 1 + squared_shifts if linear else np.exp(squared_shifts)
    # x1 explains a fifth of what u leaves of the mediator, so its twin gains 1 / 0.6 times as much.
    assert_allclose(found.benchmarks.cf_y, 0.2 / 0.6, rtol=0.2)
    assert_allclose(found.benchmarks.cf_d, 1 - (short / long) ** (1 / 0.6), rtol=0.3)


def test_benchmarks_give_the_bounds_of_their_strengths():
    data = DATA.assign(y=DATA.y + 3 * DATA.x2)
    res = build(data, formula="y ~ x1 + x2 + group", mediators="m + m:x1").fit()
    found = res.sensitivity(rho=0.5, benchmark=["x1", "x2", "group"])
    row = found.benchmarks.loc[("x1", "NDE1")]
    direct = res.sensitivity(row.cf_y, row.cf_d, 0.5).summary_frame().loc["NDE1"]
    assert row.lower < row.upper
    assert_allclose(row[["lower", "upper"]], direct[["lower", "upper"]])
    assert (found.benchmarks.cf_y["x2"] == 1).all()
    notes = " ".join(found.summary().notes)
    assert "outcome as x1, x2:" in notes and "that the treatment affects" in notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cf_y": 1.1}, "cf_y"),
        ({"cf_d": 1}, "cf_d"),
        ({"rho": 2}, "rho"),
        ({"benchmark": "X1"}, "Did you mean 'x1'"),
        ({"benchmark": "m"}, "not a covariate"),
        ({"benchmark": "m:group[T.b]"}, "not a covariate"),
        ({"benchmark": [["x1", "m"]]}, "not a covariate"),
        ({"benchmark": {"none": []}}, "empty group"),
        ({"benchmark": "0 x x1"}, "multiple"),
        ({"benchmark": "x1", "multiples": [1, -2]}, "multiples"),
        ({"benchmark": "x1", "multiples": []}, "multiples"),
        ({"benchmark": 3}, "not a covariate"),
    ],
)
def test_bad_options_are_refused(options, message):
    res = build(DATA, formula="y ~ x1 + group", mediators="m + m:group").fit()
    with pytest.raises(OptionError, match=message):
        res.sensitivity(**options)


def test_known_scores_have_bounds_but_no_benchmarks():
    res = build(DATA, statsmed.PropensityMediation).fit(scores=(0.5, expit(DATA.m / 2)))
    assert (res.sensitivity().summary_frame().robustness_value > 0).all()
    with pytest.raises(OptionError, match="Known or learned scores"):
        res.sensitivity(benchmark="x1")


@pytest.mark.parametrize("kind", MODELS)
def test_the_change_is_that_of_a_fit_without_the_covariates(kind):
    data = DATA.assign(y=DATA.y + 8)
    res = build(data, kind, "y ~ x1 + x2 + group", sample_weights="w").fit()
    found = res.sensitivity(benchmark=["x1", ["x2", "group"]])
    for name, formula in {"x1": "y ~ x2 + group", "x2 + group": "y ~ x1"}.items():
        short = build(data, kind, formula, sample_weights="w").fit()
        assert_allclose(found.benchmarks.change[name], (short.params - res.params)[1:], atol=1e-7)
        ratios = short.effects("ratio").estimate / res.effects("ratio").estimate
        assert_allclose(found.benchmark_frame(scale="ratio").change[name], ratios[1:], rtol=1e-7)
    named = res.sensitivity(benchmark={"rest": ["group", "x2"]}).benchmarks
    assert_allclose(named.loc["rest"], found.benchmarks.loc["x2 + group"])


def test_a_bound_that_reassures_falsely_is_marked():
    """x2 predicts the treatment and the outcome, but not the mediator. u does not predict d."""
    res = build(draw(2000)).fit().sensitivity(benchmark="x2")
    row = res.benchmarks.loc[("x2", "NDE0")]
    assert row.cf_d < 0.005 and abs(row.change) > 2 * (row.upper - row.lower)
    assert "NDE0 *" in str(res.summary()) and "bound for x2" in " ".join(res.summary().notes)
    honest = build(confounded(2000, 0, 1.0), formula="y ~ x1 + u").fit().sensitivity(benchmark="u")
    assert "*" not in str(honest.summary())


def test_multiples_multiply_the_bias_and_have_the_limits_of_their_strengths():
    res = build(
        confounded(500, 0, 0.8).assign(v=lambda d: d.u + 3 * np.sin(d.index * 9.0)),
        formula="y ~ x1 + v",
    ).fit()
    frame = res.sensitivity(benchmark="v", multiples=[1, 3]).benchmark_frame(0.1)
    widths = frame.upper - frame.lower
    assert (widths > 0).all()
    assert_allclose(widths["3 x v"], 3 * widths["v"])
    assert_allclose(res.sensitivity(benchmark="3 x v").benchmark_frame(0.1), frame.loc[["3 x v"]])
    row, limits = frame.loc[("3 x v", "NIE0")], ["ci_lower", "ci_upper"]
    direct = res.sensitivity(row.cf_y, row.cf_d).summary_frame(0.1).loc["NIE0"]
    assert_allclose(row[limits], direct[limits])


def test_a_benchmark_does_not_depend_on_how_an_interaction_is_written():
    data = DATA.assign(h=DATA.group)
    fits = (build(data, formula="y ~ x1 + h", mediators=terms).fit() for terms in ("m*h", "m:h"))
    crossed, nested = (res.sensitivity(benchmark="h").benchmarks for res in fits)
    assert_allclose(crossed, nested, atol=1e-7)
    plain = build(data, formula="y ~ x1").fit().params
    whole = build(data, formula="y ~ x1 + h", mediators="m:h").fit().params
    assert_allclose(nested.change, (plain - whole)[1:], atol=1e-7)


def test_bounds_and_benchmarks_use_the_outcome_family():
    data = DATA.assign(y=(DATA.y > 0.5) * 1)
    res = build(data).fit(outcome_family="binomial")
    found, treated = res.sensitivity(1, 0.5, benchmark="x2"), data[data.d == 1]

    def residual_variance(formula, weights=None):
        fit = smf.glm(formula, treated, family=sm.families.Binomial(), var_weights=weights).fit()
        return np.average(fit.resid_response**2, weights=weights)

    squares = len(treated) * (res.weights["Y1M0"] ** 2).sum()
    row = found.summary_frame().loc["NIE1"]
    assert_allclose((row.upper - row.estimate) ** 2, residual_variance("y ~ x1 + x2 + m") * squares)
    first = res.weights["Y1M1"][treated.index] * len(treated)
    short, long = (residual_variance(f, first) for f in ("y ~ x1 + m", "y ~ x1 + x2 + m"))
    # x2 has no link with the mediator, so its twin gains no more than it does.
    assert found.benchmarks.cf_y["x2", "NIE1"] == pytest.approx(short / long - 1, rel=0.02)
    without = build(data, formula="y ~ x1").fit(outcome_family="binomial")
    assert_allclose(found.benchmarks.change, (without.params - res.params)[1:], atol=1e-7)


def test_bounds_on_a_ratio_scale_move_the_cross_world_mean():
    res = build(DATA.assign(y=(DATA.y > 0.5) * 1)).fit(cov_type="HC0")
    means, found = res.potential_outcomes.estimate, res.sensitivity(0.1, 0.1)
    bias = (found.summary_frame().upper - res.params)["NIE1"]
    frame = found.summary_frame(scale="risk_ratio")
    assert_allclose(
        frame.loc["NIE1", ["lower", "upper"]], means.Y1M1 / (means.Y1M0 + np.array([bias, -bias]))
    )
    assert_allclose(
        frame.loc["NDE0", ["lower", "upper"]], (means.Y1M0 + np.array([-bias, bias])) / means.Y0M0
    )
    limits = ["ci_lower", "ci_upper"]
    unconfounded = res.sensitivity(0, 0).summary_frame(scale="odds_ratio")
    assert_allclose(unconfounded[limits], res.effects("odds_ratio")[limits][1:])
    extreme = res.sensitivity(1, 0.99).summary_frame(scale="odds_ratio")
    assert_allclose(extreme[limits], [[0, np.inf]] * 4)


def test_bounds_stand_where_the_fit_without_a_covariate_fails(monkeypatch):
    def fail(*_):
        raise statsmed.EstimationError("No solution.")

    res = build(DATA).fit()
    expected = res.sensitivity(benchmark="x1").benchmarks.assign(change=np.nan)
    monkeypatch.setattr(Method, "refit", fail)
    found = res.sensitivity(benchmark="x1")
    assert_allclose(found.benchmarks, expected)
    assert "without x1, so the change is unknown" in " ".join(found.summary().notes)


@pytest.mark.parametrize("kind", MODELS)
def test_an_exact_twin_of_the_benchmark_lies_within_its_bound(kind):
    rng, n = np.random.default_rng(2), 20_000
    (x, twin, e, u), d = rng.normal(size=(4, n)), rng.integers(2, size=n)
    m = 0.6 * d + 0.8 * (x + twin) + e
    data = pd.DataFrame({"x": x, "twin": twin, "d": d, "m": m, "y": 0.4 * m + x + twin + u})
    row = build(data, kind, "y ~ x").fit().sensitivity(benchmark="x").benchmarks.loc["x", "NIE1"]
    seen = build(data, kind, "y ~ x + twin").fit().params["NIE1"]
    # The bound is attained in a linear design, so it may not be much wider either.
    assert seen - 0.1 < row.lower < seen + 0.02


def test_a_benchmark_follows_the_shape_that_the_learner_found():
    rng, n = np.random.default_rng(2), 4000
    (x, twin, z, e, u), d = rng.normal(size=(5, n)), rng.integers(2, size=n)
    m = 0.6 * d + 0.4 * (x**2 + twin**2) + e
    y = 0.4 * m + 0.5 * (x**2 + twin**2) + z + u
    data = pd.DataFrame({"x": x, "twin": twin, "z": z, "d": d, "m": m, "y": y})
    options = {
        "outcome_learner": make_pipeline(PolynomialFeatures(2), LinearRegression()),
        "rng": 0,
    }
    short, res, seen = (
        build(data, formula=f"y ~ z{more}").fit(**options) for more in ("", "+ x", "+ x + twin")
    )
    row = res.sensitivity(benchmark="x").benchmarks.loc["x", "NIE1"]
    assert row.change == pytest.approx((short.params - res.params)["NIE1"], abs=1e-8)
    assert row.ci_lower < seen.params["NIE1"] < res.params["NIE1"] - 0.1
    assert row.lower == pytest.approx(seen.params["NIE1"], abs=0.06)
    with pytest.raises(statsmed.StatsmedError, match="cannot keep your own learner"):
        pickle.loads(pickle.dumps(res)).sensitivity(benchmark="x")


def test_a_covariate_that_can_have_no_twin_says_so_and_a_small_share_is_not_shown_as_zero():
    data = confounded(2000, 0, 0.1)
    found = (
        build(data.assign(m=data.m + 2 * data.x1), formula="y ~ x1")
        .fit()
        .sensitivity(benchmark="x1")
    )
    assert "as tied to the mediators as x1" in " ".join(found.summary().notes)
    weak = (
        build(data.assign(m=data.m - 0.3 * data.x1), formula="y ~ x1")
        .fit()
        .sensitivity(benchmark="x1")
    )
    share = weak.benchmarks.cf_d["x1", "NIE1"]
    assert 0 < share < 0.0005 and number(share, 2).text in str(weak.summary())


@pytest.mark.parametrize("augment", [False, True])
@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_censored_bounds_are_those_of_the_outcome_that_censoring_hides(measure, augment):
    data, rng = draw(12_000), np.random.default_rng(1)
    event, loss = rng.exponential(size=(2, 12_000)) * np.exp([-0.4 * data.y, -0.3 * data.m])
    data = data.assign(time=np.minimum(event, loss), event=event <= loss)
    data["y"] = 1.0 * (event <= 0.8) if measure == "risk" else np.minimum(event, 0.8)
    fit = build(data, formula="Surv(time, event) ~ x1 + x2", horizon=0.8, measure=measure)
    fit = fit.fit(augment_censoring=augment)
    ours, whole = (own.sensitivity(benchmark="x1") for own in (fit, build(data).fit()))
    assert_allclose(ours.scales, whole.scales, rtol=0.03)
    assert_allclose(
        ours.benchmarks[["cf_y", "cf_d"]], whole.benchmarks[["cf_y", "cf_d"]], rtol=0.25
    )
    frame = fit.sensitivity(0, 0).summary_frame()
    assert_allclose(frame[["ci_lower", "ci_upper"]], fit.conf_int().loc[NATURAL])
    ratio = fit.effects("ratio").loc["NIE1", "estimate"]
    ratio = max(ratio, 1 / ratio)
    assert fit.e_values().loc["NIE1", "e_value"] == pytest.approx(ratio + np.sqrt(ratio**2 - ratio))


@pytest.mark.parametrize(
    "call", [lambda *a, **k: MODELS[0].from_formula(*a, **k).fit(), statsmed.mediate]
)
def test_the_correlation_of_errors_is_that_of_medsens(call):
    data, terms = statsmed.datasets.load_framing(), "age + educ + gender + income"
    fit = call(f"immigr ~ {terms}", data, treatment="treat", mediators="emo")
    found = fit.error_correlation()
    assert found.loc["NIE", "rho"] == pytest.approx(0.4909904, abs=1e-7)
    for name, rows in (
        ("NIE", data),
        ("NIE0", data[data.treat == 0]),
        ("NIE1", data[data.treat == 1]),
    ):
        own = terms + " + treat" * (name == "NIE")
        first, short, long = (
            smf.ols(f"{left} + {own}", rows).fit()
            for left in ("emo ~ 1", "immigr ~ 1", "immigr ~ emo")
        )
        rho = np.corrcoef(first.resid, short.resid)[0, 1]
        expected = rho, rho**2, rho**2 * (1 - first.rsquared) * (1 - long.rsquared)
        assert_allclose(found.loc[name], expected)
    assert "0.491" in str(fit.sensitivity().summary())


def test_a_moderated_slope_has_no_one_correlation():
    with pytest.raises(statsmed.NotApplicableError, match="With a moderator"):
        build(DATA, moderator="x1", moderator_at=[0, 0.3]).fit().error_correlation()


def test_a_confounder_that_makes_the_whole_slope_has_that_correlation():
    data = confounded(20_000, 0, 1.0).assign(y=lambda own: own.y - 0.7 * own.m)
    fits = [build(own, formula="y ~ x1").fit() for own in (data[::2], data[1::2])]
    assert_allclose(statsmed.pool(fits).error_correlation()["rho"], 0.5, atol=0.02)
    dosed = build(data.assign(d=data.d + data.index % 7), formula="y ~ x1", doses=(2, 4)).fit()
    assert dosed.error_correlation().index.tolist() == ["NIE"]


@pytest.mark.parametrize(
    "call", [{"mediators": "m + w"}, {"mediators": "I(m > 0)"}, {"formula": "I(y > 0) ~ x1"}]
)
def test_the_correlation_needs_one_continuous_mediator_and_outcome(call):
    with pytest.raises(statsmed.NotApplicableError, match="one continuous mediator"):
        build(DATA, **call).fit().error_correlation()


@pytest.mark.filterwarnings("ignore::statsmed.OverlapWarning")
def test_the_bounds_of_mediate_are_not_narrowed_by_its_smooth_weights():
    data, call = confounded(4000, 0, 1.2), {"treatment": "d", "mediators": "m"}
    safe, linear = statsmed.mediate("y ~ x1", data, **call), build(data, MODELS[3], "y ~ x1").fit()
    # Residual variance 1.5, and a mediator shifted by 1.2 / sqrt(2) of its standard deviation
    truth = np.sqrt(1.5 * np.exp(1.2**2 / 2))
    assert_allclose(safe.sensitivity().scales, truth, rtol=0.04)
    assert (linear.sensitivity().scales < 0.95 * truth).all()
    apart = statsmed.mediate("y ~ x1", confounded(300, 0, 2.5), **call)
    said = ["narrow side" in " ".join(own.sensitivity().summary().notes) for own in (safe, apart)]
    assert said == [False, True]
