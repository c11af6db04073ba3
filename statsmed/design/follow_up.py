"""A censored outcome in the sample's order, with its horizon checked against each arm."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from statsmed._options import listed
from statsmed.data.dtypes import quoted
from statsmed.data.rows import Rows
from statsmed.design.bases import plain_basis
from statsmed.design.placement import Placement
from statsmed.design.record import Survival
from statsmed.design.status import Status, read_status
from statsmed.design.survival import CensoredOutcome, as_time, read_times, refuse_swapped
from statsmed.errors import DataError, DataWarning, Note, OptionError
from statsmed.estimands.chains import Group
from statsmed.estimands.estimand import Estimand
from statsmed.formula.factors import evaluate_column
from statsmed.formula.parser import term_name
from statsmed.formula.source import Source
from statsmed.means.censoring import CENSORED, COMPETING, EVENT, FollowUp, as_recorded
from statsmed.means.cox import ROWS_PER_TERM
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample, group_rows

_FEW_AT_RISK = 10


def read_follow_up(
    call: CensoredOutcome, source: Source, placed: Placement, estimand: Estimand
) -> tuple[FollowUp, Survival, list[Note]]:
    basis = None if call.terms is None else plain_basis(call.terms, placed)
    rows = placed.rows.only(placed.has_outcome)
    # A part of the sample may lack the cause or the censoring level, so the whole decides.
    (times, elapsed, ended), picks = source.once(call.factors, rows, partial(_read, call, source))
    times, status = placed.arranged(times[picks]), placed.arranged(ended.kinds[picks])
    spans, notes = _spans(estimand, placed.cells), list(ended.notes)

    def suggestion(before: float = np.inf) -> str:
        """An earlier horizon that has events before it, and brings no warning."""
        ends = (np.sort(times[own]) for own in spans.values())
        value = _rounded_down(
            min(own[-min(len(own), max(_FEW_AT_RISK + 1, len(own) // 5 + 1))] for own in ends)
        )
        trial = FollowUp(times, status, value, call.measure, None)
        if not (
            value < before
            and ((status == EVENT) & (times <= value)).any()
            and not few_at_risk(trial, estimand, placed.cells)
        ):
            return ""
        shown = f"pd.Timedelta(days={value:g})" if elapsed else f"{value:g}"
        return f" At horizon={shown}, a fifth or more of every arm is still followed."

    if call.horizon is None:
        raise OptionError(
            f"A censored outcome needs a horizon: the time by which the {call.measure} is taken. "
            f"Choose it from the subject matter.{suggestion()}"
        )
    given = as_time(call.horizon, elapsed, "horizon")
    (horizon,) = as_recorded([given], times)
    # Without censoring, all is known for ever.
    ends = {n: times[own].max() for n, own in spans.items() if (status[own] == CENSORED).any()}
    shortest = min(ends, key=ends.__getitem__, default="")
    if ends and horizon > ends[shortest]:
        raise DataError(
            f"The horizon, {horizon:g}, is beyond the follow-up of {shortest}, which ends at "
            f"{ends[shortest]:g}. Choose an earlier one.{suggestion(horizon)}"
        )
    if not ((status == EVENT) & (times <= horizon)).any():
        raise DataError(
            f"No event occurs by the horizon, {horizon:g}. Check its units, and the event's coding."
        )
    follow_up = FollowUp(times, status, horizon, call.measure, basis)
    if fault := few_at_risk(follow_up, estimand, placed.cells):
        notes.append(Note(fault + suggestion(horizon), DataWarning))
    arms = (group_rows(placed.cells, Group(arm, "outcome")) for arm in range(len(placed.cells)))
    survival = Survival(
        call.measure,
        given,
        elapsed,
        float(ends.get(shortest, np.inf)),
        None if call.terms is None else tuple(map(term_name, call.terms)),
        tuple(_counts(times[own], status[own], horizon) for own in arms),
        ended.competing,
    )
    return follow_up, survival, notes


def _read(call: CensoredOutcome, source: Source, rows: Rows) -> tuple[Array, bool, Status]:
    time, event = call.factors
    times, ended = (evaluate_column(factor, source, rows) for factor in call.factors)
    refuse_swapped(times, ended, call.cause)
    name = event.name if event.code else quoted(event.variables[0])
    return *read_times(times, time.name, rows.index), read_status(
        ended, name, call.cause, call.censored
    )


def with_cox_arms(survival: Survival, sample: Sample, follow_up: FollowUp) -> Survival:
    """Record the arms that have enough censored rows for censoring's terms."""
    basis = follow_up.basis or sample.basis

    def has_enough(arm: int, censored: int) -> bool:
        if censored > ROWS_PER_TERM * (basis.widths[-1] - 1):
            return basis.widths[-1] > 1
        rows = sample.rows(Group(arm, "outcome"))
        width = basis.projection(-1, rows, sample.base(rows)).root.shape[1] - 1
        return censored > ROWS_PER_TERM * width > 0

    arms = (arm for arm, own in enumerate(survival.counts) if own[2] and has_enough(arm, own[2]))
    return replace(survival, cox_arms=tuple(arms))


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
