"""The treatment's levels as arms, and the population that effects are averaged over."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmed._options import counted, suggestion
from statsmed.data import dtypes
from statsmed.data.ambiguous import near_duplicates
from statsmed.data.frames import has_column, shape_of
from statsmed.data.rows import Rows
from statsmed.design.specification import Specification
from statsmed.errors import DataError, DataWarning, Note, OptionError
from statsmed.estimands.estimand import MAX_ARMS
from statsmed.formula.parser import variables_of
from statsmed.numerics.linalg import Array

ARM_TARGETS = {"control": "the controls", "treated": "the treated"}


class Arms(NamedTuple):
    """The arm of each of the frame's rows, or -1. The control is first, then those compared."""

    codes: Array
    labels: tuple[str, ...]
    n_compared: int
    notes: list[Note]


def read_arms(spec: Specification, used: Rows, weighted: Rows) -> Arms:
    """The rows that have weight decide what the arms are. A second sample follows the last."""
    column, first = spec.source[spec.treatment], spec.n_experiment
    if first is not None:
        used, weighted = (rows.only(rows.positions < first) for rows in (used, weighted))
    if weighted is not used and weighted.take(column).nunique() == 1:
        # An arm without weight is better reported as an arm without rows.
        weighted = used.only(~used.take(dtypes.is_missing(column)))
    coded = dtypes.as_levels(weighted.take(column), f"The treatment {spec.treatment}")
    fault = _lost_arms(spec, used)
    if fault and len(coded.levels) < 2:
        raise DataError(f"{fault} That leaves no two arms to compare. Check those rows' values.")
    advice = "They are no arm of this fit, nor part of its population. Check those rows' values."
    notes = [Note(f"{fault} {advice}", DataWarning)] if fault else []
    order, n_compared = _order(coded, spec)
    arms = np.argsort(order).astype(np.int8)[coded.codes]
    if weighted.selected is not None or weighted.complete is not None:
        codes, found = pd.factorize(column)
        # The last entry is for missing values, whose code is -1.
        arm_of = np.full(len(found) + 1, -1, dtype=np.int8)
        arm_of[weighted.take(codes)] = arms
        arms = arm_of[codes]
    if first is not None:
        arms[first:] = len(order)
    return Arms(arms, tuple(str(coded.levels[j]) for j in order), n_compared, notes)


def _lost_arms(spec: Specification, used: Rows) -> str | None:
    """Name the treatment's levels that only incomplete rows have."""
    if used.complete is None:
        return None
    chosen = np.arange(used.n_source) if used.selected is None else used.selected
    column, positions = spec.source[spec.treatment], np.delete(chosen, used.complete)
    dropped = column.take(positions[positions < (spec.n_experiment or used.n_source)])
    lost = dropped[~dtypes.is_missing(dropped) & ~dropped.isin(used.take(column).unique())]
    if not len(lost):
        return None
    levels = _tally(dtypes.as_levels(lost, f"The treatment {spec.treatment}"))
    return f"All rows with {spec.treatment} = {levels} were dropped for missing values."


def _order(coded: dtypes.Levels, spec: Specification) -> tuple[list[int], int]:
    name, levels = spec.treatment, coded.levels
    if len(levels) > MAX_ARMS:
        raise DataError(
            f"The treatment {name} has {len(levels)} values: {_tally(coded)}. That is like a "
            "continuous dose, and continuous treatments are not supported. Cut it into at most "
            f"{MAX_ARMS} arms with pd.cut."
        )
    if len(levels) < 2 or near_duplicates(levels):
        raise DataError(
            f"The treatment {name} must have two distinct levels or more, but has: "
            f"{_tally(coded)}. Recode it."
        )
    binary = set(levels) == {0, 1}

    def position(role: str, level: Any) -> int | None:
        # True equals 1, which in a 1/2 coding may well be the control.
        misread = isinstance(level, bool | np.bool_) and not binary
        if level is not None and (
            misread or shape_of(level) or level is pd.NA or level not in levels
        ):
            raise DataError(
                f"{role}={level!r} is not a level of {name}. Choose from: {_tally(coded)}."
            )
        return None if level is None else levels.index(level)

    control, treated = position("control", spec.control), position("treated", spec.treated)
    if control is None and len(levels) > 2:
        example = next(level for j, level in enumerate(levels) if j != treated)
        raise DataError(
            f"The treatment {name} has more than two distinct levels: {_tally(coded)}. Recode it, "
            f"or name the control arm, as in control={example!r}. Every other arm is then "
            "compared with it, or only the one given as treated=."
        )
    if control is None:
        if treated is None and not binary:
            raise DataError(
                f"The treatment {name} is not coded 0/1. Its levels are {_tally(coded)}. Say which "
                f"is the treated one, as in treated={levels[1]!r}."
            )
        control = levels.index(0) if treated is None else 1 - treated
    if control == treated:
        raise DataError(f"control and treated are both {levels[control]!r}. Name two arms.")
    others = sorted(set(range(len(levels))) - {control}, key=lambda j: (j != treated, j))
    return [control, *others], len(others) if treated is None else 1


def _tally(coded: dtypes.Levels) -> str:
    shown = zip(coded.levels[:8], np.bincount(coded.codes), strict=False)
    rest = f" and {len(coded.levels) - 8} more" if len(coded.levels) > 8 else ""
    return ", ".join(f"{level!r} ({counted(int(n), 'row')})" for level, n in shown) + rest


def read_target(
    spec: Specification, arms: Arms, used: Rows, picks: Array, arm_of: Array
) -> tuple[Array | None, str | None]:
    """Which of the used rows `picks` are in the population, and its name; None for everyone."""
    target, frame, first = spec.target, spec.source.frame, arm_of < len(arms.labels)
    word = target if isinstance(target, str) else None
    if word == "all":
        return None if spec.n_experiment is None else first, None
    if word in ARM_TARGETS:
        if word == "treated" and arms.n_compared > 1:
            raise OptionError(
                "target='treated' is ambiguous with several treated arms. Choose one with "
                "treated=, or give target a boolean column that marks the arms that you mean."
            )
        return arm_of == (word == "treated"), ARM_TARGETS[word]
    if not shape_of(target) and not has_column(frame, target):
        advice = suggestion(target, ["all", *ARM_TARGETS, *frame.columns])
        raise OptionError(
            f"target must be 'all', 'treated', 'control', or a boolean column or array, not "
            f"{target!r}. {advice}"
        )
    values = used.align(target, "target", frame)
    label = target if not shape_of(target) else None
    baseline = set(variables_of(spec.balanced.covariates))
    # A mask such as data.m > 0 carries its column's name.
    if (source := label or values.name) in {
        *spec.mediator_variables,
        *spec.outcome.variables,
    } - baseline:
        raise DataError(
            f"target comes from {source}, which the treatment may change. Choose the population "
            "by what was fixed before the treatment."
        )
    marks = dtypes.as_numbers(values.iloc[picks], "target")
    if not np.isin(marks[first], (0, 1)).all() or not (members := (marks == 1) & first).any():
        raise DataError(
            "target must be True or False in every row used, and True in some. Fill it in, or "
            "compare it, as in target=data['age'] > 50."
        )
    for arm, name in enumerate(ARM_TARGETS.values()):
        if arms.n_compared == 1 and np.array_equal(members, arm_of == arm):
            return members, name
    if np.array_equal(members, first):
        return None if spec.n_experiment is None else first, None
    return members, "the rows that target marks" if label is None else f"the rows with {label}"
