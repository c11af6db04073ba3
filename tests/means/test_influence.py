"""The exact influence function against numerical derivatives by each row's sampling weight."""

import numpy as np
import pytest
from penalties import EmpiricalLikelihood, Exponential
from samples import MODELS, build, draw
from scipy.special import expit

MINIMAL, CBPS, PROPENSITY, REGRESSION = MODELS
OWN_BASIS = {"outcome_covariates": "x1 + I(x2 ** 2)", "outcome_mediators": "m + m:x1"}
COLLINEAR = {"formula": "y ~ x1 + x2 + I(x1 - x2) + group"}

WEIGHTINGS = [
    (MINIMAL, {}),
    (MINIMAL, {"tolerance": 0.08}),
    (MINIMAL, {"tolerance": {"x1": 0.1, "m": 0.05}}),
    (MINIMAL, {"dispersion": "quadratic"}),
    (MINIMAL, {"dispersion": "quadratic", "tolerance": 0.05, "nonnegative": False}),
    (MINIMAL, {"dispersion": EmpiricalLikelihood()}),
    (MINIMAL, {"dispersion": Exponential(), "tolerance": 0.03}),
    (CBPS, {}),
    (CBPS, {"weighting": "empirical"}),
    (CBPS, {"overidentified": False}),
    (PROPENSITY, {}),
    (PROPENSITY, {"trim": 0.25}),
    (PROPENSITY, {"scores": ("pi", "xi")}),
]
CASES = [
    *((kind, {}, options | {"estimator": "ipw"}) for kind, options in WEIGHTINGS),
    *((kind, OWN_BASIS, options) for kind, options in WEIGHTINGS),
    *((kind, COLLINEAR, {}) for kind in MODELS),
    (MINIMAL, COLLINEAR, {"tolerance": 0.04}),
    (REGRESSION, OWN_BASIS, {}),
    (CBPS, {"formula": "y ~ group"}, {"estimator": "ipw"}),
    *((kind, {"formula": "I(y > 1) ~ x1 + x2"}, {"outcome_family": "binomial"}) for kind in MODELS),
    *((kind, {"formula": "np.exp(y / 3) ~ x1"}, {"outcome_family": "poisson"}) for kind in MODELS),
]


def misspecified():
    data = draw(200, seed=3)
    return data.assign(
        y=data.y + data.m**2 + data.d * np.abs(data.x1),
        pi=expit(0.5 * data.x1),
        xi=expit(0.3 * data.x1 + 0.4 * data.m),
    )


@pytest.mark.parametrize(("kind", "design", "options"), CASES)
def test_influence_is_the_derivative(kind, design, options):
    data = misspecified()

    def fit(weights):
        return build(data, kind, sample_weights=weights, **design).fit(cov_type="HC0", **options)

    result, n = fit(data.w), len(data)
    # Random directions test all the rows at once; a row of each arm is tested alone too.
    directions = [
        *np.random.default_rng(0).normal(size=(2, n)),
        *np.eye(n)[[data.d.argmin(), data.d.argmax()]],
    ]
    for direction in directions:
        up, down = (fit(data.w * np.exp(step * direction)).params for step in (1e-4, -1e-4))
        expected = direction @ result.influence / n
        np.testing.assert_allclose((up - down) / 2e-4, expected, atol=2e-5 * expected.abs().max())
    np.testing.assert_allclose(result.influence.T @ result.influence / n**2, result.cov_params())


@pytest.mark.parametrize(("kind", "design", "options"), CASES)
@pytest.mark.filterwarnings("ignore::statsmed.OverlapWarning")
def test_integer_weights_are_repeated_rows_at_any_scale(kind, design, options):
    data = misspecified()
    counts = np.random.default_rng(1).integers(0, 4, len(data))
    weighted = build(data, kind, sample_weights=counts, **design).fit(**options)
    repeated = build(data.loc[data.index.repeat(counts)], kind, **design).fit(**options)
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-7)
    rescaled = build(data, kind, sample_weights=counts * 1e-7 / 3, **design).fit(**options)
    np.testing.assert_allclose(rescaled.summary_frame(), weighted.summary_frame(), atol=1e-6)
