"""The three bootstraps."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import CONTRASTS, MODELS, build, draw
from scipy import stats

import statsmed
from statsmed import EstimationError, FailedReplicatesWarning, OptionError
from statsmed.analyses.bootstrap import Refit
from statsmed.numerics.units import Clusters

DATA = draw()
REFITS = ["exponential", "resample"]
QUICK = {statsmed.CBPSMediation: {"overidentified": False}}


@pytest.fixture(scope="module")
def res():
    return build(DATA).fit()


@pytest.mark.parametrize("method", REFITS)
@pytest.mark.parametrize("kind", MODELS)
def test_a_replicate_is_a_fit_to_the_perturbed_data(kind, method, monkeypatch):
    """The reference starts from a frame, cold, with resampled rows really repeated."""
    res, drawn, multipliers = build(DATA, kind, sample_weights="w").fit(), [], Refit._multipliers

    def recorded(self, rng):
        drawn.append(multipliers(self, rng))
        return drawn[-1]

    monkeypatch.setattr(Refit, "_multipliers", recorded)
    boot = res.bootstrap(50, method, rng=0)
    for position in (0, 49):
        amounts = res.model.design.in_row_order(drawn[position])
        data = DATA.assign(w=DATA.w * amounts)
        if method == "resample":
            data = DATA.loc[DATA.index.repeat(amounts.astype(int))]
        expected = build(data, kind, sample_weights="w").fit()
        assert_allclose(boot.replicates.iloc[position], expected.params, atol=1e-6)
    assert_allclose(boot.bse, res.bse, rtol=0.35)
    assert boot.params.equals(res.params)


@pytest.mark.parametrize("method", ["multiplier", *REFITS])
def test_clusters_and_strata_are_respected(method):
    """Effects vary by school and more by region, so each design has its own variance."""
    data = draw(800, seed=1).assign(region=lambda data: data.school % 4)
    by_school = np.random.default_rng(0).normal(size=40)[data.school]
    data["y"] += data.d * (1.5 * by_school + 3 * (data.region - 1.5))
    model, errors = build(data, statsmed.RegressionMediation), []
    for keywords in (None, {"groups": "school", "strata": "region"}, {"groups": "school"}):
        res = model.fit(cov_type="cluster" if keywords else "HC2", cov_kwds=keywords)
        errors.append(res.bse.ATE)
        assert pytest.approx(errors[-1], rel=0.17) == res.bootstrap(150, method, rng=1).bse.ATE
    assert errors[0] < errors[1] / 1.2 < errors[2] / 2


@pytest.mark.parametrize("smooth", [True, False])
def test_cluster_multipliers_give_the_stratified_variance(smooth):
    strata = np.array([0, 1, 2, 1, 2, 0, 2, 1, 2, 2, 2])
    clusters, rng = Clusters(np.tile(np.arange(11), 2), strata), np.random.default_rng(0)
    draws = np.array([clusters.draw(rng, smooth) for _ in range(4000)])
    assert (draws[:, :11] == draws[:, 11:]).all()
    same = strata[:, None] == strata
    sizes = same.sum(axis=0)
    assert_allclose(draws[:, :11] @ same, np.tile(sizes, (4000, 1)))
    assert_allclose(np.cov(draws[:, :11].T), (np.eye(11) * sizes - same) / (sizes - 1), atol=0.12)
    assert (draws[:, :11][:, sizes > 2] > 0).all() == smooth


@pytest.mark.parametrize("kind", MODELS)
def test_many_multipliers_give_the_fits_own_intervals(kind):
    res = build(DATA, kind).fit(cov_type="cluster", cov_kwds={"groups": "school"})
    boot = res.bootstrap(40_000, rng=0)
    assert_allclose(boot.cov_params(), res.cov_params(), atol=4e-4)
    assert_allclose(boot.conf_int(), res.conf_int(), atol=6e-3)


def test_simultaneous_intervals_cover_all_five_at_once():
    res = build(DATA).fit(cov_type="HC0")
    limits = res.bootstrap(20_000, rng=0).conf_int(0.1, simultaneous=True)
    errors = np.random.default_rng(1).multivariate_normal(np.zeros(5), res.cov_params(), 50_000)
    margins = (limits[1] - res.params).to_numpy()
    assert (np.abs(errors) < margins).all(axis=1).mean() == pytest.approx(0.9, abs=0.008)
    assert (margins < stats.norm.isf(0.01) * res.bse).all()


@pytest.mark.parametrize("method", ["multiplier", *REFITS])
def test_pvalues_and_intervals_agree(method):
    data = DATA.assign(y=DATA.y - 0.6 * DATA.d - 0.6 * DATA.m)
    boot = build(data, statsmed.RegressionMediation).fit().bootstrap(99, method, rng=2)
    for alpha in np.arange(4, 60, 6) / 100 + 1e-9:
        single, joint = boot.conf_int(alpha), boot.conf_int(alpha, simultaneous=True)
        assert list(single[0] * single[1] > 0) == list(boot.pvalues < alpha)
        assert (joint[0] <= single[0]).all() and (joint[1] >= single[1]).all()
    assert_allclose(boot.summary_frame()[["ci_lower", "ci_upper"]], boot.conf_int())
    assert "99, of which 0 failed" in str(boot.summary())


def test_percentile_limits_are_order_statistics(res):
    """Of 79 draws, the 2nd and 78th hold a further draw with probability 76 / 80."""
    boot = res.bootstrap(79, "resample", rng=0)
    assert_allclose(boot.conf_int().T, np.sort(boot.draws @ CONTRASTS.T, axis=0)[[1, -2]])


def test_the_summary_says_when_percentiles_are_too_narrow(res):
    with pytest.warns(statsmed.FewClustersWarning):
        few = res.get_robustcov_results("cluster", groups=DATA.school % 12)
    for fit, method, said in [(few, "resample", 1), (few, "multiplier", 0), (res, "resample", 0)]:
        assert " ".join(fit.bootstrap(50, method, rng=0).summary().notes).count("narrow") == said


@pytest.mark.filterwarnings("ignore:The outcome is skewed or rare")
def test_the_papers_framing_model_fails_and_names_the_alternatives():
    data = statsmed.datasets.load_framing()
    terms = statsmed.sieve(data, ["age", "educ_score", "income", "gender"], interactions=3)
    res = statsmed.MinimalWeightsMediation.from_formula(
        f"anti_info ~ {terms} + I(educ_score**3) + I(income**3)",
        data,
        treatment="treat",
        mediators="p_harm + emo + anx_score",
    ).fit()
    with pytest.raises(EstimationError, match=r"of 50 replicates failed.*multiplier.*exponential"):
        res.bootstrap(50, "resample", rng=0)
    assert res.bootstrap(50, rng=0).n_failed == 0


@pytest.mark.parametrize("kind", MODELS)
def test_resamples_that_lose_a_level_in_one_arm_are_counted(kind):
    rare = DATA.index.isin(DATA.index[DATA.d == 1][:2]) | ((DATA.d == 0) & (DATA.index < 25))
    res = build(DATA.assign(rare=rare), kind, "y ~ x1 + rare").fit(**QUICK.get(kind, {}))
    with pytest.warns(FailedReplicatesWarning, match="of 70 replicates failed"):
        boot = res.bootstrap(70, "resample", rng=0, max_failed=0.5)
    # Both treated rows are missed with probability exp(-2).
    assert 3 <= boot.n_failed <= 20
    assert (boot.reps, len(boot.replicates)) == (70, 70 - boot.n_failed)
    assert "may be too narrow" in " ".join(boot.summary().notes)


def test_more_failures_than_allowed_are_an_error():
    rare = DATA.index.isin(DATA.index[DATA.d == 1][:2]) | ((DATA.d == 0) & (DATA.index < 25))
    res = build(DATA.assign(rare=rare), statsmed.RegressionMediation, "y ~ x1 + rare").fit()
    with pytest.raises(EstimationError, match="of 70 replicates failed.*in one arm only"):
        res.bootstrap(70, "resample", rng=0)
    assert res.bootstrap(70, "exponential", rng=0).n_failed == 0


def test_numbers_depend_on_the_seed_and_not_on_the_processes():
    def bend(values):
        return np.tanh(values)

    kind, roles = statsmed.MinimalWeightsMediation, {"treatment": "d", "mediators": "m"}
    res = kind.from_formula("y ~ x1 + bend(x2)", DATA, **roles).fit()
    serial = res.bootstrap(50, "resample", rng=5).replicates
    pd.testing.assert_frame_equal(res.bootstrap(50, "resample", rng=5, n_jobs=2).replicates, serial)
    assert not np.allclose(res.bootstrap(50, "resample", rng=6).replicates, serial)


def test_progress_shows_when_asked(res, capsys):
    res.bootstrap(50, "exponential", rng=0, progress=False)
    assert capsys.readouterr().err == ""
    res.bootstrap(50, "exponential", rng=0, progress=True)
    assert "50/50" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reps": 49}, "at least 50"),
        ({"reps": 100.0}, "whole number"),
        ({"method": "resampling"}, "Did you mean 'resample'"),
        ({"max_failed": 5}, "max_failed"),
        ({"rng": -1}, "rng must be"),
        ({"seed": 1}, "no option 'seed'"),
        ({"method": "resample", "n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options_are_refused(res, options, message):
    with pytest.raises(OptionError, match=message):
        res.bootstrap(**options)


def test_a_level_beyond_the_replicates_is_refused(res):
    with pytest.raises(OptionError, match="at least 200"):
        res.bootstrap(100, rng=0).conf_int(0.01)


def test_replicates_that_auto_relaxes_are_counted():
    model = build(draw(60), formula="y ~ (x1 + x2 + w) ** 2")
    with pytest.warns(statsmed.FailedReplicatesWarning):
        failed = model.fit().bootstrap(100, "resample", rng=0, max_failed=1).n_failed
    with pytest.warns(statsmed.FailedReplicatesWarning, match=f"{failed} of 100 .* relaxed"):
        relaxed = model.fit(tolerance="auto").bootstrap(100, "resample", rng=0)
    assert relaxed.n_failed == 0
    assert "relaxed them" in " ".join(relaxed.summary().notes)


def test_refits_use_the_outcome_family():
    data = draw().assign(y=lambda d: (d.y > 0.5) * 1)
    model = build(data, statsmed.RegressionMediation)
    fits = [model.fit(outcome_family=family) for family in ("binomial", "gaussian")]
    logistic, linear = (fit.bootstrap(50, "exponential", rng=0).replicates for fit in fits)
    # With the same random weights, replicates differ about as the estimates do.
    gap = fits[0].params - fits[1].params
    assert gap.abs().max() > 0.005
    np.testing.assert_allclose((logistic - linear).mean(), gap, atol=0.4 * gap.abs().max())


def test_refits_run_under_the_multiprocessing_backend():
    res = build(draw(100)).fit()
    with joblib.parallel_backend("multiprocessing"), warnings.catch_warnings():
        # Python warns of any fork in a process that has threads.
        warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        forked = res.bootstrap(50, "exponential", rng=0, n_jobs=2, max_failed=1)
    serial = res.bootstrap(50, "exponential", rng=0, max_failed=1)
    np.testing.assert_allclose(forked.replicates, serial.replicates)


@pytest.mark.filterwarnings("ignore::statsmed.OverlapWarning")
def test_refits_say_when_they_relax_weights_that_nothing_adjusts_for():
    design = statsmed.simulation.linear(300, 8, 0, 0.8)
    model = design.model(design.sample(0))
    with pytest.warns(statsmed.FailedReplicatesWarning, match="relaxed them.*can bias them"):
        model.fit(tolerance="stable", estimator="ipw").bootstrap(50, "exponential", rng=0)
    assert model.fit(tolerance="stable").bootstrap(50, "exponential", rng=0).n_failed == 0


@pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
@pytest.mark.parametrize("kind", [statsmed.MinimalWeightsMediation, statsmed.RegressionMediation])
def test_failed_refits_are_not_advised_what_is_in_use_or_does_not_apply(kind):
    data = draw(200)
    data["site"] = data.groupby("d").cumcount() == 0
    options = {} if kind is statsmed.RegressionMediation else {"tolerance": "stable"}
    with pytest.raises(statsmed.EstimationError, match="fewer terms") as caught:
        build(data, kind, "y ~ x1 + site").fit(**options).bootstrap(50, "resample", rng=0)
    assert "tolerance" not in str(caught.value)
