"""A factor on other values of its variables, with the knots and centres that it learned."""

from __future__ import annotations

import ast
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmed.data import dtypes
from statsmed.data.dtypes import Levels
from statsmed.data.frames import shape_of
from statsmed.data.rows import Rows
from statsmed.errors import DataError
from statsmed.formula.evaluation import CATEGORICAL_CALL, attempt
from statsmed.formula.expressions import Factor
from statsmed.formula.source import Source
from statsmed.numerics.linalg import Array

_TRIAL_ROWS = 500


class Frozen:
    """Each call in the factor's code is run once on the data, and what it learns there is kept.

    That is the state of a transform such as ``cr()``, and any result that is not one value for
    each row, such as ``x.mean()``. The factor must then give a row the same value among any others.
    """

    def __init__(self, factor: Factor, known: Array | Levels, source: Source, rows: Rows) -> None:
        """`known` has the factor's values on `rows`."""
        assert factor.code is not None
        self.factor, self.levels = factor, known.levels if isinstance(known, Levels) else None
        self.inputs = {variable: rows.take(source[variable]) for variable in factor.variables}
        self._code = ast.unparse(_Calls().visit(ast.parse(factor.code, mode="eval")))
        self._source = replace(source, names={**source.names, "_kept": self._call})
        self._states: dict[int, Any] = {}
        self._results: dict[int, Any] = {}
        whole = rows if source.whole is None else source.whole(factor)
        self._learning_from: int | None = len(whole.index)
        attempt(self._code, [whole.take(source[v]) for v in factor.variables], self._source)
        self._learning_from = None
        self._check(known.codes[:, None] if isinstance(known, Levels) else known)

    def __call__(self, replaced: Mapping[Hashable, Any], picks: Array) -> Array:
        """Numbers, or one column of codes, for some rows with some variables replaced."""
        inputs = [
            _column(replaced.get(v), own.take(picks, axis=0)) for v, own in self.inputs.items()
        ]
        value = attempt(self._code, inputs, self._source)
        if isinstance(value, Exception):
            raise self._undefined(f"{type(value).__name__}: {value}") from value
        value = value.data if isinstance(value, CATEGORICAL_CALL) else value
        if shape_of(value)[:1] != (len(picks),):
            raise self._undefined("it gives no value for each row")
        if isinstance(value, pd.Series | pd.DataFrame) and value.index.is_unique:
            value = value.sort_index()
        if self.levels is None:
            numbers = np.asarray(value, dtype=float).reshape(len(picks), -1)
            if not np.isfinite(numbers).all():
                raise self._undefined("it is infinite or undefined there")
            return numbers
        found = dtypes.as_levels(pd.Series(value), self.factor.name)
        if (found.codes < 0).any() or any(level not in self.levels for level in found.levels):
            raise self._undefined("no row has the level that it takes there")
        return np.array([self.levels.index(level) for level in found.levels])[found.codes, None]

    def _call(self, number: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if hasattr(function, "__patsy_stateful_transform__"):
            if self._learning_from is not None:
                state = self._states[number] = function.__patsy_stateful_transform__()
                state.memorize_chunk(*args, **kwargs)
                state.memorize_finish()
            return self._states[number].transform(*args, **kwargs)
        if self._learning_from is None and number in self._results:
            return self._results[number]
        result = function(*args, **kwargs)
        summary = isinstance(result, float | int | np.number | np.ndarray | pd.Series)
        if self._learning_from is not None and summary:
            given = (*args, getattr(function, "__self__", None))
            whole = any(shape_of(own)[:1] == (self._learning_from,) for own in given)
            if whole and shape_of(result)[:1] != (self._learning_from,):
                self._results[number] = result
        return result

    def _check(self, known: Array) -> None:
        """The rows at either end, on their own, have other means, ranks and bins than all have."""
        order, noise = np.argsort(known[:, 0], kind="stable"), 1e-9 * np.abs(known).max()
        third = max(len(order) // 3, 2)
        for part in order[:third], order[-third:], order:
            picks = part[:: 1 + len(part) // _TRIAL_ROWS]
            try:
                own = self({}, picks)
                same = own.shape == known[picks].shape and np.allclose(own, known[picks], 0, noise)
            except DataError:
                same = False
            if self.factor.sequential or not same:
                raise DataError(
                    f"The term {self.factor.name} depends on the other rows, so it has no "
                    "value for "
                    "a row whose dose, mediator or moderator is set. Write its cut points or "
                    "constants as numbers, as in pd.cut(x, [0, 30, 60, 99])."
                )

    def _undefined(self, reason: str) -> DataError:
        splines = " bs() ends with the data, and cr() goes on." * ("bs(" in self.factor.name)
        return DataError(
            f"The term {self.factor.name} cannot be evaluated at the values asked for ({reason})."
            f"{splines} Choose other values, or another term."
        )


class _Calls(ast.NodeTransformer):
    def __init__(self) -> None:
        self.count = 0

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        self.count += 1
        arguments = [ast.Constant(self.count), node.func, *node.args]
        return ast.Call(ast.Name("_kept", ast.Load()), arguments, node.keywords)


def _column(new: Any, own: Any) -> Any:
    """A variable on a fresh index, perhaps with new values, in its own type if that holds them."""
    if not isinstance(own, pd.Series | pd.DataFrame):
        return own
    own = own.reset_index(drop=True)
    if new is None:
        return own
    values = pd.Series(new, own.index, name=own.name)
    whole = own.dtype.kind in "iu" and bool((values % 1 == 0).all())
    if whole or isinstance(own.dtype, pd.CategoricalDtype):
        return values.astype(np.int64 if whole else own.dtype)
    return values
