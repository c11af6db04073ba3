"""Designs whose model, linear in the covariates, is wrong for the outcome and the treatment."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, roots_hermitenorm

from statsmed._options import check_count, strict_keywords
from statsmed.models.minimal import MinimalWeightsMediation
from statsmed.numerics.linalg import Array
from statsmed.simulation.design import Design, additive_effects, natural_effects

_WIDTH = 100
_SHARES = {"a": 0.4, "b": 0.3, "c": 0.2, "d": 0.1}


@strict_keywords
def smooth(n: int = 1000) -> Design:
    """Waves and products in five covariates.

    With standard normal x1 to x5, e and u::

        logit P(d = 1) = 0.5 x1 - 0.4 x2 + 0.8 tanh(x1 x2) + 0.7 cos(1.5 x3) - 0.2
        m = d (0.6 + 0.2 x1) + 0.5 sin(1.5 x1) + 0.3 x2 x3 + 0.4 cos(1.5 x3) + e
        y = d + 0.5 m + 0.3 d m + 0.5 sin(m) + 0.4 m tanh(x2)
            + sin(1.5 x1) + 0.7 x1 x2 + cos(1.5 x3) + 0.5 x4 + u

    Parameters
    ----------
    n : int
        Rows in a sample.
    """
    return _design(_draw_smooth, n, 5, natural_effects(_smooth_mean))


@strict_keywords
def wide(n: int = 500) -> Design:
    """A hundred covariates, of which five matter and one has a square.

    With standard normal x1 to x100, e and u, where xi and xj have correlation 0.5^|i - j|::

        logit P(d = 1) = 0.6 x1 - 0.5 x2 + 0.4 x3 + 0.25 (x1^2 - 1)
        m = 0.6 d + 0.5 x1 + 0.4 x3 - 0.3 x4 + e
        y = d + 0.6 m + 0.3 d m + x1 - 0.7 x2 + 0.7 x3 + 0.5 x5 + 0.4 (x1^2 - 1) + u

    Parameters
    ----------
    n : int
        Rows in a sample. At 500, exact balance is often infeasible.
    """
    return _design(
        _draw_wide, n, _WIDTH, natural_effects(lambda a, b: a + (0.6 + 0.3 * a) * 0.6 * b)
    )


@strict_keywords
def transformed(n: int = 1000) -> Design:
    """Linear equations in variables that are seen only distorted, after Kang and Schafer.

    With standard normal z1 to z4, e and u::

        logit P(d = 1) = -z1 + 0.5 z2 - 0.25 z3 - 0.1 z4
        m = 0.5 d + 0.5 z1 - 0.3 z2 + 0.3 z3 + e
        y = 210 + 27.4 z1 + 13.7 (z2 + z3 + z4) + 10 d + 10 m + u

        x1 = exp(z1 / 2)                x2 = z2 / (1 + exp(z1)) + 10
        x3 = (z1 z3 / 25 + 0.6)^3       x4 = (z2 + z4 + 20)^2

    Parameters
    ----------
    n : int
        Rows in a sample.
    """
    return _design(_draw_transformed, n, 4, additive_effects(10, 0.5 * 10))


@strict_keywords
def stepped(n: int = 1000) -> Design:
    """Thresholds, skewed variables and a category.

    x1 is standard lognormal, x2 and e are standard exponential, x3 is uniform on (0, 1), and u is
    Student's t with 5 degrees of freedom. x4 is "a", "b", "c" or "d", with shares 0.4, 0.3, 0.2
    and 0.1. A bracket is 1 where it holds, and 0 elsewhere::

        high = [x1 > 1.5]    low = [x2 < 0.5]    middle = [0.3 < x3 < 0.7]

        logit P(d = 1) = high - 0.8 low + 0.9 middle + 0.5 [x4 = "b"] - 0.6 [x4 = "d"] - 0.5
        m = 0.5 d (1 + high) + 0.6 low + 0.3 [x4 = "c"] + e
        y = d (1 + 0.5 [x4 = "b"]) + 0.4 m + (1 + 0.5 d) [m > 2]
            + 1.2 high - low (1 + [x4 = "c"]) + middle + 0.5 log(x1) + u

    Parameters
    ----------
    n : int
        Rows in a sample.
    """
    return _design(_draw_stepped, n, 4, natural_effects(_stepped_mean))


@strict_keywords
def rugged(n: int = 1000) -> Design:
    """A J-shaped effect of age, a count, a ratio, and a binary mediator.

    The age x1 is uniform on (20, 80), x2 is Poisson with mean 2, the logarithms of x3 and x4 are
    normal with mean 0 and standard deviation 0.4, and x5 is 0 or 1 with equal chances. x6 to x8,
    which do not matter, and u are standard normal. A bracket is 1 where it holds::

        frailty = ((x1 - 35) / 30)^2    visits = min(x2, 3)    burden = min(x3 / x4, 2)

        logit P(d = 1) = 0.7 frailty + 0.4 visits + 0.8 burden - 0.4 x5 - 1.9
        P(m = 1) = 0.15 + 0.3 d + 0.15 frailty + 0.15 [x2 = 0]
        y = 0.5 d + m + 0.5 d m + frailty (1 + 0.5 x5) + 0.4 visits + burden + u

    Parameters
    ----------
    n : int
        Rows in a sample.
    """
    return _design(_draw_rugged, n, 8, natural_effects(_rugged_mean))


def _design(
    draw: Callable[[int, np.random.Generator], pd.DataFrame],
    n: int,
    k: int,
    effects: dict[str, float],
) -> Design:
    check_count("n", n, 1)
    formula = "y ~ " + " + ".join(f"x{j}" for j in range(1, k + 1))
    model = partial(MinimalWeightsMediation.from_formula, formula, treatment="d", mediators="m")
    return Design(partial(draw, n), effects, model)


def _frame(y: Array, d: Array, m: Array, *x: Array) -> pd.DataFrame:
    covariates = {f"x{j}": values for j, values in enumerate(x, start=1)}
    return pd.DataFrame({"y": y, "d": d, "m": m, **covariates})


def _smooth_mediator(d: Array | int, x1: Array, x2: Array, x3: Array, e: Array) -> Array:
    waves = 0.5 * np.sin(1.5 * x1) + 0.4 * np.cos(1.5 * x3)
    return d * (0.6 + 0.2 * x1) + waves + 0.3 * x2 * x3 + e


def _smooth_paths(d: Array | int, m: Array, x2: Array) -> Array:
    """The part of the outcome that the treatment can change."""
    return d + (0.5 + 0.3 * d + 0.4 * np.tanh(x2)) * m + 0.5 * np.sin(m)


def _smooth_mean(a: int, b: int) -> float:
    nodes, weights = roots_hermitenorm(24)
    x1, x2, x3, e = np.ix_(*[nodes] * 4)
    integral = _smooth_paths(a, _smooth_mediator(b, x1, x2, x3, e), x2)
    for _ in range(4):
        integral = np.average(integral, axis=0, weights=weights)
    return float(integral)


def _draw_smooth(n: int, rng: np.random.Generator) -> pd.DataFrame:
    x1, x2, x3, x4, x5, e, u = rng.standard_normal((7, n))
    log_odds = 0.5 * x1 - 0.4 * x2 + 0.8 * np.tanh(x1 * x2) + 0.7 * np.cos(1.5 * x3) - 0.2
    d = rng.binomial(1, expit(log_odds))
    m = _smooth_mediator(d, x1, x2, x3, e)
    baseline = np.sin(1.5 * x1) + 0.7 * x1 * x2 + np.cos(1.5 * x3) + 0.5 * x4
    return _frame(_smooth_paths(d, m, x2) + baseline + u, d, m, x1, x2, x3, x4, x5)


def _draw_wide(n: int, rng: np.random.Generator) -> pd.DataFrame:
    *x, e, u = rng.standard_normal((_WIDTH + 2, n))
    for j in range(1, _WIDTH):
        x[j] = 0.5 * x[j - 1] + np.sqrt(0.75) * x[j]
    x1, x2, x3, x4, x5 = x[:5]
    d = rng.binomial(1, expit(0.6 * x1 - 0.5 * x2 + 0.4 * x3 + 0.25 * (x1**2 - 1)))
    m = 0.6 * d + 0.5 * x1 + 0.4 * x3 - 0.3 * x4 + e
    baseline = x1 - 0.7 * x2 + 0.7 * x3 + 0.5 * x5 + 0.4 * (x1**2 - 1)
    return _frame(d + (0.6 + 0.3 * d) * m + baseline + u, d, m, *x)


def _draw_transformed(n: int, rng: np.random.Generator) -> pd.DataFrame:
    z1, z2, z3, z4, e, u = rng.standard_normal((6, n))
    d = rng.binomial(1, expit(-z1 + 0.5 * z2 - 0.25 * z3 - 0.1 * z4))
    m = 0.5 * d + 0.5 * z1 - 0.3 * z2 + 0.3 * z3 + e
    y = 210 + 27.4 * z1 + 13.7 * (z2 + z3 + z4) + 10 * d + 10 * m + u
    x = np.exp(z1 / 2), z2 / (1 + np.exp(z1)) + 10, (z1 * z3 / 25 + 0.6) ** 3, (z2 + z4 + 20) ** 2
    return _frame(y, d, m, *x)


def _stepped_floor(d: Array | int, high: Array, low: Array, x4: Array) -> Array:
    """The mediator without its noise."""
    return 0.5 * d * (1 + high) + 0.6 * low + 0.3 * (x4 == "c")


def _stepped_paths(d: Array | int, m: Array, m_over_two: Array, x4: Array) -> Array:
    """The part of the outcome that the treatment can change."""
    return d * (1 + 0.5 * (x4 == "b")) + 0.4 * m + (1 + 0.5 * d) * m_over_two


def _stepped_mean(a: int, b: int) -> float:
    high, low, x4 = np.meshgrid([0, 1], [0, 1], list(_SHARES), indexing="ij")
    chance = (
        stats.bernoulli.pmf(high, stats.norm.sf(np.log(1.5)))
        * stats.bernoulli.pmf(low, stats.expon.cdf(0.5))
        * list(_SHARES.values())
    )
    floor = _stepped_floor(b, high, low, x4)
    return float(np.sum(chance * _stepped_paths(a, floor + 1, stats.expon.sf(2 - floor), x4)))


def _draw_stepped(n: int, rng: np.random.Generator) -> pd.DataFrame:
    x1, x2, x3 = rng.lognormal(size=n), rng.exponential(size=n), rng.uniform(size=n)
    x4 = rng.choice(list(_SHARES), n, p=list(_SHARES.values()))
    high, low, middle = x1 > 1.5, x2 < 0.5, (x3 > 0.3) & (x3 < 0.7)
    log_odds = high - 0.8 * low + 0.9 * middle + 0.5 * (x4 == "b") - 0.6 * (x4 == "d") - 0.5
    d = rng.binomial(1, expit(log_odds))
    m = _stepped_floor(d, high, low, x4) + rng.exponential(size=n)
    baseline = 1.2 * high - low * (1 + (x4 == "c")) + middle + 0.5 * np.log(x1)
    y = _stepped_paths(d, m, m > 2, x4) + baseline + rng.standard_t(5, n)
    return _frame(y, d, m, x1, x2, x3, x4)


def _rugged_chance(d: Array | int, frailty: Array | float, no_visit: Array | float) -> Array:
    """The chance that the mediator is 1."""
    return np.asarray(0.15 + 0.3 * d + 0.15 * frailty + 0.15 * no_visit)


def _rugged_mean(a: int, b: int) -> float:
    frailty = stats.uniform((20 - 35) / 30, 2).moment(2)
    return float(0.5 * a + (1 + 0.5 * a) * _rugged_chance(b, frailty, stats.poisson.pmf(0, 2)))


def _draw_rugged(n: int, rng: np.random.Generator) -> pd.DataFrame:
    x1, x2, x5 = rng.uniform(20, 80, n), rng.poisson(2, n), rng.binomial(1, 0.5, n)
    x3, x4 = rng.lognormal(0, 0.4, (2, n))
    *idle, u = rng.standard_normal((4, n))
    frailty, visits, burden = ((x1 - 35) / 30) ** 2, np.minimum(x2, 3), np.minimum(x3 / x4, 2)
    d = rng.binomial(1, expit(0.7 * frailty + 0.4 * visits + 0.8 * burden - 0.4 * x5 - 1.9))
    m = rng.binomial(1, _rugged_chance(d, frailty, x2 == 0))
    baseline = frailty * (1 + 0.5 * x5) + 0.4 * visits + burden
    return _frame(0.5 * d + (1 + 0.5 * d) * m + baseline + u, d, m, x1, x2, x3, x4, x5, *idle)
