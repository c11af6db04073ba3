"""Measure the coverage of curve()'s bands and intervals.

OPENBLAS_NUM_THREADS=1 python docs/studies/bands.py
"""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import designs
import numpy as np
import pandas as pd

import statsmed
from statsmed.simulation.design import natural_effects

TIMES = np.linspace(0, 24, 51)[1:]
CALL = {"treatment": "d", "mediators": "m", "horizon": 24}


def studies() -> Iterator[tuple[str, designs.World, str, int]]:
    shapes = {
        "steady hazard": (designs.steady_hazard, lambda f, rng: rng.uniform(6, 30, len(f))),
        "crossing hazards": (designs.crossing_hazards, lambda f, rng: rng.exponential(60, len(f))),
        # This one played no part in the choice of where a band starts.
        "late hazard": (
            designs.late_hazard,
            lambda f, rng: rng.exponential(80 / np.exp(0.3 * f.m)),
        ),
    }
    for title, shape in shapes.items():
        for rows in 300, 1500:
            yield f"{title}, {rows:,} rows", designs.followed(rows, *shape), "fit()", 300
    yield (
        "crossing hazards, 300 rows",
        designs.followed(300, *shapes["crossing hazards"]),
        "mediate()",
        100,
    )


def truths(world: designs.World) -> pd.DataFrame:
    people, rows = world.counterfactuals(), []
    for time in TIMES:
        means = {key: float(world.expected(own, time).mean()) for key, own in people.items()}
        named = {f"Y{a}M{b}": value for (a, b), value in means.items()}
        rows.append(named | natural_effects(lambda a, b, means=means: means[a, b]))
    return pd.DataFrame(rows)


def measure(title: str, world: designs.World, method: str, reps: int) -> pd.DataFrame:
    """A sample that fails counts as a miss. Intervals are judged where they carry no note."""
    truth, found, failed = truths(world), [], 0
    for rep in range(reps):
        data = world.draw(np.random.default_rng([zlib.crc32(title.encode()), rep]))
        try:
            model = statsmed.MinimalWeightsMediation.from_formula(world.formula, data, **CALL)
            fit = (
                model.fit() if method == "fit()" else statsmed.mediate(world.formula, data, **CALL)
            )
        except statsmed.StatsmedError:
            failed += 1
            continue
        curve = fit.curve().assign(truth=truth.to_numpy().ravel(), rep=rep)
        found.append(curve)
    curves = pd.concat(found)
    curves["missed"] = (curves.band_lower > curves.truth) | (curves.band_upper < curves.truth)
    curves["covered"] = curves.truth.between(curves.ci_lower, curves.ci_upper) * 1.0
    plain, noted = (
        curves[curves.ci_lower.notna() & ((curves.note == "") == own)] for own in (True, False)
    )
    columns = {
        "band": (~curves.groupby(["effect", "rep"]).missed.any()).groupby("effect").sum() / reps,
        "times_with_band": curves.band_lower.notna().groupby(curves.effect).mean(),
        "pointwise": plain.groupby("effect").covered.mean(),
        "pointwise_noted": noted.groupby("effect").covered.mean(),
    }
    return pd.DataFrame(columns).assign(failed=failed / reps, samples=reps)


if __name__ == "__main__":
    warnings.simplefilter("ignore", statsmed.StatsmedWarning)
    frames = {(study[0], study[2]): measure(*study) for study in studies()}
    table = pd.concat(frames, names=["design", "method"])
    table.to_csv(Path(__file__).parent / "results" / "bands.csv", float_format="%.4g")
