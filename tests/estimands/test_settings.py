"""Doses, held mediators, moderators and the product of coefficients, against other numbers."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import MODELS, assert_same

import statsmed

MINIMAL, CBPS, _, REGRESSION = MODELS
FRAMING = statsmed.datasets.load_framing()
DESIGN = statsmed.simulation.dose_response(500, "zeros")
DATA = DESIGN.sample(0).assign(
    t=lambda data: (data.d > 0) * 1, g=lambda data: np.where(data.x4 > 0, "a", "b")
)
COVARIATES = "age + educ + gender + income"


def framing(kind, **call):
    return kind.from_formula(
        f"immigr ~ {COVARIATES}", FRAMING, treatment="treat", mediators="emo", **call
    )


def build(kind=MINIMAL, formula="y ~ x1 + x2", data=DATA, **call):
    return kind.from_formula(formula, data, **{"treatment": "d", "mediators": "m"} | call)


HELD = {"estimand": "controlled", "mediator_at": [6, 8], "intermediates": "p_harm"}
FOUR = {"estimand": "four-way", "mediator_at": 6}
AGES = {"moderator": "age", "moderator_at": [35, 60]}


# From a separate NumPy calculation
@pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
@pytest.mark.parametrize(
    ("kind", "call", "places", "expected"),
    [
        (REGRESSION, HELD, [1, 2], [0.3796093, 0.3087172]),
        (MINIMAL, HELD, [1, 2], [0.5075042, 0.2691509]),
        (REGRESSION, FOUR, [1, 2, 3, 4], [0.2467762, -0.0165124, -0.0338216, 0.2340064]),
        (MINIMAL, FOUR, [1, 2, 3, 4], [0.2344105, 0.0004290, -0.0364595, 0.2353664]),
        (REGRESSION, AGES, [1, 4, 6, 9], [0.1765083, 0.2174782, 0.2862374, 0.1836329]),
        (MINIMAL, AGES, [1, 4, 6, 9], [0.2195696, 0.2471327, 0.3909605, 0.1559630]),
    ],
)
def test_framing(kind, call, places, expected):
    assert_allclose(framing(kind, **call).fit().params.iloc[places], expected, atol=1e-7)


def test_a_curve_of_doses_is_the_g_formula():
    doses = np.linspace(0.5, 2, 20)
    result = build(REGRESSION, doses=doses, dose_terms="bs(d, df=4)").fit()
    mediator = smf.ols("m ~ bs(d, df=4) + x1 + x2", DATA).fit()
    outcome = smf.ols("y ~ m + d:m + bs(d, df=4) + x1 + x2", DATA).fit()

    def mean(a, b):
        return outcome.predict(DATA.assign(d=a, m=mediator.predict(DATA.assign(d=b)))).mean()

    curve = result.curve().query("effect == 'NIE1'")
    assert_allclose(curve["dose"], doses)
    assert_allclose(curve["estimate"], [mean(d, d) - mean(d, 0.5) for d in doses], atol=1e-8)
    assert (curve["band_upper"] > curve["ci_upper"]).iloc[1:].all()
    assert len(result.plot_curve(effects="NIE1").axes[0].lines[0].get_xdata()) == 20
    plt.close("all")


def test_weights_reach_their_settings_and_an_edge_takes_its_own_rows():
    result = build(doses=(0, 1)).fit()
    weights = result.weights
    assert (weights["Y0M1"][DATA.d > 0] == 0).all()
    assert_allclose(weights["M1"] @ DATA[["d", "x1"]], [1, DATA.x1.mean()], atol=1e-8)
    assert_allclose(weights["Y1M0"] @ (DATA.d * DATA.m), weights["M0"] @ DATA.m, atol=1e-8)
    balance = result.balance().set_index(["weights", "term"])
    assert balance["after"].max() < 1e-7
    assert balance.loc[("M1", "x1"), "corr_before"] == pytest.approx(DATA.d.corr(DATA.x1))


@pytest.mark.parametrize("term", ["I((x1 - x1.mean()) ** 2)", "I(standardize(x1) ** 2)"])
def test_centres_are_frozen_and_curves_are_left_to_the_regressions(term):
    fits = (
        build(
            formula=f"y ~ x1 + {own}", treatment="t", moderator="x1", moderator_at=[-0.5, 0.5]
        ).fit()
        for own in (term, "I(x1 ** 2)")
    )
    assert_same(*fits, 1e-6)


def test_the_product_of_coefficients():
    result = framing(REGRESSION).fit(interaction=False)
    assert_allclose(result.params[1:], [0.1844420] * 2 + [0.2330774] * 2, atol=1e-7)
    assert_allclose(result.links()["estimate"], [1.3386112, 0.1741188], atol=1e-7)
    assert_same(framing(MINIMAL).compare(["product"])["product"], result)
    twin = pickle.loads(pickle.dumps(result))
    assert_same(twin.get_robustcov_results("HC3"), result.get_robustcov_results("HC3"))
    slopes = (
        smf.ols("m ~ d + x1 + x2", DATA).fit().params.d
        * smf.ols("y ~ d + m + x1 + x2", DATA).fit().params.m
    )
    for call in {"doses": (0.5, 0.7)}, {"shift": 0.2}:
        assert build(REGRESSION, **call).fit(interaction=False).params["NIE1"] == pytest.approx(
            0.2 * slopes
        )


def test_moderation_is_the_index_of_moderated_mediation():
    result = build(REGRESSION, treatment="t", moderator="g").fit(interaction=False)
    a = smf.ols("m ~ t * g + x1 + x2", DATA).fit().params
    b = smf.ols("y ~ (t + m) * g + x1 + x2", DATA).fit().params
    index = (a.t + a["t:g[T.b]"]) * (b.m + b["m:g[T.b]"]) - a.t * b.m
    assert result.moderation().loc["NIE1", "estimate"] == pytest.approx(index)
    graded = build(treatment="t", moderator="x1", moderator_at=[-0.5, 0]).fit()
    change = graded.t_test("NIE1[x1=0] - NIE1[x1=-0.5]")
    assert graded.moderation().loc["NIE1", "std_err"] == pytest.approx(2 * change.sd.item())


def test_four_parts_add_up():
    result = framing(MINIMAL, **FOUR).fit()
    assert result.proportion_mediated()["estimate"].sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({}, r"doses=\(0, 1.\d+\), its quartiles.*shift=0.2"),
        ({"doses": (0, 99)}, "outside the data"),
        ({"shift": 99}, "carries 100%"),
        ({"doses": (1, 1)}, "same value twice"),
        ({"doses": (0, 1), "shift": 1}, "Give one of them"),
        ({"doses": (0, 1), "target": "treated"}, "a dose has none"),
        ({"doses": (0, 1), "dose_terms": "x1"}, "must use the dose"),
        ({"doses": (0, 1), "dose_terms": "d.rank()"}, "depends on the other rows"),
        ({"shift": 0.2, "dose_terms": "np.sqrt(d)"}, "cannot be evaluated"),
        ({"doses": (0, 1), "treatment": "g"}, "must be numeric"),
        *(({"treatment": "t", "moderator": v}, "a mediator or the outcome") for v in "tmy"),
        ({"treatment": "t", "moderator": "g", "moderator_at": "c"}, "not a level"),
        ({"treatment": "t", "estimand": "four-way"}, "needs one reference value"),
        ({"doses": (0, 1), "data": DATA.assign(x2=2 * DATA.d)}, "cannot tell what happens"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(statsmed.StatsmedError, match=message):
        build(**call)


@pytest.mark.filterwarnings("ignore::statsmed.EffectiveSampleSizeWarning")
def test_warnings_and_scores():
    with pytest.warns(statsmed.OverlapWarning, match="at or near d ="):
        build(REGRESSION, doses=(1, DATA.d.max() - 0.01)).fit(cov_type="HC0")
    with pytest.warns(statsmed.OverlapWarning, match="shift=-0.1 carries"):
        build(REGRESSION, shift=-0.1).fit()
    with pytest.warns(statsmed.DataWarning, match="x2 seems to be a function of x1"):
        build(REGRESSION, data=DATA.assign(x2=DATA.x1**2), treatment="t", moderator="x1").fit()
    with pytest.raises(statsmed.NotApplicableError, match="Use MinimalWeightsMediation"):
        build(CBPS, doses=(0, 1)).fit()


@pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
@pytest.mark.parametrize(
    ("kind", "call", "options"),
    [
        (MINIMAL, {"doses": (0, 1), "moderator": "g"}, {"outcome_family": "binomial"}),
        (MINIMAL, {"shift": 0.2, "outcome_covariates": "x3"}, {"tolerance": "sharp"}),
        (REGRESSION, {"treatment": "t", "missing": "weight"}, {"interaction": False}),
    ],
)
def test_influence_is_the_derivative(kind, call, options):
    data = DATA.assign(y=(DATA.y + 3 * DATA.x4 > 1).astype(float).mask(DATA.index % 9 == 0))
    rng = np.random.default_rng(0)
    weights, direction = rng.uniform(1, 2, len(data)), rng.normal(size=len(data))
    down, result, up = (
        build(kind, data=data, sample_weights=weights * np.exp(h * direction), **call).fit(
            **options
        )
        for h in (-1e-5, 0, 1e-5)
    )
    expected = direction[result.influence.index] @ result.influence / result.nobs
    assert_allclose((up.params - down.params) / 2e-5, expected, atol=1e-4 * expected.abs().max())


def test_the_summary_checks_the_formula_at_the_doses():
    varying, linear = (statsmed.simulation.dose_response(shape=s) for s in ("varying", "linear"))

    def summary(design, kind):
        model = kind.from_formula(*design.model.args, design.sample(0), **design.model.keywords)
        return str(model.fit().summary())

    assert "Squares and products" in summary(varying, REGRESSION)
    assert "Squares and products" not in summary(linear, REGRESSION) + summary(varying, MINIMAL)


def test_weights_alone_warn_that_they_ignore_a_curve():
    model = build(doses=(0.5, 1))
    with pytest.warns(statsmed.DataWarning, match="biased if it curves"):
        model.fit(estimator="ipw")
    assert [estimator for _, estimator in model.compare()] == ["eif", "regression", "regression"]


def test_a_comparison_offers_the_product_only_where_it_has_a_meaning():
    data = DATA.assign(m=DATA.m > 0.3)
    comparison = build(data=data, treatment="t", estimand="controlled", moderator="g").compare()
    assert not comparison.failures and "product" not in comparison


@pytest.mark.parametrize("moderator", ["x1", "g"])
def test_the_plot_of_moderation_shows_the_effects(moderator):
    result = build(REGRESSION, treatment="t", moderator=moderator).fit()
    (panel,) = result.plot_moderation(effects="NIE1", labels={moderator: "$5 to $6"}).axes
    assert_allclose(panel.lines[0].get_ydata(), result.params.filter(like="NIE1"))
    assert panel.get_xlabel() == "$5 to $6" and not panel.xaxis.label.get_parse_math()
    plt.close("all")
