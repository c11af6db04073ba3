"""Running a factor's code. Integers stay integers, as in patsy, but never overflow."""

from __future__ import annotations

import ast
import functools
import re
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from pandas.api import types

from statsmed.data import dtypes
from statsmed.formula.source import Source

CATEGORICAL_CALL = type(patsy.builtins.C([]))

_FUNCTIONS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_ONLY_CATEGORISED = re.compile(r"C\(_variable_0(,(?!.*_variable_0).*)?\)")
_NUMERICAL = {"I", "center", "standardize", "scale", "bs", "cr", "cc", "te", "_countable"} | {
    f"np.{name}" for name in ("log", "log1p", "log2", "log10", "exp", "sqrt")
}
_MAKES_TEXT = re.compile(r"\b(str|string|format)\b|\bf['\"]")


def is_only_categorised(code: str) -> bool:
    return bool(_ONLY_CATEGORISED.fullmatch(code))


def attempt(code: str, inputs: list[Any], source: Source) -> Any:
    """The value of `code`, or the exception that it raised."""

    def run(whole: Any) -> Any:
        return _run(code, [_widened(each, whole) for each in inputs], source)

    if is_only_categorised(code):
        return _run(code, inputs, source)
    integers = list(filter(_holds_integers, inputs))
    if not integers:
        return run(float)
    as_floats = run(float)
    if _is_numerical(code) and not _failed(as_floats) and all(map(_fits_a_float, integers)):
        return as_floats
    as_integers = run(np.int64)
    if _failed(as_floats) or agree(as_integers, as_floats):
        return as_integers
    if _failed(as_integers):
        return as_floats
    # Either int64 overflowed, or the term reads digits. Python's own integers are right in both.
    exact = run(object)
    if _failed(exact):
        return as_integers if _MAKES_TEXT.search(code) else as_floats
    return as_integers if agree(as_integers, exact) else exact


def agree(first: Any, second: Any) -> bool:
    """Whether two results of `attempt` are the same values, up to rounding."""
    if _failed(first) or _failed(second):
        return False
    try:
        one, other = (
            np.asarray(each.data if isinstance(each, CATEGORICAL_CALL) else each)
            for each in (first, second)
        )
        if one.shape != other.shape:
            return False
        if one.dtype.kind == other.dtype.kind == "f":
            return bool(np.allclose(one, other, 1e-12, 0, equal_nan=True))
        present = ~pd.isna(one)
        return np.array_equal(present, ~pd.isna(other)) and np.array_equal(
            one[present], other[present]
        )
    except (TypeError, ValueError):
        return False


def _failed(value: Any) -> bool:
    return isinstance(value, Exception)


def _holds_integers(values: Any) -> bool:
    return isinstance(values, pd.Series) and (
        values.dtype.kind in "iu"
        or (values.dtype == object and types.infer_dtype(values) == "integer")
    )


def _fits_a_float(values: pd.Series) -> bool:
    plain = values.to_numpy()
    return plain.dtype.kind in "iuf" and not (plain.min() < -(2**53) or plain.max() > 2**53)


@functools.lru_cache(maxsize=256)
def _is_numerical(code: str) -> bool:
    """Whether this is arithmetic that means the same for floats, so that one run will do."""
    return not any(
        isinstance(node, ast.Mod | ast.FloorDiv | ast.JoinedStr)
        or (isinstance(node, ast.Call) and ast.unparse(node.func) not in _NUMERICAL)
        for node in ast.walk(ast.parse(code))
    )


def _widened(values: Any, whole: Any) -> Any:
    if not isinstance(values, pd.Series):
        return values
    if whole is float or not _holds_integers(values):
        return dtypes.plain(values, str(values.name))
    try:
        return values.astype("Int64" if whole is np.int64 and values.hasnans else whole)
    except (OverflowError, TypeError, ValueError):
        return values.astype(object)


def _run(code: str, inputs: list[Any], source: Source) -> Any:
    # Copies, because the caller's function may write to its argument.
    data = {f"_variable_{j}": values.copy() for j, values in enumerate(inputs)}
    try:
        with np.errstate(all="ignore"):
            # Called directly, bs() and center() learn from and transform the same rows.
            return eval(code, {**_FUNCTIONS, **source.names, **data})
    except Exception as error:  # The caller's own functions may raise anything.
        return error
