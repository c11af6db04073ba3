"""Logistic and Poisson outcome regressions, against statsmodels' GLM and a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import MODELS, build, draw
from scipy.special import expit

import statsmed

FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}
MEAN = {"binomial": expit, "poisson": np.exp}


def survey(family, seed, n=600):
    """Forty clusters with their own effects; rows with x1 > 0 are oversampled threefold."""
    rng = np.random.default_rng(seed)
    high, school = rng.random(n) < 0.75, rng.integers(40, size=n)
    x1 = np.where(high, 1, -1) * rng.random(n)
    d = rng.binomial(1, expit(0.8 * x1))
    m = (0.6 + 0.3 * rng.normal(size=40)[school]) * d + 0.5 * x1 + 0.8 * rng.normal(size=n)
    mean = MEAN[family](-0.5 + 0.4 * d + 0.5 * m + x1)
    y = rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean)
    return pd.DataFrame({"y": y, "d": d, "m": m, "x1": x1, "w": 3 - 2 * high, "school": school})


def true_effects(family):
    nodes, masses = np.polynomial.hermite_e.hermegauss(30)
    x1 = np.linspace(-1, 1, 401)[1::2, None]

    def mean(a, b):
        m = 0.6 * b + 0.5 * x1 + np.hypot(0.8, 0.3 * b) * nodes
        return (MEAN[family](-0.5 + 0.4 * a + 0.5 * m + x1) @ masses).mean() / masses.sum()

    y00, y01, y10, y11 = (mean(a, b) for a in (0, 1) for b in (0, 1))
    return np.array([y11 - y00, y10 - y00, y11 - y01, y01 - y00, y11 - y10])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", MODELS)
def test_means_are_those_of_nested_glms(kind, family):
    data = survey(family, 0)
    res = build(data, kind, "y ~ x1", sample_weights="w").fit(outcome_family=FAMILIES[family])

    def predict(response, columns, arm):
        exog, own = sm.add_constant(data[columns]), data.d == arm
        glm = sm.GLM(response[own], exog[own], FAMILIES[family], var_weights=data.w[own])
        return glm.fit(tol=1e-12).predict(exog)

    weights = res.weights * (kind is not statsmed.RegressionMediation)
    for name, estimate in res.potential_outcomes.estimate.items():
        a, b, inner = int(name[1]), int(name[3]), data.y
        if a != b:
            inner = predict(data.y, ["x1", "m"], a)
        outer = predict(inner, ["x1"], b)
        corrections = weights[name] @ (data.y - inner) + weights[f"Y{b}M{b}"] @ (inner - outer)
        assert_allclose(estimate, np.average(outer, weights=data.w) + corrections, rtol=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_cover_in_a_clustered_survey(family):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "school", "correction": "CR1"}}
    truth, scores = true_effects(family), []
    for seed in range(80):
        model = build(survey(family, seed), MODELS[seed % 4], "y ~ x1", sample_weights="w")
        res = model.fit(outcome_family=family, **options)
        scores.append((res.params - truth) / res.bse)
    assert np.abs(np.mean(scores, axis=0)).max() < 0.4
    assert_allclose(np.std(scores, axis=0), 1, atol=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome_family": "binomial"}, "from 0 to 1"),
        ({"outcome_family": "poisson"}, "from 0 to inf"),
        ({"outcome_family": sm.families.Binomial(sm.families.links.Probit())}, "default link"),
        ({"outcome_family": "poisson", "estimator": "ipw"}, "no outcome regressions"),
    ],
)
def test_unsuitable_families_are_refused(options, message):
    with pytest.raises(statsmed.StatsmedError, match=message):
        build(draw()).fit(**options)
