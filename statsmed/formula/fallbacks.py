"""Variables that a term needs only in some rows, as ``x.fillna(z)`` needs z."""

from __future__ import annotations

import ast
from collections.abc import Iterator

_TESTS_MISSING = {"isna", "isnull", "notna", "notnull", "isnan"}
SEES_MISSING = _TESTS_MISSING | {"fillna", "nan_to_num", "combine_first"}
_CHOOSES = {"where", "mask"}
_HIDES_MISSING = {"isin", "between", "astype", "eq", "ne", "lt", "le", "gt", "ge", "contains"}


def function_name(node: ast.AST) -> str:
    if not isinstance(node, ast.Call):
        return ""
    return getattr(node.func, "attr", None) or getattr(node.func, "id", "")


def find_fallbacks(tree: ast.AST) -> tuple[set[str], tuple[str, ...]]:
    """The names used only to fill gaps, and the code of the calls that fill them.

    A row lacks a value where one of those calls still gives none.
    """
    calls = list(_outermost(tree))
    if not calls:
        return set(), ()
    inside = {id(name) for call in calls for name in _carried(call)}
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    outside = {name.id for name in names if id(name) not in inside}
    return {name.id for name in names} - outside, tuple(map(ast.unparse, calls))


def _outermost(node: ast.AST) -> Iterator[ast.AST]:
    function = function_name(node)
    if function in SEES_MISSING or (
        function in _CHOOSES
        and any(function_name(each) in _TESTS_MISSING for each in ast.walk(node))
    ):
        yield node
    elif not isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
        for child in ast.iter_child_nodes(node):
            yield from _outermost(child)


def _carried(node: ast.AST) -> Iterator[ast.Name]:
    """The names whose missing values would show in the result. A comparison makes them False."""
    if isinstance(node, ast.Name):
        yield node
    elif not isinstance(node, ast.Compare) and function_name(node) not in _HIDES_MISSING:
        for child in ast.iter_child_nodes(node):
            yield from _carried(child)
