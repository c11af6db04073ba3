"""A censored outcome in the sample's order, with its horizon checked against each arm."""

from __future__ import annotations

import math

import numpy as np

from statsmed._options import listed
from statsmed.design.placement import Placement
from statsmed.design.record import Survival
from statsmed.design.screening.labels import label_faults
from statsmed.design.specification import Specification
from statsmed.design.survival import as_time, read_status, read_times
from statsmed.errors import DataError, DataWarning, Note, OptionError
from statsmed.estimands.chains import Group
from statsmed.estimands.estimand import Estimand
from statsmed.formula.parser import term_name
from statsmed.numerics.basis import Basis
from statsmed.numerics.follow_up import CENSORED, COMPETING, EVENT, FollowUp
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import group_rows

_FEW_AT_RISK = 10


def read_follow_up(
    spec: Specification, placed: Placement, estimand: Estimand, basis: Basis | None
) -> tuple[FollowUp, Survival, list[Note]]:
    call, rows = spec.survival, placed.rows.only(placed.has_outcome)
    assert call is not None
    known_times, elapsed = read_times(call.outcome.time, spec.source, rows)
    known_status, levels, notes = read_status(call.outcome, spec.source, rows)
    notes += [Note(fault, DataWarning) for fault in label_faults(call.outcome.event.name, levels)]
    times, status = placed.arranged(known_times), placed.arranged(known_status)
    question = estimand.question
    groups = dict.fromkeys(estimand.steps[mean].group for mean in estimand.identified)
    spans = {question.describe(group): group_rows(placed.cells, group) for group in groups}
    spans = {name: own for name, own in spans.items() if own.stop > own.start}

    def suggestion() -> str:
        value = _rounded_down(min(np.quantile(times[own], 0.8) for own in spans.values()))
        shown = f"pd.Timedelta(days={value:g})" if elapsed else f"{value:g}"
        return f"At horizon={shown}, a fifth or more of every arm is still followed."

    if call.horizon is None:
        raise OptionError(
            f"A censored outcome needs a horizon: the time by which the {call.measure} is taken. "
            f"Choose it from the subject matter. {suggestion()}"
        )
    horizon = as_time(call.horizon, elapsed, "horizon")
    # Without censoring, all is known for ever.
    ends = {n: times[own].max() for n, own in spans.items() if (status[own] == CENSORED).any()}
    shortest = min(ends, key=ends.__getitem__, default="")
    if ends and horizon > ends[shortest]:
        raise DataError(
            f"The horizon, {horizon:g}, is beyond the follow-up of {shortest}, which ends at "
            f"{ends[shortest]:g}. Choose an earlier one. {suggestion()}"
        )
    if not ((status == EVENT) & (times <= horizon)).any():
        raise DataError(
            f"No event occurs by the horizon, {horizon:g}. Check its units, and the event's coding."
        )
    few = [
        f"{count} in {name}"
        for name, own in spans.items()
        if (counts := _counts(times[own], status[own], horizon))[2]
        and (count := counts[3]) < _FEW_AT_RISK
    ]
    if few:
        text = (
            f"Few rows are still at risk at the horizon ({listed(few)}), so they stand in for all "
            f"who were censored, and intervals may not cover. {suggestion()}"
        )
        notes.append(Note(text, DataWarning))
    arms = (group_rows(placed.cells, Group(arm, "outcome")) for arm in range(len(placed.cells)))
    survival = Survival(
        call.measure,
        horizon,
        elapsed,
        float(ends.get(shortest, np.inf)),
        None if call.terms is None else tuple(map(term_name, call.terms)),
        tuple(_counts(times[own], status[own], horizon) for own in arms),
    )
    return FollowUp(times, status, horizon, call.measure, basis), survival, notes


def _counts(times: Array, status: Array, horizon: float) -> tuple[int, ...]:
    ended = [(status == kind) & (times <= horizon) for kind in (EVENT, COMPETING)]
    ended.append((status == CENSORED) & (times < horizon))
    counts = [int(np.count_nonzero(own)) for own in ended]
    return (*counts, len(times) - sum(counts))


def _rounded_down(value: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 0 else 1.0
    return math.floor(value / unit) * unit
