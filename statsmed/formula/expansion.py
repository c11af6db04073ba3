"""A formula's operators multiplied out, by patsy's rules.

patsy's own evaluator overflows the stack near 500 terms, expands ``(a + b + ...) ** k`` without
bound, and ignores in silence what is surely a slip, such as ``x ** 2``.
"""

from __future__ import annotations

import itertools
import tokenize
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from statsmed.errors import DataError
from statsmed.formula.limits import MAX_COLUMNS, too_wide

# Above the column limit, since terms may yet be subtracted.
_MAX_TERMS = 5 * MAX_COLUMNS


class UnreadableError(DataError):
    """The text is not in the formula language."""


@dataclass(frozen=True)
class Product:
    """One term, as the code of its factors. It is `implied` if only *, / or ** wrote it."""

    codes: tuple[str, ...]
    implied: bool = False


_Sum = dict[frozenset[str], Product]


@dataclass
class Expansion:
    """`left` is the parse tree left of '~', and `slips` describes operators that did nothing."""

    text: str
    left: Any = None
    terms: list[Product] = field(default_factory=list)
    removed: list[Product] = field(default_factory=list)
    slips: list[str] = field(default_factory=list)

    def _evaluate(self, node: Any) -> _Sum:
        spine = []
        while len(node.args) == 2:
            spine.append(node)
            node = node.args[0]
        total = self._atom(node)
        for operation in reversed(spine):
            total = self._apply(operation, total)
        return total

    def _atom(self, node: Any) -> _Sum:
        if node.type == "PYTHON_EXPR":
            return _add({}, [Product((node.token.extra,))])
        if node.type == "+":
            return self._evaluate(node.args[0])
        if node.type in ("ZERO", "ONE") or (
            node.type == "-" and not node.args[0].args and _holds_intercept(node)
        ):
            return {}
        raise _arithmetic()

    def _apply(self, node: Any, left: _Sum) -> _Sum:
        if node.type == "**":
            return self._power(node, left)
        right = self._evaluate(node.args[1])
        if node.type == "+":
            return _add(left, right.values())
        if node.type == "-":
            return self._subtract(left, right)
        if node.type == "~":
            raise patsy.PatsyError("it has more than one '~'")
        if any(map(_holds_intercept, node.args)):
            raise _arithmetic()
        if all(map(_is_bare, node.args)) and left == right:
            self._power_slip(node, 2)
        if node.type == ":":
            return _add({}, _products(left.values(), right.values()))
        if node.type == "*":
            products = _products(left.values(), right.values())
            return _implied(itertools.chain(left.values(), right.values(), products))
        nest = Product(tuple(code for term in left.values() for code in term.codes))
        return _implied(itertools.chain(left.values(), _products([nest], right.values())))

    def _subtract(self, left: _Sum, right: _Sum) -> _Sum:
        self.removed += right.values()
        if right and left.keys().isdisjoint(right):
            name = ":".join(next(iter(right.values())).codes)
            self.slips.append(
                f"'- {name}' has no effect: in a formula '-' removes a term, and that term is not "
                "there. Wrap arithmetic in I()."
            )
        for key in right:
            left.pop(key, None)
        return left

    def _power(self, node: Any, base: _Sum) -> _Sum:
        exponent = node.args[1].token.extra if node.args[1].type in ("ONE", "NUMBER") else ""
        if _holds_intercept(node.args[0]) or not (exponent.isdigit() and int(exponent) > 0):
            raise _arithmetic()
        if _is_bare(node.args[0]) and int(exponent) > 1:
            self._power_slip(node, int(exponent))
        total = _implied(base.values())
        highest = base
        for _ in range(1, min(int(exponent), len(base))):
            highest = _add({}, _products(base.values(), highest.values()))
            _add(total, _implied(highest.values()).values())
        return total

    def _power_slip(self, node: Any, power: int) -> None:
        code, written = node.args[0].token.extra, self.text[node.origin.start : node.origin.end]
        self.slips.append(
            f"In a formula '{written}' means just {code}. For the power, write "
            f"I({code} ** {power})."
        )


def expand(text: Any, role: str) -> Expansion:
    """The terms right of '~'. The constant is left out, since every basis has one."""
    if not isinstance(text, str):
        raise DataError(f"{role} must be text or a column name, not {type(text).__name__}.")
    # patsy counts positions in the text as it is after this.
    expansion = Expansion(text.replace("\n", " ").strip())
    try:
        *left, right = parse_formula(expansion.text).args
        expansion.left = left[0] if left else None
        expansion.terms = list(expansion._evaluate(right).values())
    except (patsy.PatsyError, tokenize.TokenError, SyntaxError, RecursionError) as error:
        shown = text if len(text) <= 200 else f"{text[:200]}..."
        raise UnreadableError(
            f"Cannot read {role} {shown!r}: {getattr(error, 'message', error)}. Join terms with +, "
            "wrap arithmetic in I(), and write a name with symbols as Q('name')."
        ) from error
    return expansion


def _is_bare(node: Any) -> bool:
    """Whether this is one factor with no brackets, which a program might put round a list."""
    return node.type == "PYTHON_EXPR" and node.origin == node.token.origin


def _holds_intercept(node: Any) -> bool:
    pending = [node]
    while pending:
        node = pending.pop()
        if node.type in ("ZERO", "ONE"):
            return True
        pending += node.args if node.type in ("+", "-") else []
    return False


def _arithmetic() -> Exception:
    return patsy.PatsyError("its operators join terms, and do no arithmetic")


def _products(left: Iterable[Product], right: Iterable[Product]) -> Iterator[Product]:
    for first, second in itertools.product(left, right):
        yield Product(tuple(dict.fromkeys(first.codes + second.codes)))


def _implied(terms: Iterable[Product]) -> _Sum:
    return _add({}, (Product(term.codes, True) for term in terms))


def _add(total: _Sum, terms: Iterable[Product]) -> _Sum:
    for term in terms:
        key = frozenset(term.codes)
        if total.setdefault(key, term).implied and not term.implied:
            total[key] = Product(total[key].codes)
        if len(total) > _MAX_TERMS:
            raise too_wide(len(total), "The formula was not expanded further.")
    return total
