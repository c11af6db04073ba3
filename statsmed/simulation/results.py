"""How the methods of a Monte Carlo study performed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from statsmed.numerics.linalg import Array
from statsmed.report.summary import Summary
from statsmed.report.tables import Cell, Table, number

KEPT_COLUMNS = ["estimate", "std_err", "ci_lower", "ci_upper"]
_MEASURES = ("bias", "variance", "mse", "coverage", "mean_se", "se_ratio")


@dataclass(frozen=True, repr=False, eq=False)
class MonteCarloResults:
    """The results of `monte_carlo`.

    Attributes
    ----------
    effects : dict
        The true values.
    replicates : DataFrame
        Long: rep, method, effect, estimate, std_err, ci_lower, ci_upper; NaN for a failure.
    problems : DataFrame
        One row for each failure or warning: rep, method, kind, category, message.
    alpha : float
    """

    effects: dict[str, float]
    replicates: pd.DataFrame
    problems: pd.DataFrame
    alpha: float

    @property
    def reps(self) -> int:
        """The number of samples drawn."""
        return int(self.replicates["rep"].nunique())

    def summary_frame(self) -> pd.DataFrame:
        """Performance by method and effect, over the samples on which the method did not fail.

        The columns are truth; fitted, the number of those samples; bias, variance, mse, coverage,
        mean_se and se_ratio (mean_se over the estimates' standard deviation); and failed and
        warned, as shares of all samples. Each from bias on is followed by its Monte Carlo standard
        error, as in bias_mcse. These do not assume normal estimates.
        """
        reps, rows = self.reps, {}
        warned = (
            self.problems[self.problems["kind"] == "warning"].groupby("method")["rep"].nunique()
        )
        for (method, effect), own in self.replicates.groupby(["method", "effect"], sort=False):
            truth, fitted = self.effects[effect], own[KEPT_COLUMNS].dropna().to_numpy()
            measures = _performance(fitted, truth)
            measures["failed"] = _share(reps - len(fitted), reps)
            measures["warned"] = _share(warned.get(method, 0), reps)
            row = rows[method, effect] = {"truth": truth, "fitted": len(fitted)}
            for name, (value, error) in measures.items():
                row[name], row[f"{name}_mcse"] = value, error
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["method", "effect"])

    def summary(self) -> Summary:
        """The main measures with their Monte Carlo errors, and a count of each kind of problem."""
        frame = self.summary_frame()
        facts: list[list[Cell]] = [
            ["Samples:", str(self.reps)],
            ["Intervals:", f"{100 * (1 - self.alpha):g}%"],
        ]
        tables = [Table([*facts, ["In brackets:", "Monte Carlo standard errors"]])]
        shown = ("bias", "variance", "mse", "coverage", "se_ratio")
        for method, own in frame.groupby("method", sort=False):
            cells: list[list[Cell]] = [
                [effect, *(_with_error(row[name], row[f"{name}_mcse"]) for name in shown)]
                for (_, effect), row in own.iterrows()
            ]
            tables.append(Table(cells, ["", *shown], f"{method}: {own['fitted'].iloc[0]} fitted"))
        counts = self.problems.groupby(["method", "kind", "category"], sort=False)["rep"].nunique()
        if len(counts):
            cells = [[*key, str(count)] for key, count in counts.items()]
            tables.append(Table(cells, ["", "problem", "category", "samples"]))
        return Summary("Monte Carlo study", tables, [])

    def __repr__(self) -> str:
        return str(self.summary())


def _performance(fitted: Array, truth: float) -> dict[str, tuple[float, float]]:
    count = len(fitted)
    if count < 2:
        return dict.fromkeys(_MEASURES, (np.nan, np.nan))
    estimates, errors, lower, upper = fitted.T
    squares = (estimates - estimates.mean()) ** 2 * count / (count - 1)
    variance = squares.mean()
    # The second term keeps the error above zero in a very small study.
    variance_error = np.sqrt((squares.var() + 2 * variance**2 / (count - 1)) / count)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Each sample's term in the ratio, to first order; their mean is the ratio itself.
        ratios = (errors - errors.mean() * (squares / variance - 1) / 2) / np.sqrt(variance)
        return {
            "bias": _mean(estimates - truth),
            "variance": (variance, variance_error),
            "mse": _mean((estimates - truth) ** 2),
            "coverage": _share(int(((lower <= truth) & (truth <= upper)).sum()), count),
            "mean_se": _mean(errors),
            "se_ratio": _mean(ratios),
        }


def _mean(values: Array) -> tuple[float, float]:
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _share(count: int, total: int) -> tuple[float, float]:
    share = count / total
    return share, np.sqrt(share * (1 - share) / total)


def _with_error(value: float, error: float) -> str:
    return f"{number(value, 3)} ({number(error, 1)})" if np.isfinite(value) else ""
