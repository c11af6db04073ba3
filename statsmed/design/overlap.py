"""Where a step's rows have nothing like the rows that they must resemble."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from statsmed._options import counted
from statsmed.data.dtypes import Levels
from statsmed.design.placement import Placement
from statsmed.design.screening.checks import sentence
from statsmed.errors import DataWarning, Note
from statsmed.estimands.estimand import Estimand, Step
from statsmed.formula.expressions import Factor
from statsmed.formula.factors import values_at
from statsmed.formula.matrices import Column, plan_columns
from statsmed.formula.parser import Terms
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import group_rows

# Most columns show in this many rows that they are harmless.
_GLANCE = 200


def obstacles(estimand: Estimand, terms: Terms, placed: Placement) -> Iterator[tuple[str, str]]:
    """The steps that no method can take, each with the reason.

    A mediator that never varies in a step's rows cannot be made to vary. Nor can it be held at a
    value that it never takes there, or takes in fewer rows than there are terms.
    """
    rows = [placed.order[group_rows(placed.cells, step.group)] for step in estimand.steps]
    for step, own in zip(estimand.steps, rows, strict=True):
        if not len(own) and placed.cells[step.group.arm].any():
            yield step.name, f"{sentence(step.rows)} is empty."
            continue
        if step.group.level is not None:
            count = plan_columns(terms, placed.values)[1][step.blocks]
            if len(own) <= count + 1:
                size = f"{counted(len(own), 'row')} for {counted(count, 'term')}"
                yield (
                    step.name,
                    f"{sentence(step.rows)} has only {size}; merge its level with another.",
                )
                continue
        for variable, block in terms.mediator_blocks.items() if len(own) else ():
            if block > step.blocks or not len(goal := rows[step.parent_of(block)]):
                continue
            factors = [f for term in terms.mediators for f in term if variable in f.variables]
            fixed = [_is_fixed(factors, each, placed) for each in (own, goal)]
            if fixed[0] and not fixed[1]:
                yield step.name, f"The mediator {variable} is constant in {step.rows}."
            elif fixed[1] and not fixed[0] and not _takes(factors, own, goal[:1], placed):
                parent = estimand.steps[step.parent_of(block)].rows
                yield (
                    step.name,
                    (
                        f"The mediator {variable} is constant in {parent}, at a value that it "
                        f"does not reach in {step.rows}."
                    ),
                )


def _is_fixed(factors: list[Factor], rows: Array, placed: Placement) -> bool:
    return not any(
        np.ptp(values_at(placed.values[factor], placed.rows, picks), axis=0).any()
        for picks in (rows[:_GLANCE], rows)
        for factor in factors
    )


def _takes(factors: list[Factor], rows: Array, row: Array, placed: Placement) -> bool:
    for value in map(placed.values.__getitem__, factors):
        own, wanted = (values_at(value, placed.rows, picks) for picks in (rows, row))
        within = ((own.min(axis=0) <= wanted) & (wanted <= own.max(axis=0))).all()
        if not (wanted[0] in own if isinstance(value, Levels) else within):
            return False
    return True


def overlap_faults(
    estimand: Estimand, terms: Terms, columns: list[Column], workspace: Array, placed: Placement
) -> list[str]:
    """A sentence for each level that a step's rows lack, and each term that sets them apart."""
    blocks, cells, question = terms.mediator_blocks, placed.cells, estimand.question
    everyone, faults = slice(0, len(workspace)), []
    population = everyone if placed.members is None else np.flatnonzero(placed.members)

    def block_of(*factors: Factor) -> int:
        return max(blocks.get(v, 0) for factor in factors for v in factor.variables)

    @cache
    def present(factor: Factor, start: int, stop: int) -> Array:
        coded = placed.values[factor]
        assert isinstance(coded, Levels)
        picks = placed.order[population if start < 0 else slice(start, stop)]
        return np.bincount(coded.codes.take(picks), minlength=len(coded.levels)) > 0

    factors = dict.fromkeys(factor for column in columns for factor in column.term)
    levels = {f: v.levels for f in factors if isinstance(v := placed.values[f], Levels)}
    # Beside a narrower population, a product's parent rows count only where it has weight.
    mixed = [placed.members is not None and not all(map(block_of, c.term)) for c in columns]
    column_blocks = np.array([block_of(*c.term) for c in columns]) if columns else np.empty(0, int)
    for step in (estimand.steps[j] for j in estimand.order):
        own = group_rows(cells, step.group)
        plain = len(cells) == 2 and question.is_whole_arm(step.group)
        for block in range(step.blocks + 1):
            goal = group_rows(cells, estimand.steps[step.parent_of(block)].group) if block else None
            bounds = (-1, 0) if goal is None else (goal.start, goal.stop)
            reported = set()
            for factor in (f for f in levels if block_of(f) == block):
                lacking = present(factor, *bounds) & ~present(factor, own.start, own.stop)
                where = f"does not occur in {step.rows}"
                if plain:
                    where = f"occurs only in {question.arm_name(1 - step.group.arm)}"
                for j in np.flatnonzero(lacking).tolist():
                    reported.add(factor)
                    faults.append(f"Level {levels[factor][j]!r} of {factor.name} {where}.")
            others = _outside(population if goal is None else goal, own)
            for j in _apart(workspace[:, 1:], own, others, np.flatnonzero(column_blocks == block)):
                if reported.isdisjoint(columns[j].term) and not (block and mixed[j]):
                    faults.append(
                        _separation(columns[j].name, workspace[:, j + 1], own, others, step, plain)
                    )
    return list(dict.fromkeys(faults))


def _outside(goal: slice | Array, own: slice) -> list[slice | Array]:
    if not isinstance(goal, slice):
        rest = goal[(goal < own.start) | (goal >= own.stop)]
        return [rest] if len(rest) else []
    parts = (
        slice(goal.start, min(goal.stop, own.start)),
        slice(max(goal.start, own.stop), goal.stop),
    )
    return [part for part in parts if part.start < part.stop]


def _apart(matrix: Array, own: slice, others: list[slice | Array], wanted: Array) -> list[int]:
    """The columns in which the others go beyond the range of `own`, and touch it at most."""
    # A single row, such as one that lost its outcome, is the most extreme by chance.
    if sum(len(matrix[part, :0]) for part in others) < 2 or not len(wanted):
        return []
    first = others[0]
    near = matrix[own][:_GLANCE]
    far = matrix[first][:_GLANCE] if isinstance(first, slice) else matrix[first[:_GLANCE]]
    doubtful = (far.min(axis=0) >= near.max(axis=0)) | (far.max(axis=0) <= near.min(axis=0))
    found = []
    for j in wanted[doubtful[wanted]].tolist():
        (low, high), (least, most) = (_range(matrix[:, j], parts) for parts in ([own], others))
        if (least >= high and most > high) or (most <= low and least < low):
            found.append(j)
    return found


def _range(values: Array, parts: Sequence[Any]) -> tuple[float, float]:
    return min(values[part].min() for part in parts), max(values[part].max() for part in parts)


def _separation(
    name: str, values: Array, own: slice, others: list[slice | Array], step: Step, plain: bool
) -> str:
    spans = ["from {:g} to {:g}".format(*_range(values, parts)) for parts in ([own], others)]
    if plain:
        control, treated = spans[:: -1 if step.group.arm else 1]
        ranges = f"it runs {control} among controls, and {treated} among the treated"
        return f"{name} separates the arms: {ranges}."
    return f"{name} runs {spans[0]} in {step.rows}, but {spans[1]} in rows that it stands in for."


def second_sample_notes(placed: Placement) -> list[Note]:
    """Name the levels that only the outcome sample has, since they may be other spellings."""
    start = int(placed.cells[:-1].sum())
    known = placed.order[:start][placed.has_mediators[placed.order[:start]]]
    texts = [
        f"Level {coded.levels[j]!r} of {factor.name} occurs in outcome_data but not in data."
        for factor, coded in placed.values.items()
        if isinstance(coded, Levels)
        for j in np.setdiff1d(coded.codes[placed.order[start:]], coded.codes[known])
    ]
    advice = "Those rows get no weight. If it is another spelling of a level, merge the two."
    return [Note(" ".join([*texts[:5], advice]), DataWarning)] if texts else []
