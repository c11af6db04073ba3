"""Effects as differences, ratios or odds ratios of the means, and what each is called."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statsmed._options import check_choice
from statsmed.analyses.inference import tidy
from statsmed.design.record import Labels
from statsmed.errors import StatsmedError
from statsmed.numerics.linalg import Array
from statsmed.variance.contrasts import Estimates

SCALES = ("difference", "ratio", "risk_ratio", "odds_ratio")
APPROXIMATE = (
    "Approximate: the effect, in standard deviations of the outcome, is converted to a risk ratio."
)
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


def wording(labels: Labels, scale: str, outcome: str | None = None, unit: str = "") -> str:
    """As in "Risk ratio for death". `outcome` is the name to show, and `unit` that of time."""
    words = "Odds ratio for" if scale == "odds_ratio" else _WORDS[measure(labels)][is_ratio(scale)]
    own = labels.survival
    horizon = f" at {own.horizon:g} {'days' if own.elapsed else unit}".rstrip() if own else ""
    return f"{words} {labels.outcome if outcome is None else outcome}{horizon}"


def heading(labels: Labels, scale: str) -> str:
    """As in "Risk ratio", for a column."""
    if scale == "odds_ratio":
        return "Odds ratio"
    word = "ratio" if is_ratio(scale) else "difference"
    return f"Risk {word}" if measure(labels) == "risk" else word.capitalize()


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


def has_ratio_bound(labels: Labels) -> bool:
    """The bound needs only a mean that is never negative: a risk, a proportion or a time."""
    least, most = labels.outcome_range
    return labels.survival is not None or (least >= 0 and most <= 1)


def as_risk_ratios(differences: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """VanderWeele and Ding's (2017) approximation, from standardised differences."""
    if labels.outcome_sd is None:
        raise StatsmedError(
            "This saved result lacks the outcome's standard deviation. Fit the model again."
        )
    return np.exp(0.91 * differences[["estimate", "ci_lower", "ci_upper"]] / labels.outcome_sd)


def e_values(ratios: pd.DataFrame) -> pd.DataFrame:
    """From a tidy frame of risk ratios."""
    nearer = np.minimum(np.maximum(ratios["ci_lower"], 1), ratios["ci_upper"])
    given = pd.DataFrame({"e_value": ratios["estimate"], "e_value_ci": nearer})
    above_one = np.maximum(given, 1 / given)
    return above_one + np.sqrt(above_one * (above_one - 1))
