"""Everything inherited from statsmodels is right or refuses, and the tests agree."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import EFFECTS, MEANS, MODELS, assert_same, build, draw
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, Model, Results
from statsmodels.iolib.summary import summary_params_frame
from statsmodels.iolib.summary2 import summary_col

import statsmed
from statsmed import NotApplicableError, OptionError
from statsmed.analyses.inference import joint_test
from statsmed.weights.minimal import MinimalWeights

DATA = draw()
COVARIANCES = {
    "eif": {"cov_type": "eif"},
    "HC0": {"cov_type": "HC0"},
    "HC0 with t": {"cov_type": "HC0", "use_t": True},
    "HC2": {},
    "HC2 with z": {"use_t": False},
    "HC3": {"cov_type": "HC3"},
    "CR1": {"cov_type": "cluster", "cov_kwds": {"groups": "school", "correction": "CR1"}},
    "CR2": {"cov_type": "cluster", "cov_kwds": {"groups": "school"}},
    "strata": {"cov_type": "cluster", "cov_kwds": {"groups": "school", "strata": "group"}},
}


@pytest.fixture(scope="module")
def res():
    return build(DATA).fit()


@pytest.fixture(scope="module", params=[*COVARIANCES, "pooled"])
def each(request):
    if request.param == "pooled":
        return statsmed.pool(build(draw(seed=seed)).fit() for seed in range(12))
    return build(DATA, sample_weights="w").fit(**COVARIANCES[request.param])


def test_every_inherited_member_has_been_considered(res):
    """A member that a later statsmodels adds would otherwise run on the wrong parameters."""
    for instance, base, safe in [
        (res, LikelihoodModelResults, set()),
        (res.model, Model, {"endog_names"}),
    ]:
        public = {name for name in dir(base) if not name.startswith("_")}
        ours = [kind for kind in type(instance).__mro__ if kind.__module__.startswith("statsmed")]
        assert public - {name for kind in ours for name in vars(kind)} == safe


@pytest.mark.parametrize("kind", MODELS)
def test_five_columns_do_not_lend_the_effects_their_names(kind):
    model = build(DATA, kind, "y ~ x1 + x2 + group")
    result = model.fit()
    assert isinstance(model, Model) and isinstance(result, Results)
    assert model.endog_names == "y"
    assert len(model.exog_names) == model.exog.shape[1] == 5
    assert_allclose(model.exog[:, model.exog_names.index("x2")], DATA.x2, atol=1e-12)
    assert_allclose(model.endog, DATA.y)
    for labelled in (result.params, result.bse, result.tvalues, result.pvalues, result.conf_int()):
        assert list(labelled.index) == EFFECTS
    assert list(summary_params_frame(result).index) == EFFECTS
    assert f"NIE1 {result.params.NIE1:.4f}" in str(summary_col([result]))


def test_what_has_no_meaning_is_refused(res):
    calls = [res.predict, res.model.predict, res.wald_test_terms, res.initialize]
    calls += [lambda: res.t_test_pairwise("group"), lambda: res.llf]
    calls += [lambda: res.wald_test("ATE", invcov=1), lambda: res.f_test("ATE", invcov=1)]
    for call in calls:
        with pytest.raises(NotApplicableError):
            call()
    assert not hasattr(res, "llf")
    with pytest.raises(OptionError, match="get_robustcov_results"):
        res.use_t = False
    with pytest.raises(OptionError, match="normal quantiles"):
        res.get_robustcov_results("HC0").t_test("ATE", use_t=True)


def test_intervals_and_pvalues_follow_from_the_degrees_of_freedom(each):
    law = stats.t(each.df) if each.use_t else stats.norm
    assert np.isfinite(each.df).all() == each.use_t
    assert_allclose(each.bse**2, np.diag(each.cov_params()))
    assert_allclose(each.tvalues, each.params / each.bse)
    assert_allclose(each.pvalues, 2 * law.sf(each.tvalues.abs()))
    assert_allclose(each.conf_int(0.1)[1], each.params + law.ppf(0.95) * each.bse)
    assert each.conf_int(each.pvalues.NIE0).loc["NIE0", 0] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("rows", [slice(None), slice(3, 4)])
def test_t_test_agrees_with_the_tidy_frame(each, rows):
    test, expected = each.t_test(np.eye(5)[rows]), each.summary_frame(0.1)[rows]
    assert_allclose(test.summary_frame(alpha=0.1), expected)
    assert_allclose(test.conf_int(0.1), expected[["ci_lower", "ci_upper"]])
    printed = np.array(test.summary(alpha=0.1).data)[1:, 1:].astype(float)
    assert_allclose(printed, expected, atol=6e-4)


def test_summary_prints_the_same_numbers(each):
    table = next(table.data for table in each.summary(0.1).tables if table.data[1][0] == "ATE")
    printed = pd.DataFrame(table[1:], columns=table[0])
    assert ("t" if each.use_t else "z") in printed
    assert_allclose(printed.iloc[:, -2:].astype(float), each.conf_int(0.1), atol=2e-3)
    assert_allclose(printed["std err"].astype(float), each.bse, atol=2e-4)


@pytest.mark.parametrize("constraint", ["NIE0 = NIE1", "ATE = 1", "2 * NDE0 - NIE1 = 0.3"])
def test_one_constraint_has_one_pvalue(each, constraint):
    single, joint = each.t_test(constraint), each.f_test(constraint)
    assert joint.fvalue == pytest.approx(single.tvalue.item() ** 2)
    assert_allclose([joint.pvalue, each.wald_test(constraint).pvalue], single.pvalue, rtol=1e-6)


def test_covariance_has_rank_three_and_joint_tests_know_it(each):
    covariance = each.cov_params()
    assert np.linalg.matrix_rank(covariance, tol=1e-12) == 3
    free = ["ATE", "NDE0", "NDE1"]
    wald = each.params[free] @ np.linalg.solve(covariance.loc[free, free], each.params[free])
    chi2 = each.wald_test(np.eye(5), use_f=False)
    assert (chi2.statistic, chi2.df_denom) == (pytest.approx(wald), 3)
    tests = [each.f_test(words) for words in (np.eye(5), "ATE, NDE0, NDE1", "9 * NIE0, NIE1, NDE1")]
    assert_allclose(
        [[t.fvalue, t.df_num, t.df_denom] for t in tests[1:]],
        2 * [[tests[0].fvalue, 3, tests[0].df_denom]],
    )
    if not each.use_t:
        assert_allclose(tests[0].pvalue, chi2.pvalue, rtol=1e-5)


def test_joint_test_of_plain_means_is_hotellings():
    values = np.random.default_rng(0).normal(size=(12, 4))
    null = np.array([0.1, 0, -0.2, 0.3])
    moments = values.mean(axis=0), np.cov(values.T) / 12
    test = joint_test(np.eye(4), null, *moments, lambda rows: np.full(len(rows), 11.0))
    expected = sm.stats.test_mvmean(values, null)
    assert_allclose([test.fvalue, test.pvalue], [expected.statistic, expected.pvalue])


def test_joint_test_refuses_more_constraints_than_degrees_of_freedom():
    with pytest.raises(OptionError, match="too few for a joint test"):
        joint_test(np.eye(4), np.zeros(4), np.ones(4), np.eye(4), lambda c: np.full(len(c), 2.0))


@pytest.mark.parametrize("method", ["t_test", "wald_test"])
@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ("ATE = NDE0 + NIE1", "by definition"),
        ("0.1 * ATE + 0.2 * ATE = 0.3 * NDE0 + 0.3 * NIE1", "by definition"),
        ("x1 = 0", "Cannot read"),
        (np.eye(4), "5 columns"),
        ([np.nan, 0, 0, 0, 1], "missing or infinite"),
    ],
)
def test_bad_constraints_are_refused(res, method, constraint, message):
    with pytest.raises(OptionError, match=message):
        getattr(res, method)(constraint)


def test_contradictory_constraints_are_refused(res):
    with pytest.raises(OptionError, match="contradict"):
        res.wald_test("ATE = 1, NDE0 = 0, NIE1 = 0")


def test_labelled_arguments_are_read_by_name(res):
    backwards = EFFECTS[::-1]
    contrast = pd.Series([1.0, 0, 0, 0, 0], backwards)
    test = res.t_test(contrast, cov_p=4 * res.cov_params().loc[backwards, backwards])
    assert_allclose([test.effect[0], test.sd[0]], [res.params.NIE1, 2 * res.bse.NIE1])
    with pytest.raises(OptionError, match="cov_p"):
        res.t_test("ATE", cov_p=np.eye(5))


def test_cov_params_takes_statsmodels_arguments(res):
    full, contrast = res.cov_params().to_numpy(), np.array([[0, 1.0, -1, 0, 0]])
    assert_allclose(res.cov_params(contrast), contrast @ full @ contrast.T)
    assert_allclose(res.cov_params(column=[1, 3]), full[np.ix_([1, 3], [1, 3])])
    assert_allclose(res.cov_params(scale=2), 2 * full)
    assert_allclose(res.cov_params(column=["NDE0", "NIE0"]), full[np.ix_([1, 3], [1, 3])])
    with pytest.raises(OptionError, match="names or positions"):
        res.cov_params(column="TE")


def test_labels_are_matched_by_name_in_every_form(res):
    nie = pd.Series({"NIE1": 1.0, "NIE0": 0, "NDE1": 0, "NDE0": 0, "ATE": 0})
    for form in (nie, nie[:1], nie.to_frame().T, [nie]):
        for constraint in (form, (form, 0)):
            assert_allclose(res.t_test(constraint).effect, res.params["NIE1"])
            assert_allclose(res.wald_test(constraint).pvalue, res.pvalues["NIE1"])
        assert_allclose(res.cov_params(form), res.bse["NIE1"] ** 2)
    between = res.cov_params(nie, other=pd.Series({"ATE": 1.0}))
    assert_allclose(between, res.cov_params().loc["NIE1", "ATE"])
    backwards = res.cov_params().iloc[::-1, ::-1]
    assert_allclose(res.cov_params(nie, cov_p=backwards), res.bse["NIE1"] ** 2)
    with pytest.raises(OptionError, match="'nie1' is not an effect.*Did you mean 'NIE1'"):
        res.t_test(nie.rename(str.lower))


def test_effects_are_contrasts_of_the_potential_outcomes(res):
    assert list(res.potential_outcomes.index) == MEANS
    y00, y01, y10, y11 = res.potential_outcomes.estimate
    assert_allclose(res.params, [y11 - y00, y10 - y00, y11 - y01, y01 - y00, y11 - y10])
    assert_allclose(DATA.y @ res.weights, res.potential_outcomes.estimate)


@pytest.mark.parametrize("kind", MODELS)
def test_switching_covariance_equals_a_fresh_fit(kind):
    model = build(DATA, kind, sample_weights="w")
    first = model.fit(cov_type="eif")
    before = first.bse
    for options in COVARIANCES.values():
        switched, fresh = first.get_robustcov_results(**options), model.fit(**options)
        assert_same(switched, fresh)
        assert_allclose(switched.conf_int(), fresh.conf_int())
    assert first.bse.equals(before)


def test_switching_covariance_does_not_solve_again(res, monkeypatch):
    expected = res.model.fit(**COVARIANCES["CR2"])
    monkeypatch.setattr(MinimalWeights, "weigh", lambda *_: pytest.fail("solved again"))
    switched = res.get_robustcov_results("HC3").get_robustcov_results("cluster", groups="school")
    assert_same(switched, expected)
    with pytest.raises(OptionError, match="not both"):
        res.get_robustcov_results("cluster", groups="school", cov_kwds={"strata": "group"})
