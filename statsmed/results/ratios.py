"""Effects on ratio scales, and the proportion mediated."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from statsmed._options import check_alpha
from statsmed.errors import StatsmedError
from statsmed.estimands import CONTRASTS, EFFECTS, MEANS
from statsmed.numerics.linalg import Array
from statsmed.results.inference import critical_values, standard_errors


def log_effects(
    means: Array, scale: str, outcome_range: tuple[float, float]
) -> tuple[Array, Array]:
    """The five log ratios or log odds ratios, and their gradients by the means."""
    odds = scale == "odds_ratio"
    if odds and (outcome_range[0] < 0 or outcome_range[1] > 1):
        raise StatsmedError(
            "Odds ratios need an outcome between 0 and 1, but this one runs from "
            f"{outcome_range[0]:g} to {outcome_range[1]:g}. Use scale='ratio' or 'difference'."
        )
    # A mean of zeros can come out as rounding error.
    floor = 1e-10 * np.abs(means).max()
    outside = (means <= floor) | (odds & (means >= 1 - 1e-10))
    if outside.any():
        found = ", ".join(f"{MEANS[j]} = {means[j]:.4g}" for j in np.flatnonzero(outside))
        needed = "strictly between 0 and 1" if odds else "positive"
        raise StatsmedError(
            f"scale={scale!r} needs all four means to be {needed}, but {found}. "
            "Use scale='difference'."
        )
    if odds:
        return CONTRASTS @ np.log(means / (1 - means)), CONTRASTS / (means * (1 - means))
    return CONTRASTS @ np.log(means), CONTRASTS / means


def axis_label(outcome: str, scale: str, alpha: float) -> str:
    kinds = {"difference": "Difference in mean", "ratio": "Ratio of mean"}
    return (
        f"{kinds.get(scale, 'Odds ratio for')} {outcome}, with {100 * (1 - alpha):.10g}% interval"
    )


def exponentiate(frame: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        frame[["estimate", "ci_lower", "ci_upper"]] = np.exp(
            frame[["estimate", "ci_lower", "ci_upper"]]
        )
    frame["std_err"] *= frame["estimate"]
    return frame


def proportions_mediated(
    means: Array, covariance: Array, df: Callable[[Array], Array], alpha: float
) -> pd.DataFrame:
    check_alpha(alpha)
    total, rows = CONTRASTS[0], {}
    for name in ("NIE0", "NIE1"):
        indirect = CONTRASTS[EFFECTS.index(name)]
        limits = _fieller(indirect, total, means, covariance, df, alpha)
        opposite = bool((indirect @ means) * ((total - indirect) @ means) < 0)
        notes = []
        if limits is None:
            notes.append("The interval is unbounded, because the total effect may be zero.")
        if opposite:
            notes.append(
                "The direct and indirect effects have opposite signs, so this is not a share."
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate = (indirect @ means) / (total @ means)
        lower, upper = limits or (-np.inf, np.inf)
        rows[name] = (estimate, lower, upper, limits is not None, opposite, " ".join(notes))
    columns = ["estimate", "ci_lower", "ci_upper", "bounded", "opposite_signs", "note"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _fieller(
    top: Array,
    bottom: Array,
    means: Array,
    covariance: Array,
    df: Callable[[Array], Array],
    alpha: float,
) -> tuple[float, float] | None:
    """The ratios r for which the test of ``top - r * bottom = 0`` does not reject.

    The degrees of freedom change with r, so the limits are roots in the angle ``arctan(r)``.
    """

    def excess(angle: float) -> float:
        contrast = (np.cos(angle) * top - np.sin(angle) * bottom)[None]
        margin = critical_values(alpha, df(contrast)) * standard_errors(contrast, covariance)
        return abs(contrast[0] @ means) - margin[0]

    if excess(np.pi / 2) <= 0:
        return None
    centre = np.arctan((top @ means) / (bottom @ means))
    if excess(centre) >= 0:
        return np.tan(centre), np.tan(centre)
    lower, upper = (
        np.tan(brentq(excess, centre, end, xtol=1e-15)) for end in (-np.pi / 2, np.pi / 2)
    )
    return lower, upper
