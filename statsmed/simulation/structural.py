"""A design for each kind of question, with effects that follow from its equations.

In all of them x1 and x2 are standard normal covariates, every e is new standard normal noise,
and unless stated ``logit P(d = 1) = 0.5 x1 - 0.25 x2``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from statsmed._options import check_choice, check_count, check_range, strict_keywords
from statsmed.models.minimal import MinimalWeightsMediation
from statsmed.numerics.linalg import Array
from statsmed.simulation.design import Design, natural_effects, normal_mean

Generator = np.random.Generator
_MODEL = partial(MinimalWeightsMediation.from_formula, "y ~ x1 + x2", treatment="d", mediators="m")


def _design(draw: Callable[..., Any], n: int, effects: dict[str, float], **call: Any) -> Design:
    check_count("n", n, 1)
    return Design(partial(draw, n), effects, partial(_MODEL, **call))


def _baseline(n: int, rng: Generator) -> tuple[Array, Array, Array]:
    x1, x2 = rng.standard_normal((2, n))
    return x1, x2, rng.binomial(1, expit(0.5 * x1 - 0.25 * x2))


def _one_mediator(x1: Array, x2: Array, d: Array, rng: Generator) -> pd.DataFrame:
    m = 0.4 * d + 0.5 * x1 + rng.standard_normal(len(d))
    y = d * (0.5 + x1) + (0.7 + 0.2 * d) * m + (x1 + x2) / 2 + rng.standard_normal(len(d))
    return pd.DataFrame({"y": y, "d": d, "m": m, "x1": x1, "x2": x2})


def _natural(
    direct: float, slopes: tuple[float, float], means: tuple[float, float]
) -> dict[str, float]:
    """The effects, from the mediator's slope and mean in each arm, and what else differs."""
    shift, change = means[1] - means[0], slopes[1] - slopes[0]
    effects = {f"NDE{a}": direct + change * means[a] for a in (0, 1)}
    effects |= {f"NIE{a}": slopes[a] * shift for a in (0, 1)}
    return {"ATE": effects["NDE0"] + effects["NIE1"], **effects}


def _one_mediator_effects(dose: int = 1, x1: float = 0.0) -> dict[str, float]:
    """`x1` is its mean in the population."""
    return _natural(dose * (0.5 + x1), (0.7, 0.7 + 0.2 * dose), (0.5 * x1, 0.5 * x1 + 0.4 * dose))


@strict_keywords
def several_arms(n: int = 900) -> Design:
    """Arms d = 0, 1 and 2, with odds in the ratio ``1 : exp(0.25 x2) : exp(0.6 x1)``.

    The effects vary with x1, so those among two arms' rows alone are not everyone's::

        m = 0.4 d + 0.5 x1 + e
        y = d (0.5 + x1) + (0.7 + 0.2 d) m + (x1 + x2) / 2 + e
    """
    effects = {f"{k}[T.{d}]": v for d in (1, 2) for k, v in _one_mediator_effects(d).items()}
    return _design(_draw_arms, n, effects, control=0)


def _draw_arms(n: int, rng: Generator) -> pd.DataFrame:
    x1, x2 = rng.standard_normal((2, n))
    chances = softmax(np.column_stack([0 * x1, 0.25 * x2, 0.6 * x1]), axis=1)
    return _one_mediator(x1, x2, rng.multinomial(1, chances).argmax(axis=1), rng)


@strict_keywords
def on_the_treated(n: int = 600) -> Design:
    """The equations of `several_arms` with two arms, and the effects among the treated."""
    spread = np.hypot(0.5, 0.25)
    # Half are treated, and x1 depends on the treatment only through the logit's normal index.
    x1 = 0.5 / spread * normal_mean(lambda index: index * expit(spread * index)) / 0.5
    return _design(_draw_two_arms, n, _one_mediator_effects(x1=x1), target="treated")


def _draw_two_arms(n: int, rng: Generator) -> pd.DataFrame:
    return _one_mediator(*_baseline(n, rng), rng)


@strict_keywords
def attrition(n: int = 1000) -> Design:
    """The equations of `several_arms` with two arms, and about a third of the rows incomplete.

    m and y are kept with ``logit = 2.2 - 0.6 x1``, and then y with ``logit = 1.4 - 0.8 d m``.
    """
    return _design(_draw_attrition, n, _one_mediator_effects(), missing="weight")


def _draw_attrition(n: int, rng: Generator) -> pd.DataFrame:
    data = _draw_two_arms(n, rng)
    has_m = rng.random(n) < expit(2.2 - 0.6 * data["x1"])
    has_y = has_m & (rng.random(n) < expit(1.4 - 0.8 * data["d"] * data["m"]))
    return data.assign(m=data["m"].where(has_m), y=data["y"].where(has_y))


def _two_mediators(x1: Array, x2: Array, d: Array, rng: Generator) -> dict[str, Array]:
    m1 = 0.5 * d + 0.4 * x1 + rng.standard_normal(len(d))
    m2 = 0.3 * d + 0.5 * m1 + 0.3 * x2 + rng.standard_normal(len(d))
    return {"m1": m1, "m2": m2, "x1": x1, "x2": x2}


def _draw_two_mediators(n: int, rng: Generator) -> pd.DataFrame:
    x1, x2, d = _baseline(n, rng)
    data = pd.DataFrame(_two_mediators(x1, x2, d, rng))
    rest = 0.5 * d + (x1 + x2) / 2 + rng.standard_normal(n)
    return data.assign(d=d, y=0.4 * data["m1"] + (0.6 + 0.3 * d) * data["m2"] + rest)


def _joint_effects() -> dict[str, float]:
    effects = _natural(0.5, (0.6, 0.9), (0.0, 0.3 + 0.5 * 0.5))
    return {name: value + 0.4 * 0.5 * (name[:3] != "NDE") for name, value in effects.items()}


@strict_keywords
def ordered_mediators(n: int = 600) -> Design:
    """Two mediators, of which the first affects the second, and the effects along their paths.

    The equations are::

        m1 = 0.5 d + 0.4 x1 + e
        m2 = 0.3 d + 0.5 m1 + 0.3 x2 + e
        y = 0.5 d + 0.4 m1 + (0.6 + 0.3 d) m2 + (x1 + x2) / 2 + e
    """
    effects = _joint_effects()
    for a, slope in enumerate((0.6, 0.9)):
        effects |= {f"NIE{a}[m1]": 0.5 * (0.4 + 0.5 * slope), f"NIE{a}[m2]": 0.3 * slope}
    return _design(_draw_two_mediators, n, effects, estimand="paths", mediators=["m1", "m2"])


@strict_keywords
def parallel_mediators(n: int = 600) -> Design:
    """The equations of `ordered_mediators`, and the effects of shifting each mediator alone."""
    effects = _joint_effects()
    for a, slope in enumerate((0.6, 0.9)):
        effects |= {f"IIE{a}[m1]": 0.5 * 0.4, f"IIE{a}[m2]": (0.3 + 0.5 * 0.5) * slope}
        effects[f"IIE{a}[remainder]"] = 0.0
    call = {"estimand": "interventional", "mediators": ["m1", "m2"]}
    return _design(_draw_two_mediators, n, effects, **call)


@strict_keywords
def fixed_mediator(n: int = 800) -> Design:
    """A 0/1 mediator, confounded by a z that the treatment affects, and its controlled effects.

    The equations are::

        z = 0.6 d + 0.4 x1 + e
        logit P(m = 1) = -0.4 + 0.3 d + 0.6 z
        y = 0.5 d + 0.5 z + (0.8 + 0.4 d) m + (x1 + x2) / 2 + e
    """

    def uptake(d: int) -> float:
        return normal_mean(lambda u: expit(-0.4 + 0.3 * d + 0.6 * (0.6 * d + np.hypot(0.4, 1) * u)))

    direct = 0.5 + 0.5 * 0.6
    effects = {"ATE": direct + 1.2 * uptake(1) - 0.8 * uptake(0)}
    effects |= {f"CDE[{m}]": direct + 0.4 * m for m in (0, 1)}
    effects |= {f"PE[{m}]": effects["ATE"] - effects[f"CDE[{m}]"] for m in (0, 1)}
    return _design(_draw_fixed_mediator, n, effects, estimand="controlled", intermediates="z")


def _draw_fixed_mediator(n: int, rng: Generator) -> pd.DataFrame:
    x1, x2, d = _baseline(n, rng)
    z = 0.6 * d + 0.4 * x1 + rng.standard_normal(n)
    m = rng.binomial(1, expit(-0.4 + 0.3 * d + 0.6 * z))
    y = 0.5 * d + 0.5 * z + (0.8 + 0.4 * d) * m + (x1 + x2) / 2 + rng.standard_normal(n)
    return pd.DataFrame({"y": y, "d": d, "m": m, "z": z, "x1": x1, "x2": x2})


@strict_keywords
def surrogates(n: int = 500) -> Design:
    """An experiment without the outcome, and a second sample without the treatment.

    A sample is that pair of frames, of `n` rows each. m1 and m2 are as in `ordered_mediators`,
    and ``y = 0.4 m1 + 0.6 m2 + (x1 + x2) / 2 + e``. In the second sample x1 is 0.3 higher.
    """
    check_count("n", n, 1)
    effects = {"ATE": 0.4 * 0.5 + 0.6 * (0.3 + 0.5 * 0.5)}
    return Design(partial(_draw_surrogates, n), effects, _surrogate_model)


def _draw_surrogates(n: int, rng: Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    x1, x2, d = _baseline(n, rng)
    experiment = pd.DataFrame(_two_mediators(x1, x2, d, rng)).assign(d=d)
    x1, x2, d = _baseline(n, rng)
    second = pd.DataFrame(_two_mediators(x1 + 0.3, x2, d, rng))
    return experiment, second.assign(y=second @ [0.4, 0.6, 0.5, 0.5] + rng.standard_normal(n))


def _surrogate_model(frames: tuple[pd.DataFrame, pd.DataFrame], **call: Any) -> Any:
    return _MODEL(
        frames[0], mediators="m1 + m2", estimand="surrogate", outcome_data=frames[1], **call
    )


@strict_keywords
def censored(n: int = 500, measure: str = "risk", dependence: float = 0.0) -> Design:
    """A time to an event, with about a third of the rows censored before the horizon of 1.

    With ``m = 0.8 d + 0.5 x1 + e``, the event has the constant hazard
    ``0.6 exp(0.2 d + 0.5 m + 0.3 x2)``, and censoring ``0.6 exp(dependence * (m - 0.4))``.

    Parameters
    ----------
    n : int
    measure : {"risk", "rmst"}
    dependence : float
        How strongly censoring depends on the mediator.
    """
    check_count("n", n, 1)
    check_choice("measure", measure, ("risk", "rmst"))
    check_range("dependence", dependence, -np.inf, np.inf)

    def mean(a: int, b: int) -> float:
        def outcome(noise: Array) -> Array:
            spread = np.hypot(0.5 * np.hypot(0.5, 1), 0.3)
            hazard = 0.6 * np.exp(0.2 * a + 0.5 * 0.8 * b + spread * noise)
            return -np.expm1(-hazard) / (1 if measure == "risk" else hazard)

        return normal_mean(outcome)

    call: dict[str, Any] = {"treatment": "d", "mediators": "m", "horizon": 1.0, "measure": measure}
    model = partial(MinimalWeightsMediation.from_formula, "Surv(time, event) ~ x1 + x2", **call)
    return Design(partial(_draw_censored, n, dependence), natural_effects(mean), model)


def _draw_censored(n: int, dependence: float, rng: Generator) -> pd.DataFrame:
    x1, x2, d = _baseline(n, rng)
    m = 0.8 * d + 0.5 * x1 + rng.standard_normal(n)
    event = rng.exponential(size=n) / (0.6 * np.exp(0.2 * d + 0.5 * m + 0.3 * x2))
    loss = rng.exponential(size=n) / (0.6 * np.exp(dependence * (m - 0.4)))
    outcome = {"time": np.minimum(event, loss), "event": (event <= loss) * 1}
    return pd.DataFrame({**outcome, "d": d, "m": m, "x1": x1, "x2": x2})


_DOSE_SHAPES = ("linear", "varying", "curved", "skewed", "zeros")
_COUNTERFACTUALS = 1_000_000


@strict_keywords
def dose_response(n: int = 1000, shape: str = "linear", shift: float | None = None) -> Design:
    """A continuous dose with four normal covariates, at the doses 0 and 1, or under a `shift`.

    The true effects are means over a million counterfactuals. For "linear"::

        d = 0.5 x1 - 0.3 x2 + e
        m = 0.5 d + 0.4 x2 + e
        y = 0.3 d + (0.5 + 0.2 d) m + x1 + x2 + x3 + e

    "varying" adds ``0.4 d x1 + 0.3 m x1`` to y, and "curved" ``0.25 d^2``. "skewed" has
    ``d = exp(0.3 x1 - 0.2 x2 + 0.6 e)``, adds ``log d``, and compares 0.7 with 1.6. In "zeros" that
    dose is zero with ``logit = -0.5 - 0.5 x1``, and any other dose adds 0.5 to y.
    """
    check_count("n", n, 1)
    check_choice("shape", shape, _DOSE_SHAPES)
    doses = (0.7, 1.6) if shape == "skewed" else (0, 1)
    x, own, mediator, outcome = _dosed(shape, _COUNTERFACTUALS, np.random.default_rng(0))
    given = [np.full(len(own), d) for d in doses] if shift is None else [own, own + shift]
    effects = natural_effects(lambda a, b: outcome(given[a], mediator(given[b])).mean())
    call: dict[str, Any] = {"doses": doses} if shift is None else {"shift": shift}
    formula = f"y ~ {' + '.join(x)}"
    model = partial(
        MinimalWeightsMediation.from_formula, formula, treatment="d", mediators="m", **call
    )
    return Design(partial(_draw_doses, shape, n), effects, model)


def _dosed(shape: str, n: int, rng: Generator) -> tuple[dict[str, Array], Array, Any, Any]:
    """The covariates, the doses, and the mediator and the outcome as functions of their causes."""
    x1, x2, x3, x4, *noise = rng.standard_normal((7, n))
    own = 0.5 * x1 - 0.3 * x2 + noise[0]
    if shape in ("skewed", "zeros"):
        own = np.exp(0.3 * x1 - 0.2 * x2 + 0.6 * noise[0])
        own *= (shape == "skewed") | (rng.random(n) > expit(-0.5 - 0.5 * x1))
    further = {
        "linear": lambda d, m: 0,
        "varying": lambda d, m: (0.4 * d + 0.3 * m) * x1,
        "curved": lambda d, m: 0.25 * d**2,
        "skewed": lambda d, m: np.log(d),
        "zeros": lambda d, m: 0.5 * (d > 0),
    }[shape]
    return (
        {"x1": x1, "x2": x2, "x3": x3, "x4": x4},
        own,
        lambda d: 0.5 * d + 0.4 * x2 + noise[1],
        lambda d, m: 0.3 * d + (0.5 + 0.2 * d) * m + x1 + x2 + x3 + further(d, m) + noise[2],
    )


def _draw_doses(shape: str, n: int, rng: Generator) -> pd.DataFrame:
    x, d, mediator, outcome = _dosed(shape, n, rng)
    return pd.DataFrame({"y": outcome(d, mediator(d)), "d": d, "m": mediator(d), **x})


@strict_keywords
def held_mediator(n: int = 800) -> Design:
    """The equations of `ordered_mediators`, with m2 held at 0 and at 1, and m1 an intermediate."""
    effects = {"ATE": _joint_effects()["ATE"]} | {f"CDE[{m}]": 0.7 + 0.3 * m for m in (0, 1)}
    effects |= {f"PE[{m}]": effects["ATE"] - effects[f"CDE[{m}]"] for m in (0, 1)}
    call = {"mediators": "m2", "intermediates": "m1", "mediator_at": [0, 1]}
    return _design(_draw_two_mediators, n, effects, estimand="controlled", **call)


@strict_keywords
def four_way(n: int = 800) -> Design:
    """The equations of `several_arms` with two arms, split in four at m = -0.5."""
    own = _one_mediator_effects()
    effects = {"ATE": own["ATE"], "CDE": 0.4, "INTref": own["NDE0"] - 0.4}
    effects |= {"INTmed": own["NIE1"] - own["NIE0"], "PIE": own["NIE0"]}
    return _design(_draw_two_arms, n, effects, estimand="four-way", mediator_at=-0.5)


@strict_keywords
def moderated(n: int = 800) -> Design:
    """The equations of `several_arms` with two arms, and the effects with x1 at -0.5 and 0.5."""
    at = [-0.5, 0.5]
    effects = {f"{k}[x1={x1}]": v for x1 in at for k, v in _one_mediator_effects(x1=x1).items()}
    return _design(_draw_two_arms, n, effects, moderator="x1", moderator_at=at)
