"""Numbers from outside this package.

"Paper" is Kawato's framing application. "R" is R 4.2.2 with causalweight 1.1.5
(medweight, logit=TRUE, trim=0) or CBPS 0.24 (ATT=1, method="exact"). The rest come from a
separate NumPy calculation. Effects are in the order ATE, NDE0, NDE1, NIE0, NIE1.
"""

import numpy as np
import pytest
from gmm_criterion import Criterion
from samples import wage_expectations

import statsmed
from statsmed import (
    CBPSMediation,
    MinimalWeightsMediation,
    PropensityMediation,
    RegressionMediation,
)

FRAMING = statsmed.datasets.load_framing()
BASELINE = ["age", "educ_score", "income", "gender"]
WAGE_COVARIATES = ["treatmentinformation", "age", "swiss", "motherhighedu", "fatherhighedu"]


def paper(kind):
    terms = statsmed.sieve(FRAMING, BASELINE, degree=3, interactions=3)
    return kind.from_formula(
        f"anti_info ~ {terms} - I(age ** 3)",
        FRAMING,
        treatment="treat",
        mediators="p_harm + emo + anx_score",
    )


def immigration(kind):
    formula = "immigr ~ age + educ + gender + income"
    return kind.from_formula(formula, FRAMING, treatment="treat", mediators="emo + p_harm")


def wages(kind):
    return kind.from_formula(
        "wexpect2 ~ " + " + ".join(WAGE_COVARIATES),
        wage_expectations(),
        treatment="male",
        mediators="business + econ + communi + businform",
    )


def assert_digits(found, printed):
    """Agreement to the last digit printed."""
    expected = printed.split()
    decimals = len(expected[0].split(".")[1])
    np.testing.assert_allclose(found, np.array(expected, float), rtol=0, atol=0.501 * 10**-decimals)


@pytest.mark.parametrize(
    ("design", "kind", "options", "printed"),
    [
        (paper, MinimalWeightsMediation, {}, "-0.064424 -0.099428 -0.092260 0.027837 0.035004"),
        (paper, MinimalWeightsMediation, {"estimator": "ipw"}, "-0.064 -0.099 -0.092 0.028 0.035"),
        (paper, PropensityMediation, {}, "-0.067 -0.101 -0.097 0.030 0.034"),
        (paper, PropensityMediation, {"estimator": "ipw"}, "-0.054 -0.083 -0.093 0.039 0.028"),
        (paper, RegressionMediation, {}, "-0.063131 -0.099038 -0.091457 0.028326 0.035907"),
        (
            immigration,
            MinimalWeightsMediation,
            {},
            "0.4337463 0.2932288 0.2300921 0.2036542 0.1405175",
        ),
        (
            immigration,
            PropensityMediation,
            {"estimator": "ipw"},
            "0.4375313 0.2980428 0.2126230 0.2249083 0.1394884",
        ),
        (wages, MinimalWeightsMediation, {}, "1.3513641 1.1153466 1.2034233 0.1479407 0.2360174"),
        (
            wages,
            PropensityMediation,
            {"estimator": "ipw"},
            "1.3525758 1.1305962 1.1963324 0.1562434 0.2219796",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The outcome is skewed or rare")
def test_effects(design, kind, options, printed):
    assert_digits(design(kind).fit(**options).params, printed)


@pytest.mark.parametrize("estimator", ["eif", "ipw"])
@pytest.mark.parametrize(
    ("design", "printed"),
    [
        (paper, "0.001382 0.001005 0.001678 0.000440 0.000451"),
        (wages, "0.0354633 0.0422133 0.0404531 0.0063520 0.0083758"),
    ],
)
@pytest.mark.filterwarnings("ignore:The outcome is skewed or rare")
def test_the_papers_variance(design, printed, estimator):
    result = design(MinimalWeightsMediation).fit(cov_type="eif", estimator=estimator)
    assert_digits(result.bse**2, printed)


@pytest.mark.filterwarnings("ignore:The outcome is skewed or rare")
@pytest.mark.filterwarnings("ignore:Fewer than 3 degrees of freedom")
def test_the_barely_infeasible_design():
    # The least tolerance depends on how the products are coded: this is with gender as 1/2.
    data = FRAMING.assign(gender=1 + (FRAMING["gender"] == "male"))
    formula = "anti_info ~ " + statsmed.sieve(data, BASELINE, degree=3, interactions=4)
    model = MinimalWeightsMediation.from_formula(
        formula, data, treatment="treat", mediators="p_harm + emo + anx"
    )
    with pytest.raises(statsmed.InfeasibleBalanceError, match="step 2 for Y1M0") as caught:
        model.fit()
    error = caught.value
    assert (error.step, error.arm) == (2, 1)
    assert error.least_tolerance == pytest.approx(5.5e-5, abs=5e-7)
    assert error.terms[0] in str(error)
    assert f"tolerance={error.tolerance:g}" in str(error)
    assert model.fit(tolerance=error.tolerance).balance()["after"].max() < 2 * error.tolerance

    assert model.fit(tolerance=(0, 5.6e-5)).diagnostics()["duality_gap"].max() < 1e-7
    with pytest.raises(statsmed.InfeasibleBalanceError):
        model.fit(tolerance=(0, 5.4e-5))
    relaxed = model.fit(tolerance="auto")
    assert relaxed.diagnostics()["tolerance"].to_list() == [0, 0, 6.6e-5, 0]
    assert "tolerance='auto' relaxed" in str(relaxed.summary())


def test_just_identified_cbps():
    found = wages(CBPSMediation).fit(overidentified=False).score_params["Y0M0"].dropna()
    assert_digits(found, "-2.17315 0.09252 0.11228 -0.08819 0.03271 -0.08172")
    from_r = [-2.17185, 0.09235, 0.11223, -0.08823, 0.03269, -0.08191]
    np.testing.assert_allclose(found, from_r, atol=2e-3)


def test_over_identified_cbps_minimises_the_criterion_of_the_reference():
    """The reference point has J = 2.037 under this criterion, but is not its minimum."""
    data = wage_expectations()
    columns = np.column_stack([np.ones(len(data)), data[WAGE_COVARIATES]])
    criterion = Criterion(columns, 1 - data["male"].to_numpy())
    reference = np.array([-2.03851, 0.06196, 0.10762, -0.09831, 0.03738, -0.10935])
    assert criterion(-reference) == pytest.approx(2.037, abs=1e-3)

    result = wages(CBPSMediation).fit()
    found = result.score_params["Y0M0"].dropna().to_numpy()
    assert np.abs(criterion.gradient(-found)).max() < 1e-4
    assert np.abs(criterion.gradient(-reference)).max() > 0.1
    np.testing.assert_allclose(found, reference, atol=0.016)
    j_test = result.diagnostics().loc["Y0M0"]
    assert j_test["j_statistic"] == pytest.approx(criterion(-found), abs=1e-5)
    assert j_test["j_statistic"] < criterion(-reference) - 0.009
    assert j_test["j_df"] == 6
