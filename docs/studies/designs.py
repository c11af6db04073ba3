"""Designs in which intervals are hard to get right. Truths come from drawn counterfactuals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

import statsmed
from statsmed.simulation import Design
from statsmed.simulation.design import natural_effects

Frame = pd.DataFrame
_POPULATION = 200_000


@dataclass(frozen=True)
class World:
    """Each function takes the rows so far and a generator, and gives the next columns.

    `expected` gives the rows' mean outcomes, or a draw of them, free of any censoring.
    """

    rows: int
    baseline: Callable[[int, Generator], Frame]
    mediators: Callable[[Frame, Generator], dict[str, Any]]
    outcome: Callable[[Frame, Generator], dict[str, Any]]
    expected: Callable[..., Any]
    formula: str
    call: dict[str, Any] = field(default_factory=dict)

    def draw(self, rng: Generator) -> Frame:
        data = self.baseline(self.rows, rng)
        data = data.assign(**self.mediators(data, rng))
        return data.assign(**self.outcome(data, rng))

    def counterfactuals(self, size: int = _POPULATION) -> dict[tuple[int, int], Frame]:
        """By a and b, the rows under treatment a with the mediators of treatment b."""
        people = self.baseline(size, np.random.default_rng(0))
        later = [self.mediators(people.assign(d=b), np.random.default_rng(1)) for b in (0, 1)]
        return {(a, b): people.assign(d=a, **later[b]) for a in (0, 1) for b in (0, 1)}

    def design(self) -> Design:
        worlds, call = self.counterfactuals(), {"treatment": "d", "mediators": "m"} | self.call
        effects = natural_effects(lambda a, b: float(np.mean(self.expected(worlds[a, b]))))
        build = statsmed.MinimalWeightsMediation.from_formula
        return Design(self.draw, effects, partial(build, self.formula, **call))


def _noisy(mean: Callable[[Frame], Any]) -> Callable[[Frame, Generator], dict[str, Any]]:
    return lambda f, rng: {"y": mean(f) + rng.normal(size=len(f))}


def _two_covariates(n: int, rng: Generator) -> Frame:
    x1, x2 = rng.normal(size=n), rng.integers(2, size=n)
    return Frame({"x1": x1, "x2": x2, "d": rng.binomial(1, expit(0.15 + 0.4 * x1 - 0.3 * x2))})


def _shifted(f: Frame, rng: Generator, shift: float = 0.6) -> dict[str, Any]:
    return {"m": shift * f.d + 0.4 * f.x1 + 0.3 * f.x2 + rng.normal(size=len(f))}


def _index(f: Frame, direct: float = 0.4) -> Any:
    return direct * f.d + 0.5 * f.m + 0.3 * f.x1 - 0.3 * f.x2


def _plain(rows: int, outcome: Callable[..., Any], expected: Callable[..., Any]) -> World:
    """The outcome and its mean are functions of the index."""
    return World(
        rows,
        _two_covariates,
        _shifted,
        lambda f, rng: {"y": outcome(_index(f), rng)},
        lambda f: expected(_index(f)),
        "y ~ x1 + x2",
    )


def costs() -> World:
    return _plain(400, lambda h, rng: rng.lognormal(h, 1.5), lambda h: np.exp(h + 1.5**2 / 2))


def zeros() -> World:
    def count(h: Any, rng: Generator) -> Any:
        return rng.binomial(1, 0.3, len(h)) * rng.poisson(rng.exponential(np.exp(h)))

    return _plain(400, count, lambda h: 0.3 * np.exp(h))


def events(count: int) -> World:
    cut = {60: 2.52, 25: 3.52, 10: 4.49}[count]
    return _plain(500, lambda h, rng: rng.binomial(1, expit(h - cut)), lambda h: expit(h - cut))


def common_event() -> World:
    return _plain(500, lambda h, rng: rng.binomial(1, expit(h - 1.2)), lambda h: expit(h - 1.2))


def skewed_noise() -> World:
    return _plain(1000, lambda h, rng: h + rng.gamma(2, size=len(h)), lambda h: h + 2)


def saturating(shift: float) -> World:
    def mean(f: Frame) -> Any:
        return 0.4 * f.d + np.tanh(f.m) + 0.3 * f.x1 - 0.3 * f.x2

    mediator = partial(_shifted, shift=shift)
    return World(1000, _two_covariates, mediator, _noisy(mean), mean, "y ~ x1 + x2")


def skewed_mediator(rows: int) -> World:
    def mean(f: Frame) -> Any:
        return f.d + 0.3 * f.m + f.x

    return World(
        rows,
        lambda n, rng: Frame({"x": rng.normal(size=n), "d": rng.integers(2, size=n)}),
        lambda f, rng: {"m": rng.lognormal(0.4 * f.d, 0.5)},
        _noisy(mean),
        mean,
        "y ~ x",
    )


def five_mediators() -> World:
    names = [f"m{j}" for j in range(1, 6)]

    def baseline(n: int, rng: Generator) -> Frame:
        x = Frame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
        return x.assign(d=rng.binomial(1, expit(0.4 * x.x1)))

    def mediators(f: Frame, rng: Generator) -> dict[str, Any]:
        return {name: rng.normal(1.2 * f.d + 0.3 * f.x1) for name in names}

    def mean(f: Frame) -> Any:
        return 0.5 * f.d + 0.2 * f[names].sum(axis=1) + f.x1 + f.x2 + f.x3

    formula = "y ~ x1 + x2 + x3"
    return World(500, baseline, mediators, _noisy(mean), mean, formula, {"mediators": names})


def followed(
    rows: int,
    hazard: Callable[[Frame], tuple[Any, Any]],
    leaving: Callable[[Frame, Generator], Any],
    horizon: float = 24,
) -> World:
    """`hazard` gives the scale and shape of a Weibull time to the event."""

    def outcome(f: Frame, rng: Generator) -> dict[str, Any]:
        (scale, shape), end = hazard(f), leaving(f, rng)
        time = scale * rng.exponential(size=len(f)) ** (1 / shape)
        return {"time": np.minimum(time, end), "event": time <= end}

    def risk(f: Frame, time: float = horizon) -> Any:
        scale, shape = hazard(f)
        return -np.expm1(-((time / scale) ** shape))

    formula = "Surv(time, event) ~ x1 + x2"
    return World(rows, _two_covariates, _shifted, outcome, risk, formula, {"horizon": horizon})


def steady_hazard(f: Frame) -> tuple[Any, Any]:
    return 40 / np.exp(_index(f, -0.5)), 1.0


def crossing_hazards(f: Frame) -> tuple[Any, Any]:
    shape = np.where(f.d, 1.8, 0.7)
    return 36 / np.exp(_index(f, 0) / shape), shape


def late_hazard(f: Frame) -> tuple[Any, Any]:
    """Next to no events at first, and few people left at the end."""
    return 19 / np.exp(_index(f, 0.3) / 4), 4.0


def dropout(span: float | None, scale: float, slope: float) -> World:
    """People leave by their mediator, and the study closes at 12 plus up to `span`."""

    def leaving(f: Frame, rng: Generator) -> Any:
        closing = np.inf if span is None else 12 + span * rng.random(len(f))
        return np.minimum(closing, rng.exponential(scale / np.exp(slope * f.m)))

    return followed(1500, steady_hazard, leaving)


# The designs below were written after the recipe of mediate() was fixed.


def smokers() -> World:
    """Covariates drawn from NHEFS (Hernan and Robins), with all else simulated."""
    from causaldata import nhefs_complete

    names = ["age", "sex", "wt71", "smokeintensity", "smokeyrs", "exercise"]
    people = nhefs_complete.load_pandas().data[names].astype(float)

    def baseline(n: int, rng: Generator) -> Frame:
        f = people.iloc[rng.integers(len(people), size=n)].reset_index(drop=True)
        odds = -0.2 + 0.03 * (f.age - 44) - 0.35 * np.log(f.smokeintensity) - 0.3 * f.sex
        return f.assign(d=rng.binomial(1, expit(odds)))

    def mediator(f: Frame, rng: Generator) -> dict[str, Any]:
        gain = 3 * f.d - 0.004 * (f.age - 35) ** 2 - 0.06 * (f.wt71 - 70)
        return {"m": gain + 4 * rng.standard_t(6, len(f))}

    def mean(f: Frame) -> Any:
        ageing = 0.4 * f.age + 0.012 * (f.age - 44) ** 2 + 3 * np.log(f.smokeintensity)
        return 100 + 1.5 * f.d + (0.5 + 0.3 * f.sex) * f.m + ageing + 0.15 * f.wt71

    def outcome(f: Frame, rng: Generator) -> dict[str, Any]:
        return {"y": mean(f) + f.age / 10 * (rng.gamma(6, size=len(f)) - 6)}

    formula = "y ~ age + sex + wt71 + smokeintensity + smokeyrs + C(exercise)"
    return World(1200, baseline, mediator, outcome, mean, formula)


def clinics() -> World:
    """Overdispersed visits in 40 clinics, which were treated whole, through a binary mediator."""

    def baseline(n: int, rng: Generator) -> Frame:
        clinic = np.arange(n) // 20
        d, quality = rng.permutation(n // 20) % 2, rng.normal(0, 0.3, n // 20)
        return Frame(
            {"clinic": clinic, "d": d[clinic], "u": quality[clinic], "x": rng.gamma(2, size=n)}
        )

    def mean(f: Frame) -> Any:
        return np.exp(0.2 * f.d + 0.7 * f.m + 0.25 * f.x + f.u - 0.5)

    return World(
        800,
        baseline,
        lambda f, rng: {"m": rng.binomial(1, expit(1.1 * f.d + 0.3 * f.x - 1.3))},
        lambda f, rng: {"y": rng.poisson(mean(f) * rng.exponential(size=len(f)))},
        mean,
        "y ~ x",
    )


def weak_overlap() -> World:
    """One row in six is treated, by a lognormal covariate whose logarithm drives the outcome."""

    def baseline(n: int, rng: Generator) -> Frame:
        x1, x2 = rng.lognormal(0, 0.8, n), rng.normal(size=n)
        return Frame(
            {"x1": x1, "x2": x2, "d": rng.binomial(1, expit(1.2 * np.log(x1) + 0.6 * x2 - 2))}
        )

    def mean(f: Frame) -> Any:
        return 0.5 * f.d + (0.4 + 0.3 * f.d) * f.m + np.log(f.x1) + 0.5 * f.x2

    def mediator(f: Frame, rng: Generator) -> dict[str, Any]:
        return {"m": rng.logistic(0.7 * f.d + 0.3 * f.x2, 0.6)}

    return World(800, baseline, mediator, _noisy(mean), mean, "y ~ x1 + x2")


def frail() -> World:
    """Hazards that are not proportional, under censoring by the mediator that is not either."""

    def hazard(f: Frame) -> tuple[Any, Any]:
        return 30 * np.exp(0.3 * f.d - 0.3 * f.m - 0.2 * f.x1), 0.8 + 0.9 * f.x2

    return followed(800, hazard, lambda f, rng: rng.lognormal(3.4 - 0.3 * f.m, 0.7))
