"""Frames and summary lines that describe the weights."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from statsmed._options import listed
from statsmed.design.build import further_terms
from statsmed.design.formula import variables_of
from statsmed.design.matrices import MAX_COLUMNS
from statsmed.design.record import Design, Labels
from statsmed.design.specification import Specification
from statsmed.errors import OptionError
from statsmed.estimands import ARM_NAMES, MEANS, STEPS
from statsmed.numerics.balance import Balance, TermValues, quadratic_terms
from statsmed.report.tables import Cell
from statsmed.results.fit import Fit
from statsmed.schemes.tuning import TuningPath

PANEL_TITLES = {
    MEANS[j]: f"{MEANS[j]} (step {STEPS[j][1]})\n{ARM_NAMES[j // 2]} arm" for j in (0, 3, 1, 2)
}


def balance_frame(balance: Balance) -> pd.DataFrame:
    columns = {"term": list(balance.terms), "before": balance.before, "after": balance.after}
    return pd.DataFrame({"weights": [MEANS[j] for j in balance.positions], **columns})


def unbalanced_terms(terms: Any, design: Design, spec: Specification | None, scope: Any) -> Any:
    """The values of the `terms` argument of ``balance()``."""
    basis = design.sample.basis
    if isinstance(terms, str) and terms == "quadratic":
        count = len(basis.names) * (len(basis.names) + 1) // 2
        if count > MAX_COLUMNS:
            raise OptionError(
                f"There are {count:,} squares and products, and the limit is {MAX_COLUMNS:,}. "
                "Name the terms to check instead."
            )
        return quadratic_terms(basis)
    if spec is None:
        raise OptionError(
            "A saved or pickled result does not keep your frame. Use terms='quadratic', or build "
            "the model again."
        )
    columns, values = further_terms(terms, spec, scope, design)
    mediators = set(design.mediator_variables)
    found: list[TermValues] = []
    for column, own in zip(columns, values.T, strict=True):
        mediated = not mediators.isdisjoint(map(str, variables_of([column.term])))
        if column.name not in basis.names:
            found.append((column.name, 2 if mediated else 1, own))
    return found


def diagnostics_frame(fit: Fit, labels: Labels, balance: Balance) -> pd.DataFrame:
    def reported(name: str) -> list[float]:
        values = (getattr(report, name) for report in fit.reports)
        return [np.nan if value is None else value for value in values]

    frame = pd.DataFrame(
        {
            "step": [step for _, step in STEPS],
            "arm": [0, 0, 1, 1],
            "rows": np.repeat(labels.arm_sizes, 2),
            "ess": fit.effective_sizes,
            "max_weight": fit.largest_weights,
            "max_tasmd": [balance.after[balance.positions == j].max(initial=0) for j in range(4)],
            **{
                name: reported(name) for name in ("tolerance", "duality_gap", "j_statistic", "j_df")
            },
        },
        index=list(MEANS),
    )
    frame["j_pvalue"] = stats.chi2.sf(frame["j_statistic"], frame["j_df"].where(frame["j_df"] > 0))
    frame["clipped"], frame["iterations"] = reported("clipped"), reported("iterations")
    # Weights that did not converge raise an error, and never reach a result.
    frame["converged"] = True
    return frame


def coefficients_frame(fit: Fit) -> pd.DataFrame | None:
    columns = {
        name: pd.Series(report.coefficients, ["Intercept", *fit.terms[step - 1]])
        for name, report, (_, step) in zip(MEANS, fit.reports, STEPS, strict=True)
        if report.coefficients is not None
    }
    return pd.DataFrame(columns).reindex(["Intercept", *fit.terms[1]]) if columns else None


def tuning_frame(path: TuningPath) -> pd.DataFrame:
    size = path.grids.shape[1]
    return pd.DataFrame(
        {
            "weights": np.repeat(MEANS, size),
            "step": np.repeat([step for _, step in STEPS], size),
            "tolerance": path.grids.ravel(),
            "criterion": path.criteria.ravel(),
            "chosen": (np.arange(size) == np.nanargmin(path.criteria, axis=1)[:, None]).ravel(),
        }
    )


def data_facts(labels: Labels) -> list[list[Cell]]:
    """The lines that head every summary."""
    (control, treated), (n_control, n_treated) = labels.levels, labels.arm_sizes
    facts: list[list[Cell]] = [
        ["Outcome:", labels.outcome],
        ["Treatment:", f"{labels.treatment} ({treated} against {control})"],
        ["Mediators:", listed(labels.mediators, 40)],
        ["Covariates:", listed(labels.covariates, 40) or "none"],
    ]
    if labels.outcome_terms is not None:
        facts.append(["Outcome basis:", listed(labels.outcome_terms, 40)])
    if labels.redundant:
        facts.append(["Redundant terms:", listed(labels.redundant, 40)])
    if labels.sample_weights is not None:
        zeros = f" (zero in {labels.n_weightless} of the rows used)" if labels.n_weightless else ""
        facts.append(["Sampling weights:", labels.sample_weights + zeros])
    armless = f", {labels.n_armless} neither" if labels.n_armless else ""
    total = n_control + n_treated + labels.n_armless
    facts.append(["Rows used:", f"{total} ({n_treated} treated, {n_control} control{armless})"])
    return facts + _loss_facts(labels)


def _loss_facts(labels: Labels) -> list[list[Cell]]:
    facts: list[list[Cell]] = [["Rows dropped:", f"{labels.n_dropped} (missing values)"]]
    if labels.dropped_by_column:
        columns = (f"{name} ({count})" for name, count in labels.dropped_by_column)
        counts = zip(labels.levels, labels.dropped_by_arm, strict=True)
        arms = [f"{labels.treatment} = {level} ({count})" for level, count in counts]
        if unknown := labels.n_dropped - sum(labels.dropped_by_arm):
            arms.append(f"unknown ({unknown})")
        facts += [
            ["Dropped by column:", listed(columns, 40)],
            ["Dropped by arm:", listed(arms, 40)],
        ]
    return facts


def method_facts(fit: Fit) -> list[list[Cell]]:
    method = fit.method
    return [["Method:", method.scheme.describe()], ["Estimator:", method.describe_estimator()]]


def weight_facts(fit: Fit, labels: Labels, balance: Balance) -> list[list[Cell]]:
    worst, smallest = int(balance.after.argmax()), int(fit.effective_sizes.argmin())
    imbalance = "below 1e-08 (TASMD)"
    if balance.after[worst] >= 1e-8:
        where = f"{balance.terms[worst]} in {MEANS[balance.positions[worst]]}"
        imbalance = f"{balance.after[worst]:.3g} (TASMD), on {where}"
    size = f"{fit.effective_sizes[smallest]:.1f} of {labels.arm_sizes[smallest // 2]} rows"
    facts: list[list[Cell]] = [
        ["Worst imbalance:", f"{imbalance}; {balance.before.max():.3g} before weighting"],
        ["Smallest effective sample size:", f"{size}, for {MEANS[smallest]}"],
    ]
    for name, report in zip(MEANS, fit.reports, strict=True):
        if report.j_df:
            p = stats.chi2.sf(report.j_statistic, report.j_df)
            test = f"{report.j_statistic:.3f} on {report.j_df} df, p = {p:.3f}"
            facts.append([f"Hansen's J for {name}:", test])
    return facts
