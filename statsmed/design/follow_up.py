"""A censored outcome in the sample's order, with its horizon checked against each arm."""

from __future__ import annotations

import math

import numpy as np

from statsmed._options import listed
from statsmed.design.bases import plain_basis
from statsmed.design.placement import Placement
from statsmed.design.record import Survival
from statsmed.design.survival import CensoredOutcome, as_time, read_status, read_times
from statsmed.errors import DataError, DataWarning, Note, OptionError
from statsmed.estimands.chains import Group
from statsmed.estimands.estimand import Estimand
from statsmed.formula.factors import evaluate_column
from statsmed.formula.parser import term_name
from statsmed.formula.source import Source
from statsmed.means.censoring import CENSORED, COMPETING, EVENT, FollowUp, as_recorded
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import group_rows

_FEW_AT_RISK = 10


def read_follow_up(
    call: CensoredOutcome, source: Source, placed: Placement, estimand: Estimand
) -> tuple[FollowUp, Survival, list[Note]]:
    basis = None if call.terms is None else plain_basis(call.terms, placed)
    rows, notes = placed.rows.only(placed.has_outcome), list[Note]()
    if call.recorded is None:
        time, event = call.factors
        times, elapsed = read_times(evaluate_column(time, source, rows), time.name, rows.index)
        ended = evaluate_column(event, source, rows)
        status, notes = read_status(ended, event.name, call.cause, call.censored)
    else:
        times, status, elapsed = *map(rows.take, call.recorded[:2]), call.recorded[2]
    times, status = placed.arranged(times), placed.arranged(status)
    spans = _spans(estimand, placed.cells)

    def suggestion() -> str:
        value = _rounded_down(min(np.quantile(times[own], 0.8) for own in spans.values()))
        shown = f"pd.Timedelta(days={value:g})" if elapsed else f"{value:g}"
        return f"At horizon={shown}, a fifth or more of every arm is still followed."

    if call.horizon is None:
        raise OptionError(
            f"A censored outcome needs a horizon: the time by which the {call.measure} is taken. "
            f"Choose it from the subject matter. {suggestion()}"
        )
    given = as_time(call.horizon, elapsed, "horizon")
    (horizon,) = as_recorded([given], times)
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
    follow_up = FollowUp(times, status, horizon, call.measure, basis)
    if fault := few_at_risk(follow_up, estimand, placed.cells):
        notes.append(Note(f"{fault} {suggestion()}", DataWarning))
    arms = (group_rows(placed.cells, Group(arm, "outcome")) for arm in range(len(placed.cells)))
    survival = Survival(
        call.measure,
        given,
        elapsed,
        float(ends.get(shortest, np.inf)),
        None if call.terms is None else tuple(map(term_name, call.terms)),
        tuple(_counts(times[own], status[own], horizon) for own in arms),
    )
    return follow_up, survival, notes


def _spans(estimand: Estimand, cells: Array) -> dict[str, slice]:
    """The rows whose outcomes are averaged, by their description."""
    groups = dict.fromkeys(estimand.steps[mean].group for mean in estimand.identified)
    spans = {estimand.question.describe(group): group_rows(cells, group) for group in groups}
    return {name: own for name, own in spans.items() if own.stop > own.start}


def few_at_risk(follow_up: FollowUp, estimand: Estimand, cells: Array) -> str | None:
    few = [
        f"{counts[3]} in {name}"
        for name, own in _spans(estimand, cells).items()
        if (counts := _counts(follow_up.times[own], follow_up.status[own], follow_up.horizon))[2]
        and counts[3] < _FEW_AT_RISK
    ]
    text = (
        f"Few rows are still at risk at the horizon ({listed(few)}), so they stand in for all who "
        "were censored, and intervals may not cover."
    )
    return text if few else None


def _counts(times: Array, status: Array, horizon: float) -> tuple[int, ...]:
    ended = [(status == kind) & (times <= horizon) for kind in (EVENT, COMPETING)]
    ended.append((status == CENSORED) & (times < horizon))
    counts = [int(np.count_nonzero(own)) for own in ended]
    return (*counts, len(times) - sum(counts))


def _rounded_down(value: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 0 else 1.0
    return math.floor(value / unit) * unit
