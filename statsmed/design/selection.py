"""Which rows are used: those that `subset` chooses, less the incomplete."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmed._options import counted, listed
from statsmed.data import dtypes
from statsmed.data.frames import as_series, shape_of
from statsmed.data.rows import Rows
from statsmed.design.specification import Specification
from statsmed.errors import DataError
from statsmed.formula.evaluation import attempt
from statsmed.formula.expressions import Factor
from statsmed.formula.parser import Term
from statsmed.formula.source import Source
from statsmed.numerics.linalg import Array

_MASK = "Pass one boolean for each row, as in subset=data['age'] > 30."


def select_subset(spec: Specification, subset: Any) -> Array | None:
    """`subset` chooses among the experiment's rows, and leaves a second sample whole."""
    frame, count = spec.source.frame, spec.n_experiment
    if subset is None or count is None:
        return select_rows(frame, subset, spec.labelled)
    chosen = select_rows(frame.iloc[:count].droplevel(0), subset, spec.labelled)
    return np.append(chosen, np.arange(count, len(frame))) if chosen is not None else None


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


class NoCompleteRows(DataError):
    pass


class Completeness(NamedTuple):
    """The rows used; masks of those among them that have the mediators, and the outcome too; and
    how many rows each variable lost.

    If the outcome has several factors, `partial` has for each the rows that lack it alone.
    """

    rows: Rows
    has_mediators: Array
    has_outcome: Array
    dropped: dict[str, int]
    partial: tuple[Rows, ...]


def complete_rows(spec: Specification, selected: Array | None) -> Completeness:
    """A row of zero weight needs no values. Each sample needs only its own."""
    frame = spec.source.frame
    index = frame.index if selected is None else frame.index.take(selected)
    chosen = Rows(index, len(frame), selected, None, spec.labelled)
    everyone = np.ones(len(index), dtype=bool)
    second = ~everyone if spec.n_experiment is None else chosen.positions >= spec.n_experiment
    later = second if spec.missing == "weight" else everyone
    baseline, mediators = spec.by_timing(spec.all_terms)
    needs: list[tuple[list[Term], Array]] = [
        ([(Factor.of(spec.treatment),)], ~second),
        ([spec.outcome.factors], later if spec.n_experiment is None else second),
        (baseline, everyone),
        (mediators, later),
    ]
    present, lost, needed = [everyone] * len(needs), dict[str, Array](), None
    for position, (terms, needing) in enumerate(needs):
        for name, missing in _gaps(terms, spec.source, chosen):
            needed = _may_have_weight(spec, chosen) if needed is None else needed
            present[position] = present[position] & ~missing
            if (missing := missing & needing & needed).any():
                lost[str(name)] = lost.get(str(name), False) | missing
    counts = dict(sorted(((n, int(m.sum())) for n, m in lost.items()), key=lambda item: -item[1]))
    where = listed((f"{name} ({counted(count, 'row')})" for name, count in counts.items()), 20)
    if counts and spec.missing not in ("drop", "weight"):
        raise DataError(f"Values are missing in {where}. Fill them in, or use missing='drop'.")
    incomplete = np.any([~everyone, *lost.values()], axis=0)
    if incomplete.all() or (needed is not None and np.array_equal(incomplete, needed)):
        cause = f"values are missing in {where}" if counts else "the data or the subset are empty"
        raise NoCompleteRows(
            f"No complete rows are left: {cause}. Check the columns and rows used."
        )
    has_outcome = present[1] & present[3] & (everyone if spec.n_experiment is None else second)
    keep = ~incomplete if counts else slice(None)
    partial: tuple[Rows, ...] = ()
    if needed is not None and len(spec.outcome.factors) > 1:
        due = needed if spec.n_experiment is None else needed & second
        gaps = [
            np.any([~everyone, *(mask for _, mask in _gaps([(own,)], spec.source, chosen))], axis=0)
            for own in spec.outcome.factors
        ]
        partial = tuple(chosen.only(due & own & (np.sum(gaps, axis=0) == 1)) for own in gaps)
    used = chosen.only(~incomplete)
    return Completeness(used, present[3][keep], has_outcome[keep], counts, partial)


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
    if source.whole is not None:
        # A part may have nothing to fill its gaps from, where the whole sample has.
        return lacking & ~np.isin(rows.positions, source.whole(factor).positions)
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
