"""Terms as columns. patsy chooses the coding; the columns are written in place, one by one."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from patsy import Term as PatsyTerm
from patsy.contrasts import Treatment, code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

from statsmed._options import counted
from statsmed.data import dtypes
from statsmed.data.dtypes import Levels
from statsmed.data.rows import Rows
from statsmed.errors import DataError
from statsmed.formula.expressions import Factor
from statsmed.formula.factors import Stored, Values
from statsmed.formula.limits import MAX_COLUMNS, check_widths, too_wide
from statsmed.formula.parser import Term, Terms, term_name
from statsmed.numerics.basis import allocate
from statsmed.numerics.linalg import Array

# A factor's columns: each one's name, and its position or its value at each level.
_Choices = list[tuple[str, int | Array]]


@dataclass(frozen=True)
class Column:
    """A product over factors of a numeric column, or of a contrast's value at each level."""

    name: str
    term: Term
    parts: tuple[tuple[Factor, int | Array], ...]


def check_declared_widths(terms: tuple[Term, ...]) -> None:
    """Refuse what the formula alone shows to be too wide, before any term is computed."""
    check_widths([(term_name(t), math.prod(f.least_width for f in t)) for t in terms])


def plan_columns(terms: Terms, values: Values) -> tuple[list[Column], list[int]]:
    """The columns without the constant, and where the covariates and each block end."""
    codings = _choose_codings(terms, values)
    check_widths([(term_name(t), sum(_width(c, values) for c in codings[t])) for t in terms.all])
    choices: dict[tuple[Factor, bool], _Choices] = {}
    columns: dict[Term, list[Column]] = {term: [] for term in terms.all}
    for term, own in columns.items():
        for coding in codings[term]:
            for key in coding:
                if key not in choices:
                    choices[key] = factor_columns(*key, values)
            own += product_columns(term, {key[0]: choices[key] for key in coding})
    check_widths([(term_name(term), len(own)) for term, own in columns.items()])
    flat = [column for own in columns.values() for column in own]
    for name, count in Counter(column.name for column in flat).items():
        if count > 1:
            raise DataError(f"Two columns would be called {name}. Rename a variable or a level.")
    widths = (sum(len(columns[t]) for t in block) for block in (terms.covariates, *terms.blocks))
    return flat, list(itertools.accumulate(widths))


def product_columns(term: Term, choices: dict[Factor, _Choices]) -> Iterator[Column]:
    # patsy lets the first factor vary fastest.
    for picked in itertools.product(*reversed(choices.values())):
        names, parts = zip(*reversed(picked), strict=True)
        yield Column(":".join(names), term, tuple(zip(choices, parts, strict=True)))


def fill_columns(columns: list[Column], values: Values, rows: Rows, order: Array) -> Array:
    """A basis workspace holding the columns' values on the used rows `order`."""
    workspace = allocate(len(order), len(columns))
    in_frame = order if rows.selected is None and rows.complete is None else rows.positions[order]
    codes: dict[Factor, Array] = {}
    for target, column in zip(workspace.T[1:], columns, strict=True):
        # Only this column's codes are kept: those of many factors would be a second basis.
        codes = {factor: codes[factor] for factor in column.term if factor in codes}
        for position, (factor, part) in enumerate(column.parts):
            value = values[factor]
            if isinstance(value, Levels):
                if factor not in codes:
                    codes[factor] = value.codes.take(order)
                table, picks = np.asarray(part, dtype=float), codes[factor]
            elif isinstance(value, Stored):
                table, picks = dtypes.floats(value.values), in_frame
            else:
                table, picks = value[:, part], order
            if position == 0:
                table.take(picks, out=target, mode="clip")
            else:
                with np.errstate(all="ignore"):
                    target *= table.take(picks)
    return workspace


def _choose_codings(terms: Terms, values: Values) -> dict[Term, list[list[tuple[Factor, bool]]]]:
    """Each term's blocks of columns, as factors and whether each keeps all its levels.

    Blocks go in order, so that no term can absorb part of an earlier block's.
    """
    used: dict[frozenset[Factor], set[Any]] = defaultdict(set)
    pick_contrasts_for_term(PatsyTerm([]), (), used[frozenset()])
    codings, total = {}, 0
    for term in (t for block in (terms.covariates, *terms.blocks) for t in sorted(block, key=len)):
        numeric = frozenset(f for f in term if not isinstance(values[f], Levels))
        # patsy visits every subset of the categorical factors, so count their cells first.
        cells = max(_width([(f, True) for f in term], values), 2 ** (len(term) - len(numeric)))
        if cells - 1 > MAX_COLUMNS:
            raise too_wide(cells - 1, f"The widest is {term_name(term)}.")
        codings[term] = [
            [(f, picked.get(f, True)) for f in term if f in numeric or f in picked]
            for picked in pick_contrasts_for_term(PatsyTerm(term), numeric, used[numeric])
        ]
        total += sum(_width(coding, values) for coding in codings[term])
        if total > 5 * MAX_COLUMNS:
            raise too_wide(total, f"They were counted as far as {term_name(term)}.")
    return codings


def _width(coding: list[tuple[Factor, bool]], values: Values) -> int:
    width = 1
    for factor, full in coding:
        value = values[factor]
        if isinstance(value, Levels):
            width *= len(value.levels) - (not full)
        elif not isinstance(value, Stored):
            width *= value.shape[1]
    return width


def factor_columns(factor: Factor, full: bool, values: Values) -> _Choices:
    value = values[factor]
    if not isinstance(value, Levels):
        width = _width([(factor, full)], values)
        return [(factor.name if width == 1 else f"{factor.name}[{j}]", j) for j in range(width)]
    if len(value.levels) == 1 and not full:
        return []
    try:
        contrast = code_contrast_matrix(full, value.levels, value.contrast, default=Treatment)
        if len(contrast.matrix) != len(value.levels):
            raise ValueError(f"it has {counted(len(contrast.matrix), 'row')}")
    except Exception as error:  # A contrast may be any object of the caller's.
        raise DataError(
            f"The contrast of {factor.name} does not fit the "
            f"{counted(len(value.levels), 'level')} in the rows used "
            f"({getattr(error, 'message', error)}). Mend it, or leave it out."
        ) from error
    names = (factor.name + suffix for suffix in contrast.column_suffixes)
    return list(zip(names, contrast.matrix.T, strict=True))
