"""The nonlinear designs' samples and true effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from statsmed import simulation
from statsmed.errors import OptionError

HIGH, LOW, MIDDLE = "I(1 * (x1 > 1.5))", "I(1 * (x2 < 0.5))", "I(1 * (abs(x3 - 0.5) < 0.2))"
B, C, D = (f"I(1 * (x4 == '{level}'))" for level in "bcd")
FRAILTY, VISITS, BURDEN = "I(((x1 - 35) / 30) ** 2)", "np.minimum(x2, 3)", "np.minimum(x3 / x4, 2)"

# The documented equations, as each term's coefficient.
EQUATIONS = {
    "smooth": {
        "d": {"x1": 0.5, "x2": -0.4, "np.tanh(x1 * x2)": 0.8, "np.cos(1.5 * x3)": 0.7},
        "m": {
            **{"d": 0.6, "d:x1": 0.2, "x2:x3": 0.3},
            **{"np.sin(1.5 * x1)": 0.5, "np.cos(1.5 * x3)": 0.4},
        },
        "y": {
            **{"d": 1, "m": 0.5, "d:m": 0.3, "np.sin(m)": 0.5, "m:np.tanh(x2)": 0.4},
            **{"np.sin(1.5 * x1)": 1, "x1:x2": 0.7, "np.cos(1.5 * x3)": 1, "x4": 0.5},
        },
    },
    "wide": {
        "d": {"x1": 0.6, "x2": -0.5, "x3": 0.4, "I(x1 ** 2)": 0.25},
        "m": {"d": 0.6, "x1": 0.5, "x3": 0.4, "x4": -0.3},
        "y": {
            **{"d": 1, "m": 0.6, "d:m": 0.3},
            **{"x1": 1, "x2": -0.7, "x3": 0.7, "x5": 0.5, "I(x1 ** 2)": 0.4},
        },
    },
    "transformed": {
        "d": {"z1": -1, "z2": 0.5, "z3": -0.25, "z4": -0.1},
        "m": {"d": 0.5, "z1": 0.5, "z2": -0.3, "z3": 0.3},
        "y": {"d": 10, "m": 10, "z1": 27.4, "z2": 13.7, "z3": 13.7, "z4": 13.7},
    },
    "stepped": {
        "d": {HIGH: 1, LOW: -0.8, MIDDLE: 0.9, B: 0.5, D: -0.6},
        "m": {"d": 0.5, f"d:{HIGH}": 0.5, LOW: 0.6, C: 0.3},
        "y": {
            **{"d": 1, f"d:{B}": 0.5, "m": 0.4, "I(1 * (m > 2))": 1, "d:I(1 * (m > 2))": 0.5},
            **{HIGH: 1.2, LOW: -1, f"{LOW}:{C}": -1, MIDDLE: 1, "np.log(x1)": 0.5},
        },
    },
    "rugged": {
        "d": {FRAILTY: 0.7, VISITS: 0.4, BURDEN: 0.8, "x5": -0.4},
        "m": {"d": 0.3, FRAILTY: 0.15, "I(1 * (x2 == 0))": 0.15},
        "y": {
            **{"d": 0.5, "m": 1, "d:m": 0.5},
            **{FRAILTY: 1, f"{FRAILTY}:x5": 0.5, VISITS: 0.4, BURDEN: 1},
        },
    },
}


def undistort(data):
    z1 = 2 * np.log(data.x1)
    z2 = (data.x2 - 10) * (1 + np.exp(z1))
    z3 = 25 * (np.cbrt(data.x3) - 0.6) / z1
    return data.assign(z1=z1, z2=z2, z3=z3, z4=np.sqrt(data.x4) - 20 - z2)


@pytest.fixture(scope="module", params=EQUATIONS)
def fitted(request):
    """A design's name, the design, a large sample, and its equations as estimated from that."""
    name = request.param
    design = getattr(simulation, name)(100_000)
    data = design.sample(0).iloc[:, :8]
    data = undistort(data) if name == "transformed" else data
    formulas = {left: f"{left} ~ {' + '.join(terms)}" for left, terms in EQUATIONS[name].items()}
    fits = {left: smf.ols(formulas[left], data).fit() for left in "my"}
    return name, design, data, fits | {"d": smf.logit(formulas["d"], data).fit(disp=False)}


def test_samples_follow_the_documented_equations(fitted):
    name, _, _, fits = fitted
    for left, coefficients in EQUATIONS[name].items():
        z = (fits[left].params - pd.Series(coefficients)) / fits[left].bse
        assert (z[list(coefficients)].abs() < 4).all(), z


def test_true_effects_are_those_of_intervening_on_the_estimated_equations(fitted):
    _, design, data, fits = fitted
    m = [fits["m"].predict(data.assign(d=b)) + fits["m"].resid for b in (0, 1)]
    y = [[fits["y"].predict(data.assign(d=a, m=m[b])).mean() for b in (0, 1)] for a in (0, 1)]
    expected = {
        "ATE": y[1][1] - y[0][0],
        **{f"NDE{b}": y[1][b] - y[0][b] for b in (0, 1)},
        **{f"NIE{a}": y[a][1] - y[a][0] for a in (0, 1)},
    }
    assert design.effects == pytest.approx(expected, abs=0.025, rel=0.04)


def test_wide_covariates_have_the_documented_covariance():
    x = simulation.wide(20_000).sample(0).filter(like="x")
    assert_allclose(x.cov(), 0.5 ** np.abs(np.subtract.outer(range(100), range(100))), atol=0.04)


@pytest.mark.parametrize("name", EQUATIONS)
def test_designs_travel_and_their_models_fit(name):
    design = getattr(simulation, name)(4000)
    data = pickle.loads(pickle.dumps(design)).sample(1)
    pd.testing.assert_frame_equal(data, design.sample(1))
    assert list(design.model(data).fit().params.index) == list(design.effects)
    with pytest.raises(OptionError, match="n must be a whole number"):
        getattr(simulation, name)(0)
