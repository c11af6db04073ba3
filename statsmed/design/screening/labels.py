"""The one reader of a column of labels, and the slips in labels that it and the terms meet."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.data import ambiguous, dtypes
from statsmed.data.dtypes import Levels
from statsmed.data.rows import Rows
from statsmed.design.screening.sentinels import coded_levels
from statsmed.errors import DataError, EstimationError
from statsmed.formula.evaluation import agree, attempt, is_only_categorised
from statsmed.formula.expressions import Factor
from statsmed.formula.factors import Values
from statsmed.formula.source import Source
from statsmed.numerics.linalg import Array


class Labelled(NamedTuple):
    """Each row's position among the levels, or -1; and a sentence for each kind of slip."""

    codes: Array
    levels: tuple[Any, ...]
    faults: list[str]


def read_labels(values: pd.Series, name: str, counting: Array | None = None) -> Labelled:
    """A level that none of the rows `counting` has is taken as missing."""
    missing = dtypes.is_missing(values)
    coded = dtypes.as_levels(values[~missing] if missing.any() else values, name)
    codes, levels = coded.codes, coded.levels
    if missing.any():
        codes = np.full(len(values), -1)
        codes[~missing] = coded.codes
    if counting is not None and not counting.all():
        kept = np.unique(codes[counting & ~missing])
        levels = tuple(levels[j] for j in kept)
        codes = np.where(np.isin(codes, kept), kept.searchsorted(codes), -1)
    twins, blanks = [], coded_levels(codes, levels)
    if values.dtype.kind not in "biuf":
        twins, blanks = ambiguous.near_duplicates(levels), ambiguous.missing_codes(levels) + blanks
    return Labelled(codes, levels, _twin_faults(name, twins) + _blank_faults(name, blanks))


def term_label_faults(
    outcome: Sequence[Factor], values: Values, source: Source, rows: Rows
) -> list[str]:
    """A sentence for each slip in the labels that terms and the outcome read, or terms give."""
    faults: list[str] = []
    for factor in dict.fromkeys([*outcome, *values]):
        coded = values.get(factor)
        if factor.code is None and not isinstance(coded, Levels):
            continue
        given = coded.levels if isinstance(coded, Levels) else ()
        twins = ambiguous.near_duplicates(given)
        faults += _twin_faults(factor.name, twins)
        if factor.code is None or is_only_categorised(factor.code):
            faults += _unhandled_blanks(factor.variables[0], given, factor)
            continue
        for variable, column, levels in _labelled_inputs(factor, source, rows):
            faults += _unhandled_blanks(variable, levels, factor)
            if not twins:
                parted = _parted_twins(factor, variable, column, levels, source, rows)
                faults += _twin_faults(f"{variable}, in {factor.name},", parted)
    return list(dict.fromkeys(faults))


@contextlib.contextmanager
def naming(faults: Sequence[str]) -> Iterator[None]:
    """Add the faults in labels, once, to an error that they may have caused."""
    try:
        yield
    except (DataError, EstimationError) as error:
        more = (fault for fault in faults[:5] if fault not in str(error))
        raise error.reworded(" ".join([str(error), *more])) from error.__cause__


def _labelled_inputs(
    factor: Factor, source: Source, rows: Rows
) -> Iterator[tuple[Hashable, pd.Series, tuple[Any, ...]]]:
    for variable in factor.variables:
        held = source[variable]
        if isinstance(held, pd.Series) and held.dtype.kind in "OSU":
            column = rows.take(held)
            try:
                levels = tuple(filter(pd.notna, column.unique().tolist()))
            except (TypeError, ValueError, NotImplementedError):  # Lists are no labels.
                continue
            yield variable, column, levels


def _parted_twins(
    factor: Factor,
    variable: Hashable,
    column: pd.Series,
    levels: tuple[Any, ...],
    source: Source,
    rows: Rows,
) -> list[Any]:
    """Near duplicates, unless merging them changes nothing, as in a term that cleans them."""
    groups = ambiguous.spellings(levels)
    if not groups or factor.code is None:
        return []
    merged = column.copy()
    for first, *others in groups:
        merged[column.isin(others).to_numpy(dtype=bool)] = first
    inputs = {each: rows.take(source[each]) for each in factor.variables}
    before, after = (
        attempt(factor.code, list(own.values()), source)
        for own in (inputs, inputs | {variable: merged})
    )
    return [] if agree(before, after) else [level for group in groups for level in group]


def _unhandled_blanks(variable: Hashable, levels: tuple[Any, ...], factor: Factor) -> list[str]:
    blanks = ambiguous.missing_codes(levels)
    if blanks and factor.code is not None:
        # Numbers held as text are refused unless a term says how to read them.
        if ambiguous.are_numbers_as_text(levels):
            return []
        nodes = ast.walk(ast.parse(factor.code))
        written = {node.value for node in nodes if isinstance(node, ast.Constant)}
        blanks = [blank for blank in blanks if blank not in written]
    return _blank_faults(str(variable), blanks, "rename it, or spell it out in the term")


def _twin_faults(name: str, twins: list[Any]) -> list[str]:
    text = (
        f"{name} has labels that differ only in type, case or spaces, and are treated as distinct: "
        f"{_shown(twins)}. Merge them if they mean the same, and rename them if not."
    )
    return [text] if twins else []


def _blank_faults(name: str, blanks: list[Any], remedy: str = "rename it") -> list[str]:
    text = (
        f"{name} has the label {_shown(blanks)}, which is treated like any other. If it marks "
        f"missing values, replace it with NaN; if not, {remedy}."
    )
    return [text] if blanks else []


def _shown(levels: list[Any]) -> str:
    return listed(repr(each.item() if isinstance(each, np.generic) else each) for each in levels)
