"""From an estimate to the records of a result, with the notes and warnings that go with them."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmed._options import check_choice, check_flag, check_keys
from statsmed.design.record import Design
from statsmed.design.sampling import read_clusters
from statsmed.errors import (
    DataWarning,
    EffectiveSampleSizeWarning,
    EstimationError,
    FewClustersWarning,
    Note,
    OptionError,
    OverlapWarning,
)
from statsmed.estimands import ARM_NAMES, CONTRASTS, EFFECTS, MEANS
from statsmed.numerics.covariance import COV_TYPES, Covariance, CovarianceOptions, Sandwich
from statsmed.numerics.linalg import Array
from statsmed.numerics.means import Estimate
from statsmed.numerics.units import Clusters
from statsmed.numerics.weighting import steps_of
from statsmed.results.fit import Fit, Inference, Method, RowData
from statsmed.results.inference import standard_errors
from statsmed.schemes.tuning import TuningPath

_COLLAPSED_SHARE = 0.1
_COLLAPSED_ROWS = 5
_FEW_DEGREES = 10
_FEW_CLUSTERS = 30
_FEW_CLUSTERS_IN_ARM = 6


def covariance_options(
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool | None,
    design: Design,
    frame: pd.DataFrame | None,
) -> CovarianceOptions:
    check_choice("cov_type", cov_type, COV_TYPES)
    use_t = cov_type not in ("eif", "HC0") if use_t is None else use_t
    check_flag("use_t", use_t)
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise OptionError("cov_kwds must be a dict, as in {'groups': 'school'}.")
    keywords = dict(cov_kwds or {})
    check_keys("cov_kwds", keywords, ("groups", "strata", "correction"))
    if cov_type != "cluster":
        if keywords:
            raise OptionError(f"cov_kwds is for cov_type='cluster', but cov_type is {cov_type!r}.")
        return CovarianceOptions(cov_type, bool(use_t))
    groups, correction = keywords.get("groups"), keywords.get("correction", "CR2")
    if groups is None:
        raise OptionError("cov_type='cluster' needs groups, as in cov_kwds={'groups': 'school'}.")
    check_choice("correction", correction, ("CR1", "CR2"))
    if not isinstance(groups, Clusters):
        groups = read_clusters(groups, keywords.get("strata"), design, frame)
    return CovarianceOptions(cov_type, bool(use_t), groups, correction == "CR2")


def record_fit(
    method: Method, estimate: Estimate, design: Design, tuning: TuningPath | None
) -> Fit:
    if not np.isfinite(estimate.means).all():
        raise EstimationError(
            "An outcome regression predicts infinite values for the other arm. Use fewer terms "
            "or the linear outcome_family."
        )
    steps, basis = steps_of(estimate.chains), estimate.sample.basis
    sizes = np.array([1 / (step.weights @ step.weights) for step in steps])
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
    return Fit(
        method,
        estimate.means,
        tuple(step.report for step in steps),
        sizes,
        np.array([step.weights.max() for step in steps]),
        (basis.term_names(1), basis.term_names(2)),
        tuple(notes),
        tuning,
    )


def _overlap_notes(estimate: Estimate, design: Design) -> list[Note]:
    faults, sample = list(design.overlap), estimate.sample
    if not faults and estimate.estimator != "ipw" and not estimate.balances_outcome_basis:
        faults = [
            f"The outcome regressions' terms are collinear within the {name} arm only."
            for arm, name in enumerate(ARM_NAMES)
            if sample.regression(arm, 2, sample.outcome_basis).root.shape[1]
            < sample.outcome_basis.widths[1]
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


def record_inference(
    method: Method, estimate: Estimate, design: Design, options: CovarianceOptions
) -> tuple[Inference, RowData]:
    notes = []
    paper_holds = method.estimator == "eif" or (
        method.estimator == "ipw" and method.scheme.efficient_without_regressions
    )
    if options.kind == "eif" and not paper_holds:
        options = CovarianceOptions("HC0", options.use_t)
        text = (
            "The 'eif' variance does not hold for this estimator, so the influence function of "
            "its stacked estimating equations (HC0) is used."
        )
        notes.append(Note(text))
    sandwich = Sandwich(estimate, options)
    covariance = sandwich.covariance()
    if covariance.saturated:
        units = "rows" if options.clusters is None else "clusters"
        text = (
            f"{covariance.saturated} {units} have a leverage of one: a term singles them out, so "
            "their noise is missing from the standard errors. Merge rare categories."
        )
        notes.append(Note(text))
    if options.clusters is not None:
        notes += _cluster_notes(estimate, options.clusters) + _domain_notes(
            design, options.clusters
        )
    notes += _precision_notes(covariance)
    inference = Inference(
        options.kind, options.use_t, options.leverage, covariance, _describe(options), tuple(notes)
    )
    weights = tuple(step.weights for step in steps_of(estimate.chains))
    return inference, RowData(weights, sandwich.influence, options.clusters, estimate.sample.scores)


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


def _domain_notes(design: Design, clusters: Clusters) -> list[Note]:
    if clusters.n_strata == 1 or not (design.labels.n_weightless and design.labels.n_dropped):
        return []
    text = (
        "Rows with missing values were dropped even if their weight is zero, and a cluster that "
        "lost all its rows does not count. For a domain analysis, fill in the rows outside the "
        "domain with any valid values."
    )
    return [Note(text, DataWarning)]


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


def _describe(options: CovarianceOptions) -> str:
    clusters, name = options.clusters, options.kind
    if name == "eif":
        name = "eif (efficient influence function)"
    if clusters is not None:
        strata = f" in {clusters.n_strata} strata" if clusters.n_strata > 1 else ""
        name = (
            f"cluster ({'CR2' if options.leverage else 'CR1'}), {clusters.count} clusters{strata}"
        )
    if not options.use_t:
        return f"{name}; normal quantiles"
    return f"{name}; t quantiles" + (", Satterthwaite df" if options.leverage else "")
