"""Figures and short tables for the evidence pages, from the files that the studies write."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes

RESULTS = Path(__file__).parents[1] / "studies" / "results"
_OVER_THE_EDGE: dict[str, Any] = {"clip_on": False, "in_layout": False}
_HEADINGS = {"se_ratio": "SE / SD", "rmse": "RMSE"}
#: What the pages call the designs and methods that the studies write in short
_NAMES = {
    "TS (A), n = 200": "additive outcome, right terms, 200 rows",
    "TS (B), n = 500": "additive outcome, distorted terms added",
    "WC (A), n = 500": "interacting outcome, products left out",
    "WC (B), n = 500": "interacting outcome, products balanced",
    "linear(265, 19, -1.06, 0.2)": "linear, 265 rows and 19 covariates",
    "linear(100, 4, 0, 0.5)": "linear, 100 rows",
    "linear(500, 5, -0.5, 1.5)": "linear, weak overlap",
    "minimal": "minimal weights",
    "cbps": "CBPS",
    "logit": "logit weights",
    "minimal, stable": "minimal weights, stable tolerance",
    "cbps, ipw": "CBPS, without regressions",
    "logit, ipw": "logit weights, without regressions",
    "minimal, eif": "minimal, the paper's standard errors",
    "minimal, HC2": "minimal, no clusters",
    "minimal, ignoring it": "minimal, feature left out",
    "fit": "fit()",
    "mediate": "mediate()",
    "varying": "effects vary with a covariate",
    "curved": "curved in the dose",
    "skewed": "skewed dose",
    "zeros": "many zero doses",
    "skewed, shift": "skewed dose, shifted",
}
_STARTS = {
    "smooth": "waves and products",
    "stepped": "thresholds",
    "rugged": "thresholds and kinks",
    "transformed": "distorted covariates",
    "wide": "100 covariates",
    "rmst": "restricted mean",
}


def named(short: str) -> str:
    start, comma, rest = short.partition(",")
    return _NAMES.get(short, _STARTS.get(start, start) + comma + rest)


def read(*parts: str) -> pd.DataFrame:
    return pd.concat([pd.read_csv(RESULTS / f"{part}.csv") for part in parts], ignore_index=True)


def _panels(designs: Sequence[str], count: int) -> list[Axes]:
    size = (3.8 + max(2.1 * count, 3.5), 1.1 + 0.28 * len(designs))
    _, axes = plt.subplots(1, count, sharey=True, figsize=size, layout="constrained", squeeze=False)
    axes[0, 0].set(
        yticks=range(len(designs)),
        yticklabels=[*map(named, designs)],
        ylim=(len(designs) - 0.5, -0.5),
    )
    for ax in axes[0]:
        ax.grid(axis="y", color="0.92")
    return list(axes[0])


def plot_coverage(study: pd.DataFrame, methods: Sequence[str], floor: float = 85) -> None:
    """One panel for each method and one dot for each effect; arrows mark dots below `floor`."""
    designs = list(study.loc[study["method"].isin(methods), "design"].unique())
    for ax, method in zip(_panels(designs, len(methods)), methods, strict=True):
        own = study[study["method"] == method]
        percent, rows = 100 * own["coverage"], own["design"].map(designs.index)
        low = percent < floor
        ax.axvline(95, color="0.5", linewidth=1)
        ax.plot(percent[~low], rows[~low], "o", alpha=0.6, markersize=5, **_OVER_THE_EDGE)
        ax.plot([floor] * low.sum(), rows[low], "<", color="C3", **_OVER_THE_EDGE)
        ax.set(title=named(method), xlabel="Coverage, %", xlim=(floor, 100))
    plt.show()


def plot_relative(study: pd.DataFrame, measure: str, reference: str, label: str) -> None:
    """Each method's `measure` over that of the `reference` method, with a dot for each effect."""
    wide = study.pivot(index=["design", "effect"], columns="method", values=measure)
    ratios, designs = wide.div(wide.pop(reference), axis=0), list(study["design"].unique())
    (ax,) = _panels(designs, 1)
    rows = ratios.index.get_level_values("design").map(designs.index)
    for method, marker in zip(ratios, "osD^", strict=False):
        ax.plot(ratios[method], rows, marker, label=method, alpha=0.6, markersize=5)
    ax.axvline(1, color="0.5", linewidth=1)
    ax.set(xlabel=label, xlim=(0, None))
    ax.legend()
    plt.show()


def ranges(study: pd.DataFrame, by: Sequence[str], measure: str = "se_ratio") -> pd.DataFrame:
    """The least and greatest coverage and `measure` in each group, and what went wrong there."""

    def span(values: pd.Series, form: str) -> str:
        return " to ".join(dict.fromkeys(format(end, form) for end in (values.min(), values.max())))

    def row(own: pd.DataFrame) -> dict[str, str]:
        fits = own.drop_duplicates(["design", "method"])
        return {
            "Coverage, %": span(100 * own["coverage"], ".1f"),
            _HEADINGS[measure]: span(own[measure], "#.2g" if measure == "rmse" else ".2f"),
            "Samples": span(fits["samples"], ","),
            "Failed": f"{100 * fits['failed'].mean():.1f}",
            "Warned": f"{100 * fits['warned'].mean():.1f}",
        }

    groups = study.groupby(list(by), sort=False)
    table = pd.DataFrame([row(own) for _, own in groups], index=groups.size().index)
    return table.rename(index=named).rename_axis([None] * len(by))
