"""The one safe call, and each of its ingredients against something independent."""

import io
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from samples import assert_same, build, draw
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import statsmed
from statsmed import OptionError, RegressionMediation, simulation

DATA = draw(400)


def mediate(data=DATA, formula="y ~ x1 + x2", **call):
    return statsmed.mediate(formula, data, **{"treatment": "d", "mediators": "m"} | call)


@pytest.fixture(scope="module")
def clustered():
    return mediate(cluster="school", sample_weights="w")


def test_the_explicit_call_gives_the_same_numbers(clustered):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    explicit = eval(clustered.call, {"statsmed": statsmed, "data": DATA})
    assert_frame_equal(explicit.summary_frame(), clustered.summary_frame(), check_exact=True)
    assert explicit.call is None and clustered.cov_type == "cluster"
    assert ["Explicit call:", clustered.call] in clustered.summary().tables[0].data
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_a_generator_is_pinned_and_arrays_go_by_their_arguments_names():
    def halved(values):
        return values / 2

    result = statsmed.mediate(
        "y ~ halved(x1)", DATA, treatment="d", mediators=["m"],
        sample_weights=DATA.w, rng=np.random.default_rng(3), subset=DATA.x2 > -1.5,
    )  # fmt: skip
    names = {"data": DATA, "sample_weights": DATA.w, "subset": DATA.x2 > -1.5, "halved": halved}
    assert_same(eval(result.call, {"statsmed": statsmed, **names}), result, 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"tolerance": 0.1}, "takes no tolerance.*from_formula"),
        ({"cov_type": "cluster"}, "write cluster="),
        ({"clusters": "school"}, "Did you mean 'cluster'"),
        ({"estimnd": "paths"}, "Did you mean 'estimand'"),
        ({"strata": "group"}, "strata needs cluster"),
    ],
)
def test_it_takes_no_method_options(call, message):
    with pytest.raises(OptionError, match=message):
        mediate(**call)


def test_no_later_call_is_refused(clustered):
    clustered.save(stream := io.BytesIO())
    loaded = statsmed.load(io.BytesIO(stream.getvalue()))
    assert loaded.call == clustered.call
    bounds = [own.sensitivity(benchmark="x1").benchmarks for own in (clustered, loaded)]
    assert_frame_equal(*bounds, rtol=1e-6)
    assert_allclose(loaded.bootstrap(50, "resample", rng=0).bse, clustered.bse, rtol=0.4)
    other = mediate(DATA.assign(x2=DATA.x2.round(1)), cluster="school", sample_weights="w")
    assert_allclose(statsmed.pool([loaded, other]).params, (loaded.params + other.params) / 2)


@pytest.mark.filterwarnings("ignore::statsmed.FewClustersWarning")
def test_groups_get_the_same_method(clustered):
    groups, late = clustered.fit_by(DATA.index >= 200), DATA[200:]
    assert_same(groups[True], mediate(late, cluster="school", sample_weights="w"), 1e-6)
    with pytest.raises(statsmed.NotApplicableError, match="res.model.fit_by"):
        build(DATA).fit().fit_by("group")


def test_blocks_that_must_add_up_get_no_learner():
    result = mediate(mediators=["m", "w"], estimand="interventional")
    linear = build(DATA, RegressionMediation, mediators=["m", "w"], estimand="interventional").fit()
    assert "learner" not in result.call
    assert_allclose(result.params, linear.params, atol=0.03)


def test_it_is_regression_where_that_is_right_and_still_right_where_it_is_not():
    for design, wrong in (simulation.linear(1000), False), (simulation.smooth(1000), True):
        data, truth = design.sample(1), pd.Series(design.effects)
        formula = design.model(data).formula
        ours, linear = mediate(data, formula), build(data, RegressionMediation, formula).fit()
        assert ((ours.params - truth).abs() < 2.5 * ours.bse).all()
        if wrong:
            assert abs(linear.params - truth)["NDE0"] > 3 * linear.bse["NDE0"]
        else:
            assert ((ours.params - linear.params).abs() < 0.6 * linear.bse).all()
            assert_allclose(ours.bse, linear.bse, rtol=0.2)


def test_it_says_where_it_extrapolates():
    with pytest.warns(statsmed.OverlapWarning, match="rest on the outcome regression"):
        mediate(DATA.assign(m=DATA.m + 3 * DATA.d))


@pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    n=st.sampled_from([14, 40]),
    shift=st.sampled_from([0, 6]),
    outcome=st.sampled_from(["y", "np.exp(3 * y)", "I(y > 1.5)", "I(x1 + m)"]),
    cluster=st.sampled_from([None, "few"]),
)
def test_it_answers_wherever_regression_does(seed, n, shift, outcome, cluster):
    data = draw(n, seed).assign(few=np.arange(n) % 3)
    data, formula = data.assign(m=data.m + shift * data.d), f"{outcome} ~ np.exp(2 * x1) + group"
    units = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}} if cluster else {}
    try:
        linear = build(data, RegressionMediation, formula).fit(**units)
    except statsmed.StatsmedError:
        return
    assert mediate(data, formula, cluster=cluster).bse.notna().equals(linear.bse.notna())


def test_hyperbolic_weights_solve_their_primal():
    x = np.random.default_rng(0).lognormal(size=(60, 2))
    target, relative = x.mean(axis=0) * [1.3, 0.8], cp.Variable(60)
    cost = cp.sum(cp.square(relative) / 4 - cp.log(relative) / 2)
    cp.Problem(cp.Minimize(cost), [cp.sum(relative) == 60, relative @ x == 60 * target]).solve()
    found = statsmed.solve_weights(x, target, dispersion="hyperbolic").weights
    assert_allclose(60 * found, relative.value, atol=1e-3)


def test_entropy_warns_of_a_skewed_mediator_and_the_remedy_is_as_sharp_as_regression():
    rng, n = np.random.default_rng(0), 4000
    d, x = rng.integers(2, size=n), rng.normal(size=n)
    m = rng.lognormal(0.4 * d, 0.5)
    data = pd.DataFrame({"d": d, "x": x, "m": m, "y": d + 0.3 * m + x + rng.normal(size=n)})
    with pytest.warns(statsmed.EffectiveSampleSizeWarning, match=r"Fewer than 3.*mediate\(\)"):
        plain = build(data, formula="y ~ x").fit()
    fits = plain, mediate(data, "y ~ x"), build(data, RegressionMediation, "y ~ x").fit()
    entropy, ours, linear = (np.ptp(fit.conf_int().loc["NIE0"]) for fit in fits)
    assert plain.df.min() < 3 and ours < 1.2 * linear < entropy / 2


@pytest.mark.filterwarnings("ignore::statsmed.OverlapWarning")
def test_under_a_tolerance_a_linear_learner_has_the_variance_of_the_linear_fit():
    """Held fixed, its slopes would carry the imbalance with none of their noise."""
    model = build(DATA.assign(m=DATA.m + 1.5 * DATA.d))
    for tolerance in "stable", 0.4:
        learned = model.fit(tolerance=tolerance, outcome_learner=LinearRegression(), rng=0)
        assert_same(learned, model.fit(tolerance=tolerance), 1e-7)
    with pytest.raises(OptionError, match="refit_linear is for a learner"):
        model.fit(refit_linear=True)


def costly(seed):
    data = draw(400, seed)
    return data.assign(
        y=np.random.default_rng(seed + 99).lognormal(0.4 * data.d + 0.5 * data.m, 1.5)
    )


@pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
def test_the_floor_mends_the_intervals_that_the_plain_fit_calls_doubtful():
    # E[exp(m / 2)] under control is exp(var(m) / 8), and the treatment adds 0.6 to m.
    truth, found = np.exp(1.125 + 1.25 / 8) * np.expm1(0.3), []
    for seed in range(80):
        model = build(costly(seed))
        plain, floored = model.fit(), model.fit(variance_floor=True)
        assert plain.params.equals(floored.params) and (floored.bse >= plain.bse - 1e-12).all()
        doubted = any("skewed or rare" in note.text for note in plain._record.notes)
        limits = (own.conf_int().loc["NIE0"] for own in (plain, floored))
        found.append([doubted, *(low < truth < high for low, high in limits)])
    doubted, plain, floored = np.array(found).T
    assert plain.mean() < 0.87 < 0.92 < floored.mean() and (plain | doubted).mean() > 0.95


def test_the_floor_leaves_a_symmetric_outcome_and_skewed_terms_alone():
    data = DATA.assign(x2=np.exp(DATA.x2))
    for y in DATA.y, DATA.y + 9 * data.x2:
        model = build(data.assign(y=y))
        assert_same(model.fit(variance_floor=True), model.fit(), 1e-14)
        assert "skewed" not in str(model.fit().summary())


@pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
def test_the_floor_follows_the_outcomes_units_and_reaches_refits():
    data = costly(4)
    fits = [build(own).fit(variance_floor=True) for own in (data, data.assign(y=7 - 1e3 * data.y))]
    assert_allclose(1e3 * fits[0].bse, fits[1].bse)
    assert_same(pickle.loads(pickle.dumps(fits[0])).get_robustcov_results("HC2"), fits[0])
    plain = build(data).fit()
    floored, bare = (own.bootstrap(80, "exponential", rng=0).bse for own in (fits[0], plain))
    assert (fits[0].bse / plain.bse).max() > 1.3 < (floored / bare).max()


def test_many_evenly_weighted_rows_are_no_collapse():
    rng, n = np.random.default_rng(1), 12_000
    d = rng.binomial(1, 0.3, n)
    m = rng.binomial(1, expit(5 * d - 2.7))
    result = build(
        pd.DataFrame({"d": d, "m": m, "y": m + rng.normal(size=n)}), formula="y ~ 1"
    ).fit()
    own = result.diagnostics()
    assert (own.ess / own.rows).min() < 0.1 and own.ess.min() > 200 and not result._record.notes


@pytest.mark.filterwarnings("ignore::statsmed.OverlapWarning")
def test_relaxing_does_not_narrow_its_bounds():
    data = DATA.assign(m=DATA.m + DATA.d)
    ours, linear = mediate(data), build(data, RegressionMediation).fit()
    widths = (own.sensitivity().summary_frame().eval("upper - lower") for own in (ours, linear))
    assert ours.diagnostics().tolerance.max() > 0.2
    assert_allclose(*widths, rtol=0.05)
