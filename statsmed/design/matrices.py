"""Terms as columns. patsy chooses the coding; the columns are written in place, one by one."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import patsy
from patsy.builtins import C

from statsmed.design.dtypes import Levels
from statsmed.design.factors import Values
from statsmed.design.formula import Factor, Term, term_name
from statsmed.design.specification import Terms
from statsmed.errors import DataError
from statsmed.numerics.basis import allocate
from statsmed.numerics.linalg import Array

MAX_COLUMNS = 2000


@dataclass(frozen=True)
class Column:
    """A product over factors of a numeric column, or of a contrast's value at each level."""

    name: str
    term: Term
    parts: tuple[tuple[Factor, int | Array], ...]


def plan_columns(terms: Terms, values: Values) -> tuple[list[Column], int]:
    """The columns of B(M, X) without the constant, and how many of them make C(X)."""
    _check_width([(term, _least_width(term, values)) for term in terms.all])
    # Coded apart, so that no mediator term can absorb part of a covariate term.
    covariates = _code(terms.covariates, terms.covariates, values)
    columns = covariates + _code(terms.all, terms.mediators, values)
    _check_width(
        [(term, len(list(own))) for term, own in itertools.groupby(c.term for c in columns)]
    )
    return columns, len(covariates)


def fill_columns(columns: list[Column], values: Values, order: Array) -> Array:
    """A basis workspace holding the columns' values on the rows `order`."""
    workspace = allocate(len(order), len(columns))
    codes = {f: value.codes.take(order) for f, value in values.items() if isinstance(value, Levels)}
    for target, column in zip(workspace.T[1:], columns, strict=True):
        for position, (factor, part) in enumerate(column.parts):
            value = values[factor]
            if isinstance(value, Levels):
                table, picks = np.asarray(part), codes[factor]
            else:
                table, picks = value[:, part], order
            if position == 0:
                table.take(picks, out=target, mode="clip")
            else:
                with np.errstate(all="ignore"):
                    target *= table.take(picks)
    return workspace


def _least_width(term: Term, values: Values) -> int:
    sizes = (values[factor] for factor in term)
    return math.prod(
        max(len(v.levels) - 1, 1) if isinstance(v, Levels) else v.shape[1] for v in sizes
    )


def _check_width(widths: list[tuple[Term, int]]) -> None:
    total = sum(width for _, width in widths)
    if total > MAX_COLUMNS:
        term, width = max(widths, key=lambda pair: pair[1])
        raise DataError(
            f"The terms make at least {total:,} columns, and the limit is {MAX_COLUMNS:,}. The "
            f"widest is {term_name(term)}, with {width:,}. Drop terms, or coarsen categories."
        )


def _code(context: tuple[Term, ...], wanted: tuple[Term, ...], values: Values) -> list[Column]:
    """The columns of `wanted`, as patsy codes them in a model with a constant and `context`."""
    factors = {factor.name: factor for term in context for factor in term}
    stand_ins = {}
    for name, factor in factors.items():
        value = values[factor]
        if isinstance(value, Levels):
            stand_ins[name] = C([], value.contrast, value.levels)
        else:
            stand_ins[name] = value[:1]
    as_patsy = {t: patsy.Term([patsy.LookupFactor(factor.name) for factor in t]) for t in context}
    termlist = [patsy.INTERCEPT, *dict.fromkeys(as_patsy.values())]
    try:
        info = patsy.design_matrix_builders(
            [termlist], lambda: iter([stand_ins]), patsy.EvalEnvironment([{}])
        )[0]
    except (patsy.PatsyError, AssertionError, ValueError) as error:
        raise DataError(f"The terms cannot be coded: {error}. Check each C() and name.") from error

    columns, all_names = [], info.column_names
    for patsy_term, term in {as_patsy[term]: term for term in wanted}.items():
        names = iter(all_names[info.term_slices[patsy_term]])
        for subterm in info.term_codings[patsy_term]:
            choices: list[list[tuple[Factor, int | Array]]] = []
            for lookup in subterm.factors:
                contrast = subterm.contrast_matrices.get(lookup)
                parts = (
                    contrast.matrix.T if contrast else range(info.factor_infos[lookup].num_columns)
                )
                choices.append([(factors[lookup.name()], part) for part in parts])
            # patsy lets the first factor vary fastest.
            for combination in itertools.product(*choices[::-1]):
                columns.append(Column(next(names), term, combination[::-1]))
    return columns
