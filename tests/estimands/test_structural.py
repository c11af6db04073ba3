"""Population values against counterfactuals that are drawn directly, one unit at a time."""

import numpy as np
import pandas as pd
import pytest
from samples import MODELS
from scipy.special import expit

from statsmed import simulation

N = 400_000
X1, X2, E1, E2, E3, E4 = np.random.default_rng(0).normal(size=(6, N))
U, V = np.random.default_rng(1).random((2, N))
D = expit(0.5 * X1 - 0.25 * X2) > U


def five(y, suffix="", rows=slice(None)):
    """`y(a, b)` is each unit's outcome under a, with the mediators that it would have under b."""
    contrasts = {
        "ATE": y(1, 1) - y(0, 0),
        **{f"NDE{b}": y(1, b) - y(0, b) for b in (0, 1)},
        **{f"NIE{a}": y(a, 1) - y(a, 0) for a in (0, 1)},
    }
    return {name + suffix: values[rows] for name, values in contrasts.items()}


def one_mediator(dose=1):
    return lambda a, b: (
        (dose * a) * (0.5 + X1) + (0.7 + 0.2 * dose * a) * (0.4 * dose * b + 0.5 * X1 + E1)
    )


def m1(d, noise=E1):
    return 0.5 * d + 0.4 * X1 + noise


def m2(d, first, noise=E2):
    return 0.3 * d + 0.5 * first + 0.3 * X2 + noise


def two(a, first, second):
    return 0.5 * a + 0.4 * first + (0.6 + 0.3 * a) * second


JOINT = five(lambda a, b: two(a, m1(b), m2(b, m1(b))))


def paths():
    def nested(a, b):
        """Y(a, M1(b), M2(a, M1(b)))"""
        return two(a, m1(b), m2(a, m1(b)))

    first = {"NIE0[m1]": nested(0, 1) - nested(0, 0), "NIE1[m1]": nested(1, 1) - nested(1, 0)}
    second = {
        "NIE0[m2]": two(0, m1(1), m2(1, m1(1))) - nested(0, 1),
        "NIE1[m2]": nested(1, 0) - two(1, m1(0), m2(0, m1(0))),
    }
    return JOINT | first | second


def interventional():
    def drawn(a, b1, b2):
        """Each mediator from its own distribution under its own arm, given the covariates."""
        return two(a, m1(b1), m2(b2, m1(b2, E3), E4))

    effects = dict(JOINT)
    for a in 0, 1:
        parts = {"m1": drawn(a, 1, 0) - drawn(a, 0, 0), "m2": drawn(a, 0, 1) - drawn(a, 0, 0)}
        parts["remainder"] = JOINT[f"NIE{a}"] - sum(parts.values())
        effects |= {f"IIE{a}[{name}]": values for name, values in parts.items()}
    return effects


def controlled():
    def y(d, m=None):
        z = 0.6 * d + 0.4 * X1 + E1
        m = expit(-0.4 + 0.3 * d + 0.6 * z) > V if m is None else m
        return 0.5 * d + 0.5 * z + (0.8 + 0.4 * d) * m

    direct = {f"CDE[{m}]": y(1, m) - y(0, m) for m in (0, 1)}
    return {
        "ATE": y(1) - y(0),
        **direct,
        **{f"PE[{m}]": y(1) - y(0) - direct[f"CDE[{m}]"] for m in (0, 1)},
    }


def event_time(a, b):
    return -np.log(V) / (0.6 * np.exp(0.2 * a + 0.5 * (0.8 * b + 0.5 * X1 + E1) + 0.3 * X2))


CASES = {
    "several_arms": lambda: five(one_mediator(1), "[T.1]") | five(one_mediator(2), "[T.2]"),
    "on_the_treated": lambda: five(one_mediator(), rows=D),
    "attrition": lambda: five(one_mediator()),
    "ordered_mediators": paths,
    "parallel_mediators": interventional,
    "fixed_mediator": controlled,
    "surrogates": lambda: {"ATE": two(0, m1(1), m2(1, m1(1))) - two(0, m1(0), m2(0, m1(0)))},
    "censored": lambda: five(lambda a, b: (event_time(a, b) <= 1) * 1.0),
}


@pytest.mark.parametrize("name", CASES)
def test_the_designs_truth_and_every_models_estimate(name):
    design, drawn = getattr(simulation, name)(30_000), CASES[name]()
    assert set(drawn) == set(design.effects)
    drawn = {effect: drawn[effect] for effect in design.effects}
    truth = pd.Series({effect: values.mean() for effect, values in drawn.items()})
    errors = pd.Series(
        {effect: values.std() / len(values) ** 0.5 for effect, values in drawn.items()}
    )
    assert ((truth - pd.Series(design.effects)).abs() <= 4 * errors + 1e-12).all()
    trial = simulation.Trial(design, np.random.default_rng(2))
    for kind in MODELS[::3] if name == "parallel_mediators" else MODELS:
        result = trial.model(kind).fit()
        assert ((result.params - truth).abs() <= 3.5 * result.bse + 4 * errors + 1e-12).all(), kind
        assert result.bse.max() < 0.05
