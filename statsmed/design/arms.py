"""The treatment's levels as arms."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmed._options import counted, is_number
from statsmed.data import dtypes
from statsmed.data.ambiguous import near_duplicates
from statsmed.data.frames import shape_of
from statsmed.data.rows import Rows
from statsmed.design.asked import label, rounded
from statsmed.design.screening.labels import Labelled, naming, read_labels
from statsmed.errors import DataError, DataWarning, Note
from statsmed.estimands.estimand import MAX_ARMS
from statsmed.numerics.linalg import Array

# More numbers than this are likelier a scale than arms.
_MANY_LEVELS = 5
_CONTROL = re.compile(
    r"0|no|none|false|control|ctrl|placebo|sham|untreated|unexposed|usual care|wait ?list", re.I
)


class Arms(NamedTuple):
    """The arm of each of the frame's rows, or -1. The control is first, then those compared."""

    codes: Array
    labels: tuple[str, ...]
    n_compared: int
    faults: list[str]
    notes: list[Note]


def read_arms(
    column: pd.Series, control: Any, treated: Any, used: Rows, weighted: Rows, stop: int | None
) -> Arms:
    """The rows that have weight decide what the arms are. Those from `stop` on follow the last."""
    name = str(column.name)
    if stop is not None:
        used, weighted = (rows.only(rows.positions < stop) for rows in (used, weighted))
    if weighted is not used and weighted.take(column).nunique() == 1:
        # An arm without weight is better reported as an arm without rows.
        weighted = used.only(~used.take(dtypes.is_missing(column)))
    coded = read_labels(weighted.take(column), name)
    fault = _lost_arms(column, used, stop or used.n_source)
    if fault and len(coded.levels) < 2:
        raise DataError(f"{fault} That leaves no two arms to compare. Check those rows' values.")
    advice = "They are no arm of this fit, nor part of its population. Check those rows' values."
    notes = [Note(f"{fault} {advice}", DataWarning)] if fault else []
    with naming(coded.faults):
        order, n_compared = _order(coded, name, control, treated)
    arms = np.argsort(order).astype(np.int8)[coded.codes]
    if weighted.selected is not None or weighted.complete is not None:
        codes, found = pd.factorize(column)
        # The last entry is for missing values, whose code is -1.
        arm_of = np.full(len(found) + 1, -1, dtype=np.int8)
        arm_of[weighted.take(codes)] = arms
        arms = arm_of[codes]
    if stop is not None:
        arms[stop:] = len(order)
    return Arms(arms, tuple(str(coded.levels[j]) for j in order), n_compared, coded.faults, notes)


def _lost_arms(column: pd.Series, used: Rows, stop: int) -> str | None:
    """Name the treatment's levels that only incomplete rows have."""
    if used.complete is None:
        return None
    chosen = np.arange(used.n_source) if used.selected is None else used.selected
    positions = np.delete(chosen, used.complete)
    dropped = column.take(positions[positions < stop])
    lost = dropped[~dtypes.is_missing(dropped) & ~dropped.isin(used.take(column).unique())]
    if not len(lost):
        return None
    levels = _tally(read_labels(lost, str(column.name)))
    return f"All rows with {column.name} = {levels} were dropped for missing values."


def _order(coded: Labelled, name: str, control: Any, treated: Any) -> tuple[list[int], int]:
    levels = coded.levels
    numeric = all(map(is_number, levels))
    if len(levels) > MAX_ARMS and not numeric:
        raise DataError(
            f"The treatment {name} has {len(levels)} values: {_tally(coded)}. Merge them into at "
            f"most {MAX_ARMS} arms; or if it is a continuous dose, convert it with pd.to_numeric."
        )
    if numeric and len(levels) > (_MANY_LEVELS if control is None else MAX_ARMS):
        arms = " If each value is an arm, name one with control=." * (len(levels) <= MAX_ARMS)
        raise DataError(
            f"The treatment {name} has {len(levels)} values, like a continuous dose. "
            f"{_dose_calls(coded)}{arms}"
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

    control, treated = position("control", control), position("treated", treated)
    # A guess from the order of the levels would reverse the effects half of the time.
    likely = [j for j, v in enumerate(levels) if j != treated and _CONTROL.fullmatch(str(v))]
    if control is None and len(levels) > 2:
        example = repr(levels[likely[0]]) if len(likely) == 1 else "<its level>"
        raise DataError(
            f"The treatment {name} has more than two distinct levels: {_tally(coded)}. Recode it, "
            f"or name the control arm, as in control={example}. Every other arm is then "
            "compared with it, or only the one given as treated=."
            + (f" Or is it a quantity? {_dose_calls(coded)}" if numeric else "")
        )
    if control is None:
        if treated is None and not binary:
            offered = [levels[1 - likely[0]]] if len(likely) == 1 else levels
            example = " or ".join(f"treated={level!r}" for level in offered)
            raise DataError(
                f"The treatment {name} is not coded 0/1. Its levels are {_tally(coded)}. Say which "
                f"is the treated one, as in {example}."
            )
        control = levels.index(0) if treated is None else 1 - treated
    if control == treated:
        raise DataError(f"control and treated are both {levels[control]!r}. Name two arms.")
    others = sorted(set(range(len(levels))) - {control}, key=lambda j: (j != treated, j))
    return [control, *others], len(others) if treated is None else 1


def _dose_calls(coded: Labelled) -> str:
    values = np.array(coded.levels, dtype=float)[coded.codes]
    low, high = rounded(np.quantile(values, [0.25, 0.75]), values)
    which = "its quartiles"
    if low == high:
        low, high, which = values.min(), values.max(), "its ends"
    return (
        f"To compare everyone at one dose with everyone at another, add doses=({label(low)}, "
        f"{label(high)}), {which}. To raise everyone's own dose, add "
        f"shift={float(f'{values.std() / 4:.1g}'):g}."
    )


def _tally(coded: Labelled) -> str:
    shown = zip(coded.levels[:8], np.bincount(coded.codes), strict=False)
    rest = f" and {len(coded.levels) - 8} more" if len(coded.levels) > 8 else ""
    return ", ".join(f"{level!r} ({counted(int(n), 'row')})" for level, n in shown) + rest
