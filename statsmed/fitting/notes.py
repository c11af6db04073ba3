"""What a fit says, and warns, about its weights and its covariance."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmed._options import counted, listed
from statsmed.design.record import Design
from statsmed.errors import (
    DataWarning,
    EffectiveSampleSizeWarning,
    FewClustersWarning,
    Note,
    OverlapWarning,
)
from statsmed.estimands.chains import Group
from statsmed.estimands.estimand import Estimand
from statsmed.fitting.record import Method
from statsmed.means.estimate import Estimate
from statsmed.means.floor import DOUBTFUL, MISLEADING, SKEWED, skewness
from statsmed.numerics.linalg import Array
from statsmed.numerics.units import Clusters
from statsmed.variance.contrasts import Estimates
from statsmed.variance.covariance import Covariance, CovarianceOptions
from statsmed.weights.balance import real_imbalances

_COLLAPSED_SHARE = 0.1
_COLLAPSED_ROWS = 5
_AMPLE_ROWS = 100
_LARGE_WEIGHT = 0.02
_SLIGHT_LEVERAGE = 0.02
_FEW_DEGREES, _TOO_FEW_DEGREES = 10, 3
# Cochran's rule: a mean is near normal with this many rows for each unit of squared skewness.
_ROWS_PER_SKEWNESS = 25
FEW_CLUSTERS = 30
_FEW_CLUSTERS_IN_ARM = 6


def fit_notes(method: Method, estimate: Estimate, design: Design, sizes: Array) -> list[Note]:
    """`sizes` are the effective sample sizes."""
    steps = estimate.weighting.steps.values()
    notes = [
        *design.notes,
        *_obstacle_notes(estimate.weighting.estimand),
        *_overlap_notes(estimate, design),
        *_collapse_notes(method, estimate, sizes),
        *estimate.response.notes(),
        *method.scheme.remarks(estimate.weighting),
    ]
    if not estimate.regressions_converged:
        text = (
            "An outcome regression did not converge: some terms predict the outcome perfectly. "
            "Use fewer outcome terms, or the linear outcome_family."
        )
        notes.append(Note(text, ConvergenceWarning))
    if method.estimator == "ipw" and not all(own.exact for own in steps):
        text = (
            "The IPW-type estimator does not adjust for the imbalance that these weights leave. "
            "That can bias it by more than its standard error; estimator='eif' adjusts for it."
        )
        notes.append(Note(text))
    if method.estimator == "ipw" and design.labels.question.alters:
        text = (
            "The IPW-type estimator has no regressions, so it takes the outcome as straight in a "
            "column that is set, and is biased if it curves. Use estimator='eif', which allows for "
            "a curve."
        )
        curved = estimate.sample.outcome_basis is not estimate.sample.basis
        notes += [Note(text, DataWarning)] * curved
    negative = [own.task.step.name for own in steps if own.weights.min() < 0]
    if negative:
        notes.append(Note(f"Some weights for {', '.join(negative)} are negative (extrapolation)."))
    return notes


def screen_notes(
    method: Method, estimate: Estimate, design: Design, options: CovarianceOptions
) -> list[Note]:
    """For an estimate of the first steps alone."""
    notes = fit_notes(method, estimate, design, estimate.weighting.effective_sizes)
    notes += [Note(fault, DataWarning) for fault in options.label_faults]
    return notes + (_cluster_notes(estimate, options.clusters) if options.clusters else [])


def _obstacle_notes(estimand: Estimand) -> list[Note]:
    notes = []
    for reason in dict.fromkeys(reason for _, reason in estimand.question.obstacles):
        means = [step.obstacle == reason for step in estimand.steps[: len(estimand.means)]]
        lost = compress(estimand.names, (estimand.contrasts != 0) @ np.array(means))
        text = f"{reason} The data cannot identify {listed(lost, 12)}, shown as NaN or left blank."
        notes += [Note(text, OverlapWarning)] * any(means)
    return notes


def _overlap_notes(estimate: Estimate, design: Design) -> list[Note]:
    """One warning for all the ways in which the estimates go beyond the data."""
    faults = list(design.overlap[:5]) or [
        f"The outcome regressions' terms are collinear within {rows} only."
        for rows in estimate.blind_rows
    ]
    if faults:
        faults.append("No rows there are comparable, so the estimates rest on extrapolation.")
    worst: dict[str, str] = {}
    for size, term, step in real_imbalances(estimate.weighting):
        worst.setdefault(term, f"{term} (TASMD {size:.2g} for {step})")
    if worst:
        consequence = (
            "The IPW-type estimator does not adjust for it, and is biased. With estimator='eif' "
            "the estimates rest on the outcome regression there"
            if estimate.estimator == "ipw"
            else "There the estimates rest on the outcome regression"
        )
        faults.append(
            "The weights leave imbalance that is large and beyond chance, on "
            f"{listed(worst.values(), 5)}. {consequence}, and are only as right as its form. "
            "Check that form, or keep to a population in which the arms overlap."
        )
    return [Note(" ".join(faults), OverlapWarning)] if faults else []


def _steadier(method: Method, estimate: Estimate) -> str:
    remedy = method.scheme.remedy(estimate.weighting.steps.values())
    return " Minimal weights with tolerance='stable' are steadier." * bool(remedy)


def _collapse_notes(method: Method, estimate: Estimate, sizes: Array) -> list[Note]:
    found, members = [], estimate.sample.members
    for j, own in estimate.weighting.steps.items():
        unweighted = 1 / (own.task.base @ own.task.base)
        # A small population rightly takes its weights from a small part of an arm.
        due = unweighted if members is None else min(unweighted, members.sum() / 2)
        # However small a share of the arm, many rows of which none stands out are not a few.
        few = sizes[j] < _AMPLE_ROWS or np.abs(own.weights).max() > _LARGE_WEIGHT
        if few and sizes[j] < max(_COLLAPSED_SHARE * due, min(_COLLAPSED_ROWS, unweighted / 2)):
            found.append(f"{sizes[j]:.1f} of {unweighted:.0f} for {own.task.step.name}")
    if not found:
        return []
    text = (
        f"The effective sample size has collapsed to {', '.join(found)}: a few rows decide the "
        "estimates. Use fewer terms, or only rows where the arms "
        f"overlap.{_steadier(method, estimate)}"
    )
    return [Note(text, EffectiveSampleSizeWarning)]


def covariance_notes(
    covariance: Covariance, options: CovarianceOptions, estimate: Estimate, method: Method
) -> list[Note]:
    notes = [Note(fault, DataWarning) for fault in options.label_faults]
    if covariance.saturated:
        units = counted(covariance.saturated, "row" if options.clusters is None else "cluster")
        text = (
            f"A term singles out {units}, with a leverage of one: their noise is missing from the "
            "standard errors. Merge rare categories."
        )
        notes.append(Note(text))
    notes += _uncorrected_notes(options, estimate)
    if options.clusters is not None:
        notes += _cluster_notes(estimate, options.clusters)
        notes += estimate.model.cluster_notes(options.clusters)
    return notes + _precision_notes(covariance, options, estimate, method)


def _uncorrected_notes(options: CovarianceOptions, estimate: Estimate) -> list[Note]:
    """Of the covariances that are known to be too small in small samples."""
    if options.clusters is not None:
        small, better = not options.leverage and options.clusters.count < _AMPLE_ROWS, "CR2"
    else:
        steps, better = estimate.weighting.steps.values(), "HC2"
        load = max(own.weights @ own.weights * own.task.columns.shape[1] for own in steps)
        small = options.kind == "eif" or (options.kind == "HC0" and load > _SLIGHT_LEVERAGE)
    text = (
        "This covariance has no correction for a small sample, so its intervals can be too narrow. "
        f"The default, {better}, covers better."
    )
    return [Note(text)] * bool(small)


def _precision_notes(
    covariance: Covariance, options: CovarianceOptions, estimate: Estimate, method: Method
) -> list[Note]:
    estimates, estimand = covariance.around(estimate.means), estimate.weighting.estimand
    imprecise = estimates.imprecise(estimand.contrasts)
    values = estimates.values(estimand.contrasts)
    idle = np.array([e.role == "remainder" for e in estimand.effects]) & (values == 0)
    text = (
        "The remainder is zero by construction, as under any linear regression, so it is no check "
        "that the blocks add up. Entropy weights give one."
    )
    notes = [Note(text)] if idle.any() else []
    lost = list(compress(estimand.names, imprecise & ~idle))
    if lost:
        text = (
            f"The standard error of {', '.join(lost)} is lost in rounding error: the outcome is "
            "constant or perfectly predicted in an arm, or its scale is extreme. Check the outcome."
        )
        return [*notes, Note(text, DataWarning)]
    df = np.where(idle, np.nan, estimates.df(estimand.contrasts))
    notes += _skewness_notes(estimates, df, estimate)
    grave = bool((df < _TOO_FEW_DEGREES).any())
    limit = _TOO_FEW_DEGREES if grave else _FEW_DEGREES
    if not (df < limit).any():
        return notes
    remedy = _steadier(method, estimate) if options.clusters is None else ""
    if grave and options.clusters is None and not method.floor:
        remedy += " statsmed.mediate() uses the steadiest weights."
    text = (
        f"Fewer than {limit} degrees of freedom for "
        f"{listed(compress(estimand.names, df < limit))}: a handful of rows or clusters decide the "
        f"standard error. Report the interval, which allows for that.{remedy}"
    )
    return [*notes, Note(text, EffectiveSampleSizeWarning if grave else None)]


def _skewness_notes(estimates: Estimates, df: Array, estimate: Estimate) -> list[Note]:
    """Name the intervals that the variance floor would widen, if rows are few for the skew."""
    estimand, sample = estimate.weighting.estimand, estimate.sample
    arms = [sample.rows(Group(arm, "outcome")) for arm in range(len(sample.cells))]
    skew = skewness(
        *(
            np.concatenate([own[rows] for rows in arms])
            for own in (estimate.response.seen, sample.shares)
        )
    )
    if estimate.floor or abs(skew) <= SKEWED:
        return []
    # An indirect effect rests on a small part of the rows, and normal quantiles do not say which.
    few = np.minimum(df, len(sample) / 4) < _ROWS_PER_SKEWNESS * skew**2
    if not few.any():
        return []
    floored = replace(estimates, covariance=estimates.covariance + estimate.shortfall)
    ratios = floored.errors(estimand.contrasts) / np.maximum(
        estimates.errors(estimand.contrasts), 1e-300
    )
    doubtful = few & (ratios > DOUBTFUL)
    text = (
        f"The outcome is skewed or rare (skewness {skew:.1f}), and the rows with the most weight "
        "happen to have few of its extreme values. The intervals for "
        f"{listed(compress(estimand.names, doubtful))} are probably too narrow. statsmed.mediate() "
        "allows for that."
    )
    return [Note(text, DataWarning if (ratios[doubtful] > MISLEADING).any() else None)] * bool(
        doubtful.any()
    )


def _cluster_notes(estimate: Estimate, clusters: Clusters) -> list[Note]:
    def count(rows: slice) -> int:
        return int(np.count_nonzero(np.bincount(clusters.codes[rows])))

    question = estimate.weighting.estimand.question
    arms = sorted({own.task.step.group.arm for own in estimate.weighting.steps.values()})
    total, by_arm = count(slice(None)), [count(estimate.sample.arm(arm)) for arm in arms]
    if total >= FEW_CLUSTERS and min(by_arm) >= _FEW_CLUSTERS_IN_ARM:
        return []
    counts = listed(f"{n} in {question.arm_name(a)}" for a, n in zip(arms, by_arm, strict=True))
    text = (
        f"There are only {total} clusters ({counts}). Standard errors from few clusters are "
        "imprecise, and intervals may not cover."
    )
    return [Note(text, FewClustersWarning)]
