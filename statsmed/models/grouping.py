"""Fitting one model within each level of a variable."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from statsmed._options import counted
from statsmed.data.frames import shape_of
from statsmed.design.build import build_design, for_parts
from statsmed.design.record import Design
from statsmed.design.sampling import check_clusters, read_levels, read_sample_weights, read_scores
from statsmed.design.specification import Specification
from statsmed.errors import DataError, DataWarning, Note, StatsmedError, concerning
from statsmed.numerics.linalg import Array
from statsmed.numerics.units import Clusters
from statsmed.results.groups import GroupResults
from statsmed.results.mediation import MediationResults
from statsmed.variance.covariance import CovarianceOptions, Sandwich
from statsmed.variance.two_way import combined, with_blocks

_MAX_GROUPS = 100


def fit_by(model: Any, by: Any, options: dict[str, Any]) -> GroupResults:
    design, spec = model.design, model._specification
    if spec is None:
        raise StatsmedError("A saved or pickled model does not keep your frame. Build it again.")
    spec, notes = for_parts(spec, design)
    rows, frame = design.rows, spec.source.frame
    name = str(by if np.ndim(by) == 0 else getattr(by, "name", None) or "group")
    groups = read_levels(by, "by", design, frame)
    faults = _announced(groups.faults)
    _check_moderator(name, len(groups.levels), spec)
    # Arrays are spread to the frame's length, so that each group can take its own rows of them.
    if spec.sample_weights is not None and not isinstance(spec.sample_weights, str):
        spec = replace(
            spec, sample_weights=rows.spread(read_sample_weights(spec.sample_weights, rows, frame))
        )
    if shape_of(spec.target):
        target = rows.align(spec.target, "target", frame).to_numpy()
        spec = replace(spec, target=rows.spread(target))
    if options.get("scores") is not None:
        known = read_scores(options["scores"], design, frame)
        options = {**options, "scores": tuple(rows.spread(column) for column in known.T)}
    covariance = model._covariance_options(
        options.get("cov_type"), options.get("cov_kwds"), options.get("use_t")
    )
    clusters = covariance.clusters
    faults += _announced(covariance.label_faults)

    results, scores = {}, []
    for code, level in enumerate(groups.levels):
        with concerning(f"{name} = {level}"):
            own = _design_of_group(spec, design, groups.codes == code)
            twin = type(model)._from_design(own.labels, own, spec, model.formula)
            twin._warning_prefix = f"{name} = {level}: "
            if clusters is None:
                results[level] = twin.fit(**options)
            else:
                results[level], own_scores = _fit_clustered(twin, design, covariance, options)
                scores.append(own_scores)

    for note in notes:
        note.emit()
    if clusters is None:
        joint = block_diag(*(each._estimates.covariance for each in results.values()))
    else:
        sizes = np.zeros((len(model.labels.estimand.means),) * 2)
        spreads = (sizes + each._record.estimate.spread for each in results.values())
        stacked, *others = map(np.vstack, zip(*scores, strict=True))
        if others:
            blocks = [own @ own.T for own in (combined(*each) for each in scores)]
            stacked = with_blocks(combined(stacked, *others), blocks)
        joint = stacked @ stacked.T + block_diag(*spreads)
    max_df = clusters.degrees_of_freedom if clusters is not None and covariance.use_t else np.inf
    return GroupResults(name, results, joint, max_df, model.labels, (*faults, *notes))


def _announced(faults: Iterable[str]) -> list[Note]:
    """At once, since a slip in a label may be why a group then fails."""
    notes = [Note(fault, DataWarning) for fault in faults]
    for note in notes:
        note.emit()
    return notes


def _design_of_group(spec: Specification, whole: Design, members: Array) -> Design:
    own = build_design(spec, whole.rows.positions[members])
    ours, all_rows = own.labels.estimand, whole.labels.estimand
    if ours.means != all_rows.means or ours.question.arms[:2] != all_rows.question.arms[:2]:
        raise DataError(
            "An arm, or a level of the mediator, has no rows, so the effects would not be those of "
            "the other groups. Merge groups, or leave this one out with subset=."
        )
    labels = replace(
        own.labels, outcome_range=whole.labels.outcome_range, binary=whole.labels.binary
    )
    return replace(own, labels=labels)


def _check_moderator(name: str, n_levels: int, spec: Specification) -> None:
    if name in map(str, {spec.treatment, *spec.later_variables}):
        raise DataError(
            f"{name} is the treatment, a mediator or the outcome. Group by a variable that was "
            "fixed before the treatment."
        )
    if name == str(spec.asked.moderator):
        raise DataError(f"{name} is the moderator already. Use fit(), or omit moderator=.")
    if not 2 <= n_levels <= _MAX_GROUPS:
        remedy = (
            "Cut a continuous variable into groups with pd.qcut." if n_levels > 1 else "Use fit()."
        )
        raise DataError(
            f"{name} has {counted(n_levels, 'level')}, and fit_by needs from 2 to {_MAX_GROUPS}. "
            f"{remedy}"
        )


def _fit_clustered(
    model: Any, whole: Design, covariance: CovarianceOptions, options: dict[str, Any]
) -> tuple[MediationResults, list[Array]]:
    """Fit a group, and give its scores for all clusters of each way, since they may span groups."""
    clusters = covariance.clusters
    assert clusters is not None
    places = whole.rows.spread(whole.in_row_order(np.arange(len(whole.order)))).astype(int)

    def part(way: Clusters, design: Design) -> tuple[Clusters, Array]:
        codes, present = way.codes[design.rows.take(places)[design.order]], np.arange(way.count)
        if way.n_strata == 1:
            present, codes = np.unique(codes, return_inverse=True)
        return Clusters(codes, way.strata[present]), present

    own, *others = (part(way, model.design)[0] for way in clusters.ways[:2])
    own = Clusters.of(own.codes, others[0].codes) if others else own
    check_clusters(own, model.design)
    keywords = {**(options.get("cov_kwds") or {}), "groups": own}
    results = model.fit(**{**options, "cov_type": "cluster", "cov_kwds": keywords})
    record, scores = results._record, []
    for way in clusters.ways:
        own, present = part(way, record.design)
        scores.append(np.zeros((len(record.estimand.means), way.count)))
        scores[-1][:, present] = Sandwich(
            record.estimate, replace(covariance, clusters=own)
        ).scores()
    return results, scores
