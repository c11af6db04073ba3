"""Formulas as terms whose variables are known, so that rows can be dropped before any is run."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from statsmed._options import suggestion
from statsmed.errors import DataError


@dataclass(frozen=True)
class Factor:
    """A variable or an expression. In `code`, variable i is called ``_variable_i``.

    `code` is None for a bare variable.
    """

    name: str
    variables: tuple[Hashable, ...]
    code: str | None = None

    @classmethod
    def of(cls, variable: Hashable) -> Factor:
        return cls(str(variable), (variable,))


Term = tuple[Factor, ...]


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term)


def variables_of(terms: Iterable[Term]) -> list[Hashable]:
    return list(dict.fromkeys(v for term in terms for factor in term for v in factor.variables))


def caller_scope(depth: int) -> Mapping[str, Any]:
    """The names that the code `depth` calls above our caller can see."""
    return patsy.EvalEnvironment.capture(depth + 1).namespace


@dataclass
class Parser:
    """Reads formulas against a frame, and keeps what they use of the caller's scope.

    `row_values` are the caller's arrays with one entry for each row: they lose rows as the
    frame does. `names` are the other objects used, such as functions.
    """

    frame: pd.DataFrame
    scope: Any
    row_values: dict[Hashable, Any] = field(default_factory=dict)
    names: dict[str, Any] = field(default_factory=dict)

    def formula(self, formula: Any) -> tuple[Factor, tuple[Term, ...]]:
        description = _parse(formula, "formula")
        outcomes = description.lhs_termlist
        if len(outcomes) != 1 or len(outcomes[0].factors) != 1:
            raise DataError(
                f"The formula {formula!r} needs exactly one outcome left of '~', as in "
                "'y ~ x1 + x2'. Wrap arithmetic in I()."
            )
        return self._factor(outcomes[0].factors[0].code), self._terms(description)

    def terms(self, given: Any, role: str) -> tuple[Term, ...]:
        """Terms from a string, or from a list of column names and strings."""
        if isinstance(given, str):
            given = [given]
        if not isinstance(given, list | tuple | pd.Index):
            raise DataError(
                f"{role} must be formula terms or a list of column names, not a "
                f"{type(given).__name__}. To pass arrays, call the class itself."
            )
        terms: list[Term] = []
        for item in given:
            if isinstance(item, Hashable) and item in self.frame.columns:
                terms.append((Factor.of(item),))
                continue
            try:
                description = _parse(item, role)
                if description.lhs_termlist:
                    raise DataError(f"{role} takes terms only: remove the part left of '~'.")
                terms.extend(self._terms(description))
            except DataError as error:
                if not isinstance(error.__cause__, SyntaxError | patsy.PatsyError):
                    raise
                raise DataError(f"{error} {suggestion(item, self.frame)}") from None
        return tuple({frozenset(term): term for term in terms}.values())

    def _terms(self, description: Any) -> tuple[Term, ...]:
        return tuple(
            tuple(dict.fromkeys(self._factor(factor.code) for factor in term.factors))
            for term in description.rhs_termlist
            if term.factors
        )

    def _factor(self, code: str) -> Factor:
        if code in self.frame.columns and code.isidentifier():
            return Factor.of(code)
        try:
            tree = ast.parse(code, mode="eval")
        except SyntaxError as error:
            raise DataError(
                f"Cannot read the term {code!r}. Write a name with spaces or symbols as Q('name')."
            ) from error
        rewriter = _Rewriter(self, code, tree)
        body = rewriter.visit(tree).body
        if not rewriter.variables:
            raise DataError(
                f"The term {code!r} uses no column of the data. {suggestion(code, self.frame)}"
            )
        if isinstance(body, ast.Name):
            return Factor.of(rewriter.variables[0])
        return Factor(code, tuple(rewriter.variables), ast.unparse(body))

    def is_variable(self, name: Any, called: bool, code: str) -> bool:
        """Whether a name in `code` has a value for each row; if not, keep what it stands for."""
        if not called and name in self.frame.columns:
            return True
        if isinstance(name, str) and name in self.scope:
            value = self.scope[name]
            per_row = isinstance(value, np.ndarray | pd.Series | pd.DataFrame | list)
            if per_row and np.shape(value)[:1] == (len(self.frame),):
                self.row_values[name] = self._checked_rows(name, value)
                return True
            if callable(value) or not (called and hasattr(patsy.builtins, name)):
                self.names[name] = value
        elif name == "np":
            self.names[name] = np
        elif not (hasattr(patsy.builtins, str(name)) or hasattr(builtins, str(name))):
            known = patsy.builtins.__all__ if called else self.frame
            where = "" if code == name else f" in the term {code!r}"
            raise DataError(
                f"{name!r}{where} is neither a column of the data nor a name in your code. "
                + suggestion(name, known)
            )
        return False

    def _checked_rows(self, name: str, value: Any) -> Any:
        if hasattr(value, "iloc") and not value.index.equals(self.frame.index):
            raise DataError(
                f"{name} has another index than the data. Make it a column of the data."
            )
        return pd.Series(value) if np.ndim(value) == 1 else value


class _Rewriter(ast.NodeTransformer):
    """Renames variables, so that columns called C, I or Q do not hide patsy's functions."""

    def __init__(self, parser: Parser, code: str, tree: ast.AST) -> None:
        self.parser, self.code = parser, code
        self.variables: list[Hashable] = []
        nodes = list(ast.walk(tree))
        self.called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        self.bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not (isinstance(node.func, ast.Name) and node.func.id == "Q" and len(node.args) == 1):
            return self.generic_visit(node)
        argument = node.args[0]
        name: Any = argument.value if isinstance(argument, ast.Constant) else None
        if isinstance(argument, ast.Name) and argument.id in self.parser.scope:
            name = self.parser.scope[argument.id]
        if not isinstance(name, Hashable) or not self.parser.is_variable(name, False, self.code):
            raise DataError(f"In the term {self.code!r}, Q() needs a column's name in quotes.")
        return self._variable(name)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.bound:
            return node
        is_variable = self.parser.is_variable(node.id, id(node) in self.called, self.code)
        return self._variable(node.id) if is_variable else node

    def _variable(self, name: Hashable) -> ast.Name:
        if name not in self.variables:
            self.variables.append(name)
        return ast.Name(f"_variable_{self.variables.index(name)}", ast.Load())


def _parse(text: Any, role: str) -> Any:
    if not isinstance(text, str):
        raise DataError(f"{role} must be text or a column name, not {type(text).__name__}.")
    try:
        return patsy.ModelDesc.from_formula(_balanced(parse_formula(text)))
    except patsy.PatsyError as error:
        raise DataError(f"Cannot read {role} {text!r}: {error.message}.") from error


def _balanced(node: Any) -> Any:
    """Regroup long sums in halves: patsy recurses once a term, and overflows near 500."""
    sums = []
    while node.type == "+" and len(node.args) == 2:
        sums.append(node)
        node = node.args[0]
    node.args = [_balanced(argument) for argument in node.args]
    addends = [node, *(_balanced(each.args[1]) for each in reversed(sums))]
    while len(addends) > 1:
        pairs = zip(addends[::2], addends[1::2], strict=False)
        joined = [ParseNode("+", sums[0].token, list(pair), sums[0].origin) for pair in pairs]
        addends = joined + addends[2 * len(joined) :]
    return addends[0]
