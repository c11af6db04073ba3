"""The tables and words of a sensitivity analysis' summary."""

from __future__ import annotations

import pandas as pd

from statsmed._options import listed
from statsmed.report.summary import interval_header
from statsmed.report.tables import Cell, Table, fixed, number
from statsmed.results.facts import Lines


def strengths_in_words(cf_y: float, cf_d: float, rho: float) -> Lines:
    outcome = (
        f"It explains {100 * cf_y:g}% of the variance in the outcome that the treatment, the "
        "mediators and the covariates leave unexplained."
    )
    mediators = (
        f"It is so tied to the mediators that, were it balanced too, {100 * cf_d:g}% of the mean "
        "squared weight would come from it: the effective sample size would fall by about "
        "that much."
    )
    together = "The two links line up in the worst way."
    if abs(rho) < 1:
        together = f"The two links do {100 * abs(rho):g}% of the harm that they could."
    return [["cf_y:", outcome], ["cf_d:", mediators], ["rho:", together]]


def bounds_table(frame: pd.DataFrame, alpha: float) -> Table:
    rows: list[list[Cell]] = [
        [str(name), *map(number, row.iloc[:5]), *(fixed(value, 3) for value in row.iloc[5:])]
        for name, row in frame.iterrows()
    ]
    return Table(rows, ["", "estimate", "lower", "upper", *interval_header(alpha), "RV", "RV (CI)"])


def _share(value: float) -> Cell:
    """A small share can still move a small effect, so it is not shown as zero."""
    return number(value, 2) if 1e-9 < value < 0.005 else fixed(value, 3)


def benchmark_tables(frame: pd.DataFrame, alpha: float) -> list[Table]:
    tables = []
    header = ["", "cf_y", "cf_d", "lower", "upper", *interval_header(alpha), "change"]
    for name, own in frame.groupby(level="covariate", sort=False):
        rows: list[list[Cell]] = [
            [effect + " *" * exceeds, _share(cf_y), _share(cf_d), *(number(v, 3) for v in rest)]
            for (_, effect), cf_y, cf_d, *rest, exceeds in own.itertuples()
        ]
        tables.append(Table(rows, header, f"A confounder as strong as {name}"))
    return tables


def correlation_tables(frame: pd.DataFrame) -> list[Table]:
    rows: list[list[Cell]] = [
        [name, *(fixed(value, 3) for value in values)] for name, *values in frame.itertuples()
    ]
    title = (
        "In linear regressions of the mediator and the outcome, the indirect effect vanishes if "
        "their errors have this correlation. NIE has one slope for both arms."
    )
    return [Table(rows, ["", "correlation", "partial R squared", "total R squared"], title)] * bool(
        rows
    )


def remarks(benchmarks: pd.DataFrame, ratio: bool) -> list[str]:
    texts = [
        f"RV is the common value of cf_y and cf_d at which a bound reaches "
        f"{'one' if ratio else 'zero'}; RV (CI) is that at which a confidence limit does.",
        "The bounds do not cover a confounder that the treatment affects, nor one that "
        "confounds the treatment itself.",
    ]
    if benchmarks["change"].notna().any():
        texts.append(
            f"The change is the estimate without the benchmark's covariates, "
            f"{'over' if ratio else 'less'} the estimate with them. It is not multiplied."
        )
    exceeded = benchmarks.index[benchmarks["exceeds"].to_numpy(bool)].unique("covariate")
    if len(exceeded):
        texts.append(
            "* Really leaving the covariate out moves the estimate beyond the bound, so do not "
            f"take comfort from the bound for {listed(exceeded)}. The bounds leave out any link "
            "with the treatment, and a covariate can have one by chance, even in an experiment."
        )
    return texts
