"""Coverage with doses, held mediators and moderators. It writes results/doses.csv."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import statsmed
from statsmed import simulation

DESIGNS: dict[str, Callable[[], simulation.Design]] = {
    **{
        shape: partial(simulation.dose_response, shape=shape)
        for shape in ("linear", "varying", "curved", "skewed", "zeros")
    },
    "skewed, shift": partial(simulation.dose_response, shape="skewed", shift=0.25),
    "held mediator": simulation.held_mediator,
    "four-way": simulation.four_way,
    "moderated": simulation.moderated,
}


def recommended(design: simulation.Design, data: pd.DataFrame) -> Any:
    call: Any = design.model
    return statsmed.mediate(*call.args, data, **call.keywords)


METHODS = {"fit": lambda design, data: design.model(data).fit(), "mediate": recommended}


def study(name: str, method: str, reps: int) -> pd.DataFrame:
    """A fit that fails counts as an interval that misses."""
    design, fits, warned = DESIGNS[name](), [], 0
    truth = pd.Series(design.effects)
    for seed in range(reps):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = METHODS[method](design, design.sample(seed))
            except statsmed.StatsmedError:
                continue
        warned += bool(caught)
        fits.append(result.summary_frame().loc[truth.index, ["estimate", "ci_lower", "ci_upper"]])
    errors, lower, upper = np.array(fits).transpose(2, 0, 1) - truth.to_numpy()
    columns = {
        **{"design": name, "method": method, "effect": truth.index, "reps": reps},
        **{"failed": reps - len(fits), "warned": warned, "bias": errors.mean(axis=0)},
        "rmse": np.sqrt((errors**2).mean(axis=0)),
        "coverage": ((lower <= 0) & (upper >= 0)).sum(axis=0) / reps,
    }
    return pd.DataFrame(columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=300)
    reps = parser.parse_args().reps
    table = pd.concat([study(name, method, reps) for method in METHODS for name in DESIGNS])
    table.to_csv(Path(__file__).parent / "results" / "doses.csv", index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
