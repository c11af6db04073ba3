"""Effects on ratio scales, and the proportion mediated."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from statsmed._options import check_alpha
from statsmed.analyses.inference import critical_values
from statsmed.design.record import Labels
from statsmed.errors import NotApplicableError, StatsmedError
from statsmed.estimands.estimand import Estimand
from statsmed.numerics.linalg import Array
from statsmed.variance.contrasts import Estimates


def on_log_scale(estimates: Estimates, scale: str, labels: Labels) -> Estimates:
    """The log means or log odds, by the delta method."""
    means, outcome_range = estimates.means, labels.outcome_range
    odds = scale == "odds_ratio"
    if odds and (outcome_range[0] < 0 or outcome_range[1] > 1):
        raise StatsmedError(
            "Odds ratios need an outcome between 0 and 1, but this one runs from "
            f"{outcome_range[0]:g} to {outcome_range[1]:g}. Use scale='ratio' or 'difference'."
        )
    # A mean of zeros can come out as rounding error.
    floor = 1e-10 * np.nanmax(np.abs(means))
    outside = (means <= floor) | (odds & (means >= 1 - 1e-10))
    if outside.any():
        found = ", ".join(
            f"{labels.estimand.means[j]} = {means[j]:.4g}" for j in np.flatnonzero(outside)
        )
        needed = "strictly between 0 and 1" if odds else "positive"
        raise StatsmedError(
            f"scale={scale!r} needs all the means to be {needed}, but {found}. "
            "Use scale='difference'."
        )
    slopes = np.nan_to_num(1 / (means * (1 - means) if odds else means), nan=1)
    return Estimates(
        np.log(means / (1 - means) if odds else means),
        estimates.covariance * np.outer(slopes, slopes),
        lambda contrasts: estimates.df(contrasts * slopes),
    )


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


def proportions_mediated(estimates: Estimates, estimand: Estimand, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    parts, rows = estimand.having("indirect", "block", "remainder", "eliminated"), {}
    if not parts:
        raise NotApplicableError(
            f"estimand={estimand.question.kind!r} does not split the total effect: it assumes that "
            "all of it is mediated. Report the ATE."
        )
    for effect in parts:
        pair = np.array([estimand.contrast(effect.name), estimand.contrast("ATE" + effect.suffix)])
        part, total = estimates.values(pair)
        if np.isnan(part + total):
            note = "The data cannot identify this effect."
            rows[effect.name] = (np.nan, np.nan, np.nan, False, False, note)
            continue
        limits = _fieller(pair, estimates, alpha)
        opposite = bool(part * (total - part) < 0)
        notes = []
        if limits is None:
            notes.append("The interval is unbounded, because the total effect may be zero.")
        if opposite:
            which = "The direct and indirect effects"
            which = which if effect.role == "indirect" else "This part and the rest of the total"
            notes.append(f"{which} have opposite signs, so this is not a share.")
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate = part / total
        lower, upper = limits or (-np.inf, np.inf)
        rows[effect.name] = (estimate, lower, upper, limits is not None, opposite, " ".join(notes))
    columns = ["estimate", "ci_lower", "ci_upper", "bounded", "opposite_signs", "note"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _fieller(pair: Array, estimates: Estimates, alpha: float) -> tuple[float, float] | None:
    """The ratios r for which the test of ``pair[0] - r * pair[1] = 0`` does not reject.

    The degrees of freedom change with r, so the limits are roots in the angle ``arctan(r)``.
    """

    def excess(angle: float) -> float:
        value, error, df = estimates.of(np.array([[np.cos(angle), -np.sin(angle)]]) @ pair)
        return abs(value[0]) - critical_values(alpha, df[0]) * error[0]

    if excess(np.pi / 2) <= 0:
        return None
    centre = np.arctan(np.divide(*estimates.values(pair)))
    if excess(centre) >= 0:
        return np.tan(centre), np.tan(centre)
    lower, upper = (
        np.tan(brentq(excess, centre, end, xtol=1e-15)) for end in (-np.pi / 2, np.pi / 2)
    )
    return lower, upper
