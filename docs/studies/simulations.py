"""Measure bias, error and coverage in designs with known effects. Each part writes a file.

OPENBLAS_NUM_THREADS=1 python docs/studies/simulations.py --jobs 2
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import designs
import numpy as np
import pandas as pd
from scipy.special import expit

import statsmed
from statsmed import CBPSMediation, PropensityMediation, RegressionMediation, simulation
from statsmed.simulation import Design, Trial

Method = Callable[[Trial], Any]


class Study(NamedTuple):
    title: str
    design: Design
    methods: dict[str, Method]
    reps: int = 2000


def fit(kind: Any = None, call: dict[str, Any] | None = None, **options: Any) -> Method:
    return lambda trial: trial.model(kind, **(call or {})).fit(**options)


def recomputed(cov_type: str, **options: Any) -> Method:
    """The minimal weights under another covariance."""
    return lambda trial: trial["minimal"].get_robustcov_results(cov_type, **options)


def four_models(**options: Any) -> dict[str, Method]:
    kinds = {"cbps": CBPSMediation, "logit": PropensityMediation, "regression": RegressionMediation}
    return {name: fit(kind, **options) for name, kind in {"minimal": None, **kinds}.items()}


def one_basis(design: Design) -> Design:
    """Give the outcome regressions the balanced terms."""
    model = partial(design.model, outcome_covariates=None, outcome_mediators=None)
    return replace(design, model=model)


def independent() -> Iterator[Study]:
    methods = four_models() | {
        "minimal, stable": fit(tolerance="stable"),
        "cbps, ipw": lambda trial: trial.ipw("cbps"),
        "logit, ipw": lambda trial: trial.ipw("logit"),
        **{f"minimal, {name}": recomputed(name) for name in ("eif", "HC0", "HC3")},
    }
    studied = {
        "TS (A), n = 200": simulation.tchetgen_shpitser(200, "A"),
        "TS (B), n = 500": one_basis(simulation.tchetgen_shpitser(500, "B")),
        "WC (A), n = 500": simulation.wong_chan(500, "A"),
        "WC (B), n = 500": one_basis(simulation.wong_chan(500, "B")),
        "linear(265, 19, -1.06, 0.2)": simulation.linear(265, 19, -1.06, 0.2),
        "linear(100, 4, 0, 0.5)": simulation.linear(100, 4, 0, 0.5),
        "linear(500, 5, -0.5, 1.5)": simulation.linear(500, 5, -0.5, 1.5),
    }
    return (Study(title, design, methods) for title, design in studied.items())


def survey(population: Design) -> Design:
    """Pair the clusters in strata, and sample rows with a chance that depends on the outcome."""

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        data = population.draw(rng)
        chance = np.where(data["y"] > 0, 0.8, 0.2)
        data = data.assign(stratum=data["cluster"] // 2, weight=1 / chance)
        return data[rng.random(len(data)) < chance]

    return replace(population, draw=draw, model=partial(population.model, sample_weights="weight"))


def clustered() -> Iterator[Study]:
    def methods(**units: str) -> dict[str, Method]:
        return four_models(cov_type="cluster", cov_kwds=units) | {
            "minimal, CR1": recomputed("cluster", correction="CR1", **units),
            "minimal, HC2": recomputed("HC2"),
        }

    for assignment in "cluster", "row":
        for count in 15, 50:
            design = simulation.clustered(count, 20, assignment)
            title = f"{count} clusters, treated by {assignment}"
            yield Study(title, design, methods(groups="cluster"), 1500)
    for count in 8, 25:
        design = survey(simulation.clustered(2 * count, 40, "row"))
        title = f"survey, {count} strata of 2 clusters"
        yield Study(title, design, methods(groups="cluster", strata="stratum"), 1500)


def skewed() -> Design:
    """Lognormal covariates, rare levels, a skewed mediator and heavy-tailed noise."""

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        x, g = rng.lognormal(0, 0.7, (6, 250)), rng.choice(5, 250, p=[0.4, 0.3, 0.1, 0.1, 0.1])
        d = rng.binomial(1, expit(0.6 * x[0] - 0.5 * x[1] + 0.5 * (g == 2) - 0.7))
        m = 1.2 * d + 0.3 * x[0] + rng.exponential(size=250)
        y = 0.5 * d + 0.7 * m + x[:3].sum(axis=0) / 2 + (g == 1) + rng.standard_t(5, 250)
        return pd.DataFrame({"y": y, "d": d, "m": m, "g": g, **{f"x{j}": x[j] for j in range(6)}})

    formula = "y ~ x0 + x1 + x2 + x3 + x4 + x5 + C(g)"
    build = statsmed.MinimalWeightsMediation.from_formula
    effects = {"ATE": 1.34, "NDE0": 0.5, "NDE1": 0.5, "NIE0": 0.84, "NIE1": 0.84}
    return Design(draw, effects, partial(build, formula, treatment="d", mediators="m"))


def hard() -> Iterator[Study]:
    methods = {"stable": fit(tolerance="stable"), "regression": fit(RegressionMediation)}
    for title, design in {
        "150 rows, 20 terms": simulation.linear(150, 20, -1, 0.5),
        "265 rows, 30 terms": simulation.linear(265, 30, -1, 0.5),
        "shifted mediator": simulation.linear(500, 4, 0, 0.3, shift=2),
        "shifted mediator, curved outcome": simulation.linear(
            500, 4, 0, 0.3, shift=2, curvature=0.1
        ),
    }.items():
        yield Study(title, design, methods | {"auto": fit(tolerance="auto")})
    # These played no part in the choice of the rule.
    for title, design in {
        "skewed, with rare levels": skewed(),
        "80 rows, strong selection": simulation.linear(80, 8, 0, 1),
        "2,000 rows, few treated": simulation.linear(2000, 10, -2.5, 1.5),
    }.items():
        yield Study(title, design, methods, 1000)


def healthy() -> Iterator[Study]:
    """How often a fit warns where nothing is wrong, and whether "stable" stays exact."""

    def exact(trial: Trial) -> Any:
        result = trial.model().fit(tolerance="stable")
        if result.diagnostics()["tolerance"].any():
            warnings.warn("relaxed", stacklevel=1)
        return result

    methods = four_models() | {"minimal, stable (warned: relaxed)": exact}
    for n, k in (200, 4), (1000, 4), (1000, 20):
        yield Study(f"linear({n}, {k}, 0, 0.5)", simulation.linear(n, k), methods, 500)

    # The README's example, on resamples; the truth is the estimate from all its rows.
    data = statsmed.datasets.load_framing()
    formula, call = "immigr ~ age + educ + gender + income", {"mediators": "emo + p_harm"}
    model = partial(
        statsmed.MinimalWeightsMediation.from_formula, formula, treatment="treat", **call
    )
    design = Design(
        lambda rng: data.iloc[rng.integers(len(data), size=len(data))],
        model(data).fit().params,
        model,
    )
    yield Study("framing, resampled", design, four_models(), 500)


def questions() -> Iterator[Study]:
    def two_arms_at_a_time(trial: Trial) -> pd.DataFrame:
        fits = {d: trial.model(subset=trial.data["d"].isin([0, d])).fit() for d in (1, 2)}
        return pd.concat(
            own.summary_frame().add_suffix(f"[T.{d}]", axis=0) for d, own in fits.items()
        )

    ignored = {
        "several arms": (simulation.several_arms(), two_arms_at_a_time),
        "on the treated": (simulation.on_the_treated(), fit(call={"target": "all"})),
        "attrition": (simulation.attrition(), fit(call={"missing": "drop"})),
        "controlled": (simulation.fixed_mediator(), fit(call={"intermediates": None})),
    }
    for title, (design, ignoring) in ignored.items():
        yield Study(title, design, four_models() | {"minimal, ignoring it": ignoring}, 1500)
    yield Study("paths", simulation.ordered_mediators(), four_models(), 1500)
    joining = {"minimal": fit(), "regression": fit(RegressionMediation)}
    yield Study("interventional", simulation.parallel_mediators(), joining, 1500)
    yield Study("surrogate", simulation.surrogates(), four_models(), 1500)


def survival() -> Iterator[Study]:
    for n in 500, 2000:
        for dependence, words in (0, "at random"), (0.4, "by the mediator"):
            methods = {"minimal": fit()}
            methods |= {"minimal, ignoring it": fit(call={"censoring": "1"})} if dependence else {}
            for measure in "risk", "rmst":
                design = simulation.censored(n, measure, dependence)
                yield Study(f"{measure}, {n} rows, censored {words}", design, methods, 1500)


def learners() -> Iterator[Study]:
    from sklearn.ensemble import RandomForestRegressor

    def learned(kind: Any = None, **options: Any) -> Method:
        return lambda trial: trial.model(kind).fit(rng=trial.rng, **options)

    def tested(trial: Trial) -> pd.DataFrame:
        if trial["linear"].specification_test(rng=trial.rng).pvalue < 0.05:
            warnings.warn("rejected", stacklevel=1)
        return trial["linear"]

    plain, test = {"linear": fit()}, {"test (warned: rejected)": tested}
    auto = plain | {"auto": learned(outcome_learner="auto")}
    stable = {
        "linear": fit(tolerance="stable"),
        "auto": learned(outcome_learner="auto", tolerance="stable"),
    }
    others = {"dml": learned(PropensityMediation, score_learner="auto")}
    forest = {"random forest": learned(outcome_learner=RandomForestRegressor())}
    yield Study("smooth, 1,000 rows", simulation.smooth(1000), auto, 500)
    yield Study("smooth, 4,000 rows", simulation.smooth(4000), auto, 150)
    yield Study("wide, 500 rows", simulation.wide(500), stable, 150)
    yield Study("transformed, 1,000 rows", simulation.transformed(1000), auto, 100)
    yield Study("stepped, 1,000 rows", simulation.stepped(1000), auto, 150)
    yield Study("rugged, 1,000 rows", simulation.rugged(1000), auto, 150)
    yield Study("linear, 500 rows", simulation.linear(500), auto, 300)
    yield Study("smooth, 1,000 rows: other uses", simulation.smooth(1000), plain | others, 60)
    yield Study("smooth, 1,000 rows: forest", simulation.smooth(1000), auto | forest, 20)
    yield Study("linear, 500 rows: test", simulation.linear(500), plain | test, 100)
    yield Study("smooth, 1,000 rows: test", simulation.smooth(1000), plain | test, 25)


def mediated(design: Design, cluster: str | None = None) -> Method:
    """mediate() on the design's own question."""
    built = design.model(design.sample(0))
    call = {"treatment": "d", "mediators": "m"} | getattr(design.model, "keywords", {})
    return lambda trial: statsmed.mediate(built.formula, trial.data, cluster=cluster, **call)


def beside_others(title: str, design: Design, cluster: str | None = None) -> Study:
    units = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}} if cluster else {}
    methods = {"mediate()": mediated(design, cluster), "fit()": fit(**units)}
    return Study(title, design, methods | {"regression": fit(RegressionMediation, **units)}, 300)


def recommended() -> Iterator[Study]:
    """The designs that informed the recipe of mediate()."""
    for title, design in {
        "linear, 100 rows": simulation.linear(100, 4, 0, 0.5),
        "linear, 265 rows and 19 covariates": simulation.linear(265, 19, -1.06, 0.2),
        "linear, 500 rows, strong selection": simulation.linear(500, 5, -0.5, 1.5),
        "waves and products": simulation.smooth(1000),
    }.items():
        yield beside_others(title, design)
    for title, world in {
        "skewed mediator, 400 rows": designs.skewed_mediator(400),
        "skewed mediator, 4,000 rows": designs.skewed_mediator(4000),
        "five mediators": designs.five_mediators(),
        "saturating mediator": designs.saturating(0.6),
        "saturating mediator, larger shift": designs.saturating(1.0),
        "costs": designs.costs(),
        "counts with many zeros": designs.zeros(),
        **{f"{count} events": designs.events(count) for count in (60, 25, 10)},
        "closing date and mild dropout": designs.dropout(24, 60, 0.5),
        "closing date and strong dropout": designs.dropout(18, 60, 1),
        "severe dropout": designs.dropout(None, 40, 1),
    }.items():
        yield beside_others(title, world.design())


def fresh() -> Iterator[Study]:
    """Designs that played no part in that recipe."""
    yield beside_others("real covariates (NHEFS)", designs.smokers().design())
    yield beside_others("counts in 40 clinics", designs.clinics().design(), "clinic")
    yield beside_others("weak overlap, wrong formula", designs.weak_overlap().design())
    yield beside_others("hazards not proportional", designs.frail().design())
    yield beside_others("thresholds", simulation.stepped(1000))._replace(reps=150)
    yield beside_others("distorted covariates", simulation.transformed(1000))._replace(reps=60)


def combined() -> Iterator[Study]:
    """Options that the manual advises together, and the other intervals of mediate()."""
    from sklearn.linear_model import LinearRegression, RidgeCV

    def learned(learner: Any, kind: Any = None, **options: Any) -> Method:
        return lambda trial: trial.model(kind).fit(
            outcome_learner=learner, rng=trial.rng, **options
        )

    learners = {"linear": LinearRegression(), "ridge": RidgeCV(), "auto": "auto"}
    methods = {
        f"stable, {name} learner": learned(each, tolerance="stable")
        for name, each in learners.items()
    }
    methods["logit, linear learner"] = learned(LinearRegression(), PropensityMediation)
    methods["trimmed logit, linear learner"] = learned(
        LinearRegression(), PropensityMediation, trim=0.05
    )
    yield Study("five mediators", designs.five_mediators().design(), methods, 300)
    design = designs.costs().design()
    methods = {"mediate()": mediated(design)}
    for method, reps in ("multiplier", 1000), ("exponential", 100):
        again = partial(statsmed.MediationResults.bootstrap, reps=reps, method=method, rng=0)
        methods[f"its {method} bootstrap"] = lambda trial, again=again: again(trial["mediate()"])
    yield Study("costs", design, methods, 200)


PARTS = {
    part.__name__: part
    for part in (
        independent,
        clustered,
        hard,
        healthy,
        questions,
        survival,
        learners,
        recommended,
        fresh,
        combined,
    )
}


def measure(study: Study, reps: int | None, jobs: int) -> pd.DataFrame:
    seed = zlib.crc32(study.title.encode())
    run = simulation.monte_carlo(
        study.design, study.methods, reps or study.reps, rng=seed, n_jobs=jobs
    )
    frame, draws = run.summary_frame(), run.replicates.set_index(["method", "effect"])
    frame["rmse"] = np.sqrt(frame["mse"])
    frame["rmse_mcse"] = frame["mse_mcse"] / (2 * frame["rmse"])
    frame["width"] = (draws["ci_upper"] - draws["ci_lower"]).groupby(level=[0, 1]).mean()
    with_errors = [name + end for name in ("bias", "rmse", "coverage") for end in ("", "_mcse")]
    columns = ["truth", "failed", "warned", *with_errors, "width", "se_ratio"]
    return frame[columns].assign(samples=run.reps)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument(
        "--reps", type=int, help="samples of each design, in place of its own number"
    )
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args(arguments)
    if not set(options.parts) <= set(PARTS):
        parser.error(f"parts must be among {', '.join(PARTS)}")
    for name in options.parts or PARTS:
        frames = {
            study.title: measure(study, options.reps, options.jobs) for study in PARTS[name]()
        }
        table = pd.concat(frames, names=["design"])
        table.to_csv(options.folder / f"{name}.csv", float_format="%.4g")


if __name__ == "__main__":
    main()
