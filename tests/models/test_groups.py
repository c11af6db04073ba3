"""fit_by: effects within levels, their differences, and tests of equality."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import EFFECTS, MODELS, assert_same, build, draw
from scipy import stats
from scipy.special import expit

import statsmed
from statsmed import DataError, InfeasibleBalanceError, OptionError

DATA = draw(600)


def clustered(**keywords):
    return {"cov_type": "cluster", "cov_kwds": {"groups": "school", **keywords}}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("options", [{}, clustered()], ids=["rows", "clusters"])
def test_each_group_is_its_own_fit(kind, options):
    """The terms in `group` are constant or redundant within a group."""
    model = build(DATA, kind, "y ~ x1 * group + x2", mediators="m + m:group", sample_weights="w")
    groups = model.fit_by("group", **options)
    assert list(groups) == ["a", "b", "c"]
    frame = groups.summary_frame().set_index(["group", "effect"])
    for level, own in DATA.groupby("group"):
        expected = build(own, kind, sample_weights="w").fit(**options)
        assert_same(groups[level], expected, 1e-6)
        assert_allclose(frame.loc[level], expected.summary_frame(), atol=1e-5)
        assert groups[level].weights.index.equals(own.index)


def test_arrays_follow_the_rows_of_each_group():
    data = DATA.assign(y=DATA.y.mask(DATA.index % 11 == 0), xi=expit(DATA.m / 3))
    data = data.assign(w=data.w * (data.index % 13 > 0)).sample(frac=1, random_state=0)
    kind, keep, arrays = statsmed.PropensityMediation, data.x2 < 1, data.to_dict("list")
    found = build(data, kind, subset=keep, sample_weights=arrays["w"]).fit_by(
        arrays["group"], scores=(0.5, arrays["xi"]), **clustered(groups=arrays["school"])
    )
    expected = build(data[keep & (data.w > 0)].dropna(), kind, sample_weights="w").fit_by(
        "group", scores=(0.5, "xi"), **clustered()
    )
    assert_allclose(found.differences().iloc[:, 2:], expected.differences().iloc[:, 2:], rtol=1e-7)


def test_independent_groups_are_compared_by_welchs_test():
    groups = build(DATA).fit_by("group")
    a, b = groups["a"], groups["b"]
    variance = a.bse**2 + b.bse**2
    df = variance**2 / (a.bse**4 / a.df + b.bse**4 / b.df)
    frame = groups.differences("b", alpha=0.1).query("group == 'a'")
    assert list(frame.effect) == EFFECTS
    assert_allclose(frame.estimate, a.params - b.params)
    assert_allclose(frame.ci_upper, a.params - b.params + stats.t.ppf(0.95, df) * variance**0.5)


def test_equality_of_one_effect_is_cochrans_q():
    groups = build(DATA).fit_by("group", cov_type="HC0")
    estimates, errors = np.array([(groups[k].params.NIE1, groups[k].bse.NIE1) for k in groups]).T
    q = (((estimates - np.average(estimates, weights=errors**-2)) / errors) ** 2).sum()
    test = groups.test_equality("NIE1")
    assert_allclose([test.statistic, test.pvalue], [q, stats.chi2.sf(q, 2)])
    assert groups.test_equality().df_denom == 6


def test_with_two_groups_the_test_is_that_of_the_difference():
    groups = build(DATA).fit_by(pd.qcut(DATA.x2, 2), **clustered())
    pvalues = [groups.test_equality(effect).pvalue for effect in EFFECTS]
    assert_allclose(pvalues, groups.differences().pvalue)
    assert f"{pvalues[0]:.3f}" in groups.summary().tables[-2].data[1]


@pytest.mark.parametrize("strata", [None, "region"])
def test_clusters_that_span_groups_correlate_them(strata):
    """The reference is the survey formula on the two groups' influence, subtracted by row."""
    data = DATA.assign(region=DATA.school % 3)
    if strata:
        data = data[(data.group != "b") | (data.school > 5)]
    options = clustered(correction="CR1", strata=strata)
    groups = build(data, sample_weights="w").fit_by("group", **options)
    a, b = (groups[level].influence / groups[level].nobs for level in "ab")
    totals = pd.concat([-a, b]).groupby(data.school).sum()
    layers = totals.groupby(totals.index % (3 if strata else 1))
    variance = sum(len(layer) * layer.var() for _, layer in layers)
    frame = groups.differences().query("group == 'b'")
    assert_allclose(frame.std_err, np.sqrt(variance))
    assert (frame.df <= 40 - len(layers)).all()


def moderated(seed, n=900):
    """In the population, group 1 has NDE larger by 0.5 and NIE by 0.35.

    The direct effect there is 1 higher where z = 1, and those rows are undersampled. Schools
    change the effects in both groups alike, which cancels in the difference.
    """
    rng = np.random.default_rng(seed)
    g, school, x1 = rng.integers(2, size=n), rng.integers(40, size=n), rng.normal(size=n)
    d, z = rng.binomial(1, expit(0.4 * x1)), rng.random(n) < 0.25
    m = (0.3 + 0.5 * g) * d + 0.5 * x1 + rng.normal(size=n)
    y = (0.5 + g * z + 1.5 * rng.normal(size=40)[school]) * d + 0.7 * m + x1 + rng.normal(size=n)
    return pd.DataFrame(
        {"y": y, "d": d, "m": m, "x1": x1, "g": g, "school": school, "w": 1 + 2 * z}
    )


def test_differences_are_centred_and_calibrated_in_a_clustered_survey():
    truth, scores = np.array([0.85, 0.5, 0.5, 0.35, 0.35]), []
    for seed in range(80):
        model = build(moderated(seed), MODELS[seed % 4], "y ~ x1", sample_weights="w")
        frame = model.fit_by("g", **clustered(correction="CR1")).differences()
        scores.append((frame.estimate - truth) / frame.std_err)
    assert np.abs(np.mean(scores, axis=0)).max() < 0.35
    assert_allclose(np.std(scores, axis=0), 1, atol=0.22)


def test_the_joint_test_finds_moderation():
    model = build(moderated(0, 3000), formula="y ~ x1", sample_weights="w")
    assert model.fit_by("g", **clustered()).test_equality().pvalue < 0.001


def test_a_group_that_cannot_be_balanced_is_named():
    data = DATA.assign(x1=DATA.x1 + 9 * DATA.d * (DATA.group == "b"))
    with pytest.raises(InfeasibleBalanceError, match="For group = b: .*x1") as caught:
        build(data).fit_by("group")
    assert caught.value.tolerance > 0
    with pytest.raises(DataError, match="For group = c: .*two distinct levels"):
        build(DATA[(DATA.group != "c") | (DATA.d == 1)]).fit_by("group")


def test_warnings_name_their_group():
    data = DATA.assign(school=DATA.school.where(DATA.group != "c", DATA.school % 8))
    with pytest.warns(statsmed.FewClustersWarning, match="^group = c: There are only 8"):
        groups = build(data).fit_by("group", **clustered())
    assert "group = c: There are only 8" in str(groups.summary())


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("d", "fixed before the treatment"),
        ("m", "fixed before the treatment"),
        ("y", "fixed before the treatment"),
        ("x1", "pd.qcut"),
        ("Group", "Did you mean 'group'"),
        (np.ones(600), "1 level,"),
        (DATA.group.mask(DATA.index == 0), "missing in 1"),
    ],
)
def test_unsuitable_moderators_are_refused(by, message):
    with pytest.raises(DataError, match=message):
        build(DATA).fit_by(by)


def test_unknown_levels_and_effects_are_refused():
    groups = build(DATA).fit_by("group")
    assert "a" in groups and "z" not in groups and len(groups) == 3
    for call in (lambda: groups["z"], lambda: groups.differences("z")):
        with pytest.raises(OptionError, match="not a level"):
            call()
    with pytest.raises(OptionError, match="effects cannot be"):
        groups.test_equality("ACME")


def test_a_standardised_outcome_has_one_scale_in_all_groups():
    data = DATA.assign(y=DATA.y * np.where(DATA.group == "b", 3, 1))
    found = build(data, formula="standardize(y) ~ x1 + x2").fit_by("group")
    expected = build(data.assign(y=stats.zscore(data.y))).fit_by("group")
    for level in expected:
        assert_same(found[level], expected[level])


def test_data_edited_in_place_are_noticed_before_they_are_read_again():
    data = draw()
    mediator = data.m.to_numpy().copy()
    frame = pd.DataFrame({**data, "m": mediator}, copy=False)
    model = build(frame)
    result = model.fit()
    mediator[:] = mediator[::-1].copy()
    with pytest.raises(statsmed.DataError, match="changed in place"):
        model.fit_by("group")
    with pytest.raises(statsmed.DataError, match="changed in place"):
        result.balance("I(m ** 2)")
