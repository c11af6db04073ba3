"""Data and models that many tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import statsmed

MODELS = [
    statsmed.MinimalWeightsMediation,
    statsmed.CBPSMediation,
    statsmed.PropensityMediation,
    statsmed.RegressionMediation,
]
EFFECTS = ["ATE", "NDE0", "NDE1", "NIE0", "NIE1"]
MEANS = ["Y0M0", "Y0M1", "Y1M0", "Y1M1"]
CONTRASTS = np.array([[-1, 0, 0, 1], [-1, 0, 1, 0], [0, -1, 0, 1], [-1, 1, 0, 0], [0, 0, -1, 1.0]])


def draw(n=300, seed=0):
    """A confounded sample in which NDE = 0.5 and NIE = 0.42."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(size=(2, n))
    group = rng.choice(["a", "b", "c"], n)
    d = (rng.random(n) < expit(0.5 * x1 - 0.4 * x2)).astype(int)
    m = 0.6 * d + 0.5 * x1 + rng.normal(size=n)
    y = 0.5 * d + 0.7 * m + x1 + 0.5 * x2 + 0.3 * (group == "b") + rng.normal(size=n)
    columns = {"y": y, "d": d, "m": m, "x1": x1, "x2": x2, "group": group}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, n), "school": rng.integers(40, size=n)})


def build(data, kind=statsmed.MinimalWeightsMediation, formula="y ~ x1 + x2", **options):
    return kind.from_formula(formula, data, **{"treatment": "d", "mediators": "m"} | options)


def routes(default):
    """Two ways to build one model, for the `model` fixture: by formula, and from arrays."""

    def by_formula(kind, data, covariates=default, mediators=("m",), **options):
        formula = "y ~ " + (" + ".join(covariates) or "1")
        return build(data, kind, formula, mediators=list(mediators), **options)

    def by_arrays(kind, data, covariates=default, mediators=("m",), **options):
        if isinstance(options.get("sample_weights"), str):
            options["sample_weights"] = data.get(
                options["sample_weights"], options["sample_weights"]
            )
        exog, mediators = data[list(covariates)], data[list(mediators)]
        return kind(data["y"], exog, treatment=data["d"], mediators=mediators, **options)

    return by_formula, by_arrays


def assert_same(result, expected, tolerance=1e-8):
    np.testing.assert_allclose(result.params, expected.params, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(result.bse, expected.bse, rtol=tolerance, atol=tolerance)


def shared_data(name):
    path = Path(__file__).parents[2] / "shared" / "data" / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{name}.csv, from an R package, is not in ../shared/data")
    return pd.read_csv(path)


def wage_expectations():
    return shared_data("wexpect")
