"""Coverage with fixed effects and two-way clusters. It writes results/panels.csv."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import statsmed

RESULTS = Path(__file__).parent / "results" / "panels.csv"
TRUTH = pd.Series({"ATE": 0.8, "NDE0": 0.4, "NDE1": 0.5, "NIE0": 0.3, "NIE1": 0.4})
ROLES: dict[str, Any] = {"treatment": "d", "mediators": "m"}


def frame(rng: np.random.Generator, odds: Any, to_m: Any, to_y: Any, **labels: Any) -> pd.DataFrame:
    """The groups add to the treatment's log odds, and by arm to the mediator and the outcome."""
    x1, x2, noise_m, noise_y = rng.normal(size=(4, len(odds)))
    d = rng.binomial(1, expit(odds + 0.4 * x1))
    m = 0.5 * d + 0.3 * x1 + np.choose(d, to_m) + noise_m
    y = 0.4 * d + (0.6 + 0.2 * d) * m + x1 + 0.5 * x2 + np.choose(d, to_y) + noise_y
    return pd.DataFrame({"y": y, "d": d, "m": m, "x1": x1, "x2": x2, **labels})


def groups(count: int, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """By symmetry, the mediator's mean without treatment is zero in groups with both arms."""
    group = np.arange(count * size) // size
    u = rng.normal(size=count)[group]
    return frame(rng, 0.7 * u, [0.7 * u] * 2, [u] * 2, group=group)


def crossed(rng: np.random.Generator) -> pd.DataFrame:
    """Each of 50 firms and 20 years moves each arm's mediator and outcome, in two rows a cell."""
    firm, year = np.divmod(np.arange(2000) // 2, 20)
    shocks = 0.25 * (rng.normal(size=(4, 50))[:, firm] + rng.normal(size=(4, 20))[:, year])
    # The same shock to the mediator and the outcome would confound them, so these are independent.
    return frame(rng, np.zeros(2000), shocks[:2], shocks[2:], firm=firm, year=year)


#: The sampler, what follows the covariates in the formula, and the clusters
DESIGNS: dict[str, tuple[Callable[..., pd.DataFrame], str, Any]] = {
    "600 groups of 2": (partial(groups, 600, 2), "| group", None),
    "200 groups of 6": (partial(groups, 200, 6), "| group", None),
    "40 groups of 50": (partial(groups, 40, 50), "| group", None),
    "15 groups of 50": (partial(groups, 15, 50), "| group", None),
    "50 by 20 clusters": (crossed, "", ["firm", "year"]),
}


def fit(method: str, data: pd.DataFrame, effects: str, cluster: Any) -> Any:
    if method == "minimal, ignoring it":
        effects, cluster = "", "group" if effects else "firm"
    formula = f"y ~ x1 + x2 {effects}"
    if method == "mediate":
        return statsmed.mediate(formula, data, cluster=cluster, **ROLES)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}} if cluster else {}
    if method == "regression":
        return statsmed.RegressionMediation.from_formula(formula, data, **ROLES).fit(**options)
    model = statsmed.MinimalWeightsMediation.from_formula(formula, data, **ROLES)
    # A pair leaves weights nothing to choose, so exact balance does not exist.
    pairs = bool(effects) and data["group"].value_counts().max() == 2
    return model.fit(tolerance="stable" if pairs else 0, **options)


def study(name: str, method: str, reps: int) -> pd.DataFrame:
    """A fit that fails counts as an interval that misses."""
    (sample, *call), fits, warned = DESIGNS[name], [], 0
    for seed in range(reps):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = fit(method, sample(np.random.default_rng(seed)), *call)
            except statsmed.StatsmedError:
                continue
        warned += bool(caught)
        fits.append([result.params, result.bse, *result.conf_int().to_numpy().T])
    estimates, errors, lower, upper = np.array(fits).transpose(1, 0, 2)
    truth = TRUTH.to_numpy()
    columns = {
        **{"design": name, "method": method, "effect": TRUTH.index, "reps": reps},
        **{"failed": reps - len(fits), "warned": warned, "bias": estimates.mean(axis=0) - truth},
        "se_ratio": errors.mean(axis=0) / estimates.std(axis=0),
        "coverage": ((lower <= truth) & (truth <= upper)).sum(axis=0) / reps,
    }
    return pd.DataFrame(columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=600)
    parser.add_argument("--learned", type=int, default=300, help="samples for mediate()")
    options, parts = parser.parse_args(), []
    counts = {"minimal": options.reps, "regression": options.reps, "mediate": options.learned}
    for method, reps in {**counts, "minimal, ignoring it": options.reps // 5}.items():
        for name in DESIGNS if reps else ():
            parts.append(study(name, method, reps))
            print(parts[-1].round(3).to_string(header=False), flush=True)
    pd.concat(parts).to_csv(RESULTS, index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
