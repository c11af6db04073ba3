"""What a fit says, and warns, about its weights and its covariance."""

from __future__ import annotations

from itertools import compress

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmed.design.record import Design
from statsmed.errors import (
    DataWarning,
    EffectiveSampleSizeWarning,
    FewClustersWarning,
    Note,
    OverlapWarning,
)
from statsmed.estimands import ARM_NAMES, CONTRASTS, EFFECTS, MEANS
from statsmed.numerics.covariance import Covariance, CovarianceOptions
from statsmed.numerics.linalg import Array
from statsmed.numerics.means import Estimate
from statsmed.numerics.units import Clusters
from statsmed.numerics.weighting import steps_of
from statsmed.results.fit import Method
from statsmed.results.inference import standard_errors

_COLLAPSED_SHARE = 0.1
_COLLAPSED_ROWS = 5
_FEW_DEGREES = 10
_FEW_CLUSTERS = 30
_FEW_CLUSTERS_IN_ARM = 6


def fit_notes(method: Method, estimate: Estimate, design: Design, sizes: Array) -> list[Note]:
    """`sizes` are the effective sample sizes."""
    steps = steps_of(estimate.chains)
    notes = [*design.notes, *_overlap_notes(estimate, design), *_collapse_notes(estimate, sizes)]
    notes += method.scheme.remarks(estimate.chains)
    if not estimate.regressions_converged:
        text = (
            "An outcome regression did not converge: some terms predict the outcome perfectly. "
            "Use fewer outcome terms, or the linear outcome_family."
        )
        notes.append(Note(text, ConvergenceWarning))
    if method.estimator == "ipw" and not all(step.exact for step in steps):
        text = (
            "The IPW-type estimator does not adjust for the imbalance that these weights leave. "
            "That can bias it by more than its standard error; estimator='eif' adjusts for it."
        )
        notes.append(Note(text))
    negative = [name for name, step in zip(MEANS, steps, strict=True) if step.weights.min() < 0]
    if negative:
        notes.append(Note(f"Some weights for {', '.join(negative)} are negative (extrapolation)."))
    return notes


def _overlap_notes(estimate: Estimate, design: Design) -> list[Note]:
    faults = list(design.overlap) or [
        f"The outcome regressions' terms are collinear within the {ARM_NAMES[arm]} arm only."
        for arm, regression in enumerate(estimate.extrapolating_regressions)
        if regression.root.shape[1] < regression.matrix.shape[1]
    ]
    advice = "No rows of the other arm are comparable, so the estimates rest on extrapolation."
    return [Note(f"{' '.join(faults[:5])} {advice}", OverlapWarning)] if faults else []


def _collapse_notes(estimate: Estimate, sizes: Array) -> list[Note]:
    unweighted = np.repeat([1 / (base @ base) for base in estimate.sample.arm_shares], 2)
    limits = np.maximum(_COLLAPSED_SHARE * unweighted, np.minimum(_COLLAPSED_ROWS, unweighted / 2))
    found = [
        f"{sizes[j]:.1f} of {unweighted[j]:.0f} for {MEANS[j]}"
        for j in np.flatnonzero(sizes < limits)
    ]
    text = (
        f"The effective sample size has collapsed to {', '.join(found)}: a few rows decide the "
        "estimates. Use fewer terms, a tolerance or trimming, or only rows where the arms overlap."
    )
    return [Note(text, EffectiveSampleSizeWarning)] if found else []


def covariance_notes(
    covariance: Covariance, options: CovarianceOptions, estimate: Estimate, design: Design
) -> list[Note]:
    notes = []
    if covariance.saturated:
        units = "rows" if options.clusters is None else "clusters"
        text = (
            f"{covariance.saturated} {units} have a leverage of one: a term singles them out, so "
            "their noise is missing from the standard errors. Merge rare categories."
        )
        notes.append(Note(text))
    if options.clusters is not None:
        notes += _cluster_notes(estimate, options.clusters)
    return notes + _precision_notes(covariance)


def _precision_notes(covariance: Covariance) -> list[Note]:
    variances = standard_errors(CONTRASTS, covariance.matrix) ** 2
    lost = list(compress(EFFECTS, variances <= 1e-13 * covariance.matrix.max()))
    if lost:
        text = (
            f"The standard error of {', '.join(lost)} is lost in rounding error: the outcome is "
            "constant or perfectly predicted in an arm, or its scale is extreme. Check the outcome."
        )
        return [Note(text, DataWarning)]
    few = list(compress(EFFECTS, covariance.degrees_of_freedom(CONTRASTS) < _FEW_DEGREES))
    text = (
        f"Fewer than {_FEW_DEGREES} degrees of freedom for {', '.join(few)}: a handful of rows or "
        "clusters decide the standard error. Report the interval, which allows for that."
    )
    return [Note(text)] if few else []


def _cluster_notes(estimate: Estimate, clusters: Clusters) -> list[Note]:
    parts = [slice(None), estimate.sample.rows(0), estimate.sample.rows(1)]
    total, control, treated = (np.count_nonzero(np.bincount(clusters.codes[r])) for r in parts)
    if total >= _FEW_CLUSTERS and min(control, treated) >= _FEW_CLUSTERS_IN_ARM:
        return []
    text = (
        f"There are only {total} clusters ({control} with controls, {treated} with treated rows). "
        "Standard errors from few clusters are imprecise, and intervals may not cover."
    )
    return [Note(text, FewClustersWarning)]
