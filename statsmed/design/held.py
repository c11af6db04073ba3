"""The columns that a question sets, their values, and whether the data reach those."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from statsmed._options import is_number, listed
from statsmed.data import dtypes
from statsmed.data.dtypes import Levels
from statsmed.design.asked import label, rounded
from statsmed.design.placement import Placement, evaluate_known
from statsmed.design.specification import Specification
from statsmed.errors import DataError, DataWarning, Note, OverlapWarning
from statsmed.estimands.chains import Group, Question
from statsmed.formula.evaluation import is_only_categorised
from statsmed.formula.expressions import Factor
from statsmed.formula.factors import Stored, values_at
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import group_rows

_FEW_NEAR = 10
# In standard deviations
_NEAR = 0.5
_MANY_OUTSIDE, _MOST_OUTSIDE = 0.15, 0.5
_GLANCE = 2000


@dataclass(frozen=True)
class Held:
    """A variable that is set to each of `values`. `line` is the factor that weights balance.

    `observed` has its numbers in the sample's order, or for a category its codes among `levels`.
    """

    variable: Hashable
    line: Factor
    observed: Array
    levels: tuple[Any, ...] | None
    values: tuple[Any, ...] = ()


def read_held(spec: Specification, placed: Placement) -> dict[str, Held]:
    """By their fields in a `Setting`. It adds their lines to the placement's values."""
    asked, found = spec.asked, {}
    if asked.doses:
        dose = _read(spec.treatment, spec, placed)
        if dose.levels is not None:
            raise DataError(
                f"A dose must be numeric, but {spec.treatment} holds "
                f"{listed(map(repr, dose.levels), 3)}. "
                "Convert it with pd.to_numeric, or compare its levels with control= and treated=."
            )
        found["dose"] = replace(dose, values=asked.doses)
    if asked.mediator_at:
        mediator = _read(spec.mediator_variables[-1], spec, placed)
        found["mediator"] = _at(mediator, asked.mediator_at, "mediator_at")
    if asked.moderator is not None:
        moderator = _read(asked.moderator, spec, placed)
        values = asked.moderator_at or _typical(moderator, placed)
        found["moderator"] = _at(moderator, values, "moderator_at")
    return found


def _read(variable: Hashable, spec: Specification, placed: Placement) -> Held:
    line = bare = Factor.of(variable)
    own = {f for term in spec.balanced.all for f in term if f.variables == (variable,)}
    # A sole term such as np.log(m) or C(g) is the scale on which the user holds the variable.
    if len(own) == 1 and np.shape(_numbers(placed.values[min(own, key=str)]))[1:] in ((), (1,)):
        (line,) = own
    if bare not in placed.values:
        placed.values.update(evaluate_known(spec, ((bare,),), placed.rows, placed.has_mediators))
    coded = placed.values[line if is_only_categorised(line.code or "") else bare]
    observed = values_at(coded, placed.rows, placed.order).ravel()
    if len(observed) != len(placed.order):
        raise DataError(f"{variable} has several columns, and cannot be set to a value. Give one.")
    if not np.nanmax(observed) > np.nanmin(observed):
        raise DataError(f"{variable} is the same in every row, and cannot be set to other values.")
    return Held(variable, line, observed, coded.levels if isinstance(coded, Levels) else None)


def _numbers(value: Array | Levels | Stored) -> Array:
    return value if isinstance(value, np.ndarray) else np.empty(0)


def quantiles(values: Array, weights: Array, levels: list[float]) -> Array:
    """Values that occur, so that they stand still under a slight change of the weights."""
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    return values[order[shares.searchsorted(np.array(levels) - 1e-10)]]


def _typical(held: Held, placed: Placement) -> tuple[Any, ...]:
    """The levels; or the 16th, 50th and 84th percentiles of the population."""
    if held.levels is not None:
        return held.levels
    values, weights = (
        held.observed,
        placed.shares * (1 if placed.members is None else placed.members),
    )
    points = np.unique(quantiles(values, weights, [0.16, 0.5, 0.84]))
    if len(points) == 1:
        others = values != points[0]
        points = np.append(points, quantiles(values[others], placed.shares[others], [0.5]))
    return tuple(np.unique(rounded(points, values)).tolist())


def _at(held: Held, values: tuple[Any, ...], argument: str) -> Held:
    if held.levels is None:
        if strays := [v for v in values if not (is_number(v) and np.isfinite(v))]:
            raise DataError(f"{held.variable} is numeric, so {argument} cannot hold {strays[0]!r}.")
        return replace(held, values=tuple(map(float, values)))
    if strays := [v for v in values if v not in held.levels]:
        raise DataError(
            f"{argument} has {strays[0]!r}, which is not a level of {held.variable}. Choose from: "
            f"{listed(map(repr, held.levels))}."
        )
    return replace(held, values=tuple(held.levels[held.levels.index(v)] for v in values))


def completed(question: Question, held: dict[str, Held], shifts: bool) -> Question:
    labels = {role: tuple(map(label, own.values)) for role, own in held.items()}
    if arms := labels.get("dose"):
        dosing = "shift" if shifts else "doses"
        question = replace(question, arms=arms, n_compared=len(arms) - 1, dosing=dosing)
    if levels := labels.get("mediator"):
        question = replace(question, levels=levels, replaced=True)
    if own := held.get("moderator"):
        name, graded = str(own.variable), own.levels is None
        question = replace(
            question, moderator=name, moderator_at=labels["moderator"], graded=graded
        )
    return question


def support_notes(held: dict[str, Held], placed: Placement) -> list[Note]:
    """Refuse a value that an arm's rows do not reach, and warn of one that few are near."""
    question, faults = placed.question, []
    for role, own in held.items():
        if role == "dose" and question.dosing == "shift":
            faults += _shift_faults(own, placed.shares)
            continue
        for arm in _arms(placed):
            group = Group(arm, "mediators" if question.kind == "surrogate" else "outcome")
            if len(values := own.observed[group_rows(placed.cells, group)]):
                faults += _sparse(own, values, question.describe(group))
    advice = "The estimates there rest on the regressions' form. Choose values nearer the middle."
    return [Note(" ".join([*faults[:5], advice]), OverlapWarning)] if faults else []


def _arms(placed: Placement) -> list[int]:
    """Those that are compared, and a second sample."""
    question = placed.question
    if question.dosing:
        return [0]
    return [*range(question.n_compared + 1), *range(len(question.arms), len(placed.cells))]


def _sparse(held: Held, values: Array, where: str) -> list[str]:
    low, high, faults = values.min(), values.max(), []
    for value in held.values:
        name = f"{held.variable} = {label(value)}"
        if held.levels is not None:
            near = np.count_nonzero(values == held.levels.index(value))
        elif low <= value <= high:
            distances = np.abs(values - value)
            near = np.count_nonzero(distances <= _NEAR * values.std())
            # Between two points of a coarse scale, their rows are the near ones.
            if near < _FEW_NEAR and len(steps := np.diff(np.unique(values))):
                near = max(near, np.count_nonzero(distances < np.median(steps)))
        else:
            raise DataError(
                f"{name} is outside the data: in {where} it runs from {low:g} to {high:g}. Choose "
                "a value in that range."
            )
        if not near and held.levels is not None:
            raise DataError(f"No row of {where} has {name}. Choose other levels, or merge them.")
        if near < _FEW_NEAR:
            faults.append(f"Few rows of {where} are at or near {name} ({near}).")
    return faults


def _shift_faults(dose: Held, shares: Array) -> list[str]:
    (_, shift), low, high = dose.values, dose.observed.min(), dose.observed.max()
    moved = dose.observed + shift
    outside = shares @ ((moved < low) | (moved > high))
    text = (
        f"shift={shift:g} carries {outside:.0%} of the rows outside the data, where "
        f"{dose.variable} runs from {low:g} to {high:g}."
    )
    if outside > _MOST_OUTSIDE or not low < shares @ moved < high:
        raise DataError(f"{text} Choose a smaller shift, or compare two doses with doses=.")
    return [text] * bool(outside > _MANY_OUTSIDE)


def copy_notes(held: dict[str, Held], spec: Specification, placed: Placement) -> list[Note]:
    """Warn of another column that is a function of a set one, such as its square made by hand."""
    known = np.flatnonzero(placed.has_mediators[placed.order])
    picks, notes = known[:: 1 + len(known) // _GLANCE], []
    factors = dict.fromkeys(f for term in spec.all_terms for f in term)
    for own in held.values():
        # Ties are shuffled, since the rows may come sorted by anything.
        order = picks[np.lexsort((np.sin(picks * 1e3), own.observed[picks]))]
        copies = [
            factor.name
            for factor in factors
            if own.variable not in factor.variables and spec.treatment not in factor.variables
            if _follows(placed.values[factor], placed, placed.order[order])
        ]
        text = (
            f"{listed(copies)} seems to be a function of {own.variable}, but keeps its values when "
            f"{own.variable} is set, so the effects are not those at the chosen values. Write it "
            f"in terms of {own.variable}, as in I({dtypes.quoted(own.variable)} ** 2)"
            f"{', in dose_terms' * (own.variable == spec.treatment)}."
        )
        notes += [Note(text, DataWarning)] * bool(copies)
    return notes


def _follows(value: Array | Levels | Stored, placed: Placement, order: Array) -> bool:
    """In the order of another column, a function of it takes small steps, and noise does not."""
    own = values_at(value, placed.rows, order).astype(float).reshape(len(order), -1)[:, 0]
    return bool(len(own) > 50 and np.mean(np.diff(own) ** 2) < own.var() / 10)
