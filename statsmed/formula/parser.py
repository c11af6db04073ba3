"""Formulas as terms whose variables are known, so that rows can be dropped before any is run."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, KeysView, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from statsmed._options import suggestion
from statsmed.data.dtypes import quoted
from statsmed.data.frames import has_column
from statsmed.errors import DataError, DataWarning, Note
from statsmed.formula.evaluation import is_only_categorised
from statsmed.formula.expansion import Expansion, UnreadableError, expand
from statsmed.formula.expressions import Factor, read_factor
from statsmed.formula.source import Source

Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Terms:
    """The covariates' terms, and those of each block of mediators."""

    covariates: tuple[Term, ...]
    blocks: tuple[tuple[Term, ...], ...] = ()

    @property
    def mediators(self) -> tuple[Term, ...]:
        return sum(self.blocks, ())

    @property
    def all(self) -> tuple[Term, ...]:
        return self.covariates + self.mediators

    @property
    def mediator_blocks(self) -> dict[Hashable, int]:
        """The variables that only mediator terms use, each with the first block to use it."""
        first: dict[Hashable, int] = {}
        for position, terms in enumerate([self.covariates, *self.blocks]):
            for variable in variables_of(terms):
                first.setdefault(variable, position)
        return {variable: block for variable, block in first.items() if block}


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term)


def variables_of(terms: Iterable[Term]) -> list[Hashable]:
    return list(dict.fromkeys(v for term in terms for factor in term for v in factor.variables))


def split_formula(formula: str) -> tuple[str, str]:
    """The parts before and after a '|' that is in no bracket and no quotation."""
    depth, bars = 0, []
    for found in re.finditer(r"""'[^']*'|"[^"]*"|[][(){}|~]""", formula):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if not depth and found[0] in "|~":
            bars.append(found.start())
    if "".join(formula[at] for at in bars)[:2] != "~|":
        return formula, ""
    if len(bars) > 2 or not formula[bars[1] + 1 :].strip():
        raise DataError(
            f"The formula {formula!r} takes one '|', with the fixed effects after it, as in "
            "'y ~ x | firm + year'. Instruments are not supported."
        )
    return formula[: bars[1]], formula[bars[1] + 1 :]


def caller_scope(depth: int) -> Mapping[str, Any]:
    """The names that the code `depth` calls above our caller can see."""
    return patsy.EvalEnvironment.capture(depth + 1).namespace


@dataclass
class Parser:
    """Reads formulas against a source.

    `written` has, by role, the terms that were spelt out and not only implied by an operator.
    """

    source: Source
    scope: Any
    notes: list[Note] = field(default_factory=list)
    written: dict[str, set[frozenset[Factor]]] = field(default_factory=dict)
    _factors: dict[str, Factor] = field(default_factory=dict)

    def formula(self, formula: Any) -> tuple[str, tuple[Term, ...]]:
        """The outcome's code, and the terms."""
        expansion = expand(formula, "formula")
        if expansion.left is None or expansion.left.type != "PYTHON_EXPR":
            raise DataError(
                f"The formula {formula!r} needs exactly one outcome left of '~', as in "
                "'y ~ x1 + x2'. Wrap arithmetic in I()."
            )
        return expansion.left.token.extra, distinct_terms(self._terms(expansion, "formula"))

    def terms(self, given: Any, role: str) -> tuple[Term, ...]:
        """Terms from a string, or from a list of column names and strings."""
        frame = self.source.frame
        if isinstance(given, str) or has_column(frame, given):
            given = [given]
        elif isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype.kind in "OU":
            given = given.tolist()
        if not isinstance(given, list | tuple | pd.Index | KeysView):
            raise DataError(
                f"{role} must be formula terms or a list of column names, not a "
                f"{type(given).__name__}. To pass arrays, call the class itself."
            )
        terms: list[Term] = []
        for item in given:
            if has_column(frame, item):
                terms.append((Factor.of(item),))
                self.written.setdefault(role, set()).add(frozenset(terms[-1]))
                continue
            try:
                expansion = expand(item, role)
                if expansion.left is not None:
                    raise DataError(f"{role} takes terms only: remove the part left of '~'.")
                terms += self._terms(expansion, role)
            except UnreadableError as error:
                raise DataError(f"{error} {suggestion(item, frame)}") from None
        return distinct_terms(terms)

    def fixed_effects(self, text: str) -> tuple[Term, ...]:
        """As in pyfixest, ``a^b`` has a group for each pair."""
        terms = self.terms(text.replace("^", ":").strip(), "fixed effects") if text else ()
        return distinct_terms(tuple(map(self.category, term)) for term in terms)

    def category(self, factor: Factor) -> Factor:
        if factor.code is None:
            bare = factor.variables[0]
            return self.factor(
                f"C({quoted(bare) if has_column(self.source.frame, bare) else bare})"
            )
        return factor if is_only_categorised(factor.code) else self.factor(f"C({factor.name})")

    def _terms(self, expansion: Expansion, role: str) -> list[Term]:
        # A misspelt name is refused even where it is subtracted.
        for product in expansion.removed:
            for code in product.codes:
                self.factor(code)
        self.notes += [Note(slip, DataWarning) for slip in expansion.slips]
        terms = []
        for product in expansion.terms:
            terms.append(tuple(dict.fromkeys(map(self.factor, product.codes))))
            if not product.implied:
                self.written.setdefault(role, set()).add(frozenset(terms[-1]))
        return terms

    def factor(self, code: str) -> Factor:
        if code not in self._factors:
            self._factors[code] = read_factor(code, self.source, self.scope)
        return self._factors[code]


def distinct_terms(terms: Iterable[Term]) -> tuple[Term, ...]:
    first: dict[frozenset[Factor], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return tuple(first.values())
