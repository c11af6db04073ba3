"""Measure how often 95% intervals cover the true effects, and print Markdown tables.

OPENBLAS_NUM_THREADS=1 python docs/studies/coverage_study.py --jobs 2
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statsmed import CBPSMediation, PropensityMediation, RegressionMediation, simulation
from statsmed.simulation import Design, MonteCarloResults, Trial

Methods = dict[str, Callable[[Trial], Any]]

COVERAGE_TARGET = (0.93, 0.97)
SE_RATIO_TARGET = (0.9, 1.1)
EFFECTS = ["ATE", "NDE0", "NDE1", "NIE0", "NIE1"]


def one_basis(design: Design) -> Design:
    """Give the outcome regressions the balanced terms."""
    model = partial(design.model, outcome_covariates=None, outcome_mediators=None)
    return replace(design, model=model)


def survey(population: Design) -> Design:
    """Pair the clusters in strata, and sample rows with a chance that depends on the outcome."""

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        data = population.draw(rng)
        chance = np.where(data["y"] > 0, 0.8, 0.2)
        data = data.assign(stratum=data["cluster"] // 2, weight=1 / chance)
        return data[rng.random(len(data)) < chance]

    return replace(population, draw=draw, model=partial(population.model, sample_weights="weight"))


INDEPENDENT = {
    "TS (A), n = 200": simulation.tchetgen_shpitser(200, "A"),
    "TS (B), n = 500": one_basis(simulation.tchetgen_shpitser(500, "B")),
    "WC (A), n = 500": simulation.wong_chan(500, "A"),
    "WC (B), n = 500": one_basis(simulation.wong_chan(500, "B")),
    "linear(265, 19, -1.06, 0.2)": simulation.linear(265, 19, -1.06, 0.2),
    "linear(100, 4, 0, 0.5)": simulation.linear(100, 4, 0, 0.5),
    "linear(500, 5, -0.5, 1.5)": simulation.linear(500, 5, -0.5, 1.5),
}
CLUSTERED = {
    f"{count} clusters, treated by {assignment}": simulation.clustered(count, 20, assignment)
    for assignment in ("cluster", "row")
    for count in (15, 50)
}


def recomputed(cov_type: str, **options: Any) -> Callable[[Trial], Any]:
    """The first method's minimal weights under another covariance."""
    return lambda trial: trial["minimal"].get_robustcov_results(cov_type, **options)


def clustered_methods(**design: str) -> Methods:
    def fit(kind: Any) -> Callable[[Trial], Any]:
        return lambda trial: trial.model(kind).fit(cov_type="cluster", cov_kwds=design)

    return {
        "minimal": fit(None),
        "cbps eif": fit(CBPSMediation),
        "logit eif": fit(PropensityMediation),
        "regression": fit(RegressionMediation),
        "minimal, CR1": recomputed("cluster", correction="CR1", **design),
        "minimal, HC2": recomputed("HC2"),
    }


INDEPENDENT_METHODS: Methods = {
    "minimal": lambda trial: trial.model().fit(),
    "cbps eif": lambda trial: trial.model(CBPSMediation).fit(),
    "cbps ipw": lambda trial: trial.ipw("cbps eif"),
    "logit eif": lambda trial: trial.model(PropensityMediation).fit(),
    "logit ipw": lambda trial: trial.ipw("logit eif"),
    "regression": lambda trial: trial.model(RegressionMediation).fit(),
    "minimal, `eif`": recomputed("eif"),
    "minimal, HC0": recomputed("HC0"),
    "minimal, HC2 normal": recomputed("HC2", use_t=False),
    "minimal, HC3": recomputed("HC3"),
}
STUDIES = {
    **{title: (design, INDEPENDENT_METHODS) for title, design in INDEPENDENT.items()},
    **{title: (design, clustered_methods(groups="cluster")) for title, design in CLUSTERED.items()},
    "A survey of 25 strata with 2 clusters each": (
        survey(simulation.clustered(50, 40, "row")),
        clustered_methods(groups="cluster", strata="stratum"),
    ),
}


def markdown(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([f"### {title}", "", lines[0], "|" + "---|" * len(header), *lines[1:], ""])


def marked(text: str, value: float, target: tuple[float, float]) -> str:
    return text if target[0] <= value <= target[1] else f"**{text}**"


def cells(frame: pd.DataFrame) -> list[Any]:
    """The samples fitted, then coverage and SE ratio by effect, in bold where they miss."""
    return [
        frame["fitted"].iloc[0],
        *(
            f"{marked(f'{100 * coverage:.1f}', coverage, COVERAGE_TARGET)} / "
            f"{marked(f'{ratio:.2f}', ratio, SE_RATIO_TARGET)}"
            for coverage, ratio in frame.loc[EFFECTS, ["coverage", "se_ratio"]].to_numpy()
        ),
    ]


def problem_rows(title: str, study: MonteCarloResults) -> Iterable[list[str]]:
    # Methods that share weights are counted together.
    models = [name.split()[0].rstrip(",") for name in study.problems["method"]]
    for (kind, category), own in study.problems.assign(model=models).groupby(["kind", "category"]):
        counts = own.groupby("model")["rep"].nunique()
        shown = ", ".join(f"{model} {count}" for model, count in counts.items())
        yield [title, kind, f"`{category}`", shown]


def report(frames: dict[str, pd.DataFrame], problems: list[list[str]]) -> str:
    header = ["Fitted", *EFFECTS]
    rows = [
        [title, *cells(frames[title].loc["minimal"])] for title in frames if title in INDEPENDENT
    ]
    tables = [markdown("Minimal weights with the defaults", ["Design", *header], rows)] * bool(rows)
    for title, frame in frames.items():
        rows = [[name, *cells(frame.loc[name])] for name in frame.index.unique("method")]
        if title in INDEPENDENT:
            rows = rows[1:]
        tables.append(markdown(title, ["Method", *header], rows))
    tables.append(
        markdown("Failures and warnings", ["Design", "Kind", "Class", "Samples"], problems)
    )
    return "\n".join(tables)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["independent", "clustered"])
    parser.add_argument("--reps", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--save", type=Path, help="a folder for every measure and problem, as CSV")
    options = parser.parse_args(arguments)
    if options.save:
        options.save.mkdir(parents=True, exist_ok=True)

    frames = {}
    problems: list[list[str]] = []
    for number, (title, (design, methods)) in enumerate(STUDIES.items()):
        if options.only not in (None, "independent" if title in INDEPENDENT else "clustered"):
            continue
        seed = np.random.SeedSequence([options.seed, number])
        study = simulation.monte_carlo(design, methods, options.reps, rng=seed, n_jobs=options.jobs)
        frames[title] = study.summary_frame()
        problems += problem_rows(title, study)
        if options.save:
            frames[title].to_csv(options.save / f"{title}.csv")
            study.problems.to_csv(options.save / f"{title}, problems.csv", index=False)
    print(report(frames, problems))


if __name__ == "__main__":
    main()
