"""A censored outcome's means and effects at other horizons, under the same weights."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from statsmed._options import check_alpha
from statsmed.analyses.inference import critical_values, tidy
from statsmed.design.follow_up import few_at_risk
from statsmed.design.record import Survival
from statsmed.design.survival import as_time
from statsmed.errors import DataWarning, NotApplicableError, Note, OptionError
from statsmed.fitting.record import Record
from statsmed.means.censoring import Censoring, as_recorded
from statsmed.numerics.linalg import Array

_POINTS = 50
_DRAWS = 10_000
# More units than this are summed in groups, with random signs, for the correlations over time.
_GROUPS = 4096


def curve(record: Record, times: Any, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    survival, estimand = record.labels.survival, record.estimand
    response, sandwich = record.estimate.response, record.sandwich
    if survival is None or not isinstance(response, Censoring):
        raise NotApplicableError(
            "A curve needs a censored outcome. Write it as Surv(time, event), with a horizon."
        )
    if record.fit.method.model.terms(response.sample) is None:
        raise NotApplicableError(
            "The learners were fitted for one horizon. Fit without them for a curve, or with them "
            "once for each horizon."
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
    for horizon in horizons:
        then = response.at(horizon)
        own = replace(sandwich, estimate=replace(record.estimate, response=then))
        if horizon == max(horizons) > response.time:
            _warn_of_late_faults(then)
        scores = own.scores()
        found.append(own.covariance(scores).around(own.estimate.means).of(contrasts))
        signs = rng.choice([-1.0, 1.0], scores.shape[1]) if signs is None else signs
        sketches.append(contrasts @ _sketch(scores, signs))
    values, errors, df = np.array(found).transpose(1, 0, 2)
    sketch = np.array(sketches) * (errors > 0)[..., None]
    normals = rng.standard_normal((len(horizons), _DRAWS))
    tails = [min(_joint_tail(own, normals, alpha), alpha) for own in sketch.transpose(1, 0, 2)]
    margins = (critical_values(np.array(tails), df) * errors).ravel()
    frame = tidy(values.ravel(), errors.ravel(), df.ravel(), alpha, range(values.size))
    frame = frame.assign(band_lower=values.ravel() - margins, band_upper=values.ravel() + margins)
    shown = pd.to_timedelta(given, unit="D") if survival.elapsed else pd.Index(given)
    index = pd.MultiIndex.from_product([shown, names], names=["time", "effect"])
    return frame.set_axis(index).reset_index()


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
    variances, axes = np.linalg.eigh(directions @ directions.T)
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    if np.count_nonzero(variances > 1e-9) < 2:
        return alpha
    return float(2 * stats.norm.sf(np.quantile(np.abs(root @ normals).max(axis=0), 1 - alpha)))
