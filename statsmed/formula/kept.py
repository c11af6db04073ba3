"""A factor's code, with what it learns from some rows kept for any others."""

from __future__ import annotations

import ast
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmed.data.frames import shape_of
from statsmed.data.rows import Rows
from statsmed.formula.evaluation import attempt
from statsmed.formula.expressions import Factor
from statsmed.formula.source import Source


class Kept:
    """Each call in the code is run once on the sample, and what it learns there is kept.

    That is the state of a transform such as ``cr()``, and any result that is not one value for
    each row, such as ``x.mean()``.
    """

    def __init__(self, factor: Factor, source: Source, rows: Rows) -> None:
        assert factor.code is not None
        self._code = ast.unparse(_Calls().visit(ast.parse(factor.code, mode="eval")))
        self._source = replace(source, names={**source.names, "_kept": self._call})
        self._states: dict[int, Any] = {}
        self._results: dict[int, Any] = {}
        if factor in source.pilot:
            inputs = source.pilot[factor].inputs
        else:
            whole = rows if source.whole is None else source.whole(factor)
            inputs = [whole.take(source[variable]) for variable in factor.variables]
        self._learning_from: int | None = len(inputs[0])
        self(inputs)
        self._learning_from = None

    def __call__(self, inputs: list[Any]) -> Any:
        """As `attempt`."""
        return attempt(self._code, inputs, self._source)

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


class _Calls(ast.NodeTransformer):
    def __init__(self) -> None:
        self.count = 0

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        self.count += 1
        arguments = [ast.Constant(self.count), node.func, *node.args]
        return ast.Call(ast.Name("_kept", ast.Load()), arguments, node.keywords)
