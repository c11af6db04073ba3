"""The values of factors on the rows that are used."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C

from statsmed._options import listed
from statsmed.design import dtypes
from statsmed.design.dtypes import Levels
from statsmed.design.formula import Factor, Parser, Term
from statsmed.design.record import Rows, column
from statsmed.errors import DataError
from statsmed.numerics.linalg import Array

Values = dict[Factor, Array | Levels]

_CATEGORICAL_CALL = type(C([]))


def source_values(source: Parser, variable: Hashable) -> Any:
    if variable in source.row_values:
        return source.row_values[variable]
    return column(source.frame, variable, "used in a term")


def evaluate_terms(terms: Iterable[Term], source: Parser, rows: Rows) -> Values:
    """Each factor as a matrix of finite floats, or as levels."""
    factors = dict.fromkeys(factor for term in terms for factor in term)
    return {
        factor: _as_regressor(factor, _evaluate(factor, source, rows), rows) for factor in factors
    }


def evaluate_outcome(factor: Factor, source: Parser, rows: Rows) -> Array:
    value, name = _evaluate(factor, source, rows), f"The outcome {factor.name}"
    if isinstance(value, _CATEGORICAL_CALL) or np.shape(value) != (len(rows.index),):
        raise DataError(f"{name} must be one numeric or boolean column, without C().")
    return _finite(dtypes.as_numbers(pd.Series(value), name), name)


def _evaluate(factor: Factor, source: Parser, rows: Rows) -> Any:
    inputs = {}
    for position, variable in enumerate(factor.variables):
        values = rows.take(source_values(source, variable))
        if isinstance(values, pd.Series):
            if dtypes.is_missing(values).any():
                raise DataError(f"{variable} is missing in rows that the model uses. Fill it in.")
            values = dtypes.plain(values, str(variable))
        if factor.code is None:
            return values
        if hasattr(values, "iloc"):
            # A copy, because the user's function may write to its argument.
            values = values.reset_index(drop=True).copy()
        inputs[f"_variable_{position}"] = values
    expression = patsy.EvalFactor(factor.code)
    state: dict[str, Any] = {}
    try:
        with np.errstate(all="ignore"):
            environment = patsy.EvalEnvironment([source.names])
            for sweep in range(expression.memorize_passes_needed(state, environment)):
                expression.memorize_chunk(state, sweep, inputs)
                expression.memorize_finish(state, sweep)
            return expression.eval(state, inputs)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        texts = [
            variable
            for variable, values in zip(factor.variables, inputs.values(), strict=True)
            if isinstance(values, pd.Series) and values.dtype.kind not in "fb"
        ]
        advice = f"{listed(texts)} is not numeric: convert it, or mend" if texts else "Mend"
        raise DataError(
            f"The term {factor.name} cannot be evaluated ({error.__cause__ or error}). "
            f"{advice} the term."
        ) from error


def _as_regressor(factor: Factor, value: Any, rows: Rows) -> Array | Levels:
    name, declared = factor.name, isinstance(value, _CATEGORICAL_CALL)
    data = value.data if declared else value
    if np.ndim(data) not in (1, 2) or len(data) != len(rows.index):
        raise DataError(f"The term {name} does not give one value for each row. Mend the term.")
    if np.ndim(data) == 2:
        try:
            return _finite(np.asarray(data, dtype=float), f"The term {name}")
        except (TypeError, ValueError) as error:
            if isinstance(error, DataError):
                raise
            raise DataError(f"The term {name} is a table that is not numeric. Mend it.") from error
    series = data if isinstance(data, pd.Series) else pd.Series(data)
    if factor.code is not None:
        _finite(np.where(dtypes.is_missing(series), np.nan, 0), f"The term {name}")
        series = dtypes.plain(series, name)
    if series.dtype == np.float64:
        numbers = _finite(series.to_numpy(), f"The term {name}")
        if not declared:
            if factor.code is None:
                dtypes.refuse_numeric_identifier(numbers, name)
            return numbers[:, None]
    if not declared:
        return dtypes.implicit_levels(series, name)
    coded = replace(dtypes.as_levels(series), contrast=value.contrast)
    return coded if value.levels is None else _reordered(coded, list(value.levels), name)


def _reordered(coded: Levels, wanted: list[Any], name: str) -> Levels:
    unlisted = [level for level in coded.levels if level not in wanted]
    if unlisted:
        raise DataError(f"{name} omits levels that occur: {listed(map(repr, unlisted))}. Add them.")
    levels = tuple(level for level in wanted if level in coded.levels)
    positions = np.array([levels.index(level) for level in coded.levels])
    return Levels(positions[coded.codes], levels, coded.contrast)


def _finite(numbers: Array, name: str) -> Array:
    if not np.isfinite(numbers).all():
        count = (~np.isfinite(numbers)).reshape(len(numbers), -1).any(axis=1).sum()
        raise DataError(
            f"{name} is infinite or undefined in {count} of {len(numbers)} rows (as the logarithm "
            "of zero or less is). Change the transformation, or mend or drop those rows."
        )
    return numbers
