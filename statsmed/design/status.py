"""How each row's follow-up ended: by the event, by a competing one, or by censoring."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.design.screening.labels import naming, read_labels
from statsmed.errors import DataError, DataWarning, Note
from statsmed.means.censoring import CENSORED, COMPETING, EVENT
from statsmed.numerics.linalg import Array

_MARKS_CENSORING = re.compile(r"\s*(0|cens(or(ed|ing)?)?)\s*", re.I)
# Enough for a warning or an example, but never to decide. "Discharged alive" does compete.
_READS_AS_CENSORING = re.compile(
    r"0(\.0)?|.*\bcensor.*|cens|(still )?(alive|living)\b.*|surviv(ed|ing|or)|lost|ltfu?"
    r"|(lost|loss) (to|of) (follow|f ?u|contact).*|withdr[ae]w\w*( consent)?|drop(ped)? ?out"
    r"|(e?migrated|moved)( away)?|no event|none|event free|ongoing|(in|under) follow ?up"
    r"|end of (study|follow ?up)|study end(ed)?"
)


class Status(NamedTuple):
    """Each row's kind of end, and the levels that were taken as competing events."""

    kinds: Array
    competing: tuple[str, ...]
    notes: list[Note]


def read_status(values: pd.Series, name: str, cause: Any, censored: Any) -> Status:
    """`name` is the column or expression, as a formula would have it."""
    codes, levels, faults = read_labels(values, name)
    if count := np.count_nonzero(codes < 0):
        raise DataError(f"The event {name} has no value in {count} of {len(codes)} rows. Mend it.")
    with naming(faults):
        if cause is None:
            _require_indicator(name, levels, censored)
            cause, marks, doubts = 1, [0], list[str]()
        else:
            marks, doubts = _censoring_levels(name, levels, cause, censored)
    kinds = [EVENT if v == cause else CENSORED if v in marks else COMPETING for v in levels]
    return Status(
        np.array(kinds, dtype=np.int8)[codes],
        tuple(str(v) for v, kind in zip(levels, kinds, strict=True) if kind == COMPETING),
        [Note(text, DataWarning) for text in faults + doubts],
    )


def _reads_as_censoring(level: Any) -> bool:
    words = " ".join(re.split(r"[-_/\s]+", str(level).lower().strip()))
    return bool(_READS_AS_CENSORING.fullmatch(words))


def _written(levels: list[Any]) -> str:
    return repr(levels[0] if len(levels) == 1 else levels)


def _require_indicator(name: str, levels: tuple[Any, ...], censored: Any) -> None:
    if censored is None and set(levels) <= {0, 1}:
        return
    marks = [v for v in levels if _reads_as_censoring(v)]
    others = [v for v in levels if v not in marks]
    # A guess from the order of the levels would reverse the effects half of the time.
    event = repr(others[0]) if marks and len(others) == 1 else "<the event's level>"
    shown = listed(map(repr, levels))
    if censored is not None:
        raise DataError(
            f"censored= needs cause=, to say which level of {name} ({shown}) is the event."
        )
    premise = "one level is the event and the rest are censoring"
    if set(levels) == {1, 2}:
        event, premise = "2", "2 is the event and 1 censoring, as in R"
    text = (
        f"The event {name} must be 0/1 or boolean, but holds {shown}. If {premise}, compare: "
        f"Surv(time, {name} == {event})."
    )
    if len(others) > 1:
        text += (
            f" If there are competing events, write Surv(time, {name}, cause={event}, "
            f"censored={_written(marks) if marks else '<a list, empty if no row is>'})."
        )
    raise DataError(text)


def _censoring_levels(
    name: str, levels: tuple[Any, ...], cause: Any, censored: Any
) -> tuple[list[Any], list[str]]:
    """The levels that mark censoring, and any doubt about them."""
    shown = listed(map(repr, levels))
    if not _is_level(cause, levels):
        raise DataError(f"cause={cause!r} is not one of the levels of {name}: {shown}. Choose one.")
    likely = [v for v in levels if v != cause and _reads_as_censoring(v)]
    none = "write censored=[] if no row is censored and the other levels all compete"
    if censored is None:
        marks = [v for v in levels if v == 0 or _MARKS_CENSORING.fullmatch(str(v))]
        if not marks and len(levels) > 1:
            text = (
                f"No level of {name} ({shown}) is known to mark censoring. Name it, as in "
                f"Surv(..., cause={cause!r}, "
                f"censored={_written(likely) if likely else '<its level>'}); or {none}"
            )
            if any(isinstance(level, str) for level in levels):
                raise DataError(f"{text}.")
            return [], [f"{text}, as is assumed."]
    else:
        marks = list(censored) if pd.api.types.is_list_like(censored) else [censored]
        if absent := [mark for mark in marks if not _is_level(mark, levels)]:
            text = (
                f"censored names {listed(map(repr, absent))}, but the levels of {name} are "
                f"{shown}. Choose from those, or {none}"
            )
            # A bare 0 is an older way to write an empty list.
            if type(censored) is not int or censored != 0 or likely:
                raise DataError(f"{text}.")
            return [], [f"{text}, as is assumed."]
    if cause in marks:
        raise DataError(
            f"{cause!r} is both the cause and a mark of censoring. Give cause and censored "
            f"different levels of {name}: {shown}."
        )
    doubtful = [v for v in likely if v not in marks]
    text = (
        f"In {name}, {listed(map(repr, doubtful))} reads like censoring but is taken as a "
        "competing event, which rules the event out. If those rows are censored, the risks are "
        f"too low: write censored={_written(marks + doubtful)}. If not, rename the level."
    )
    return marks, [text] if doubtful else []


def _is_level(given: Any, levels: tuple[Any, ...]) -> bool:
    # True equals 1, which among other codes may mean anything.
    misread = isinstance(given, bool | np.bool_) and not set(levels) <= {0, 1}
    return not (misread or given is pd.NA or pd.api.types.is_list_like(given)) and given in levels
