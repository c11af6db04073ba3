"""Which rows are used: those that `subset` chooses, less the incomplete."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.design import dtypes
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


def complete_rows(spec: Specification, selected: Array | None) -> Rows:
    frame = spec.source.frame
    chosen = Rows(frame.index, len(frame), selected, None, spec.labelled)
    counts, incomplete = {}, np.zeros(len(frame) if selected is None else len(selected), dtype=bool)
    for variable in dict.fromkeys(
        [spec.treatment, *_required([(spec.outcome,), *spec.all_terms], spec.source)]
    ):
        missing = _missing(spec.source[variable])
        if missing.any() and (missing := chosen.take(missing)).any():
            counts[variable] = missing.sum()
            incomplete |= missing
    worst = sorted(counts, key=lambda name: -counts[name])
    where = listed((f"{name} ({counts[name]} rows)" for name in worst), 20)
    if counts and spec.missing != "drop":
        raise DataError(f"Values are missing in {where}. Fill them in, or use missing='drop'.")
    if incomplete.all():
        cause = f"values are missing in {where}" if counts else "the data or the subset are empty"
        raise DataError(f"No complete rows are left: {cause}. Check the columns and rows used.")
    complete = np.flatnonzero(~incomplete) if counts else None
    index = Rows(frame.index, len(frame), selected, complete, spec.labelled).take(frame.index)
    return Rows(index, len(frame), selected, complete, spec.labelled)


def require_complete(terms: Iterable[Term], source: Source, rows: Rows) -> None:
    for variable in _required(terms, source):
        if rows.take(_missing(source[variable])).any():
            raise DataError(f"{variable} is missing in rows that the model uses. Fill it in.")


def _required(terms: Iterable[Term], source: Source) -> list[Hashable]:
    """The variables without which a row has no value."""
    # An expression may use only some columns of the caller's frame.
    return [
        variable
        for factor in dict.fromkeys(factor for term in terms for factor in term)
        for variable in factor.variables
        if variable not in factor.filled
        and (factor.code is None or not isinstance(source[variable], pd.DataFrame))
    ]


def _missing(values: Any) -> Array:
    if isinstance(values, pd.Series):
        return dtypes.is_missing(values)
    return np.asarray(pd.isna(values).any(axis=1))
