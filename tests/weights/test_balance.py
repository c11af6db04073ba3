"""balance() and diagnostics() against direct calculations, and the sieve that mends imbalance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import MEANS, MODELS, build, draw
from scipy import stats

import statsmed

DATA = draw().assign(b=lambda data: (data.group == "b") * 1.0)


def tasmd(res, values, name, sampling=None):
    """The paper's definition, before and after weighting."""
    sampling = np.ones(len(DATA)) if sampling is None else sampling
    arm, mediator_arm = int(name[1]), name[3]
    first = res.weights[f"Y{mediator_arm}M{mediator_arm}"]
    target = np.average(values, weights=sampling if name[1] == name[3] else first)
    own = DATA.d == arm
    means = np.array([np.average(values[own], weights=sampling[own]), res.weights[name] @ values])
    return np.abs(means - target) / np.sqrt(np.cov(values[own], aweights=sampling[own]))


def assert_balance(res, frame, terms, sampling=None):
    """`terms` gives each term's values and its first step."""
    expected = {
        (name, term): tasmd(res, values, name, sampling)
        for name in MEANS
        for term, (values, step) in terms.items()
        if step == 1 or name[1] != name[3]
    }
    found = frame.set_index(["weights", "term"])[["before", "after"]]
    assert sorted(found.index) == sorted(expected)
    assert_allclose(found.loc[list(expected)], list(expected.values()), atol=1e-9)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("sampling", [None, DATA.w * (DATA.index % 9 > 0)], ids=["plain", "survey"])
def test_balance_is_the_papers_tasmd(kind, sampling):
    res = build(DATA, kind, "y ~ x1 + I(1000 + x2) + b", sample_weights=sampling).fit()
    terms = {"x1": (DATA.x1, 1), "I(1000 + x2)": (DATA.x2, 1), "b": (DATA.b, 1), "m": (DATA.m, 2)}
    assert list(res.balance()) == ["weights", "term", "before", "after"]
    assert_balance(res, res.balance(), terms, sampling)


@pytest.mark.parametrize("kind", MODELS)
def test_further_terms_may_use_local_functions(kind):
    def cube(values):
        return values**3

    res = build(DATA, kind, sample_weights="w").fit()
    frame = res.balance("x1 + cube(x1) + m:x2 + b")
    terms = {"cube(x1)": (DATA.x1**3, 1), "m:x2": (DATA.m * DATA.x2, 2), "b": (DATA.b, 1)}
    assert_balance(res, frame[~frame.balanced], terms, DATA.w)
    assert_allclose(frame[frame.balanced].after, res.balance().after)


def test_the_plot_sees_local_functions_too(monkeypatch):
    def cube(values):
        return values**3

    monkeypatch.setattr("statsmed.report.figures.plot_balance", lambda frames, *_, **__: frames[""])
    assert "cube(x1)" in set(build(DATA).fit().plot_balance(terms="cube(x1)").term)


def test_further_terms_follow_the_rows_used():
    holed = DATA.assign(y=DATA.y.mask(DATA.index % 7 == 0)).sample(frac=1, random_state=0)
    found = build(holed, subset=holed.x2 < 1).fit().balance("I(m**2) + b")
    expected = build(holed[holed.x2 < 1].dropna().sort_index()).fit().balance("I(m**2) + b")
    assert_allclose(found[["before", "after"]], expected[["before", "after"]], atol=1e-8)


def test_quadratic_terms_leave_out_what_dummies_imply():
    res = build(DATA, formula="y ~ group").fit()
    m, b, c = (v - v.mean() for v in (DATA.m, DATA.b, (DATA.group == "c") * 1.0))
    terms = {"m^2": (m**2, 2), "group[T.b] * m": (b * m, 2), "group[T.c] * m": (c * m, 2)}
    frame = res.balance("quadratic")
    assert_balance(res, frame[~frame.balanced], terms)


def test_unusable_terms_are_refused():
    res = build(DATA.assign(z=DATA.x1.mask(DATA.index == 3))).fit()
    for terms, message in [("z", "z is missing"), ("x3", "neither a column"), (3, "formula terms")]:
        with pytest.raises(statsmed.StatsmedError, match=message):
            res.balance(terms)


@pytest.mark.parametrize("kind", MODELS)
def test_diagnostics_describe_the_weights(kind):
    res = build(DATA, kind).fit()
    frame, weights = res.diagnostics(), res.weights
    assert list(frame.index) == MEANS
    assert list(frame.step) == [1, 2, 2, 1]
    assert list(frame.rows) == [(DATA.d == arm).sum() for arm in frame.arm]
    assert_allclose(frame.ess, 1 / (weights**2).sum())
    assert_allclose(frame.max_weight, weights.max())
    assert_allclose(frame.max_tasmd, res.balance().groupby("weights").after.max())
    assert frame.duality_gap.notna().all() == (kind is statsmed.MinimalWeightsMediation)
    assert frame.j_pvalue.notna().all() == (kind is statsmed.CBPSMediation)
    assert_allclose(frame.j_pvalue, stats.chi2.sf(frame.j_statistic, [3, 4, 4, 3]))


def test_diagnostics_give_each_steps_tolerance():
    assert list(build(DATA).fit(tolerance=(0.02, 0.1)).diagnostics().tolerance) == [
        0.02,
        0.1,
        0.1,
        0.02,
    ]


def test_a_model_without_covariates_has_nothing_to_balance_in_step_one():
    res = build(DATA, formula="y ~ 1").fit()
    assert list(res.balance().weights) == ["Y0M1", "Y1M0"]
    assert_allclose(res.diagnostics().max_tasmd, 0, atol=1e-9)


@pytest.mark.parametrize("kind", MODELS)
def test_a_sieve_removes_the_bias_that_unbalanced_terms_reveal(kind):
    rng, n = np.random.default_rng(1), 6000
    x1, x2 = rng.uniform(-1.7, 1.7, (2, n))
    curve = x1**2 - 1 + x1 * x2
    d = rng.random(n) < stats.logistic.cdf(0.5 * curve)
    m = 0.6 * d + 0.5 * x1 + rng.normal(size=n)
    y = 0.5 * d + 0.7 * m + curve + rng.normal(size=n)
    data = {"y": y, "d": d, "m": m, "x1": x1, "x2": x2}
    truth = [0.92, 0.5, 0.5, 0.42, 0.42]

    linear = build(data, kind).fit()
    worst = linear.balance("quadratic").query("weights == 'Y0M0'").nlargest(2, "after")
    assert set(worst.term) == {"x1^2", "x1 * x2"} and worst.after.min() > 0.1
    assert (linear.params.NDE0 - 0.5) / linear.bse.NDE0 > 8

    rich = build(data, kind, "y ~ " + statsmed.sieve(data, ["x1", "x2"])).fit()
    assert (abs(rich.params - truth) < 3 * rich.bse).all()
