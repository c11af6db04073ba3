"""Nothing depends on a category's reference level, and what cannot be identified is NaN."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import MODELS, assert_same, build, draw

import statsmed
from statsmed import OverlapWarning

MINIMAL, CBPS, PROPENSITY, REGRESSION = MODELS
DATA = draw(800).assign(flag=lambda d: d.w > 1.2)
DATA["group"] = DATA.group.mask((DATA.d == 1) & (DATA.x2 > 0.5), "c")
QUIET = pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")


@QUIET
@pytest.mark.parametrize("terms", ["x1 + {}", "x1 * {}", "{0} * flag", "{0}:flag"])
@pytest.mark.parametrize("tolerance", [0.05, "stable", "tune"])
def test_under_a_tolerance(terms, tolerance):
    options = {"grid_size": 5, "rng": 0} if tolerance == "tune" else {}
    first, *others = (
        build(DATA, formula="y ~ " + terms.format(coding)).fit(tolerance=tolerance, **options)
        for coding in ("group", "C(group, Treatment('c'))", "C(group, Sum)")
    )
    for other in others:
        assert_same(other, first, 1e-7)


def test_every_level_is_held_and_shown():
    result = build(DATA, formula="y ~ group + flag").fit(tolerance={"group": 0.02})
    shown = result.balance().query("weights == 'Y1M1'").set_index("term")
    assert list(shown.index) == [
        "group[a]",
        "group[T.b]",
        "group[T.c]",
        "flag[False]",
        "flag[T.True]",
    ]
    for level in "abc":
        dummy = (DATA.group == level) * 1.0
        gap = abs(result.weights.Y1M1 @ dummy - dummy.mean())
        assert gap <= 0.02 * dummy.std(ddof=0) + 1e-9
    dummy = (DATA.group == "a") * 1.0
    before = abs(dummy[DATA.d == 1].mean() - dummy.mean()) / dummy[DATA.d == 1].std()
    assert shown.before["group[a]"] == pytest.approx(before)
    assert result.model.exog_names == ["Intercept", "group[T.b]", "group[T.c]", "flag[T.True]"]


def test_naming_a_column_takes_the_coding_as_written():
    by_hand = DATA.assign(b=(DATA.group == "b") * 1, c=(DATA.group == "c") * 1)
    coded = build(DATA, formula="y ~ group").fit(tolerance={"group[T.c]": 0.05})
    assert_same(coded, build(by_hand, formula="y ~ b + c").fit(tolerance={"c": 0.05}))


def test_a_contrast_that_does_not_span_its_levels_is_held_as_written():
    score = DATA.assign(score=DATA.group.map({"a": 0, "b": 1, "c": 3}))
    coded = build(DATA, formula="y ~ C(group, [[0], [1], [3]])").fit(tolerance=0.05)
    assert_same(coded, build(score, formula="y ~ score").fit(tolerance=0.05))


@QUIET
@pytest.mark.parametrize(
    ("kind", "call", "options"),
    [
        (MINIMAL, {}, {"tolerance": "auto"}),
        (MINIMAL, {"outcome_covariates": "group"}, {"tolerance": 0.8}),
        (MINIMAL, {}, {"tolerance": 0.8, "estimator": "ipw", "cov_type": "eif"}),
        (REGRESSION, {}, {}),
    ],
)
def test_with_a_level_in_one_arm_only(kind, call, options):
    only = DATA.assign(group=DATA.group.mask((DATA.d == 0) & (DATA.w > 1.6), "only"))
    first, *others = (
        build(data, kind, formula, **call).fit(**options)
        for data, formula in [
            (only, "y ~ x1 + group"),
            (only.assign(group=only.group.replace("a", "z")), "y ~ group + x1"),
            (
                only.assign(group=only.group.replace("only", "_"), x1=only.x1 * 100),
                "y ~ x1 + group",
            ),
        ]
    )
    for other in others:
        assert_same(other, first, 1e-6)


@pytest.mark.parametrize("mediator", ["took", "C(took)", "dose"])
@pytest.mark.parametrize("arm", [0, 1])
def test_a_mediator_that_is_constant_in_one_arm(kind, mediator, arm):
    rng = np.random.default_rng(1)
    data = draw(3000).assign(took=lambda own: (own.d != arm) * (rng.random(3000) < 0.6))
    data["dose"] = data.took * rng.uniform(0.5, 1.5, 3000)
    data["y"] = 2 * data[mediator.strip("C()")] + data.x1 + rng.normal(size=3000)
    lost, kept = [f"NDE{1 - arm}", f"NIE{arm}"], f"NIE{1 - arm}"
    with pytest.warns(OverlapWarning, match=f"constant in the .* arm.*{', '.join(lost)}"):
        result = build(data, kind, mediators=mediator).fit()
    frame = result.summary_frame()
    assert frame.loc[lost].isna().all(axis=None) and frame.drop(lost).notna().all(axis=None)
    assert abs(result.params[kept] - 1.2 * (1 - 2 * arm)) < 3 * result.bse[kept]
    assert np.isnan(result.t_test(f"{lost[0]} = 0").pvalue)
    assert_allclose(result.wald_test(f"{kept} = 1").pvalue, result.t_test(f"{kept} = 1").pvalue)
    with pytest.raises(statsmed.OptionError, match="cannot identify"):
        result.wald_test("NIE0 = NIE1")


def test_a_constant_that_the_other_arm_never_reaches_leaves_the_total_effect(kind):
    data = DATA.assign(m=DATA.d * DATA.w)
    with pytest.warns(OverlapWarning, match="constant in the control arm"):
        result = build(data, kind).fit()
    assert result.params.notna().tolist() == [True, False, False, False, False]
    assert result.params["ATE"] == pytest.approx(build(DATA, kind).fit().params["ATE"])
