"""Levels that are too rare for a shard to have rows of them in every arm."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from statsmed.data import dtypes
from statsmed.data.dtypes import Levels
from statsmed.design.held import Held
from statsmed.design.placement import Placement
from statsmed.design.specification import Specification
from statsmed.estimands.estimand import Estimand
from statsmed.formula.expressions import Factor
from statsmed.formula.factors import Stored, values_at
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import group_rows
from statsmed.numerics.units import renumbered

# A level is too rare with fewer rows than this in some step, and only a few in all. A commoner one
# that an arm lacks is a want of overlap, which is for the fit to report.
_ROWS_IN_STEP = 5
_FEW_ROWS, _SMALL_SHARE = 50, 0.001
_GLANCE = 100


def merge_rare(
    spec: Specification, placed: Placement, estimand: Estimand, held: dict[str, Held]
) -> Counter[str]:
    """Give the rows of each rare cell of a term the values of its commonest, and count them."""
    spans = [group_rows(placed.cells, step.group) for step in estimand.steps]
    set_ = {own.variable for own in held.values()}
    set_ |= set(spec.mediator_variables[-1:] if placed.question.levels else ())
    most, merged = max(_FEW_ROWS, _SMALL_SHARE * len(placed.order)), Counter[str]()
    for term in sorted(spec.all_terms, key=len):
        found = {f: _discrete(f, placed) for f in term if set_.isdisjoint(f.variables)}
        factors = {factor: own for factor, own in found.items() if own is not None}
        if not factors:
            continue
        cells = np.zeros(len(placed.order), dtype=np.int64)
        for own in factors.values():
            cells = renumbered(cells * len(own.levels) + own.codes)
        totals = np.bincount(cells)
        if totals.min() > most:
            continue
        by_step = (cells[own] for own in spans if own.stop > own.start)
        fewest = np.min([np.bincount(own, minlength=len(totals)) for own in by_step], axis=0)
        rare, commonest = (fewest < _ROWS_IN_STEP) & (totals <= most), totals.argmax()
        rare[commonest] = False
        for cell in np.flatnonzero(rare):
            row = (cells == cell).argmax()
            parts = (f"{f.name} = {own.levels[own.codes[row]]}" for f, own in factors.items())
            merged[" with ".join(parts)] += int(totals[cell])
        for factor in factors if rare.any() else ():
            donor = placed.order[(cells == commonest).argmax()]
            _copy(factor, placed, donor, placed.order[rare[cells]])
    return merged


def _discrete(factor: Factor, placed: Placement) -> Levels | None:
    """In the sample's order: a category, or a column that is nearly always one or two numbers."""
    value = placed.values[factor]
    if isinstance(value, Levels):
        return replace(value, codes=value.codes[placed.order])
    glance = values_at(value, placed.rows, placed.order[:: 1 + len(placed.order) // _GLANCE])
    if glance[0].size > 1 or len(np.unique(glance)) > 2:
        return None
    numbers = values_at(value, placed.rows, placed.order).ravel()
    usual = np.nanmedian(glance)
    coded = dtypes.as_levels(pd.Series(np.where(np.isnan(numbers), usual, numbers)), factor.name)
    if len(coded.levels) <= 2:
        return coded
    return Levels((coded.codes != np.bincount(coded.codes).argmax()) * 1, (f"{usual:g}", "other"))


def _copy(factor: Factor, placed: Placement, donor: int, rows: Array) -> None:
    value = placed.values[factor]
    if isinstance(value, Stored):
        numbers, positions = dtypes.floats(value.values).copy(), placed.rows.positions
        numbers[positions[rows]] = numbers[positions[donor]]
        placed.values[factor] = Stored(pd.Series(numbers))
        return
    own = (value.codes if isinstance(value, Levels) else value).copy()
    own[rows] = own[donor]
    placed.values[factor] = replace(value, codes=own) if isinstance(value, Levels) else own
