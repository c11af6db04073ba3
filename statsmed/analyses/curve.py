"""A censored outcome's means and effects at other horizons, under the same weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import check_alpha
from statsmed.analyses.inference import BAND_DRAWS, band_tail, critical_values, tidy
from statsmed.design.follow_up import few_at_risk
from statsmed.design.record import Survival
from statsmed.design.survival import as_time
from statsmed.errors import DataWarning, NotApplicableError, Note, OptionError, warn
from statsmed.fitting.record import Record
from statsmed.means.censoring import CENSORED, EVENT, Censoring, as_recorded
from statsmed.means.estimate import Estimate
from statsmed.means.floor import DOUBTFUL, MISLEADING
from statsmed.means.model import OutcomeModel
from statsmed.numerics.linalg import Array, symmetric_root

_POINTS = 50
# More units than this are summed in groups, with random signs, for the correlations over time.
_GROUPS = 4096
_REFITS = 4
# In each arm. With fewer, the normal approximation fails; with many, it needs no help.
_EVENTS_FOR_INTERVAL, _EVENTS_FOR_BAND, _MANY_EVENTS = 10, 20, 100
_NOTES = (
    f"No interval or band: an arm has under {_EVENTS_FOR_INTERVAL} events, or rows without one.",
    "No interval: the rows with the most weight have too few events for one.",
    f"No band, and a rough interval: an arm has under {_EVENTS_FOR_BAND} events, or rows without.",
    "Events are rare, so the interval is probably too narrow. The band allows for that.",
)


def curve(record: Record, times: Any, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    survival, estimand = record.labels.survival, record.estimand
    response, sandwich = record.estimate.response, record.sandwich
    if survival is None or not isinstance(response, Censoring):
        raise NotApplicableError(
            "A curve needs a censored outcome. Write it as Surv(time, event), with a horizon."
        )
    given = _read_times(times, survival)
    horizons = as_recorded(given, response.follow_up.times)
    if not horizons or max(horizons) > survival.last_time:
        raise OptionError(
            f"times must hold one or more times up to {survival.last_time:g}, where an arm's "
            "follow-up ends. Leave out the later ones."
        )
    names = [*estimand.means, *estimand.names]
    contrasts = np.vstack([np.eye(len(estimand.means)), estimand.contrasts])
    # The seed only settles the integration, so that one fit always gives one band.
    rng, signs, found, sketches = np.random.default_rng(0), None, [], []
    model_at = _models_over_time(record.estimate, response, survival.last_time)
    for horizon in horizons:
        then = response.at(horizon)
        estimate = replace(record.estimate, response=then, model=model_at(horizon))
        if horizon == max(horizons) > response.time:
            _warn_of_late_faults(then)
        own, events = replace(sandwich, estimate=estimate), _events(then)
        scores = own.scores()
        estimates = own.covariance(scores).around(estimate.means)
        lacking = estimate.shortfall if events.min() < _MANY_EVENTS and not estimate.floor else 0.0
        floored = replace(estimates, covariance=estimates.covariance + lacking).errors(contrasts)
        fewest = np.where(contrasts != 0, events, np.inf).min(axis=1)
        found.append([*estimates.of(contrasts), floored, fewest])
        signs = rng.choice([-1.0, 1.0], scores.shape[1]) if signs is None else signs
        sketches.append(contrasts @ _sketch(scores, signs))
    values, errors, df, floored, fewest = np.array(found).transpose(1, 0, 2)
    # At time zero nothing has happened, in the population as in the sample.
    banded = (fewest >= _EVENTS_FOR_BAND) | (np.array(horizons)[:, None] == 0)
    counted = banded | (fewest >= _EVENTS_FOR_INTERVAL)
    single = counted & ~(floored > MISLEADING * errors)
    sketch = np.array(sketches) * ((errors > 0) & banded)[..., None]
    normals = rng.standard_normal((len(horizons), BAND_DRAWS))
    tails = [min(_joint_tail(own, normals, alpha), alpha) for own in sketch.transpose(1, 0, 2)]
    # A standard error from a few events is itself uncertain, and low when the estimate is.
    cautious = np.where(fewest < _MANY_EVENTS, np.minimum(df, np.maximum(fewest, 1)), df)
    margins = np.where(banded, critical_values(np.array(tails), cautious) * floored, np.nan).ravel()
    frame = tidy(values.ravel(), errors.ravel(), df.ravel(), alpha, range(values.size))
    frame.loc[~single.ravel(), ["statistic", "pvalue", "ci_lower", "ci_upper"]] = np.nan
    frame = frame.assign(band_lower=values.ravel() - margins, band_upper=values.ravel() + margins)
    faults = np.array([~counted, ~single, ~banded, floored > DOUBTFUL * errors]) & ~np.isnan(values)
    frame["note"] = np.select(list(faults), _NOTES, "").ravel().astype(object)
    # The default times nearly always start too early, which the notes alone can say.
    if faults[2].all(axis=0).any() or (times is not None and faults[1].any()):
        text = (
            "Some of the curve has no interval or no band, for lack of events; see its column "
            "note. Choose later times, or report the counts."
        )
        warn(text, DataWarning)
    shown = pd.to_timedelta(given, unit="D") if survival.elapsed else pd.Index(given)
    index = pd.MultiIndex.from_product([shown, names], names=["time", "effect"])
    return frame.set_axis(index).reset_index()


def _events(response: Censoring) -> Array:
    """For each mean, its rows with the event; for a risk, those known to be without it if fewer."""
    own, estimand = response.follow_up, response.estimand
    happened = (own.status == EVENT) & (own.times <= response.time)
    spared = ~happened & ((own.status != CENSORED) | (own.times >= response.time))
    kinds = [happened, spared] if own.measure == "risk" else [happened]
    rows = (response.sample.rows(step.group) for step in estimand.steps[: len(estimand.means)])
    return np.array([min(np.count_nonzero(kind[part]) for kind in kinds) for part in rows])


def _models_over_time(
    estimate: Estimate, response: Censoring, last: float
) -> Callable[[float], OutcomeModel]:
    """A learner is fitted again at each quarter of the horizon, and interpolated between those."""
    if not estimate.model.learns:
        return lambda _: estimate.model
    step = response.time / _REFITS

    @cache
    def refit(count: int) -> OutcomeModel:
        if count == _REFITS:
            return estimate.model
        return replace(estimate, response=response.at(min(count * step, last))).refitted().model

    def at(time: float) -> OutcomeModel:
        count, share = divmod(round(time / step, 9), 1)
        return refit(int(count)).blend(refit(int(count) + 1), share) if share else refit(int(count))

    return at


def _read_times(times: Any, survival: Survival) -> list[float]:
    if times is None:
        return np.linspace(0, survival.horizon, _POINTS + 1)[1:].tolist()
    given = list(times) if np.ndim(times) else [times]
    return [as_time(each, survival.elapsed, "A time") for each in given]


def _warn_of_late_faults(response: Censoring) -> None:
    """The fit warned only of what happens by its own horizon."""
    notes, follow_up = response.notes(), response.follow_up
    if fault := few_at_risk(follow_up, response.estimand, response.sample.cells):
        notes.append(Note(f"{fault} End the curve earlier.", DataWarning))
    for note in notes:
        note.prefixed(f"With the curve's last time, {follow_up.horizon:g}, as horizon: ").emit()


def _sketch(scores: Array, signs: Array) -> Array:
    """Fewer columns with nearly the same cross-products; the same ones if they are few already."""
    whole = len(signs) - len(signs) % _GROUPS
    sums = np.zeros((len(scores), min(len(signs), _GROUPS)))
    sums[:, : len(signs) - whole] = scores[:, whole:] * signs[whole:]
    for total, own in zip(sums, scores, strict=True) if whole else ():
        total += np.einsum("ij,ij->j", *(x[:whole].reshape(-1, _GROUPS) for x in (own, signs)))
    return sums


def _joint_tail(scores: Array, normals: Array, alpha: float) -> float:
    """The level for each time at which all the times' intervals cover together."""
    lengths = np.linalg.norm(scores, axis=1, keepdims=True)
    directions = scores / np.where(lengths > 0, lengths, np.inf)
    root = symmetric_root(directions @ directions.T)
    if np.linalg.matrix_rank(root, 3e-5) < 2:
        return alpha
    return band_tail(root, normals, alpha)
