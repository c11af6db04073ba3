"""Measure the test of mediation, the intervals of links and bounds, and a summary's notes.

OPENBLAS_NUM_THREADS=1 python docs/studies/checks.py
"""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import designs
import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

import statsmed
from statsmed import simulation
from statsmed.simulation import Design

Measure = Callable[[Generator], dict[str, Any]]
Study = tuple[str, str, Measure, int]


def sample(rng: Generator, a: Any, b: Any, n: int = 500, twist: str = "") -> pd.DataFrame:
    """The treatment moves the mediators by `a`, and their slopes are `b`."""
    a, b, x, group = np.atleast_1d(a), np.atleast_1d(b), rng.normal(size=n), np.arange(n) // 10
    shape = np.cos(1.5 * x) * 1.5 * (twist == "hidden curve")
    d = rng.binomial(1, expit(0.8 * x * (twist == "confounded") + shape - shape.mean()))
    shared = np.zeros((2, n))
    if twist == "clusters":
        d, shared = rng.permutation(n // 10)[group] % 2, rng.normal(0, 0.5, (2, n // 10))[:, group]
    if twist == "dose":
        d = 0.5 * x + rng.normal(size=n)
        shared[1] = 0.3 * d**2
    m = np.outer(a, d) + 0.3 * x + shape + shared[0] + rng.normal(size=(len(a), n))
    effect = {"opposite slopes": (b @ m) * (2 * d - 1), "U shape": (m[0] - a[0] / 2) ** 2 / 2}.get(
        twist, b @ m
    )
    noise = rng.normal(size=n) * (0.3 + np.abs(m[0])) ** (twist == "unequal noise")
    time, end = rng.exponential(np.exp(-effect - 0.3 * x)), rng.exponential(2, n)
    y = effect + 0.3 * x + shape + shared[1] + noise
    y = rng.lognormal(effect, 1.2) if twist == "skewed" else y
    columns = {f"m{j}": own for j, own in enumerate(m)} | {
        "time": np.minimum(time, end),
        "event": time <= end,
    }
    return pd.DataFrame(
        {"x": x, "d": d, "y": y, "group": group, "w": rng.lognormal(0, 0.6, n), **columns}
    )


def tested(a: Any, b: Any, n: int = 500, twist: str = "", safe: bool = False) -> Measure:
    call: dict[str, Any] = {"treatment": "d", "mediators": [f"m{j}" for j in range(np.size(a))]}
    call |= {"censored": {"horizon": 1}, "weights": {"sample_weights": "w"}}.get(twist, {})
    call |= {"doses": (0, 1)} if twist == "dose" else {}
    formula = "Surv(time, event) ~ x" if twist == "censored" else "y ~ x"
    units = {"cov_type": "cluster", "cov_kwds": {"groups": "group"}} if twist == "clusters" else {}

    def measure(rng: Generator) -> dict[str, Any]:
        data = sample(rng, a, b, n, twist)
        if safe:
            fit = statsmed.mediate(formula, data, **call)
        else:
            fit = statsmed.MinimalWeightsMediation.from_formula(formula, data, **call).fit(**units)
        found = (fit.test_mediation()["pvalue"] < 0.05).to_dict()
        found = {"NIE": found["NIE"]} if twist == "opposite slopes" else found
        found["t test of NIE1"] = fit.pvalues["NIE1"] < 0.05
        # The links whose truth is known: the first always, and the second where it is a slope.
        links = fit.links().query("mediator == 'm0'").iloc[[0, -1]]
        truths = {"first link covered": np.ravel(a)[0], "second link covered": np.ravel(b)[0]}
        covered = (links.ci_lower < list(truths.values())) & (
            list(truths.values()) < links.ci_upper
        )
        known = (
            1
            if twist == "opposite slopes"
            or (twist in ("censored", "skewed", "U shape") and np.any(b))
            else 2
        )
        return found | dict(list(zip(truths, covered, strict=True))[:known])

    return measure


def tests() -> Iterator[Study]:
    for n in 200, 500:
        for a, b in (0, 0.3), (0.3, 0), (0.15, 0.15), (0.25, 0.25):
            yield "power" if a * b else "size", f"a = {a}, b = {b}, {n} rows", tested(a, b, n), 1000
    for title, measure in {
        "neither link": tested(0, 0),
        "two mediators that cancel": tested([0.5, 0.5], [0.4, -0.4]),
        "two weak ones that cancel": tested([0.2, 0.2], [0.15, -0.15]),
        "one link in each of two": tested([0.5, 0], [0, 0.4]),
        "five with first links": tested([0.3] * 5, [0] * 5),
        "five with second links": tested([0] * 5, [0.3] * 5),
        "slopes that cancel between arms": tested(0.6, 0.3, twist="opposite slopes"),
        **{
            f"{twist}, no first link": tested(0, 0.5, twist=twist)
            for twist in ("confounded", "clusters", "weights", "dose")
        },
        **{
            f"{twist}, no second link": tested(0.6, 0, twist=twist)
            for twist in ("confounded", "clusters", "unequal noise", "censored", "skewed", "dose")
        },
    }.items():
        yield "size", title, measure, 600
    yield (
        "size",
        "mediate(): hidden curve, no first link",
        tested(0, 0.5, twist="hidden curve", safe=True),
        150,
    )
    yield "size", "mediate(): U shape, no effect", tested(0.6, 1, twist="U shape", safe=True), 150
    for title, a, b in ("first", 0, 0.5), ("second", 0.6, 0):
        measure = tested(a, b, twist="dose", safe=True)
        yield "size", f"mediate(): dose, no {title} link", measure, 300
    yield "power", "mediate(): a = 0.25, b = 0.25, 500 rows", tested(0.25, 0.25, safe=True), 150


def remarks(design: Design, **options: Any) -> Measure:
    def measure(rng: Generator) -> dict[str, Any]:
        fit, truth = design.model(design.draw(rng)).fit(**options), design.effects["NIE0"]
        notes, (low, high) = " ".join(fit.summary().notes), fit.conf_int().loc["NIE0"]
        said = {
            "formula": "Squares and products",
            "skew": "skewed or rare",
            "few df": "Fewer than 3",
        }
        found = {name: words in notes for name, words in said.items()}
        return found | {"NIE0 missed in silence": not (low < truth < high or any(found.values()))}

    return measure


def summaries() -> Iterator[Study]:
    for name in "smooth", "stepped", "rugged", "transformed":
        yield "wrong formula", name, remarks(getattr(simulation, name)(1000)), 300
    unkind = {"costs": designs.costs(), "counts with many zeros": designs.zeros()}
    for title, world in (unkind | {f"{n} events": designs.events(n) for n in (60, 25)}).items():
        yield "skewed or rare", title, remarks(world.design()), 300
    schools = partial(remarks, cov_type="cluster", cov_kwds={"groups": "cluster"})
    for title, measure in {
        "linear, 200 rows": remarks(simulation.linear(200, 4)),
        "linear, 1,000 rows": remarks(simulation.linear(1000, 8)),
        # These played no part in the choice of the limits.
        "linear, 1,000 rows and 20 covariates": remarks(simulation.linear(1000, 20)),
        "linear, 20,000 rows": remarks(simulation.linear(20_000, 4)),
        "50 clusters": schools(simulation.clustered(50, 20, "cluster")),
        "censored risk": remarks(simulation.censored(500)),
        "common event": remarks(designs.common_event().design()),
        "mildly skewed noise": remarks(designs.skewed_noise().design()),
    }.items():
        yield "healthy", title, measure, 300


def bounded(measure: str, safe: bool) -> Measure:
    """The true bounds are those of a million rows that no censoring hides."""
    call: dict[str, Any] = {"treatment": "d", "mediators": "m0", "horizon": 1, "measure": measure}
    build, formula = statsmed.MinimalWeightsMediation.from_formula, "Surv(time, event) ~ x"

    def draw(rng: Generator, n: int, censored: bool) -> pd.DataFrame:
        data = sample(rng, 0.6, 0.5, n, "confounded")
        time, end = rng.exponential(np.exp([-0.5 * data["m0"], 0.5 - 0.3 * data["m0"]]))
        end = end if censored else np.inf
        return data.assign(time=np.minimum(time, end), event=time <= end)

    whole = build(formula, draw(np.random.default_rng(0), 10**6, False), **call).fit()
    truth = whole.sensitivity(0.1, 0.1).summary_frame()

    def covered(rng: Generator) -> dict[str, Any]:
        data = draw(rng, 1000, True)
        fit = (
            statsmed.mediate(formula, data, **call) if safe else build(formula, data, **call).fit()
        )
        own = fit.sensitivity(0.1, 0.1).summary_frame()
        return ((own["ci_lower"] < truth["lower"]) & (truth["upper"] < own["ci_upper"])).to_dict()

    return covered


def bounds() -> Iterator[Study]:
    for measure, title in ("risk", "censored risk"), ("rmst", "restricted mean time"):
        yield "bounds", f"fit(): {title}", bounded(measure, False), 600
        yield "bounds", f"mediate(): {title}", bounded(measure, True), 300


def rates(title: str, measure: Measure, reps: int) -> pd.DataFrame:
    found = []
    for rep in range(reps):
        try:
            found.append(measure(np.random.default_rng([zlib.crc32(title.encode()), rep])))
        except (statsmed.EstimationError, statsmed.DataError):
            continue
    shares = pd.DataFrame(found, dtype=float).mean().rename_axis("measure").to_frame("share")
    return shares.assign(failed=1 - len(found) / reps, samples=reps)


if __name__ == "__main__":
    warnings.simplefilter("ignore", statsmed.StatsmedWarning)
    studies = [*summaries(), *tests(), *bounds()]
    frames = {(kind, title): rates(title, *rest) for kind, title, *rest in studies}
    table = pd.concat(frames, names=["kind", "design"])
    table.to_csv(Path(__file__).parent / "results" / "checks.csv", float_format="%.4g")
