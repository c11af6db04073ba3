"""Rubin's rules."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import MODELS, build, draw
from scipy import stats

import statsmed
from statsmed import DataWarning, StatsmedError, pool

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "school", "correction": "CR1"}}


def imputations(data, count, rng):
    """Proper draws of the missing outcomes, from a normal regression with a flat prior."""
    exog = np.column_stack([np.ones(len(data)), data[["d", "m", "x1", "x2"]]])
    seen = data.y.notna().to_numpy()
    coefficients, ssr = np.linalg.lstsq(exog[seen], data.y[seen], rcond=None)[:2]
    root = np.linalg.cholesky(np.linalg.inv(exog[seen].T @ exog[seen]))
    for _ in range(count):
        sigma = np.sqrt(ssr[0] / rng.chisquare(seen.sum() - 5))
        mean = exog @ (coefficients + sigma * root @ rng.normal(size=5))
        yield data.assign(y=np.where(seen, data.y, mean + sigma * rng.normal(size=len(data))))


def with_holes(seed):
    """Half the outcomes are missing, mostly where the mediator is high."""
    data, rng = draw(300, seed), np.random.default_rng([seed, 1])
    return data.assign(y=data.y.mask(rng.random(300) < stats.norm.cdf(data.m / 2)) + 5), rng


def fits_of(kind=MODELS[0], **options):
    data, rng = with_holes(0)
    return [build(d, kind, sample_weights="w").fit(**options) for d in imputations(data, 6, rng)]


def rubin(estimates, errors, complete_df):
    """As Barnard and Rubin (1999) write it."""
    m = len(estimates)
    within, between = np.mean(np.square(errors), axis=0), np.var(estimates, axis=0, ddof=1)
    ratio = (1 + 1 / m) * between / within
    df = (m - 1) * (1 + 1 / ratio) ** 2
    if np.isfinite(complete_df).all():
        observed = (complete_df + 1) / (complete_df + 3) * complete_df / (1 + ratio)
        df = df * observed / (df + observed)
    fraction = (ratio + 2 / (df + 3)) / (ratio + 1)
    return np.mean(estimates, axis=0), np.sqrt(within * (1 + ratio)), df, fraction


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}, CLUSTERED], ids=["t", "z", "cluster"])
def test_pooling_follows_the_published_rules(kind, options):
    fits = fits_of(kind, **options)
    pooled = pool(iter(fits))
    complete_df = np.mean([fit.df for fit in fits], axis=0)
    expected = rubin([fit.params for fit in fits], [fit.bse for fit in fits], complete_df)
    assert_allclose([pooled.params, pooled.bse, pooled.df, pooled.fraction_missing_info], expected)
    assert pooled.cov_type == fits[0].cov_type
    assert f"{pooled.fraction_missing_info.NDE0:.3f}" in str(pooled.summary())


def test_ratios_are_pooled_on_the_log_scale():
    fits = fits_of(**CLUSTERED)
    frames = [fit.effects("ratio") for fit in fits]
    logs, errors = [np.log(f.estimate) for f in frames], [f.std_err / f.estimate for f in frames]
    estimate, error, df, _ = rubin(logs, errors, np.full(5, 39))
    frame = pool(fits).effects("ratio")
    assert_allclose(np.log(frame.estimate), estimate)
    assert_allclose(np.log(frame.ci_upper), estimate + stats.t.ppf(0.975, df) * error)


def test_the_pooled_fieller_limits_invert_the_pooled_test():
    fits = fits_of(**CLUSTERED)
    for limit in pool(fits).proportion_mediated().loc["NIE0", ["ci_lower", "ci_upper"]]:
        tests = [fit.t_test([-limit, 0, 0, 1, 0]) for fit in fits]
        estimate, error, df, _ = rubin([t.effect for t in tests], [t.sd for t in tests], 39)
        assert_allclose(2 * stats.t.sf(abs(estimate) / error, df), 0.05)


def test_pooled_intervals_cover_where_one_imputation_does_not():
    truth, pooled, single = np.array([0.92, 0.5, 0.5, 0.42, 0.42]), [], []
    for seed in range(60):
        data, rng = with_holes(seed)
        kind = MODELS[3 * (seed % 2)]
        fits = [
            build(d, kind, sample_weights="w").fit(**CLUSTERED) for d in imputations(data, 4, rng)
        ]
        for hits, res in [(pooled, pool(fits)), (single, fits[0])]:
            limits = res.conf_int(0.2)
            hits.append((limits[0] < truth) & (truth < limits[1]))
    assert np.mean(pooled) == pytest.approx(0.8, abs=0.08)
    assert pd.DataFrame(single).NDE0.mean() < pd.DataFrame(pooled).NDE0.mean() - 0.1


def test_identical_fits_warn():
    res = build(draw()).fit()
    with pytest.warns(DataWarning, match="identical"):
        pooled = pool([res, build(draw()).fit()])
    assert_allclose(pooled.bse, res.bse)
    assert "identical" in str(pooled.summary())


@pytest.mark.parametrize(
    ("model", "options", "aspect"),
    [
        ({"kind": statsmed.CBPSMediation}, {}, "method"),
        ({"formula": "y ~ x1"}, {}, "covariates"),
        ({"formula": "w ~ x1 + x2"}, {}, "outcome"),
        ({"mediators": "m + m:x1"}, {}, "mediators"),
        ({"treated": 0}, {}, "treatment"),
        ({"outcome_covariates": "x1"}, {}, "outcome basis"),
        ({"sample_weights": "w"}, {}, "sampling weights"),
        ({"subset": np.arange(250)}, {}, "number of rows"),
        ({}, {"estimator": "ipw"}, "estimator"),
        ({}, {"dispersion": "quadratic"}, "method"),
        ({}, {"cov_type": "HC3"}, "covariance"),
    ],
)
def test_different_models_are_refused(model, options, aspect):
    with pytest.raises(StatsmedError, match=f"differ in {aspect}"):
        pool([build(draw()).fit(), build(draw(seed=1), **model).fit(**options)])


def test_different_tolerances_are_refused():
    with pytest.raises(StatsmedError, match="differ in tolerance"):
        pool(build(draw(seed=k)).fit(tolerance=0.01 * k) for k in (1, 2))


@pytest.mark.parametrize("change", [{"horizon": 0.5}, {"measure": "rmst"}, {"censoring": "1"}])
def test_different_questions_of_a_censored_outcome_are_refused(change):
    design = statsmed.simulation.censored(400)

    def fit(seed, **call):
        call = {"formula": "Surv(time, event) ~ x1 + x2", "horizon": 1.0} | call
        return build(design.sample(seed), **call).fit()

    first, second = fit(0), fit(1)
    assert_allclose(pool([first, second]).params, (first.params + second.params) / 2)
    with pytest.raises(StatsmedError, match="differ in"):
        pool([first, fit(1, **change)])


def test_only_two_or_more_fits_are_pooled():
    model = build(draw())
    for given in (model.fit(), [model.fit()], [], [model, model], model.fit_by("group")):
        with pytest.raises(StatsmedError, match="two or more"):
            pool(given)


def test_tolerances_on_different_terms_are_refused():
    fits = [build(draw(seed=k)).fit(tolerance={term: 0.05}) for k, term in enumerate(["x1", "x2"])]
    with pytest.raises(StatsmedError, match="differ in tolerance"):
        pool(fits)


def models_of(count=4):
    """The moderator is imputed too, so the groups' members change."""
    data, rng = with_holes(0)
    for each in imputations(data, count, rng):
        yield build(each.assign(old=each.x2 + 0.3 * rng.normal(size=300) > 0))


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_groups_and_their_differences_follow_the_published_rules(scale):
    groups = [model.fit_by("old", **CLUSTERED) for model in models_of()]
    pooled, link = pool(groups), np.log if scale == "ratio" else np.asarray
    assert len({each[True].nobs for each in groups}) > 1
    frames = [each.differences(scale=scale) for each in groups]
    errors = [f.std_err / (f.estimate if scale == "ratio" else 1) for f in frames]
    complete_df = np.mean([f.df for f in frames], axis=0)
    estimate, error, df, _ = rubin([link(f.estimate) for f in frames], errors, complete_df)
    found = pooled.differences(scale=scale)
    assert_allclose([link(found.estimate), found.df], [estimate, df])
    assert_allclose(link(found.ci_lower), estimate - stats.t.ppf(0.975, df) * error)
    assert pooled.test_equality("ATE", scale=scale).pvalue == pytest.approx(found.pvalue[0])
    assert_allclose(pooled[True].params, np.mean([g[True].params for g in groups], axis=0))
    assert "rows on average" in str(pooled.summary(scale=scale))


def test_bounds_follow_the_published_rules():
    fits = [model.fit(**CLUSTERED) for model in models_of()]
    bounds = [fit.sensitivity(0.1, 0.2, benchmark="x1") for fit in fits]
    pooled, frames = pool(bounds), [each.summary_frame() for each in bounds]
    errors = [(f.lower - f.ci_lower) / stats.t.ppf(0.975, 39) for f in frames]
    estimate, error, df, _ = rubin([f.lower for f in frames], errors, np.full(4, 39))
    found = pooled.summary_frame()
    assert_allclose(found.lower, estimate)
    assert_allclose(found.ci_lower, estimate - stats.t.ppf(0.975, df) * error)
    averaged = sum(each.benchmarks for each in bounds) / 4
    assert_allclose(*(f[["cf_y", "cf_d", "change"]] for f in (pooled.benchmarks, averaged)))
    value = found.robustness_value_ci["NIE1"]
    at_value = pool(fits).sensitivity(value, value).summary_frame()
    assert value > 0 and at_value.ci_lower["NIE1"] == pytest.approx(0, abs=1e-9)
    unconfounded = pool(fits).sensitivity(0, 0).summary_frame()[["ci_lower", "ci_upper"]]
    assert_allclose(unconfounded, pool(fits).conf_int().iloc[1:])


def test_unlike_groups_and_bounds_are_refused():
    one, other = models_of(2)
    fit, twin = one.fit(), other.fit()
    for aspect, given in {
        "differ in groups": [one.fit_by("old"), other.fit_by("group")],
        "differ in estimator": [one.fit_by("old"), other.fit_by("old", estimator="ipw")],
        "differ in covariance": [one.fit_by("old"), other.fit_by("old", cov_type="HC0")],
        "differ in cf_y": [fit.sensitivity(0.1), twin.sensitivity(0.2)],
        "differ in benchmarks": [fit.sensitivity(benchmark="x1"), twin.sensitivity()],
        "all of fit": [fit, twin.sensitivity()],
        "two or more": [pool([fit.sensitivity(), twin.sensitivity()])] * 2,
    }.items():
        with pytest.raises(StatsmedError, match=aspect):
            pool(given)
    for same in one.fit_by("old"), fit.sensitivity():
        with pytest.warns(DataWarning, match="identical"):
            assert "identical" in str(pool([same, same]).summary())
