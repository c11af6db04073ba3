"""Frames that describe the weights."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from statsmed.design.build import further_terms
from statsmed.design.record import Design
from statsmed.design.specification import Specification
from statsmed.errors import OptionError
from statsmed.estimands.estimand import Estimand, unaltered
from statsmed.fitting.record import Record
from statsmed.formula.limits import MAX_COLUMNS
from statsmed.formula.parser import variables_of
from statsmed.learners.model import Learned
from statsmed.weights.balance import Balance, TermValues, balance, quadratic_terms


def panel_titles(estimand: Estimand) -> dict[str, str]:
    steps = sorted((estimand.steps[j] for j in sorted(estimand.order)), key=lambda s: s.depth)
    return {s.name: f"{s.name} (step {s.depth})\n{s.rows.removeprefix('the ')}" for s in steps}


def balance_frame(
    record: Record, terms: Any, spec: Specification | None, scope: Any
) -> pd.DataFrame:
    names = record.estimand.step_names

    def frame(own: Balance) -> pd.DataFrame:
        columns = {"term": list(own.terms), "before": own.before, "after": own.after}
        if own.correlations is not None:
            columns |= dict(zip(("corr_before", "corr_after"), own.correlations.T, strict=True))
        return pd.DataFrame({"weights": [names[j] for j in own.positions], **columns})

    if terms is None:
        return frame(record.balance)
    further = _unbalanced_terms(terms, record.design, spec, scope)
    more = frame(balance(record.design.sample, record.estimand, record.rows.weights, further))
    parts = [frame(record.balance).assign(balanced=True), more.assign(balanced=False)]
    return pd.concat([part for part in parts if len(part)]).sort_values(
        "weights", key=lambda column: column.map(names.index), kind="stable", ignore_index=True
    )


def _unbalanced_terms(
    terms: Any, design: Design, spec: Specification | None, scope: Any
) -> Iterable[TermValues]:
    """The values of the `terms` argument of ``balance()``."""
    basis = design.sample.basis
    if isinstance(terms, str) and terms == "quadratic":
        count = len(basis.term_names(-1)) * (len(basis.term_names(-1)) + 1) // 2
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
    found: list[TermValues] = []
    for column, values in further_terms(terms, spec, scope, design):
        blocks = {design.mediator_blocks.get(str(v), 0) for v in variables_of([column.term])}
        if column.name not in basis.names:
            found.append(TermValues(column.name, frozenset(blocks - {0}), values))
    return found


def diagnostics_frame(record: Record) -> pd.DataFrame:
    fit, steps, labels, own = record.fit, record.estimand.steps, record.labels, record.balance
    taken = np.array([step.obstacle is None for step in steps])

    def reported(name: str) -> list[float]:
        values = (getattr(report, name) for report in fit.reports)
        return [np.nan if value is None else value for value in values]

    worst = [own.after[own.positions == j].max(initial=0) for j in range(len(steps))]
    frame = pd.DataFrame(
        {
            "step": [step.depth for step in steps],
            "arm": [step.group.arm for step in steps],
            "rows": [labels.size(step.group) for step in steps],
            "ess": fit.effective_sizes,
            "max_weight": fit.largest_weights,
            "max_tasmd": np.where(taken, worst, np.nan),
            **{
                name: reported(name) for name in ("tolerance", "duality_gap", "j_statistic", "j_df")
            },
        },
        index=record.estimand.step_names,
    )
    # The statistic is chi-squared only for independent rows of equal weight.
    testable = (frame["j_df"] > 0) & labels.equal_weights & (record.inference.kind != "cluster")
    frame["j_pvalue"] = stats.chi2.sf(frame["j_statistic"], frame["j_df"].where(testable))
    frame["clipped"], frame["iterations"] = reported("clipped"), reported("iterations")
    # Weights that did not converge raise an error, and never reach a result.
    frame["converged"] = taken
    if isinstance(learning := fit.method.model, Learned):
        paths = list(record.estimand.regressions)
        for mean in record.estimand.identified:
            own_fit = learning.explained[paths.index(unaltered(steps[mean].after(())))]
            frame.loc[steps[mean].name, ["r2_learner", "r2_linear"]] = own_fit
    return frame


def coefficients_frame(record: Record) -> pd.DataFrame | None:
    fit = record.fit
    columns = {
        step.name: pd.Series(report.coefficients, ["Intercept", *fit.terms[step.blocks]])
        for step, report in zip(record.estimand.steps, fit.reports, strict=True)
        if report.coefficients is not None
    }
    return pd.DataFrame(columns).reindex(["Intercept", *fit.terms[-1]]) if columns else None


def tuning_frame(record: Record) -> pd.DataFrame | None:
    path, taken = record.fit.tuning, sorted(record.estimand.order)
    if path is None:
        return None
    size, steps = path.grids.shape[1], [record.estimand.steps[j] for j in taken]
    chosen = np.arange(size) == np.nanargmin(path.criteria[taken], axis=1)[:, None]
    return pd.DataFrame(
        {
            "weights": np.repeat([step.name for step in steps], size),
            "step": np.repeat([step.depth for step in steps], size),
            "tolerance": path.grids[taken].ravel(),
            "criterion": path.criteria[taken].ravel(),
            "chosen": chosen.ravel(),
        }
    )
