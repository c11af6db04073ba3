"""Effects as differences, ratios or odds ratios of the means, and what each is called."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statsmed._options import check_choice
from statsmed.analyses.inference import tidy
from statsmed.design.record import Labels
from statsmed.errors import NotApplicableError, StatsmedError
from statsmed.numerics.linalg import Array
from statsmed.variance.contrasts import Estimates

SCALES = ("difference", "ratio", "risk_ratio", "odds_ratio")
#: By what the means measure: the words for their difference and for their ratio
_WORDS = {
    "mean": ("Difference in mean", "Ratio of mean"),
    "risk": ("Risk difference for", "Risk ratio for"),
    "rmst": ("Difference in restricted mean of", "Ratio of restricted mean of"),
}


def measure(labels: Labels) -> str:
    """What the means are, as a key of `_WORDS`."""
    return labels.measure or ("risk" if labels.binary else "mean")


def is_ratio(scale: str) -> bool:
    check_choice("scale", scale, SCALES)
    return scale != "difference"


def wording(labels: Labels, scale: str, outcome: str | None = None) -> str:
    """As in "Risk ratio for death". `outcome` is the name to show."""
    words = "Odds ratio for" if scale == "odds_ratio" else _WORDS[measure(labels)][is_ratio(scale)]
    own = labels.survival
    horizon = f" at {own.horizon:g}{' days' * own.elapsed}" if own else ""
    return f"{words} {labels.outcome if outcome is None else outcome}{horizon}"


def link(means: Array, scale: str) -> tuple[Array, Array]:
    """The means, their logs or their log odds; and the derivatives of that."""
    if not is_ratio(scale):
        return means, np.ones_like(means)
    rest = 1 - means if scale == "odds_ratio" else 1
    return np.log(means / rest), np.nan_to_num(1 / (means * rest), nan=1)


def out_of_range(means: Array, scale: str) -> Array:
    # A mean of zeros can come out as rounding error.
    floor = 1e-10 * np.nan_to_num(np.abs(means)).max()
    return is_ratio(scale) & (means <= floor) | ((scale == "odds_ratio") & (means >= 1 - 1e-10))


def needed_range(scale: str) -> str:
    needed = "strictly between 0 and 1" if scale == "odds_ratio" else "positive"
    return f"scale={scale!r} needs all the means to be {needed}"


def require_range(means: Array, scale: str, labels: Labels) -> None:
    outside, (least, most) = out_of_range(means, scale), labels.outcome_range
    if scale == "odds_ratio" and (least < 0 or most > 1):
        other = "" if out_of_range(means, "ratio").any() else "'ratio' or "
        raise StatsmedError(
            "Odds ratios need an outcome between 0 and 1, but this one runs from "
            f"{least:g} to {most:g}. Use scale={other}'difference'."
        )
    if outside.any():
        found = ", ".join(
            f"{labels.estimand.means[j]} = {means[j]:.4g}" for j in np.flatnonzero(outside)
        )
        raise StatsmedError(f"{needed_range(scale)}, but {found}. Use scale='difference'.")


def linked(estimates: Estimates, scale: str, labels: Labels) -> Estimates:
    """The means on the scale where effects are differences, by the delta method."""
    if not is_ratio(scale):
        return estimates
    require_range(estimates.means, scale, labels)
    values, slopes = link(estimates.means, scale)
    return Estimates(
        values,
        estimates.covariance * np.outer(slopes, slopes),
        lambda contrasts: estimates.df(contrasts * slopes),
    )


def unlinked(values: Array, scale: str) -> Array:
    """Differences of linked means, as effects on `scale`."""
    with np.errstate(over="ignore"):
        return np.exp(values) if is_ratio(scale) else values


def unlinked_frame(frame: pd.DataFrame, scale: str) -> pd.DataFrame:
    if is_ratio(scale):
        columns = ["estimate", "ci_lower", "ci_upper"]
        frame[columns] = unlinked(frame[columns], scale)
        frame["std_err"] *= frame["estimate"]
    return frame


def scaled_frame(
    estimates: Estimates, contrasts: Array, names: list[str], alpha: float, scale: str
) -> pd.DataFrame:
    """The tidy frame of linked `estimates`, with a further column df."""
    values, errors, df = estimates.of(contrasts)
    return unlinked_frame(tidy(values, errors, df, alpha, names), scale).assign(df=df)


def require_risk(labels: Labels) -> None:
    if measure(labels) == "rmst":
        raise NotApplicableError("E-values are for risk ratios. Fit with measure='risk'.")
    # The bound needs only a mean that is never negative, so a proportion serves as a risk does.
    if labels.outcome_range[0] < 0 or labels.outcome_range[1] > 1:
        raise NotApplicableError(
            f"E-values are for risk ratios, and the mean of {labels.outcome} is no risk: it runs "
            f"from {labels.outcome_range[0]:g} to {labels.outcome_range[1]:g}. Code an event as 0 "
            "and 1, or use sensitivity(), which takes any outcome."
        )


def e_values(ratios: pd.DataFrame) -> pd.DataFrame:
    """From a tidy frame of risk ratios."""
    nearer = np.minimum(np.maximum(ratios["ci_lower"], 1), ratios["ci_upper"])
    given = pd.DataFrame({"e_value": ratios["estimate"], "e_value_ci": nearer})
    above_one = np.maximum(given, 1 / given)
    return above_one + np.sqrt(above_one * (above_one - 1))
