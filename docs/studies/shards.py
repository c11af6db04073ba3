"""How far a fit in shards lies from the fit in memory. It writes results/shards.csv."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy.special import expit

import statsmed

FORMULA = "y ~ x1 + x2 + region"
#: Each analysis' formula, further arguments of the model, and those of its fit
ANALYSES: dict[str, tuple[str, dict[str, Any], dict[str, Any] | None]] = {
    "plain": (FORMULA, {}, {}),
    "sampling weights": (FORMULA, {"sample_weights": "w"}, {}),
    "clusters": (FORMULA, {}, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}),
    "fixed effects": ("y ~ x1 + x2 | firm", {}, {}),
    "censored": ("Surv(time, event) ~ x1 + x2 + region", {"horizon": 1}, {}),
    "two doses": (FORMULA, {"treatment": "dose", "doses": (0, 1)}, {}),
    "mediate()": (FORMULA, {}, None),
}


def sample(rows: int, seed: int) -> pd.DataFrame:
    """Sorted by arm, with a skewed covariate and a curve that the formula lacks."""
    rng, firm = np.random.default_rng(seed), np.arange(rows) // 40
    (x1, noise, to_m, to_y), x2 = rng.normal(size=(4, rows)), rng.exponential(size=rows)
    shock, region = rng.normal(size=rows // 40)[firm], rng.integers(4, size=rows)
    d = rng.binomial(1, expit(0.5 * x1 - 0.3 * x2))
    m = 0.6 * d + 0.3 * noise + 0.4 * x1 + to_m
    y = 0.5 * d + 0.7 * m + 0.3 * x1**2 + x2 + 0.2 * region + 0.5 * shock + to_y
    event, loss = rng.exponential(size=(2, rows)) * np.exp([-0.2 * y, 0.7 - 0.2 * m])
    columns = {"y": y, "d": d, "dose": d + noise, "m": m, "x1": x1, "x2": x2, "firm": firm}
    columns |= {"time": np.minimum(event, loss), "event": event <= loss}
    columns |= {"region": pd.Categorical(region), "w": rng.lognormal(0, 0.5, rows)}
    return pd.DataFrame(columns).sort_values("d", kind="stable", ignore_index=True)


def fit(name: str, data: Any, **more: Any) -> Any:
    formula, question, options = ANALYSES[name]
    question = {"treatment": "d", "mediators": "m", **question, **more}
    if options is None:
        return statsmed.mediate(formula, data, **question)
    return statsmed.MinimalWeightsMediation.from_formula(formula, data, **question).fit(**options)


def distances(name: str, rows: int, count: int, reps: int) -> dict[str, Any]:
    """The worst over the effects and the samples."""
    moves, ratios, warned = [], [], 0
    for seed in range(reps):
        whole = fit(name, data := sample(rows, seed))
        parts = fit(name, dd.from_pandas(data, npartitions=8), shard_rows=rows // count)
        warned += any("shards are many" in note for note in parts.summary().notes)
        moves.append(((parts.params - whole.params) / whole.bse).abs().max())
        ratios.append((parts.bse / whole.bse - 1).abs().max())
    found = {"analysis": name, "rows": rows, "shards": count, "samples": reps}
    return found | {"moved": max(moves), "std_err_changed": max(ratios), "warned": warned}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=3)
    reps, rows = parser.parse_args().reps, []
    warnings.simplefilter("ignore", statsmed.StatsmedWarning)
    cases = [(name, 4_000_000, 4) for name in ANALYSES]
    for case in cases + [("plain", 1_000_000, count) for count in (20, 100, 400)]:
        rows.append(distances(*case, reps))
        print(rows[-1], flush=True)
    path = Path(__file__).parent / "results" / "shards.csv"
    pd.DataFrame(rows).to_csv(path, index=False, float_format="%.3g")


if __name__ == "__main__":
    main()
