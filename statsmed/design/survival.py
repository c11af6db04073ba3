"""A censored time as the outcome: reading it, and what is wrong with it."""

from __future__ import annotations

import ast
import datetime
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from statsmed._options import check_choice, check_range, listed
from statsmed.data import dtypes
from statsmed.design.labels import read_labels
from statsmed.design.specification import Outcome
from statsmed.errors import DataError, DataWarning, Note, OptionError
from statsmed.formula.expressions import Factor
from statsmed.formula.parser import Parser, Term
from statsmed.means.censoring import CENSORED, COMPETING, EVENT
from statsmed.numerics.linalg import Array

_CENSORED_TEXT = re.compile(r"\s*(0|cens(or(ed|ing)?)?)\s*", re.I)


@dataclass(frozen=True, eq=False)
class Surv:
    """A censored time to an event, as the ``endog`` of a model that is built from arrays.

    A formula takes the same arguments left of ``~``, as in ``"Surv(days, died) ~ age"``.

    Parameters
    ----------
    time : array_like
        From the start of follow-up to the event or to censoring: numbers, or time differences.
    event : array_like
        1 or True for the event, 0 or False for censoring. With `cause`, how follow-up ended.
    cause : optional
        The level of `event` whose risk is wanted. Other levels are competing events.
    censored : optional
        With `cause`, the level that marks censoring, unless that is 0 or "censored".
    """

    time: Any
    event: Any
    cause: Any = None
    censored: Any = None


@dataclass(frozen=True, kw_only=True)
class CensoredOutcome(Outcome):
    """`factors` are the time and the event. `terms` are censoring's, unless they are the balanced.

    `recorded` spares reading the outcome again. It has each source row's time and status, and
    whether the times were time differences.
    """

    cause: Any
    censored: Any
    horizon: Any
    measure: str
    recorded: tuple[Array, Array, bool] | None = None

    def is_among(self, used: set[Hashable]) -> bool:
        time, event = self.factors
        # A time such as end - start may adjust for `start`.
        return not used.isdisjoint(event.variables + (() if time.code else time.variables))


def parse_surv(code: str, parser: Parser) -> Surv | None:
    """The left side of a formula, if it is a call of Surv."""
    if not re.fullmatch(r"(\w+\.)?Surv\(.*\)", code, re.S):
        return None
    try:
        call = ast.parse(code, mode="eval").body
        assert isinstance(call, ast.Call)
        given = Surv(*call.args, **{str(each.arg): each.value for each in call.keywords})
        assert len(call.args) <= 2
        levels = [
            node and eval(compile(ast.Expression(node), "<formula>", "eval"), {}, parser.scope)
            for node in (given.cause, given.censored)
        ]
    except Exception as error:  # The levels are the caller's own code.
        raise DataError(
            f"Cannot read {code}. Write Surv(time, event), or Surv(time, status, cause=1) with "
            "text levels in quotes. Delayed entry, as in Surv(start, stop, event), is not "
            "supported."
        ) from error
    return Surv(*(parser.factor(ast.unparse(node)) for node in (given.time, given.event)), *levels)


def outcome_of(
    left: Factor | Surv, terms: tuple[Term, ...] | None, call: dict[str, Any]
) -> Outcome:
    if isinstance(left, Surv):
        measure = "risk" if call["measure"] is None else call["measure"]
        check_choice("measure", measure, ("risk", "rmst"))
        cause = "" if left.cause is None else f", cause={left.cause!r}"
        name, factors = f"Surv({left.time.name}, {left.event.name}{cause})", (left.time, left.event)
        levels = {"cause": left.cause, "censored": left.censored}
        return CensoredOutcome(
            name, factors, terms, horizon=call["horizon"], measure=measure, **levels
        )
    if given := [name for name in ("horizon", "measure", "censoring") if call[name] is not None]:
        raise OptionError(
            f"{listed(given)}: only for a censored outcome. Write that as Surv(time, event), or "
            "omit this."
        )
    return Outcome(left.name, (left,))


def read_times(values: pd.Series, name: str, index: pd.Index) -> tuple[Array, bool]:
    """The times, and whether they were time differences, which are taken in days."""
    name, kind = f"The time {name}", types.infer_dtype(values)
    if values.dtype.kind == "M" or kind in ("datetime", "datetime64", "date", "period"):
        raise DataError(
            f"{name} holds dates. Subtract the date on which follow-up starts, as in "
            "Surv(end - start, event), and give the horizon as a pd.Timedelta."
        )
    elapsed = values.dtype.kind == "m" or kind.startswith("timedelta")
    times = dtypes.as_numbers(
        pd.to_timedelta(values) / pd.Timedelta(days=1) if elapsed else values, name
    )
    if values.dtype.kind == "b":
        raise DataError(f"{name} is True or False. The time comes first: Surv(time, event).")
    if (wrong := ~(np.isfinite(times) & (times >= 0))).any():
        raise DataError(
            f"{name} is negative or infinite in {wrong.sum()} of {len(times)} rows, such as row "
            f"{index[wrong.argmax()]!r}. Mend those, or leave them out with subset=."
        )
    return times, elapsed


def read_status(
    values: pd.Series, name: str, cause: Any, censored: Any
) -> tuple[Array, list[Note]]:
    """How each row's follow-up ended."""
    codes, levels, faults = read_labels(values, name)
    shown, notes = listed(map(repr, levels)), [Note(fault, DataWarning) for fault in faults]
    if cause is None:
        if censored is not None or not set(levels) <= {0, 1}:
            raise DataError(
                f"The event {name} must be 0/1 or boolean, but holds {shown}. If one level is the "
                f"event and the rest are censoring, compare: Surv(time, {name} == "
                f"{levels[-1]!r}). If there are competing events, name yours: Surv(time, {name}, "
                f"cause={levels[-1]!r})."
            )
        return np.array(levels, dtype=np.int8)[codes], notes
    marks = (
        [censored]
        if censored is not None
        else [v for v in levels if _CENSORED_TEXT.fullmatch(str(v))]
    )
    marks = marks or [False] * (False in levels)
    if cause not in levels or cause in marks or (censored not in (None, 0, *levels)):
        raise DataError(
            f"cause and censored must be different levels of {name}, which holds {shown}. Choose "
            "from those."
        )
    text = (
        f"No level of {name} ({shown}) is known to mark censoring. Name it, as in Surv(..., "
        f"cause={cause!r}, censored={next((v for v in levels if v != cause), 0)!r}); or write "
        "censored=0 if the other levels are all competing events, as is assumed."
    )
    if not marks and any(isinstance(level, str) for level in levels):
        raise DataError(text.removesuffix(", as is assumed.") + ".")
    kinds = [EVENT if v == cause else CENSORED if v in marks else COMPETING for v in levels]
    notes += [Note(text, DataWarning)] if not marks and len(levels) > 1 else []
    return np.array(kinds, dtype=np.int8)[codes], notes


def as_time(value: Any, elapsed: bool, name: str) -> float:
    """A horizon, in the units of the times."""
    if isinstance(value, datetime.timedelta | np.timedelta64) != elapsed:
        kind = (
            "time differences, so give a pd.Timedelta" if elapsed else "numbers, so give a number"
        )
        raise OptionError(f"{name} cannot be {value!r}: the times are {kind}.")
    try:
        value = pd.Timedelta(value) / pd.Timedelta(days=1) if elapsed else value
    except ValueError as error:
        raise OptionError(
            f"{name} cannot be {value!r}, which has no fixed length. Give pd.Timedelta(days=...)."
        ) from error
    check_range(name, value, 0, np.inf, "[)")
    return float(value)
