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

from statsmed._options import check_choice, check_range, counted, listed
from statsmed.data import dtypes
from statsmed.design.specification import Outcome
from statsmed.errors import DataError, OptionError
from statsmed.formula.expressions import Factor
from statsmed.formula.parser import Parser, Term
from statsmed.numerics.linalg import Array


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
        With `cause`, the level that marks censoring, unless that is 0 or "censored"; or a list
        of levels, which is empty if no row is censored.
    """

    time: Any
    event: Any
    cause: Any = None
    censored: Any = None


@dataclass(frozen=True, kw_only=True)
class CensoredOutcome(Outcome):
    """`factors` are the time and the event. `terms` are censoring's, unless the balanced serve."""

    cause: Any
    censored: Any
    horizon: Any
    measure: str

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


def refuse_swapped(times: pd.Series, ended: pd.Series, cause: Any) -> None:
    """Refuse a time that looks like a status, beside a status that looks like a time."""
    if ended.dtype.kind not in "iufm" or (count := ended.nunique()) <= 2:
        return
    found = set(times.unique().tolist())
    if cause is None:
        swapped = found <= {0, 1} or len(found) <= 5 < count / 2
    else:
        swapped = len(found) <= 5 < count / 2 and any(each == cause for each in found)
    if swapped:
        raise DataError(
            f"The time has only {counted(len(found), 'value')} and the event has {count}, so they "
            "seem to be swapped. The time comes first: Surv(time, event)."
        )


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
