"""A sample of the whole frame, from which every shard takes its levels, knots and centres."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from statsmed.data import dtypes
from statsmed.design.build import build_design
from statsmed.design.fixed_effects import without_absorbed
from statsmed.design.held import read_held
from statsmed.design.placement import Placement, place_rows
from statsmed.design.record import Labels
from statsmed.design.selection import NoCompleteRows, complete_rows
from statsmed.design.specification import Shard, Specification
from statsmed.errors import concerning
from statsmed.formula.evaluation import is_only_categorised
from statsmed.formula.expressions import Factor
from statsmed.formula.factors import evaluate_column
from statsmed.formula.frozen import Frozen
from statsmed.formula.limits import MAX_COLUMNS
from statsmed.formula.source import Piloted
from statsmed.numerics.linalg import Array
from statsmed.shards import frames
from statsmed.shards.faults import on
from statsmed.shards.frames import KEY

_PILOT_ROWS = 100_000
_USE = "a shard of a Dask frame, unless you make it a column"


def draw(data: Any, spec: Specification, total: int, progress: Any) -> tuple[Any, int, bool]:
    """The pilot's rows; the number of complete rows in all; and whether keys are often tied."""
    limit = int(min(_PILOT_ROWS / total * 2**64, 2**64 - 1))
    found = frames.each(data, partial(_scan, spec, limit), progress, "Reading")
    drawn, marks, counts = zip(*found, strict=True)
    sample, marks = _stacked(drawn), _stacked(marks)
    marks = marks.take(_landmarks(on(spec, marks))[0])
    pilot = _stacked([sample, marks[marks[KEY] > limit]]).sort_values(KEY, kind="stable")
    return pilot, sum(counts), sample[KEY].duplicated().mean() > 0.01


def _stacked(parts: Any) -> pd.DataFrame:
    """Categories that Dask does not know differ between partitions, and stay categories."""
    joined = pd.concat([part for part in parts if len(part)] or parts[:1])
    for name in parts[0].select_dtypes("category"):
        if not isinstance(joined[name].dtype, pd.CategoricalDtype):
            joined[name] = joined[name].astype("category")
    return joined


def _scan(spec: Specification, limit: int, part: pd.DataFrame, number: int) -> tuple[Any, Any, int]:
    with concerning(f"partition {number}"):
        marks, count = _landmarks(on(spec, part))
    return part[part[KEY] <= limit], part.take(marks), count


def _landmarks(spec: Specification) -> tuple[Array, int]:
    """A used row with each label and each extreme value; and the number of used rows."""
    frame = spec.source.frame
    try:
        used = complete_rows(spec, None)
    except NoCompleteRows:
        return np.empty(0, dtype=int), 0
    weighted = np.ones(len(used.rows.index), dtype=bool)
    if spec.sample_weights is not None:
        weights = used.rows.take(frame[spec.sample_weights])
        weighted = dtypes.as_numbers(weights, f"sample_weights {spec.sample_weights!r}") != 0
    stages = {int(own.sum()): own for own in (used.has_outcome, used.has_mediators, weighted)}
    keys, found = frame[KEY].to_numpy(), set[int]()
    for stage in stages.values():
        rows = used.rows.only(stage & weighted)
        positions = rows.positions
        for name, ranged in _telling(spec):
            values = rows.take(frame[name]).set_axis(positions)
            found.update(_representatives(values, pd.Series(keys[positions], positions), ranged))
    return np.array(sorted(found), dtype=int), len(weighted)


def _telling(spec: Specification) -> Iterator[tuple[Hashable, bool]]:
    """The columns whose levels matter, and whether their range does too."""
    factors = [factor for term in spec.all_terms for factor in term]
    ranged = {v for factor in factors if factor.code for v in factor.variables}
    ranged |= {spec.treatment, spec.asked.moderator, *spec.outcome.variables}
    ranged |= set(spec.mediator_variables if spec.estimand != "natural" else ())
    for name, kind in spec.source.frame.dtypes.items():
        if name in ranged or kind.kind not in "iuf":
            yield name, kind.kind in "iufmM"


def _representatives(values: pd.Series, keys: pd.Series, ranged: bool) -> list[int]:
    """Among rows that are alike, the least key decides, so that their order does not."""
    if not values.count():
        return []
    if values.head(2 * MAX_COLUMNS).nunique() <= MAX_COLUMNS >= values.nunique():
        return keys.groupby(values, observed=True).idxmin().tolist()
    ends = (values.min(), values.max()) if ranged else ()
    return [keys[(values == end).to_numpy(bool, na_value=False)].idxmin() for end in ends]


def settled(spec: Specification) -> tuple[Specification, Labels]:
    """From the pilot's specification, that of any shard; and labels with the pilot's counts."""
    # A sample of the rows leaves the groups of fixed effects too small to compare within.
    free = replace(spec, fixed_effects=())
    placed = place_rows(free, None)
    held = read_held(free, placed)
    for term in spec.fixed_effects:
        free = without_absorbed(free, term)
    labels = build_design(free).labels
    if moderator := held.get("moderator"):
        spec = replace(spec, asked=replace(spec.asked, moderator_at=moderator.values))
    doses = (held["dose"].observed, placed.shares) if "dose" in held else None
    losing = labels.question.losing_mediators, labels.question.losing_outcomes
    factors = dict.fromkeys([*placed.values, *spec.outcome.factors])
    pilot = {factor: _piloted(factor, spec, placed) for factor in factors}
    spec = replace(spec, source=replace(spec.source, pilot=pilot), shard=Shard(doses, losing))
    return on(spec, spec.source.frame.iloc[:0].copy()), labels


def _piloted(factor: Factor, spec: Specification, placed: Placement) -> Piloted:
    value = placed.values.get(factor)
    levels = value.levels if isinstance(value, dtypes.Levels) else ()
    levels = levels if len(levels) <= MAX_COLUMNS else ()
    if factor.code is None or is_only_categorised(factor.code):
        return Piloted([], levels)
    known = placed.has_mediators | (not spec.by_timing(((factor,),))[1])
    if value is None:
        known = placed.has_outcome
        column = evaluate_column(factor, spec.source, placed.rows.only(known))
        numeric = column.dtype.kind in "biufm"
        value = np.asarray(column, float)[:, None] if numeric else dtypes.as_levels(column, "")
    elif isinstance(value, dtypes.Levels):
        value = replace(value, codes=value.codes[known])
    else:
        value = np.asarray(value)[known]
    frozen = Frozen(factor, value, spec.source, placed.rows.only(known), _USE)
    return Piloted([own.reset_index(drop=True) for own in frozen.inputs.values()], levels)
