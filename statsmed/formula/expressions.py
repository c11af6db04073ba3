"""The Python expression of one factor: which variables it uses, and how."""

from __future__ import annotations

import ast
import builtins
import math
import types
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from statsmed._options import is_number, suggestion
from statsmed.data.frames import has_column, missing_column_advice
from statsmed.errors import DataError
from statsmed.formula.expansion import UnreadableError
from statsmed.formula.fallbacks import SEES_MISSING, find_fallbacks, function_name
from statsmed.formula.source import Source

_USES_NEIGHBOURS = {"shift", "diff", "pct_change", "rolling", "cumsum", "ffill", "bfill", "roll"}
_SUMMARIES = {"mean", "median", "quantile", "percentile", "std", "var", "min", "max"}
_FROM_R = {
    "factor": "C",
    "as_factor": "C",
    "ns": "cr",
    "rcs": "cr",
    "ifelse": "np.where",
    "ln": "np.log",
    "cut": "pd.cut",
    "poly": "each power, as in x + I(x ** 2)",
    "Surv": "it alone, left of '~'",
}


@dataclass(frozen=True)
class Factor:
    """A variable or an expression. In `code`, variable i is called ``_variable_i``.

    `code` is None for a bare variable. The expression itself deals with missing values in the
    variables `filled`, through the calls `fillers`. It is `sequential` if it looks at neighbouring
    rows.
    """

    name: str
    variables: tuple[Hashable, ...]
    code: str | None = None
    filled: tuple[Hashable, ...] = ()
    sequential: bool = False
    least_width: int = 1
    fillers: tuple[str, ...] = ()

    @classmethod
    def of(cls, variable: Hashable) -> Factor:
        return cls(str(variable), (variable,))


def read_factor(code: str, source: Source, scope: Any) -> Factor:
    if code in source.frame.columns:
        return Factor.of(code)
    try:
        tree = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError) as error:
        advice = "Write a name with spaces or symbols as Q('name')."
        if code == ".":
            advice = "'.' does not stand for the other columns: list them."
        raise UnreadableError(f"Cannot read the term {code!r}. {advice}") from error
    _refuse_foreign_syntax(tree, code)
    rewriter = _Rewriter(source, scope, code, tree)
    width = rewriter.least_width(tree)
    body = rewriter.visit(tree)
    if not rewriter.variables:
        raise DataError(
            f"The term {code!r} uses no column of the data, nor an array with its "
            f"{len(source.frame)} rows. {missing_column_advice(source.frame, code)}"
        )
    if isinstance(body, ast.Name):
        return Factor.of(rewriter.variables[0])
    variables = tuple(rewriter.variables)
    spare, fillers = find_fallbacks(body) if rewriter.filled else (set(), ())
    filled = tuple(
        variable
        for j, variable in enumerate(variables)
        if variable in rewriter.filled or f"_variable_{j}" in spare
    )
    return Factor(code, variables, ast.unparse(body), filled, rewriter.sequential, width, fillers)


def _refuse_foreign_syntax(tree: ast.expr, code: str) -> None:
    """Python would run these on whole numbers, and give nonsense."""
    if isinstance(tree, ast.Tuple):
        raise DataError(f"Join the terms in {code!r} with +, not with commas.")
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
        raise DataError(
            f"The term {code!r} has a '|'. Write fixed effects at the end of the formula, as in "
            "'y ~ x | group'; ask for clusters with cov_type='cluster'; and wrap a logical or "
            "in I()."
        )
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise DataError(
                f"In the term {code!r}, '^' is not a power. Write I(x ** 2) for a square, "
                "(a + b) ** 2 for interactions, or != for an exclusive or."
            )


def _countable(value: Any) -> Any:
    """Booleans as 0/1, since numpy takes True + True for True."""
    is_boolean = getattr(getattr(value, "dtype", None), "kind", "") == "b"
    return value * 1 if is_boolean else value


def _root(node: ast.AST) -> ast.Name | None:
    """The name at the start of ``a.b['c']``; None for any other kind of expression."""
    while isinstance(node, ast.Attribute) or (
        isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant)
    ):
        node = node.value
    return node if isinstance(node, ast.Name) else None


class _Rewriter(ast.NodeTransformer):
    """Renames variables, so that columns called C, I or Q do not hide patsy's functions."""

    def __init__(self, source: Source, scope: Any, code: str, tree: ast.AST) -> None:
        self.source, self.scope, self.code = source, scope, code
        self.variables: list[Hashable] = []
        self.filled: list[Hashable] = []
        self.sequential = False
        nodes = list(ast.walk(tree))
        self.called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        self.bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }

    def least_width(self, node: ast.AST) -> int:
        """The columns of a spline, known before it is computed."""
        if not isinstance(node, ast.Call):
            return 1
        if function_name(node) == "te":
            constrained = any(keyword.arg == "constraints" for keyword in node.keywords)
            return max(math.prod(map(self.least_width, node.args)) - constrained, 1)
        given = [*node.args[1:2], *(each.value for each in node.keywords if each.arg == "df")]
        df = self._value(given[0]) if given and function_name(node) in ("bs", "cr", "cc") else 1
        return int(df) if is_number(df) and 1 < df < np.inf else 1

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = function_name(node)
        if function == "Q" and isinstance(node.func, ast.Name) and len(node.args) == 1:
            return self._quoted(node.args[0])
        if function in _SUMMARIES and (constant := self._summary_of_a_frame(node)):
            return constant
        self.sequential |= function in _USES_NEIGHBOURS and isinstance(node.func, ast.Attribute)
        self.generic_visit(node)
        if function in SEES_MISSING:
            subjects = self._variables_in(node.func)
            self.filled += subjects or (self._variables_in(node.args[0]) if node.args else [])
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            self.source.names["_countable"] = _countable
            node.left = ast.Call(ast.Name("_countable", ast.Load()), [node.left], [])
            node.right = ast.Call(ast.Name("_countable", ast.Load()), [node.right], [])
        return node

    def visit_Attribute(self, node: ast.Attribute | ast.Subscript) -> ast.AST:
        root, text = _root(node), ast.unparse(node)
        if root is None or root.id in self.bound:
            return self.generic_visit(node)
        if id(node) not in self.called and text in self.source.frame.columns:
            return self._variable(text)
        held = self.scope.get(root.id, np if root.id == "np" else None)
        if isinstance(held, types.ModuleType) and self._value(node, {root.id: held}) is not None:
            # np.log stays numpy's even if a column is called np.
            self.called.add(id(root))
        if id(root) in self.called or root.id not in self.source.frame.columns:
            value = self._value(node)
            if self.source.is_per_row(value):
                return self._variable(self.source.adopt(text, value))
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        return self.visit_Attribute(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name, called = node.id, id(node) in self.called
        if name in self.bound:
            return node
        if not called and name in self.source.frame.columns:
            return self._variable(name)
        if name in self.scope:
            value = self.scope[name]
            if not called and self.source.is_per_row(value):
                return self._variable(self.source.adopt(name, value))
            if callable(value) or not (called and hasattr(patsy.builtins, name)):
                self.source.names[name] = value
        elif name == "np":
            self.source.names[name] = np
        elif not (hasattr(patsy.builtins, name) or hasattr(builtins, name)):
            raise self._unknown(name, called)
        return node

    def _quoted(self, argument: ast.expr) -> ast.Name:
        name = self._value(argument)
        if has_column(self.source.frame, name):
            return self._variable(name)
        if not isinstance(name, str):
            raise DataError(f"In the term {self.code!r}, Q() needs a column's name in quotes.")
        if self.source.is_per_row(self.scope.get(name)):
            return self._variable(self.source.adopt(name, self.scope[name]))
        raise self._unknown(name, False)

    def _summary_of_a_frame(self, node: ast.Call) -> ast.Name | None:
        """``full.age.median()`` is a constant: the rows that the model drops still count."""
        names = [each.id for each in ast.walk(node) if isinstance(each, ast.Name)]
        if any(name in self.source.frame.columns for name in names) or not any(
            isinstance(self.scope.get(name), pd.DataFrame) for name in names
        ):
            return None
        value = self._value(node)
        if value is None or self.source.is_per_row(value):
            return None
        name = f"_constant_{len(self.source.names)}"
        self.source.names[name] = value
        return ast.Name(name, ast.Load())

    def _value(self, node: ast.expr, scope: Any = None) -> Any:
        """The value of an expression in the caller's scope alone; None if it has none."""
        try:
            code = compile(ast.Expression(node), "<formula>", "eval")
            return eval(code, {"np": np}, self.scope if scope is None else scope)
        except Exception:
            return None

    def _unknown(self, name: str, called: bool) -> DataError:
        advice = missing_column_advice(self.source.frame, name)
        if called:
            meant = _FROM_R.get(name, f"np.{name}" if hasattr(np.ma, name) else None)
            advice = f"Write {meant}." if meant else suggestion(name, patsy.builtins.__all__)
        where = "" if self.code == name else f" in the term {self.code!r}"
        return DataError(
            f"{name!r}{where} is neither a column of the data nor a name in your code. {advice}"
        )

    def _variable(self, name: Hashable) -> ast.Name:
        if name not in self.variables:
            self.variables.append(name)
        return ast.Name(f"_variable_{self.variables.index(name)}", ast.Load())

    def _variables_in(self, node: ast.AST) -> list[Hashable]:
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        return [each for j, each in enumerate(self.variables) if f"_variable_{j}" in names]
