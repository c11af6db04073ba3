"""Whether the outcome regressions have the same mediators as the weights."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from statsmed._options import listed
from statsmed.data import dtypes
from statsmed.data.rows import Rows
from statsmed.errors import DataWarning, Note
from statsmed.formula.parser import Terms, variables_of
from statsmed.formula.source import Source
from statsmed.numerics.linalg import Array

_GLANCE = 2000


def outcome_mediator_notes(
    held: Terms, own: Terms | None, source: Source, rows: Rows
) -> list[Note]:
    if own is None or own.mediators == held.mediators:
        return []
    covariates = variables_of(held.covariates + own.covariates)
    balanced, regressed = (
        [variable for variable in variables_of(terms.mediators) if variable not in covariates]
        for terms in (held, own)
    )
    if set(balanced) == set(regressed):
        return []
    picks = rows.positions[:: 1 + len(rows.index) // _GLANCE]
    columns = {v: _columns(source[v].take(picks, axis=0)) for v in balanced + regressed}
    baseline = [_columns(source[v].take(picks, axis=0)) for v in covariates]

    def foreign(ours: list[Hashable], other: list[Hashable]) -> list[Hashable]:
        known = np.column_stack([np.ones(len(picks)), *(columns[v] for v in other)])
        return [v for v in ours if v not in other and not _is_derived(columns[v], known, baseline)]

    changes = {"adds": foreign(regressed, balanced), "leaves out": foreign(balanced, regressed)}
    found = " and ".join(f"{verb} {listed(names)}" for verb, names in changes.items() if names)
    text = (
        f"Compared with mediators, outcome_mediators {found}. That changes which effects are "
        "estimated, not only how. Use the same mediator variables in both."
    )
    return [Note(text, DataWarning)] if found else []


def _columns(values: Any) -> Array:
    """A variable as numbers, with dummies for labels."""
    if not isinstance(values, pd.Series):
        return np.nan_to_num(pd.DataFrame(values).select_dtypes(["number", bool]).to_numpy(float))
    values = dtypes.plain(values, str(values.name))
    if values.dtype.kind in "fb":
        return np.nan_to_num(dtypes.floats(values), posinf=0, neginf=0)[:, None]
    return pd.get_dummies(values.astype(str)).to_numpy(float)


def _is_derived(columns: Array, mediators: Array, baseline: list[Array]) -> bool:
    """Whether columns made by hand, as arrays must be, are curves in or products of `mediators`."""
    spread = columns.var(axis=0)
    # Ranks too, since one outlier can hold most of a power's variance.
    for mediator, own in product(mediators.T[1:], (columns, rankdata(columns, axis=0))):
        # In the mediator's order, a curve in it takes small steps, and noise does not.
        steps = np.diff(own[np.argsort(mediator)], axis=0) ** 2
        sizes = np.maximum(steps.mean(axis=0) / 25, np.median(steps, axis=0))
        if (sizes <= own.var(axis=0) / 100).all():
            return True
    factors = np.column_stack([mediators, *baseline])
    if 2 * mediators.shape[1] * factors.shape[1] < len(columns):
        factors = (mediators[:, :, None] * factors[:, None, :]).reshape(len(columns), -1)
    factors = factors / np.maximum(np.abs(factors).max(axis=0), 1e-300)
    residuals = columns - factors @ np.linalg.lstsq(factors, columns, rcond=None)[0]
    return bool((residuals.var(axis=0) <= 1e-10 * spread).all())
