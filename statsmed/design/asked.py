"""The arguments that set columns to chosen values: doses, a held mediator and a moderator."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from statsmed._options import is_number
from statsmed.data.frames import shape_of
from statsmed.errors import NotApplicableError, OptionError
from statsmed.estimands.estimand import MAX_ARMS
from statsmed.formula.parser import Term
from statsmed.numerics.linalg import Array

HOLDING = ("controlled", "four-way")


@dataclass(frozen=True)
class Asked:
    """`doses` are added to each row's own if they are `shifts`. `dose_terms` None is a spline."""

    doses: tuple[float, ...] = ()
    shifts: bool = False
    dose_terms: tuple[Term, ...] | None = None
    mediator_at: tuple[Any, ...] = ()
    moderator: Hashable = None
    moderator_at: tuple[Any, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.doses or self.mediator_at or self.moderator is not None)


def label(value: Any) -> str:
    """As it stands in a name. A number can be read back from it."""
    return f"{float(value) + 0.0:.12g}" if is_number(value) else str(value)


def rounded(points: Array, values: Array) -> Array:
    """To three digits of the values' range, so that a short label is the value itself."""
    low, high = values.min(), values.max()
    return np.clip(
        np.round(points, 3 - int(np.ceil(np.log10(min(high - low, 10 * values.std()))))), low, high
    )


def read_asked(call: Mapping[str, Any]) -> Asked:
    """All but `dose_terms`, which need a parser."""
    kind, moderator = call["estimand"], call["moderator"]
    mediator_at, moderator_at = (_values(call, name) for name in ("mediator_at", "moderator_at"))
    if mediator_at and kind not in HOLDING:
        raise OptionError(
            f"mediator_at is for estimand='controlled' or 'four-way', and estimand is {kind!r}. "
            "Choose one of those, or omit mediator_at."
        )
    if kind == "four-way" and len(mediator_at) != 1:
        raise OptionError(
            "estimand='four-way' needs one reference value of the mediator, such as its absence or "
            "its mean among the controls, as in mediator_at=0."
        )
    if moderator_at and moderator is None:
        raise OptionError("moderator_at needs a moderator, as in moderator='age'.")
    return Asked(
        _doses(call), call["shift"] is not None, None, mediator_at, moderator, moderator_at
    )


def _values(call: Mapping[str, Any], name: str) -> tuple[Any, ...]:
    if (given := call[name]) is None:
        return ()
    listlike = isinstance(given, range) or len(shape_of(given)) == 1
    values = tuple(
        v.item() if isinstance(v, np.generic) else v for v in (given if listlike else [given])
    )
    if not values or any(shape_of(v) or isinstance(v, set | dict) for v in values):
        raise OptionError(f"{name} must be a value or a list of values, not {given!r}.")
    if len(set(map(label, values))) < len(values):
        raise OptionError(f"{name} has the same value twice: {given!r}. Give each once.")
    return values


def _doses(call: Mapping[str, Any]) -> tuple[float, ...]:
    doses, shift = _values(call, "doses"), call["shift"]
    if shift is None and not doses:
        if call["dose_terms"] is not None:
            raise OptionError("dose_terms needs doses= or shift=. Give one, or omit dose_terms.")
        return ()
    if shift is not None and doses:
        raise OptionError(
            "doses sets everyone's dose, and shift adds to each one's own. Give one of them."
        )
    if shift is not None and not (is_number(shift) and np.isfinite(shift) and shift):
        raise OptionError(f"shift must be one number other than zero, not {shift!r}.")
    if doses and not (
        2 <= len(doses) <= MAX_ARMS and all(is_number(d) and np.isfinite(d) for d in doses)
    ):
        raise OptionError(
            f"doses must be from 2 to {MAX_ARMS} numbers, as in doses=(low, high), not "
            f"{call['doses']!r}. For levels that are no numbers, use control= and treated=."
        )
    if call["treated"] is not None or call["control"] is not None:
        raise OptionError(
            "control and treated name arms, and a dose has none: the first of doses is the "
            "control. Omit them."
        )
    if isinstance(call["target"], str) and call["target"] in ("treated", "control"):
        raise OptionError(
            f"target={call['target']!r} names an arm, and a dose has none. Give target a boolean "
            "column that marks the population."
        )
    if call["estimand"] == "surrogate":
        raise NotApplicableError(
            "estimand='surrogate' takes no dose: each step balances the dose, and outcome_data has "
            "none. Cut the dose into arms with pd.cut."
        )
    return tuple(map(float, doses or (0, shift)))
