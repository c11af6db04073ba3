"""How each question is asked, what its effects add up to, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import MODELS, assert_same, build, draw

import statsmed
from statsmed import DataError, OptionError

MINIMAL, CBPS, PROPENSITY, REGRESSION = MODELS
DATA = draw(900).assign(
    arm=lambda d: np.where(d.index % 3 == 0, "other", np.where(d.d, "drug", "placebo")),
    z=lambda d: 0.4 * d.d + np.random.default_rng(1).normal(size=900),
    high=lambda d: (d.m > 0.3) * 1,
)
FIRST, SECOND = DATA[:500].drop(columns="y"), DATA[500:].drop(columns="d")
SURROGATE = {"estimand": "surrogate", "outcome_data": SECOND}


def test_arms_share_their_population_and_their_covariance(kind):
    joint = build(DATA, kind, treatment="arm", control="placebo").fit()
    pair = build(DATA, kind, treatment="arm", control="placebo", treated="drug").fit()
    drug = [f"{name}[T.drug]" for name in pair.params.index]
    assert_allclose(joint.summary_frame().loc[drug], pair.summary_frame())
    between = build(DATA, kind, treatment="arm", control="other", treated="drug").fit()
    test = joint.t_test("ATE[T.drug] = ATE[T.other]")
    assert_allclose([test.effect[0], test.sd[0]], [between.params["ATE"], between.bse["ATE"]])
    assert_same(build(DATA, kind, control=0).fit(), build(DATA, kind).fit())


def test_a_subpopulation_in_the_formula_is_its_own_analysis():
    data = DATA.assign(old=DATA.x2 > 0)
    result = build(data, formula="y ~ x1 + old", target="old").fit()
    assert_allclose(result.params, build(data[data.old], formula="y ~ x1").fit().params, atol=1e-7)
    assert f"the rows with old ({data.old.sum()} rows)" in str(result.summary())
    with pytest.warns(statsmed.DataWarning, match="outcome differs between the rows with old"):
        build(data, formula="y ~ x1", target="old").fit()


def test_weighting_for_losses(kind):
    assert_same(build(DATA, kind, missing="weight").fit(), build(DATA, kind).fit())
    data = DATA.assign(y=DATA.y.mask(DATA.index % 5 == 0), m=DATA.m.mask(DATA.index % 9 == 1))
    data.loc[[2, 3], "x1"] = np.nan
    result = build(data, kind, mediators="bs(m, df=3)", missing="weight").fit()
    assert result.nobs == 898 and (
        result.weights[["Y0M0", "Y1M0"]][data.y.isna()[result.weights.index]] == 0
    ).all(axis=None)
    text = " ".join(str(result.summary()).split())
    assert (
        "100 rows, kept in the population as missing at random given treatment and covariates"
        in text
    )
    assert (
        "160 rows, kept in the population as missing at random given treatment, covariates" in text
    )


def test_paths_add_up_and_start_with_the_first_blocks_own_effect(kind):
    result = build(DATA, kind, estimand="paths", mediators={"a": "z", "b": "m * z + m:x1"}).fit()
    joint, first = (build(DATA, kind, mediators=m).fit() for m in ("z + m + m:z + m:x1", "z"))
    assert_allclose(result.summary_frame()[:5], joint.summary_frame(), rtol=1e-6)
    for name in "NIE0", "NIE1":
        assert result.params[f"{name}[a]"] == pytest.approx(first.params[name])
        assert result.params.filter(like=f"{name}[").sum() == pytest.approx(result.params[name])
    shares = result.proportion_mediated()["estimate"]
    assert shares["NIE1[b]"] == pytest.approx(result.params["NIE1[b]"] / result.params["ATE"])


@pytest.mark.parametrize(
    "options", [{}, {"tolerance": 0.05}, {"tolerance": "stable", "estimator": "ipw"}]
)
def test_interventional_effects_do_not_depend_on_the_order(options):
    blocks = {"a": "z + z:x1", "b": "m + I(m ** 2)", "c": "C(school % 3)"}
    first, second = (
        build(DATA, estimand="interventional", mediators=own).fit(**options).summary_frame()
        for own in (blocks, dict(reversed(blocks.items())))
    )
    assert_allclose(second.loc[first.index], first, atol=1e-7)


def test_a_remainder_shows_blocks_that_do_not_add_up_but_regression_has_none():
    data = statsmed.simulation.parallel_mediators(20_000).sample(0)
    data["y"] += data.m1 * data.m2
    call = {"estimand": "interventional", "mediators": ["m1", "m2"]}
    assert build(data, **call).fit().pvalues["IIE0[remainder]"] < 0.001
    linear = build(data, REGRESSION, **call).fit()
    assert linear.params["IIE0[remainder]"] == 0 and "zero by construction" in str(linear.summary())


def test_an_empty_cell_is_named_and_the_other_levels_are_estimated(kind):
    data = DATA.assign(level=DATA.high + ((DATA.d == 1) & (DATA.m > 1.2)))
    with pytest.warns(statsmed.OverlapWarning, match="control arm with level = 2 is empty"):
        result = build(data, kind, estimand="controlled", mediators="level").fit()
    assert list(result.params.index[result.params.isna()]) == ["CDE[2]", "PE[2]"]
    assert result.params["ATE"] == pytest.approx(build(DATA, kind).fit().params["ATE"])


@pytest.mark.parametrize(("rows", "lost"), [(1, True), (3, True), (8, False)])
@pytest.mark.filterwarnings("ignore:Fewer than 3 degrees")
def test_a_tiny_cell_is_named(rows, lost):
    data = DATA.assign(rare=DATA.groupby("d").cumcount() < rows + 40 * DATA.d)
    with pytest.warns(statsmed.StatsmedWarning, match=f"rare = True has only {rows} row"):
        result = build(data, REGRESSION, estimand="controlled", mediators="rare").fit()
    assert np.isnan(result.params["CDE[True]"]) == lost
    assert result.params["ATE"] == pytest.approx(build(DATA, REGRESSION).fit().params["ATE"])


def test_an_arm_that_loses_every_outcome_is_named(kind):
    data = DATA.assign(y=DATA.y.where(DATA.arm != "other"))
    call = {"treatment": "arm", "control": "placebo"}
    with pytest.warns(statsmed.DataWarning) as caught:
        build(data, kind, **call).fit()
    assert any("All rows with arm = 'other' (300 rows)" in str(each.message) for each in caught)
    with pytest.warns(statsmed.OverlapWarning, match="arm = other that has an outcome is empty"):
        kept = build(data, kind, missing="weight", **call).fit().params
    expected = build(DATA, kind, **call).fit().params
    assert np.isnan(kept["ATE[T.other]"])
    assert_allclose(kept.filter(like="drug"), expected.filter(like="drug"))


@pytest.mark.parametrize(
    ("kind", "options"), [(CBPS, {}), (CBPS, {"overidentified": False}), (PROPENSITY, {})]
)
def test_one_extreme_row_without_its_outcome_is_no_separation(kind, options):
    data = DATA.assign(y=DATA.y.mask(DATA.x2 == DATA.x2.max()))
    result = build(data, kind, missing="weight").fit(**options)
    assert_allclose(result.params, build(DATA, kind).fit(**options).params, atol=0.01)
    assert "too few rows" in " ".join(str(result.summary()).split())


@pytest.mark.parametrize("dtype", [int, "category", pd.CategoricalDtype([9, 3, 2, 1])])
def test_a_category_in_one_frame_is_one_in_both(dtype):
    first, second = (f.assign(g=f.group.map({"a": 1, "b": 3, "c": 2})) for f in (FIRST, SECOND))
    call = {"estimand": "surrogate", "outcome_data": second.astype({"g": dtype})}
    result = build(first.astype({"g": "category"}), formula="y ~ g", **call).fit()
    assert_same(result, build(FIRST, formula="y ~ group", **SURROGATE).fit())


def test_trimming_does_not_depend_on_the_sizes_of_two_samples():
    call = {**SURROGATE, "outcome_data": SECOND.assign(w=1000 * SECOND.w), "sample_weights": "w"}
    model = build(FIRST, PROPENSITY, **call)
    assert_same(model.fit(estimator="ipw", trim=0.01), model.fit(estimator="ipw"))


def test_a_frame_without_clusters_needs_a_label_for_each_row():
    def fit(second):
        model = build(FIRST.assign(unit=FIRST.index), estimand="surrogate", outcome_data=second)
        return model.fit(cov_type="cluster", cov_kwds={"groups": "unit"})

    with pytest.raises(DataError, match="give each row a label of its own"):
        fit(SECOND)
    expected = build(FIRST, **SURROGATE).fit().bse
    assert_allclose(fit(SECOND.assign(unit=SECOND.index)).bse, expected, rtol=0.01)


def test_surrogates_by_hand_with_both_samples_in_the_variance():
    result = build(FIRST, REGRESSION, "y ~ 1", **SURROGATE).fit(cov_type="HC0")
    slope = np.polyfit(SECOND.m, SECOND.y, 1)
    shift = FIRST.groupby("d")["m"].mean().diff().iloc[1]
    centred = SECOND.m - SECOND.m.mean()
    of_slope = ((centred * (SECOND.y - np.polyval(slope, SECOND.m))) ** 2).sum() / (
        centred @ centred
    ) ** 2
    of_shift = (FIRST.groupby("d")["m"].var(ddof=0) / FIRST.groupby("d").size()).sum()
    assert result.params["ATE"] == pytest.approx(slope[0] * shift)
    assert result.bse["ATE"] ** 2 == pytest.approx(shift**2 * of_slope + slope[0] ** 2 * of_shift)


def test_surrogate_terms_are_coded_alike_in_both_frames(kind):
    expected = build(FIRST, kind, "y ~ x1 + group", mediators="m + I(m ** 2)", **SURROGATE).fit()
    other = SECOND.assign(group=pd.Categorical(SECOND.group, ["c", "b", "a"])).reset_index(
        drop=True
    )
    call = {
        "estimand": "surrogate",
        "outcome_data": other,
        "mediators": "center(m) + I(standardize(m) ** 2)",
    }
    assert_same(build(FIRST, kind, "y ~ standardize(x1) + group", **call).fit(), expected)
    chosen = build(FIRST, kind, subset=FIRST.x1 > -1, target=FIRST.x2 > -1, **SURROGATE).fit()
    kept = FIRST[FIRST.x1 > -1]
    assert_same(chosen, build(kept, kind, target=(kept.x2 > -1).to_numpy(), **SURROGATE).fit())


def test_a_level_that_one_frame_lacks_is_named():
    with pytest.raises(
        statsmed.EstimationError, match="'a' of group does not occur in the outcome sample"
    ):
        build(
            FIRST,
            formula="y ~ group",
            estimand="surrogate",
            outcome_data=SECOND[SECOND.group != "a"],
        ).fit()
    with pytest.warns(statsmed.DataWarning, match="'a' of group occurs in outcome_data but not"):
        build(FIRST[FIRST.group != "a"], formula="y ~ group", **SURROGATE).fit()


@pytest.mark.parametrize(
    ("call", "arrays"),
    [
        ({"estimand": "paths", "mediators": ["z", "m"]}, {"mediators": DATA[["z", "m"]]}),
        (
            {"estimand": "paths", "mediators": ["z", "m"]},
            {"mediators": DATA[["z", "m"]].to_numpy()},
        ),
        (
            {"estimand": "interventional", "mediators": ["z", "m"]},
            {"mediators": {"z": DATA.z, "m": DATA.m.to_numpy()}},
        ),
        (
            {"estimand": "controlled", "mediators": "high", "intermediates": "z"},
            {"mediators": DATA.high, "intermediates": DATA.z},
        ),
        ({"treatment": "arm", "control": "other"}, {"treatment": DATA.arm}),
        ({"target": DATA.x1 > 0}, {}),
    ],
)
def test_arrays_ask_the_same_questions(call, arrays):
    given = {"treatment": DATA.d, "mediators": DATA.m} | call | arrays
    assert_same(MINIMAL(DATA.y, DATA[["x1", "x2"]], **given).fit(), build(DATA, **call).fit())


def test_surrogates_from_arrays():
    model = MINIMAL("y", FIRST[["x1", "x2"]], treatment=FIRST.d, mediators=FIRST.m, **SURROGATE)
    assert_same(model.fit(), build(FIRST, **SURROGATE).fit())


PATHS, PARALLEL = {"estimand": "paths"}, {"estimand": "interventional"}
CONTROLLED = {"estimand": "controlled"}


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        ({"treatment": "arm"}, DataError, r"'drug' \(\d+ rows\).*control='placebo'"),
        ({"treatment": "arm", "treated": "drug"}, DataError, "control='placebo'"),
        ({"treatment": "arm", "control": "Placebo"}, DataError, "not a level"),
        ({"treatment": "arm", "control": "drug", "treated": "drug"}, DataError, "Name two arms"),
        ({"treatment": "school", "control": 0}, DataError, "continuous.*doses="),
        ({"treatment": "arm", "control": "drug", "target": "treated"}, OptionError, "ambiguous"),
        ({"target": "treat"}, OptionError, "Did you mean 'treated'"),
        ({"target": "x1"}, DataError, "True or False"),
        ({"target": DATA.x1 > 9}, DataError, "True in some"),
        ({"target": DATA.m > 0}, DataError, "treatment may change"),
        ({"estimand": "path"}, OptionError, "Did you mean 'paths'"),
        ({"intermediates": "z"}, OptionError, "is for estimand='controlled'"),
        ({"estimand": "surrogate"}, OptionError, "needs outcome_data"),
        ({**PATHS, "mediators": "z + m"}, DataError, "list of blocks"),
        ({**PATHS, "mediators": ["z", "m + I(z ** 2)"]}, DataError, "z is given in two blocks"),
        ({**PATHS, "mediators": ["m", "m"]}, DataError, "given in two blocks"),
        ({**PATHS, "mediators": ["z + z:m", "m"]}, DataError, "z:m.*uses a later block"),
        ({**PATHS, "mediators": ["z", "twice"]}, DataError, "block twice is constant, or"),
        ({**PARALLEL, "mediators": ["z", "m + m:z"]}, DataError, "joins the blocks z, m"),
        ({**PARALLEL, "mediators": ["z", "m + twice"]}, DataError, "other blocks determine it"),
        ({**PARALLEL, "mediators": ["z"]}, DataError, "two or more blocks"),
        ({**CONTROLLED, "mediators": "m"}, DataError, "900 values.*pd.cut"),
        ({**CONTROLLED, "mediators": "high + z"}, DataError, "one mediator"),
        ({**SURROGATE, "target": DATA.m > 0}, DataError, "treatment may change"),
        ({**SURROGATE, "outcome_data": SECOND.assign(m=np.nan)}, DataError, "missing in m"),
        ({"formula": "half_lost ~ x1"}, DataError, "d = 0 .* dropped.*no two arms"),
        (
            {**SURROGATE, "outcome_data": SECOND.drop(columns="x2")},
            DataError,
            "outcome_data has no column 'x2'",
        ),
        (
            {**SURROGATE, "outcome_data": SECOND.drop(columns="y")},
            DataError,
            "outcome_data has no column 'y'",
        ),
        (
            {**SURROGATE, "outcome_data": SECOND.assign(x1="a")},
            DataError,
            "numbers in data but not",
        ),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        build(
            DATA.assign(twice=2 * DATA.z, half_lost=DATA.y.where(DATA.d == 1)),
            **call,
        )


def test_too_many_steps_are_refused_before_any_matrix_is_built():
    data = DATA.assign(arm=DATA.index % 15)
    with pytest.raises(DataError, match="71 weighting steps, and the limit is 64"):
        build(data, treatment="arm", control=0, estimand="paths", mediators=["z", "m"])
