"""Figures and short tables for the evidence pages, from the files that the studies write."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

RESULTS = Path(__file__).parents[1] / "studies" / "results"


def read(*parts: str) -> pd.DataFrame:
    return pd.concat([pd.read_csv(RESULTS / f"{part}.csv") for part in parts], ignore_index=True)


def plot_coverage(study: pd.DataFrame, methods: Sequence[str], floor: float = 85) -> None:
    """One panel for each method and one dot for each effect; arrows mark dots below `floor`."""
    study = study[study["method"].isin(methods)]
    designs = list(study["design"].unique())
    size = (3 + 2.2 * len(methods), 1.1 + 0.28 * len(designs))
    _, axes = plt.subplots(
        1, len(methods), sharey=True, figsize=size, layout="constrained", squeeze=False
    )
    for ax, method in zip(axes[0], methods, strict=True):
        own = study[study["method"] == method]
        percent, rows = 100 * own["coverage"], own["design"].map(designs.index)
        low = percent < floor
        ax.axvline(95, color="0.5", linewidth=1)
        ax.plot(percent[~low], rows[~low], "o", alpha=0.6, markersize=5)
        ax.plot([floor] * low.sum(), rows[low], "<", color="C3", clip_on=False)
        ax.set(title=method, xlabel="Coverage, %", xlim=(floor, 100))
        ax.grid(axis="y", color="0.92")
    axes[0, 0].set(yticks=range(len(designs)), yticklabels=designs, ylim=(len(designs) - 0.5, -0.5))
    plt.show()


def span(values: pd.Series, digits: int) -> str:
    low, high = (f"{value:.{digits}f}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def ranges(study: pd.DataFrame, by: Sequence[str], sizes: bool = False) -> pd.DataFrame:
    """The least and greatest of each measure within the groups."""

    def row(own: pd.DataFrame) -> pd.Series:
        fits = own.drop_duplicates(["design", "method"])
        cells = {"Coverage, %": span(100 * own["coverage"], 1)}
        if sizes:
            cells |= {"RMSE": span(own["rmse"], 3), "Width": span(own["width"], 2)}
        else:
            cells["SE / SD"] = span(own["se_ratio"], 2)
        counts = {name.title(): fits[name].sum() for name in ("samples", "failed", "warned")}
        return pd.Series(cells | counts)

    groups = study.groupby(list(by), sort=False)
    table = pd.DataFrame([row(own) for _, own in groups], index=groups.size().index)
    return table.rename_axis([None] * len(by))
