"""The two designs of Kawato's paper, as printed."""

from __future__ import annotations

from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

from statsmed._options import check_choice, check_count, strict_keywords
from statsmed.models.minimal import MinimalWeightsMediation
from statsmed.numerics.linalg import Array
from statsmed.simulation.design import Design, additive_effects, normal_mean

_OUTCOME_SLOPES = np.array([27.4, 13.7, 13.7, 13.7])
_MEDIATOR_SLOPES = np.array([-1.0, 0.5, -0.9, 1.0])
_Z = "z1 + z2 + z3 + z4"


@strict_keywords
def tchetgen_shpitser(n: int = 500, setting: Literal["A", "B", "C"] = "A") -> Design:
    """The paper's design after Tchetgen Tchetgen and Shpitser (2012).

    The outcome is linear in z1 to z4, of which x1 to x4 are nonlinear transforms. Samples also
    have the outcome y, treatment d, binary mediator m, and the true scores pi and xi.

    Parameters
    ----------
    n : int
        Rows in a sample.
    setting : {"A", "B", "C"}
        A uses z throughout. B weights on x and z, and C on z; both regress the outcome on x.
    """
    check_count("n", n, 1)
    x = _x_terms(4)
    settings = {"A": (_Z, None), "B": (f"{x} + {_Z}", x), "C": (_Z, x)}
    check_choice("setting", setting, settings)
    balanced, regressed = settings[setting]
    model = partial(
        MinimalWeightsMediation.from_formula,
        f"y ~ {balanced}",
        treatment="d",
        mediators="m",
        outcome_covariates=regressed,
    )
    effects = additive_effects(1.0, _mean_mediator_shift(power=0))
    return Design(partial(_draw_tchetgen_shpitser, n), effects, model)


@strict_keywords
def wong_chan(n: int = 500, setting: Literal["A", "B"] = "A") -> Design:
    """The paper's design after Wong and Chan (2018).

    Treatment and mediator act only through interactions with z1 to z4. x1 to x4 are nonlinear
    transforms of those, and x5 to x10 are noise. Samples also have the outcome y, treatment d,
    binary mediator m, and the true scores pi and xi.

    Parameters
    ----------
    n : int
        Rows in a sample.
    setting : {"A", "B"}
        A uses z throughout, without interactions. B weights on x, z and, in step 2, m times z,
        and regresses the outcome on x and m.
    """
    check_count("n", n, 1)
    check_choice("setting", setting, ("A", "B"))
    build, x = partial(MinimalWeightsMediation.from_formula, treatment="d"), _x_terms(10)
    if setting == "A":
        model = partial(build, f"y ~ {_Z}", mediators="m")
    else:
        model = partial(
            build,
            f"y ~ {x} + {_Z}",
            mediators=f"m + m:({_Z})",
            outcome_covariates=x,
            outcome_mediators="m",
        )
    # The outcome's index is jointly normal with the mediator's, so only its projection counts.
    slope = _OUTCOME_SLOPES @ _MEDIATOR_SLOPES / (_MEDIATOR_SLOPES @ _MEDIATOR_SLOPES)
    effects = additive_effects(0.0, slope * _mean_mediator_shift(power=1))
    return Design(partial(_draw_wong_chan, n), effects, model)


def _x_terms(count: int) -> str:
    return " + ".join(f"x{j}" for j in range(1, count + 1))


def _mediator_log_odds(index: Array, treatment: Array | int) -> Array:
    return 0.5 + index - 1.5 * treatment


def _mean_mediator_shift(power: int) -> float:
    """E[L ** power * (M(1) - M(0))] for the mediator's normal index L, by quadrature."""

    def weighted_shift(standard: Array) -> Array:
        index = np.linalg.norm(_MEDIATOR_SLOPES) * standard
        shift = expit(_mediator_log_odds(index, 1)) - expit(_mediator_log_odds(index, 0))
        return index**power * shift

    return normal_mean(weighted_shift)


def _draw_tchetgen_shpitser(n: int, rng: np.random.Generator) -> pd.DataFrame:
    z = rng.standard_normal((4, n))
    columns = _common_columns(z, np.array([1, -0.5, 0.25, 0.1]) @ z, rng)
    y = 210 + _OUTCOME_SLOPES @ z + columns["m"] + columns["d"] + rng.standard_normal(n)
    columns["x2"] += 10
    return pd.DataFrame({"y": y, **columns, "x4": (z[1] * z[3] + 20) ** 2})


def _draw_wong_chan(n: int, rng: np.random.Generator) -> pd.DataFrame:
    z = rng.standard_normal((4, n))
    columns = _common_columns(z, -z[0] - 0.1 * z[3], rng)
    gain = 1.5 * columns["d"] + columns["m"] - 0.5
    y = 210 + gain * (_OUTCOME_SLOPES @ z) + rng.standard_normal(n)
    noise = {f"x{j}": rng.standard_normal(n) for j in range(5, 11)}
    return pd.DataFrame({"y": y, **columns, "x4": (z[1] + z[3] + 20) ** 2, **noise})


def _common_columns(z: Array, log_odds: Array, rng: np.random.Generator) -> dict[str, Array]:
    """`log_odds` are those of treatment given z."""
    index, pi = _MEDIATOR_SLOPES @ z, expit(log_odds)
    d = rng.binomial(1, pi)
    m = rng.binomial(1, expit(_mediator_log_odds(index, d)))
    control, treated = (log_expit((2 * m - 1) * _mediator_log_odds(index, a)) for a in (0, 1))
    return {
        "d": d,
        "m": m,
        "pi": pi,
        "xi": expit(log_odds + treated - control),
        **{f"z{j}": values for j, values in enumerate(z, start=1)},
        "x1": np.exp(z[0] / 2),
        "x2": z[1] / (1 + np.exp(z[0])),
        "x3": (z[0] * z[2] / 25 + 0.6) ** 3,
    }
