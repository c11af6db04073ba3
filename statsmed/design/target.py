"""The population that effects are averaged over."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import suggestion
from statsmed.data import dtypes
from statsmed.data.frames import has_column, shape_of
from statsmed.data.rows import Rows
from statsmed.design.arms import Arms
from statsmed.errors import DataError, OptionError
from statsmed.numerics.linalg import Array

ARM_TARGETS = {"control": "the controls", "treated": "the treated"}
_OTHER_WORDS = {
    word: meant
    for meant, words in [
        ("control", "untreated nontreated unexposed placebo atc atu"),
        ("treated", "exposed treatment att atet"),
        ("all", "ate everyone"),
    ]
    for word in words.split()
}


def read_target(
    target: Any,
    frame: pd.DataFrame,
    later: Collection[Hashable],
    arms: Arms,
    used: Rows,
    picks: Array,
    arm_of: Array,
) -> tuple[Array | None, str | None]:
    """Which of the used rows `picks` are in the population, and its name; None for everyone."""
    first = arm_of < len(arms.labels)
    word = target if isinstance(target, str) else None
    if word == "all":
        return None if first.all() else first, None
    if word in ARM_TARGETS:
        if word == "treated" and arms.n_compared > 1:
            raise OptionError(
                "target='treated' is ambiguous with several treated arms. Choose one with "
                "treated=, or give target a boolean column that marks the arms that you mean."
            )
        return arm_of == (word == "treated"), ARM_TARGETS[word]
    if not shape_of(target) and not has_column(frame, target):
        meant = _OTHER_WORDS.get(str(target).lower(), target)
        advice = suggestion(meant, ["all", *ARM_TARGETS, *(c for c in frame if c not in later)])
        raise OptionError(
            f"target must be 'all', 'treated', 'control', or a boolean column or array, not "
            f"{target!r}. {advice}"
        )
    values = used.align(target, "target", frame)
    label = target if not shape_of(target) else None
    # A mask such as data.m > 0 carries its column's name.
    if (source := label or values.name) in later:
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
        return None if first.all() else first, None
    return members, "the rows that target marks" if label is None else f"the rows with {label}"
