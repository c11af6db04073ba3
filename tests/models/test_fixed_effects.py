"""Absorbed fixed effects, against the same groups as dummies and against numerical derivatives."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import MODELS, assert_same, build
from scipy.special import expit

import statsmed
from statsmed import DataError, DataWarning, NotApplicableError

MINIMAL, CBPS, PROPENSITY, REGRESSION = MODELS
quiet = pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
FORMULA, DUMMIES = "y ~ x | firm + year", "y ~ x + C(firm) + C(year)"
BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


def draw(groups=40, size=10, seed=0):
    """The firm confounds both links. Every firm has both arms."""
    rng, n = np.random.default_rng(seed), groups * size
    firm, place = np.divmod(np.arange(n), size)
    u, x = rng.normal(size=groups)[firm], rng.normal(size=n)
    d = np.where(place < 2, place, rng.binomial(1, expit(0.5 * u + 0.3 * x)))
    z = 0.3 * d + rng.normal(size=n)
    m = 0.5 * d + u + 0.3 * x + 0.2 * z + rng.normal(size=n)
    y = 0.4 * d + (0.6 + 0.2 * d) * m + 0.3 * z + 2 * u + x + rng.normal(size=n)
    columns = {"y": y, "d": d, "m": m, "z": z, "x": x, "u": u, "firm": firm}
    return pd.DataFrame(columns).assign(
        year=rng.integers(3, size=n),
        w=rng.uniform(0.5, 2, n),
        dose=d + 0.3 * u + rng.normal(size=n),
        arm=np.where(place % 3 == 2, 2, d),
        lost=np.where((place > 2) & (rng.random(n) < 0.15), np.nan, y),
    )


class Likelihood:
    """Empirical likelihood, whose index has a limit."""

    def penalty(self, relative):
        return relative - 1 - np.log(relative)

    def slope(self, relative):
        return 1 - 1 / relative

    def curvature(self, relative):
        return relative**-2.0

    def inverse_slope(self, slope):
        return 1 / (1 - slope)


DATA = draw()
QUESTIONS = [
    {},
    {"target": "treated"},
    {"treatment": "arm", "control": 0},
    {"estimand": "paths", "mediators": ["z", "m"]},
    {"estimand": "interventional", "mediators": ["z", "m"]},
    {"treatment": "dose", "doses": (0.2, 0.8)},
    {"moderator": "x", "moderator_at": [0.2]},
    {"estimand": "four-way", "mediator_at": 0.2},
]
METHODS = [
    (MINIMAL, {}),
    (MINIMAL, {"dispersion": "hyperbolic"}),
    (MINIMAL, {"dispersion": "quadratic"}),
    (MINIMAL, {"dispersion": Likelihood(), "estimator": "ipw"}),
    (REGRESSION, {}),
]


@quiet
@pytest.mark.parametrize("question", QUESTIONS, ids=str)
@settings(max_examples=4)
@given(seed=st.integers(0, 1000), groups=st.integers(4, 12), method=st.sampled_from(METHODS))
def test_estimates_and_influence_are_those_of_dummies(question, seed, groups, method):
    data, (kind, options) = draw(groups, 50, seed), method
    ours, theirs = (
        build(data, kind, formula, sample_weights="w", **question).fit(**options)
        for formula in (FORMULA, DUMMIES)
    )
    assert_same(ours, theirs, 1e-6)
    assert_allclose(ours.influence, theirs.influence, atol=1e-5)
    assert_allclose(ours.weights, theirs.weights, atol=1e-7)


@quiet
@pytest.mark.parametrize(
    ("kind", "options", "question"),
    [
        (MINIMAL, {}, {}),
        (MINIMAL, {}, {"formula": "lost ~ x | firm + year", "missing": "weight"}),
        (MINIMAL, {"tolerance": 0.03, "dispersion": "hyperbolic"}, QUESTIONS[1]),
        (MINIMAL, {"tolerance": 0.03, "estimator": "ipw"}, {}),
        (MINIMAL, {"tolerance": 0.03}, QUESTIONS[4]),
        (MINIMAL, {"tolerance": 0.03}, QUESTIONS[5]),
        (MINIMAL, {}, {"outcome_covariates": "x + I(x ** 2)"}),
        (MINIMAL, {"tolerance": "sharp"}, {"subset": DATA.index % 10 < 2}),
        (REGRESSION, {"interaction": False}, {}),
    ],
)
def test_influence_is_the_derivative(kind, options, question):
    direction = pd.Series(np.random.default_rng(1).normal(size=len(DATA)))
    call = {"formula": FORMULA, "sample_weights": "w"} | question
    result, up, down = (
        build(DATA.assign(w=DATA.w * np.exp(step * direction)), kind, **call).fit(**options)
        for step in (0, 2e-5, -2e-5)
    )
    expected = direction[result.influence.index] @ result.influence / result.nobs
    assert_allclose((up.params - down.params) / 4e-5, expected, atol=1e-4 * expected.abs().max())


@quiet
def test_clusters_links_and_benchmarks_are_those_of_dummies():
    ours, theirs = build(DATA, formula=FORMULA).fit(), build(DATA, formula=DUMMIES).fit(**BY_FIRM)
    assert "40 clusters (firm)" in ours.summary().as_text()
    assert_same(ours, theirs, 1e-6)
    assert_allclose(ours.links()[["estimate", "std_err"]], theirs.links()[["estimate", "std_err"]])
    bounds = [own.sensitivity(0.1, 0.1, benchmark="x") for own in (ours, theirs)]
    assert_allclose(*(own.strengths["x"] for own in bounds), rtol=1e-6)
    # The groups' effects take 39 degrees of freedom from each arm.
    sizes = DATA.d.value_counts().sort_index().to_numpy()
    assert_allclose(np.sort(bounds[0].scales / bounds[1].scales), np.sort((1 - 39 / sizes) ** -0.5))


@quiet
def test_tolerances_leave_the_absorbed_groups_exact():
    result = build(DATA, formula=FORMULA).fit(tolerance=0.05, dispersion="hyperbolic")
    assert_allclose(result.weights.groupby(DATA.firm).sum(), 1 / 40, rtol=1e-9)
    table = result.balance()
    assert set(table.term) == {"firm (worst group)", "year (worst group)", "x", "m"}
    listed = build(DATA, formula=DUMMIES).fit().balance().query("weights == 'Y1M1'")
    worst = listed[listed.term.str.contains("firm")].before.max()
    assert table.query("weights == 'Y1M1'").before.iloc[0] == pytest.approx(worst)


@quiet
def test_groups_that_lack_an_arm_leave_and_are_counted():
    data = DATA.assign(d=DATA.d.where(DATA.firm >= 10, 0), x=DATA.x.mask(DATA.index.isin([5, 395])))
    with pytest.warns(DataWarning, match="10 groups of firm, with 25% of the population"):
        result = build(data, formula=FORMULA).fit()
    assert_same(result, build(data[data.firm >= 10], formula=FORMULA).fit())
    text = " ".join(result.summary().as_text().split())
    assert "10, with 99 rows, that lack an arm" in text and "Rows dropped: 2 " in text
    assert result.nobs == len(result.weights) == 299


@pytest.mark.parametrize(("column", "role"), [("d", "treatment"), ("m", "mediator")])
def test_a_constant_within_groups_points_to_clusters(column, role):
    data = DATA.assign(**{column: DATA.firm % 2 if column == "d" else DATA.u + DATA.firm % 2})
    with pytest.raises(DataError, match=f"{role} {column} is constant within.*cluster='firm'"):
        build(data, formula=FORMULA)
    assert build(data, formula="y ~ x").fit(**BY_FIRM).bse.gt(0).all()


@quiet
def test_absorbed_terms_are_redundant_and_cannot_be_set():
    data = DATA.assign(age=DATA.year + DATA.u, sector=(DATA.firm % 3).astype(str) + "a")
    result = build(data, formula="y ~ u + x + age + sector | firm + year").fit()
    assert result.model.labels.redundant == ("u", "age", "sector[T.1a]", "sector[T.2a]")
    assert_same(result, build(data, formula=FORMULA).fit())
    for moderator in "u", "age":
        with pytest.raises(DataError, match=f"when {moderator} is set"):
            build(data, formula=FORMULA, moderator=moderator)


@quiet
def test_arrays_labels_and_pairs_of_factors():
    expected = build(DATA, formula=FORMULA).fit()
    roles = {"treatment": DATA.d, "mediators": DATA.m}
    for exog, groups in [
        (DATA[["x"]], DATA[["year", "firm"]]),
        (DATA.x.to_numpy(), DATA[["firm", "year"]].to_numpy()),
        (DATA[["x", "firm", "year"]], ["firm", "year"]),
    ]:
        assert_same(MINIMAL(DATA.y, exog, fixed_effects=groups, **roles).fit(), expected)
    named = DATA.assign(
        **{"a|b": "f" + DATA.firm.astype(str), "pair": DATA.firm % 4 * 3 + DATA.year}
    )
    assert_same(build(named, formula="y ~ x | C(year) + Q('a|b')").fit(), expected)
    assert_same(*(build(named, formula=f"y ~ x | {g}").fit() for g in ("I(firm % 4)^year", "pair")))


@quiet
def test_pairs_share_their_effects_between_the_arms():
    pairs = draw(200, 2)
    outcome = smf.ols("y ~ d * m + x + C(firm)", pairs).fit().params
    first = smf.ols("m ~ d + x + C(firm)", pairs).fit().params["d"]
    model = build(pairs, REGRESSION, "y ~ x | firm")
    result = model.fit()
    slopes = np.array([outcome["m"], outcome["m"] + outcome["d:m"]])
    assert_allclose(result.params[["NIE0", "NIE1"]], first * slopes)
    assert "shared by the arms" in " ".join(result.summary().as_text().split())
    product = smf.ols("y ~ d + m + x + C(firm)", pairs).fit().params["m"] * first
    assert model.fit(interaction=False).params["NIE1"] == pytest.approx(product)
    model = build(pairs, formula="y ~ x | firm")
    with pytest.raises(statsmed.InfeasibleBalanceError, match="tolerance='stable'"):
        model.fit()
    assert ((model.fit(tolerance="stable").params - result.params).abs() < result.bse).all()


@quiet
def test_an_infeasible_step_names_a_tolerance_that_works():
    model = build(DATA.assign(m=DATA.m + 3 * DATA.d), formula="y ~ x | firm")
    with pytest.raises(statsmed.InfeasibleBalanceError, match="Terms at fault: m") as caught:
        model.fit()
    assert model.fit(tolerance=caught.value.tolerance).params.notna().all()
    with pytest.raises(statsmed.InfeasibleBalanceError):
        model.fit(tolerance=0.9 * caught.value.least_tolerance)


@quiet
def test_mediate_and_what_follows_it():
    result = statsmed.mediate(FORMULA, DATA, treatment="d", mediators="m")
    linear = build(DATA, REGRESSION, FORMULA).fit()
    assert ((result.params - linear.params).abs() < linear.bse).all()
    assert_allclose(result.bse, linear.bse, rtol=0.3)
    assert_allclose(result.bootstrap(50, "resample", rng=0).bse, result.bse, rtol=0.5)
    result.save(stream := io.BytesIO())
    twin = statsmed.load(io.BytesIO(stream.getvalue()))
    assert twin.summary().as_text() == result.summary().as_text()
    assert_allclose(twin.sensitivity().scales, result.sensitivity().scales)


@quiet
def test_censoring_that_ignores_the_groups_warns():
    data = DATA.assign(time=np.exp(DATA.y / 9), event=DATA.w > 0.8)
    call = {"formula": "Surv(time, event) ~ x | firm", "horizon": 1.1}
    with pytest.warns(DataWarning, match="name the terms in censoring="):
        warned = build(data, REGRESSION, **call).fit()
    assert_same(build(data, REGRESSION, censoring="x + m", **call).fit(), warned)


def test_a_covariance_that_misses_small_groups_warns():
    with pytest.warns(DataWarning, match="Cluster by firm"):
        build(draw(100, 4), REGRESSION, FORMULA).fit(cov_type="HC2")
    assert build(draw(100, 4), REGRESSION, FORMULA).fit().cov_type == "cluster"
    assert build(draw(5, 80), REGRESSION, FORMULA).fit().cov_type == "HC2"


@pytest.mark.parametrize(
    ("call", "options", "error", "reason"),
    [
        ({"kind": CBPS}, {}, NotApplicableError, "score with an effect for each group"),
        ({"kind": PROPENSITY}, {}, NotApplicableError, "score with an effect for each group"),
        ({"treatment": "dose", "shift": 0.1}, {}, NotApplicableError, "slope for each group"),
        ({}, {"outcome_family": "poisson"}, statsmed.OptionError, "no finite effect"),
        ({"moderator": "year"}, {}, DataError, "fit_by"),
        ({"formula": "y ~ x | firm | m ~ z"}, {}, DataError, "takes one"),
        ({"formula": "y ~ x + (1 | firm)"}, {}, DataError, "at the end of the formula"),
        ({"formula": "y ~ x | frim"}, {}, DataError, "firm"),
        ({"formula": "y ~ d + x | firm"}, {}, DataError, r"'y ~ x \| firm'"),
    ],
)
def test_refusals(call, options, error, reason):
    with pytest.raises(error, match=reason):
        build(DATA, **{"formula": FORMULA} | call).fit(**options)
