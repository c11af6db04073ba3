"""Which rows are used: those that `subset` chooses, less the incomplete."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.design import dtypes
from statsmed.design.evaluation import attempt
from statsmed.design.expressions import Factor
from statsmed.design.formula import Term
from statsmed.design.frames import as_series, shape_of
from statsmed.design.record import Rows
from statsmed.design.source import Source
from statsmed.design.specification import Specification
from statsmed.errors import DataError
from statsmed.numerics.linalg import Array

_MASK = "Pass one boolean for each row, as in subset=data['age'] > 30."


def select_rows(frame: pd.DataFrame, subset: Any, labelled: bool = True) -> Array | None:
    """The positions that a boolean mask or a list of index labels chooses.

    `labelled` is False if the data came without an index, so that a Series goes by position.
    """
    if subset is None:
        return None
    try:
        chosen = pd.Series(np.arange(len(frame)), frame.index).loc[_key(subset, frame, labelled)]
    except Exception as error:  # pandas raises a dozen kinds here.
        raise DataError(
            f"subset is neither a mask over the {len(frame)} rows nor labels of the data's index "
            f"({str(error)[:200]}). {_MASK}"
        ) from error
    positions = np.atleast_1d(np.asarray(chosen))
    repeats = np.bincount(positions, minlength=len(frame))
    if frame.index.is_unique:
        if repeats.max(initial=0) > 1:
            raise DataError(f"subset names some rows more than once (is it coded 0/1?). {_MASK}")
        return positions
    # data.index[mask] repeats a shared label, and .loc would multiply the rows that share it.
    if repeats.max() > 1 or (isinstance(subset, pd.Index) and subset.dtype != bool):
        labels = pd.factorize(frame.index, use_na_sentinel=False)[0]
        if (repeats != np.bincount(labels)[labels])[repeats > 0].any():
            raise DataError(
                f"The data's index has duplicates, so subset's labels do not tell the rows. {_MASK}"
            )
    return pd.unique(positions)


def _key(subset: Any, frame: pd.DataFrame, labelled: bool) -> Any:
    subset = subset(frame) if callable(subset) else subset
    if isinstance(subset, tuple | pd.Index) or (isinstance(subset, pd.Series) and labelled):
        return subset
    if len(shape_of(subset)) == 1 and pd.api.types.infer_dtype(as_series(subset)) == "boolean":
        return as_series(subset).astype("boolean").array
    return subset


def complete_rows(spec: Specification, selected: Array | None) -> tuple[Rows, dict[str, int]]:
    """The rows used, and how many each variable lost. A row of zero weight needs no values."""
    frame = spec.source.frame
    index = frame.index if selected is None else frame.index.take(selected)
    chosen = Rows(index, len(frame), selected, None, spec.labelled)
    terms = [(Factor.of(spec.treatment),), (spec.outcome,), *spec.all_terms]
    counts: dict[str, int] = {}
    incomplete, needed = np.zeros(len(index), dtype=bool), None
    for name, missing in _gaps(terms, spec.source, chosen):
        needed = _may_have_weight(spec, chosen) if needed is None else needed
        if (missing := missing & needed).any():
            counts[str(name)] = int(missing.sum())
            incomplete |= missing
    counts = dict(sorted(counts.items(), key=lambda item: -item[1]))
    where = listed((f"{name} ({count} rows)" for name, count in counts.items()), 20)
    if counts and spec.missing != "drop":
        raise DataError(f"Values are missing in {where}. Fill them in, or use missing='drop'.")
    if incomplete.all() or (counts and (incomplete == needed).all()):
        cause = f"values are missing in {where}" if counts else "the data or the subset are empty"
        raise DataError(f"No complete rows are left: {cause}. Check the columns and rows used.")
    return chosen.only(~incomplete), counts


def _may_have_weight(spec: Specification, chosen: Rows) -> Array:
    if spec.sample_weights is not None:
        # Weights may be given for the complete rows alone. Other faults are reported later.
        with contextlib.suppress(DataError):
            weights = chosen.align(spec.sample_weights, "sample_weights", spec.source.frame)
            return dtypes.as_numbers(weights, "sample_weights") != 0
    return np.ones(len(chosen.index), dtype=bool)


def require_complete(terms: Iterable[Term], source: Source, rows: Rows) -> None:
    for name, _ in _gaps(terms, source, rows):
        raise DataError(f"{name} is missing in rows that the model uses. Fill it in.")


def _gaps(terms: Iterable[Term], source: Source, rows: Rows) -> Iterator[tuple[Hashable, Array]]:
    """Each variable, or term that fills gaps, that leaves some of `rows` without a value."""
    factors = dict.fromkeys(factor for term in terms for factor in term)
    # An expression may use only some columns of the caller's frame.
    required = dict.fromkeys(
        variable
        for factor in factors
        for variable in factor.variables
        if variable not in factor.filled
        and (factor.code is None or not isinstance(source[variable], pd.DataFrame))
    )
    for variable in required:
        missing = _missing(source[variable])
        if missing.any() and (missing := rows.take(missing)).any():
            yield variable, missing
    for factor in factors:
        if factor.fillers and (missing := _unfilled(factor, source, rows)).any():
            yield factor.name, missing


def _unfilled(factor: Factor, source: Source, rows: Rows) -> Array:
    lacking = np.any([rows.take(_missing(source[each])) for each in factor.filled], axis=0)
    unfilled = np.zeros_like(lacking)
    for code in factor.fillers if lacking.any() else ():
        value = attempt(code, [rows.take(source[each]) for each in factor.variables], source)
        # Other results are refused when the term is evaluated.
        if shape_of(value) == lacking.shape:
            unfilled |= dtypes.is_missing(as_series(value))
    return unfilled & lacking


def _missing(values: Any) -> Array:
    if isinstance(values, pd.Series):
        return dtypes.is_missing(values)
    return np.asarray(pd.isna(values).any(axis=1))
