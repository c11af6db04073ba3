"""The values of factors on the rows that are used."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.data import ambiguous, dtypes
from statsmed.data.dtypes import Levels
from statsmed.data.frames import as_series, shape_of
from statsmed.data.rows import Rows
from statsmed.errors import DataError
from statsmed.formula.evaluation import CATEGORICAL_CALL, attempt
from statsmed.formula.expressions import Factor
from statsmed.formula.kept import Kept
from statsmed.formula.parser import Term
from statsmed.formula.source import Source
from statsmed.numerics.linalg import Array


@dataclass(frozen=True)
class Stored:
    """A numeric column with all the frame's rows, which is copied only into the basis."""

    values: pd.Series


Values = dict[Factor, Array | Levels | Stored]


def evaluate_terms(terms: Iterable[Term], source: Source, rows: Rows) -> Values:
    """Each factor as finite numbers, or as levels."""
    values: Values = {}
    for factor in dict.fromkeys(factor for term in terms for factor in term):
        held = source[factor.variables[0]]
        if factor.code is None and isinstance(held, pd.Series) and dtypes.is_number_dtype(held):
            _check_column(held, factor.name, rows)
            values[factor] = Stored(held)
            continue
        value = _as_regressor(factor, _evaluate(factor, source, rows), source)
        if isinstance(value, Levels):
            value = _among(value, source.pilot[factor].levels) if factor in source.pilot else value
            # Eight bytes a row for each dummy would double the peak memory.
            value = replace(value, codes=value.codes.astype(np.min_scalar_type(len(value.levels))))
        values[factor] = value
    return values


def _among(coded: Levels, levels: tuple[Any, ...]) -> Levels:
    """The codes among these levels, of which some may have no row; if they hold all its own."""
    places = {level: j for j, level in enumerate(levels)}
    if not all(level in places for level in coded.levels):
        return coded
    codes = np.array([places[level] for level in coded.levels])[coded.codes]
    return replace(coded, codes=codes, levels=levels)


def spread_values(values: Values, known: Array) -> Values:
    """Values of the rows where the mask `known` holds, on all rows. The others repeat the first."""
    picks = np.where(known, np.cumsum(known) - 1, 0)

    def spread(value: Array | Levels | Stored) -> Array | Levels | Stored:
        if isinstance(value, Levels):
            return replace(value, codes=value.codes[picks])
        return value if isinstance(value, Stored) else value[picks]

    return {factor: spread(value) for factor, value in values.items()}


def values_at(value: Array | Levels | Stored, rows: Rows, picks: Array) -> Array:
    """A factor's numbers or codes in some of the used rows."""
    if isinstance(value, Stored):
        whole = rows.selected is None and rows.complete is None
        return dtypes.floats(value.values)[picks if whole else rows.positions[picks]]
    return (value.codes if isinstance(value, Levels) else value)[picks]


def evaluate_outcome(factor: Factor, source: Source, rows: Rows) -> Array:
    name = f"The outcome {factor.name}"
    compare = ", or compare it to a level, as in I(y == 'yes')"
    return _finite(dtypes.as_numbers(evaluate_column(factor, source, rows), name, compare), name)


def evaluate_column(factor: Factor, source: Source, rows: Rows) -> pd.Series:
    """An outcome, or a part of one, in the dtype that it comes in."""
    value, name = _evaluate(factor, source, rows), f"The outcome {factor.name}"
    if isinstance(value, CATEGORICAL_CALL):
        raise DataError(f"{name} must be one numeric or boolean column, without C().")
    if shape_of(value)[1:] == (1,):
        value = np.asarray(value)[:, 0]
    if len(shape_of(value)) != 1:
        raise DataError(f"{name} has several columns. Fit one outcome at a time.")
    return as_series(value)


def _check_column(values: pd.Series, name: str, rows: Rows) -> None:
    if values.dtype.kind not in "iu" and np.isinf(numbers := dtypes.floats(values)).any():
        _finite(rows.take(numbers), f"The term {name}")
    if ambiguous.has_identifier_name(name):
        ambiguous.refuse_numeric_identifier(rows.take(dtypes.floats(values)), name)


def _evaluate(factor: Factor, source: Source, rows: Rows) -> Any:
    if factor.code is None:
        return rows.take(source[factor.variables[0]])
    value, picks = source.once(factor, rows, lambda whole: _compute(factor, source, whole))
    if isinstance(picks, slice):
        return value
    if isinstance(value, CATEGORICAL_CALL):
        return CATEGORICAL_CALL(_take(value.data, picks), value.contrast, value.levels)
    return _take(value, picks)


def _take(value: Any, picks: Array) -> Any:
    if len(shape_of(value)) == 1:
        return as_series(value).take(picks)
    if isinstance(value, np.ndarray):
        return value[picks]
    return pd.DataFrame(value.toarray() if hasattr(value, "toarray") else value).to_numpy()[picks]


def _compute(factor: Factor, source: Source, rows: Rows) -> Any:
    """An expression's value, in the order of the rows."""
    assert factor.code is not None
    inputs = [rows.take(source[variable]) for variable in factor.variables]
    if factor.sequential and len(rows.index) < rows.n_source:
        raise DataError(
            f"The term {factor.name} uses neighbouring rows, but some rows are left out before "
            "terms are computed. Make it a column of the data first."
        )
    if factor in source.pilot and source.pilot[factor].inputs:
        value = Kept(factor, source, rows)(inputs)
    else:
        value = attempt(factor.code, inputs, source)
    if isinstance(value, CATEGORICAL_CALL):
        data = _in_row_order(value.data, factor, rows)
        return CATEGORICAL_CALL(data, value.contrast, value.levels)
    if not isinstance(value, Exception):
        return _in_row_order(value, factor, rows)
    texts = [
        f"{variable} is not numeric" + (f" ({cells})" if (cells := dtypes.stray_cells(own)) else "")
        for variable, own in zip(factor.variables, inputs, strict=True)
        if isinstance(own, pd.Series) and dtypes.plain(own, factor.name).dtype.kind not in "bf"
    ]
    advice = f"{listed(texts)}: convert it, or mend" if texts else "Mend"
    raise DataError(
        f"The term {factor.name} cannot be evaluated ({type(value).__name__}: {value}). "
        f"{advice} the term."
    ) from value


def _in_row_order(value: Any, factor: Factor, rows: Rows) -> Any:
    """Undo what sorting, grouping or pandas' alignment did to the order of the rows."""
    if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(rows.index):
        found = rows.find_in(value.index)
        fresh = value.index.equals(pd.RangeIndex(len(rows.index)))
        # A fresh index that also holds every label could mean either.
        if fresh == (found is not None):
            raise DataError(
                f"The term {factor.name} comes back with another index than the data, so its rows "
                "cannot be matched. Make it a column of the data, or return a plain array."
            )
        value = value if fresh else value.take(found)
    shape = shape_of(value)
    if len(shape) not in (1, 2) or shape[0] != len(rows.index):
        raise DataError(
            f"The term {factor.name} does not give one value for each of the {len(rows.index)} "
            "rows used. Mend it, or make it a column of the data."
        )
    return value


def _as_regressor(factor: Factor, value: Any, source: Source) -> Array | Levels:
    name, declared = f"The term {factor.name}", isinstance(value, CATEGORICAL_CALL)
    data = value.data if declared else value
    if len(shape_of(data)) == 2:
        if declared:
            raise DataError(f"{name} puts several columns in C(). Give each its own.")
        return _finite(_as_matrix(data, name), name)
    series = as_series(data)
    if factor.code is not None and (missing := dtypes.is_missing(series)).any():
        _finite(np.where(missing, np.nan, 0), name)
    if declared:
        if series.dtype.kind == "f":
            _finite(dtypes.floats(series), name)
        coded = replace(dtypes.as_levels(series, factor.name), contrast=value.contrast)
        return coded if value.levels is None else _reordered(coded, value.levels, factor.name)
    series = dtypes.plain(series, factor.name)
    if series.dtype == np.float64:
        if factor.code is None and ambiguous.has_identifier_name(factor.name):
            ambiguous.refuse_numeric_identifier(series.to_numpy(), factor.name)
        return _finite(series.to_numpy(), name)[:, None]
    if series.dtype == bool:
        return dtypes.as_levels(series, factor.name)
    code = dtypes.quoted(factor.variables[0]) if factor.code is None else factor.name
    kinds = {getattr(source[variable], "dtype", series.dtype).kind for variable in factor.variables}
    return ambiguous.implicit_levels(series, factor.name, code, made_text=kinds <= set("biuf"))


def _as_matrix(table: Any, name: str) -> Array:
    if isinstance(table, np.ndarray) and table.dtype.kind in "biuf":
        return np.asarray(np.ma.filled(table.astype(float, copy=False), np.nan))
    table = pd.DataFrame(table.toarray() if hasattr(table, "toarray") else table)
    matrix = np.empty(table.shape, order="F")
    for target, (_, values) in zip(matrix.T, table.items(), strict=True):
        target[:] = dtypes.as_numbers(values, name)
    return matrix


def _reordered(coded: Levels, given: Any, name: str) -> Levels:
    if len(shape_of(given)) != 1:
        raise DataError(f"In {name}, levels must be a list.")
    wanted = dict.fromkeys(given)
    unlisted = [level for level in coded.levels if level not in wanted]
    if unlisted:
        raise DataError(f"{name} omits levels that occur: {listed(map(repr, unlisted))}. Add them.")
    old = {level: j for j, level in enumerate(coded.levels)}
    order = [old[level] for level in wanted if level in old]
    levels = tuple(coded.levels[j] for j in order)
    return Levels(np.argsort(order)[coded.codes], levels, coded.contrast)


def _finite(numbers: Array, name: str) -> Array:
    if not np.isfinite(numbers).all():
        count = (~np.isfinite(numbers)).reshape(len(numbers), -1).any(axis=1).sum()
        raise DataError(
            f"{name} is infinite or undefined in {count} of {len(numbers)} rows (as the logarithm "
            "of zero or less is). Change the transformation, or mend or drop those rows."
        )
    return numbers
