"""The two links, the test of mediation, and the summary's check of the formula."""

import copy
import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import build, draw
from scipy import optimize, stats

import statsmed
from statsmed import RegressionMediation, simulation
from statsmed.analyses.mediation_test import pvalue
from statsmed.results import mediation
from statsmed.variance.contrasts import Estimates

DATA = draw(500).assign(z=lambda own: 0.5 * own.m + 0.3 * own.d + np.sin(own.index * 7.0))


def linked(result):
    return result.links().set_index(["link", "arm", "mediator"]).sort_index()


@pytest.mark.parametrize("cov_type", ["HC0", "HC2", "HC3"])
def test_the_slopes_are_those_of_least_squares(kind, cov_type):
    result = build(DATA, kind, mediators="m + z", sample_weights="w").fit(cov_type=cov_type)
    slopes = linked(result).loc["mediator on outcome"]
    for arm, rows, more in (
        ("0", DATA.d == 0, ""),
        ("1", DATA.d == 1, ""),
        ("pooled", DATA.d < 2, "+ d"),
    ):
        own = DATA[rows]
        expected = smf.wls(f"y ~ x1 + x2 + m + z {more}", own, weights=own.w).fit(cov_type=cov_type)
        assert_allclose(slopes.loc[arm].estimate, expected.params[["m", "z"]])
        assert_allclose(slopes.loc[arm].std_err, expected.bse[["m", "z"]])


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}])
def test_the_first_link_is_the_total_effect_on_the_mediator(kind, options):
    data, call = (
        DATA.assign(arm=np.where(DATA.index % 3, DATA.d, 2)),
        {"treatment": "arm", "control": 0},
    )
    found = linked(build(data, kind, **call).fit(**options)).loc["treatment on mediator"]
    expected = build(data, kind, "m ~ x1 + x2", mediators="w", **call).fit(**options)
    totals = expected.summary_frame().loc[["ATE[T.1]", "ATE[T.2]"]]
    assert_allclose(found[totals.columns], totals, rtol=1e-6)


def test_a_censored_outcomes_slope_allows_for_the_censoring_model():
    """Its HC0 error is the norm of the derivatives, of which this checks a random projection."""
    data = simulation.censored(120, dependence=0.4).sample(0)

    def slope(weights):
        model = build(
            data.assign(w=weights),
            RegressionMediation,
            "Surv(time, event) ~ 1",
            horizon=0.7,
            sample_weights="w",
        )
        return linked(model.fit(cov_type="HC0")).loc["mediator on outcome", "1", "m"]

    treated, base = np.flatnonzero(data.d), slope(np.ones(120))
    slopes = [
        (slope(np.exp(1e-6 * (data.index == j))).estimate - base.estimate) / 1e-6 for j in treated
    ]
    assert base.std_err == pytest.approx(np.linalg.norm(slopes), rel=1e-4)


@pytest.mark.filterwarnings("ignore::statsmed.OverlapWarning")
def test_a_mediator_that_is_constant_in_an_arm_has_no_slope_or_test_there():
    result = build(DATA.assign(m=DATA.d * (DATA.m > 0))).fit()
    assert linked(result).estimate.isna().tolist() == [True, False, False, False]
    assert result.test_mediation().pvalue.isna().to_dict() == {
        "NIE0": True,
        "NIE1": False,
        "NIE": True,
    }


def test_for_one_mediator_both_links_must_be_significant():
    for data in DATA.assign(m=DATA.m - 0.5 * DATA.d), DATA.assign(y=DATA.y - 0.62 * DATA.m):
        result = build(data, RegressionMediation).fit(cov_type="HC0")
        links, found = linked(result).pvalue, result.test_mediation().pvalue
        for arm in "01":
            expected = max(
                links["treatment on mediator", "1", "m"], links["mediator on outcome", arm, "m"]
            )
            assert 1e-4 < expected == pytest.approx(found[f"NIE{arm}"], rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_for_several_it_is_the_least_distance_to_the_null(seed):
    rng = np.random.default_rng(seed)
    means, roots = rng.normal(size=(2, 3)) * 2, rng.normal(size=(2, 3, 3))
    links = [
        Estimates(m, r @ r.T, lambda c: np.full(len(c), np.inf))
        for m, r in zip(means, roots, strict=True)
    ]

    def distance(moves):
        """Given the first link, the null is a plane for the second."""
        a = means[0] + roots[0] @ moves
        return moves @ moves + (a @ means[1]) ** 2 / np.sum((a @ roots[1]) ** 2)

    least = min(optimize.minimize(distance, rng.normal(size=3)).fun for _ in range(8))
    assert pvalue(tuple(links)) == pytest.approx(stats.chi2.sf(least, 1), rel=1e-4)


@pytest.mark.parametrize("df", [1.5, 30, np.inf])
@pytest.mark.parametrize("t", [0.01, 2.5, 9])
def test_a_strong_term_does_not_dilute_the_others(df, t):
    """With the first link all but known, this is the t test of one slope."""
    first = Estimates(np.array([1e5, 0]), np.eye(2), lambda c: np.full(len(c), np.inf))
    second = Estimates(np.array([t, 60]), np.eye(2), lambda c: np.full(len(c), df))
    assert pvalue((first, second)) == pytest.approx(2 * stats.t.sf(t, df), rel=1e-3)


def test_a_singular_covariance_loses_no_part_of_a_link():
    def known(contrasts):
        return np.full(len(contrasts), np.inf)

    first = Estimates(np.array([5.0, -2]), np.ones((2, 2)), known)
    second = Estimates(np.array([1e4, 2e4]), np.eye(2), known)
    assert pvalue((first, second)) == pytest.approx(2 * stats.norm.sf(1 / 3), rel=1e-3)


def test_effects_that_cancel_are_no_mediation_but_each_block_is():
    rng = np.random.default_rng(5)
    z = 0.6 * DATA.d + rng.normal(size=500)
    data = DATA.assign(z=z, y=DATA.y - 0.7 * z)
    for estimand, name in ("paths", "NIE"), ("interventional", "IIE"):
        found = build(data, estimand=estimand, mediators=["m", "z"]).fit().test_mediation().pvalue
        assert (
            found["NIE"] > 0.05
            and found[[name + own for own in ("[m]", "[z]", "1[m]", "0[z]")]].max() < 1e-3
        )


def test_a_later_block_gets_no_credit_for_what_an_earlier_one_passes_on():
    z = DATA.m + np.random.default_rng(5).normal(size=500)
    result = build(DATA.assign(z=z, y=DATA.y + z), estimand="paths", mediators=["m", "z"]).fit()
    found = result.test_mediation().pvalue
    assert linked(result).pvalue.max() < 1e-3 and found["NIE[m]"] < 1e-3
    # With a strong second link, the test is the t test.
    assert 0.05 < found["NIE1[z]"] == pytest.approx(result.pvalues["NIE1[z]"], rel=0.25)


def test_the_test_does_not_depend_on_units():
    fits = (
        build(own, mediators="m + z").fit()
        for own in (DATA, DATA.assign(z=DATA.z * -1e6, y=DATA.y / 1e5))
    )
    assert_allclose(*(np.log(own.test_mediation()) for own in fits), rtol=1e-6)


def test_pooling_follows_rubins_rules():
    weak = DATA.assign(m=DATA.m - 0.4 * DATA.d)
    fits = [build(weak.assign(m=weak.m + np.sin(k * weak.index) / 3)).fit() for k in (1, 2, 3)]
    together, each = statsmed.pool(fits), [own.links() for own in fits]
    values, errors = (np.array([own[name] for own in each]) for name in ("estimate", "std_err"))
    links = together.links()
    assert_allclose(links.estimate, values.mean(axis=0))
    assert_allclose(links.std_err**2, (errors**2).mean(axis=0) + 4 / 3 * values.var(axis=0, ddof=1))
    assert_allclose(together.test_mediation().pvalue, links.pvalue[0])


def test_mediate_shows_the_test_also_without_its_rows_and_learns_the_mediators_shape():
    rng, n = np.random.default_rng(0), 1500
    x = rng.normal(size=n)
    shape = 1.5 * np.cos(1.5 * x)
    m, d = shape + rng.normal(size=n), rng.random(n) < stats.logistic.cdf(shape - 0.5)
    data = {"x": x, "d": d, "m": m, "y": 0.5 * m + shape + rng.normal(size=n)}
    result = statsmed.mediate("y ~ x", data, treatment="d", mediators="m")
    shown = str(result.summary())
    assert "Test of no mediation" in shown and "statsmed.mediate()" not in shown
    assert (
        result.model.fit().test_mediation().pvalue.max()
        < 1e-6
        < 0.05
        < min(result._findings.pvalues.values())
    )
    with pytest.warns(statsmed.StatsmedWarning, match="With a learner"):
        slope = linked(result).estimate["mediator on outcome", "pooled", "m"]
    assert slope == pytest.approx(0.5, abs=0.1)
    result.remove_data()
    assert str(pickle.loads(pickle.dumps(result)).summary()) == shown


def flagged(result):
    return "Squares and products" in str(result.summary())


def test_a_wrong_formula_is_flagged_by_every_kind_of_summary_and_the_right_one_is_not():
    design = simulation.smooth(1500)
    data = design.sample(0)
    model = design.model(data)
    result, stripped = model.fit(), model.fit()
    stripped.remove_data()
    others = (
        model.compare(["logit"]),
        model.fit_by(data.index % 2),
        pickle.loads(pickle.dumps(stripped)),
    )
    assert all(
        map(
            flagged,
            [result, *others, statsmed.pool([result, design.model(design.sample(1)).fit()])],
        )
    )
    assert "statsmed.mediate(), which learns" in result.summary().notes[0]
    right = "y ~ x1 + x2 + x4 + np.sin(1.5 * x1) + x1:x2 + x2:x3 + np.cos(1.5 * x3)"
    assert not flagged(build(data, formula=right).fit())
    assert not flagged(build(data, formula="y ~ x1 + x2 + x3", outcome_covariates=right[4:]).fit())


def test_many_rows_are_thinned_and_still_flagged():
    wrong, right = simulation.smooth(30_000), simulation.linear(30_000)
    assert [flagged(own.model(own.sample(0)).fit()) for own in (wrong, right)] == [True, False]


def test_the_check_runs_once_and_only_when_asked_for(monkeypatch):
    calls = []
    monkeypatch.setattr(mediation, "moved_effects", lambda record: calls.append(record) or [])
    result = build(DATA).fit()
    result.summary_frame(), build(DATA).compare(["minimal"]), copy.deepcopy(result)
    assert not calls
    result.summary(), result.summary(0.1)
    assert len(calls) == 1


def test_the_summary_says_what_adds_up_and_ends_with_what_to_do_next():
    text = " ".join(str(build(DATA).fit().summary()).split())
    assert "ATE = NDE0 + NIE1 = NDE1 + NIE0" in text and "usually reported" in text
    assert all(
        call in text.rpartition("Next:")[2] for call in ("mediate()", "links()", "sensitivity()")
    )
    held = build(DATA, estimand="controlled", mediators="I(m > 0)").fit().summary()
    assert "ATE = CDE + PE" in str(held) and "sensitivity()" not in held.closing


def test_a_pooled_summary_of_mediate_shows_the_test_also_without_rows():
    weak = DATA[:160].assign(m=DATA.m - 0.3 * DATA.d)
    fits = [
        statsmed.mediate(
            "y ~ x1",
            weak.assign(m=weak.m + np.sin(k * weak.index) / 3),
            treatment="d",
            mediators="m",
        )
        for k in (1, 2)
    ]
    pooled, stripped = statsmed.pool(fits), statsmed.pool(fits)
    stripped.remove_data()
    shown, expected = str(pooled.summary()), pooled.test_mediation().pvalue["NIE"]
    assert ["NIE", f"{expected:.3f}"] in [line.split() for line in shown.splitlines()]
    assert str(pickle.loads(pickle.dumps(stripped)).summary()) == shown
    assert "sensitivity()" in pooled.summary().closing


def test_a_numerical_failure_of_the_check_leaves_the_summary_whole(monkeypatch):
    expected = str(build(DATA).fit().summary())
    monkeypatch.setattr(mediation, "moved_effects", lambda record: np.linalg.inv(np.zeros((2, 2))))
    assert str(build(DATA).fit().summary()) == expected


def test_the_links_of_a_dose_are_its_two_regressions_slopes():
    data = draw(600).assign(dose=lambda own: own.d + own.w)
    call = {"treatment": "dose", "doses": (1.2, 2.2), "dose_terms": "I(dose ** 2)"}
    found = build(data, statsmed.RegressionMediation, **call).fit().links()
    first, second = (
        smf.ols(f"{left} + dose + I(dose ** 2) + x1 + x2", data).fit(cov_type="HC2")
        for left in ("m ~ 1", "y ~ m")
    )
    moved = first.params["dose"] + first.params["I(dose ** 2)"] * (2.2**2 - 1.2**2)
    assert_allclose(found["estimate"], [moved, second.params["m"]])
    assert_allclose(found["std_err"].iloc[1], second.bse["m"])
