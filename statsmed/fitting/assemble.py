"""From options and an estimate to the record of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import check_choice, check_flag, check_keys
from statsmed.design.record import Design
from statsmed.design.sampling import read_clusters
from statsmed.errors import EstimationError, Note, OptionError
from statsmed.fitting.notes import FEW_CLUSTERS, covariance_notes, fit_notes
from statsmed.fitting.panel_notes import panel_notes
from statsmed.fitting.record import Fit, Inference, Method, Record, RowData
from statsmed.means.estimate import Estimate
from statsmed.means.model import OutcomeModel
from statsmed.numerics.units import Clusters
from statsmed.variance.covariance import COV_TYPES, CovarianceOptions, Sandwich
from statsmed.weights.steps import StepReport
from statsmed.weights.tuning import TuningPath


def covariance_options(
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool | None,
    design: Design,
    frame: pd.DataFrame | None,
) -> CovarianceOptions:
    if cov_type is None:
        clusters = None if cov_kwds else _default_clusters(design)
        cov_type, cov_kwds = ("cluster", {"groups": clusters}) if clusters else ("HC2", cov_kwds)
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
    faults: tuple[str, ...] = ()
    if not isinstance(groups, Clusters):
        groups, faults = read_clusters(groups, keywords.get("strata"), design, frame)
    return CovarianceOptions(cov_type, bool(use_t), groups, correction == "CR2", faults)


def _default_clusters(design: Design) -> Clusters | None:
    """The groups of the fixed effects, unless they are few and all large enough for HC2."""
    sample, estimand = design.sample, design.labels.estimand
    if sample.groups is None:
        return None
    rows = (sample.rows(estimand.steps[j].group) for j in estimand.order)
    clusters = Clusters.of(sample.groups)
    if clusters.count >= FEW_CLUSTERS:
        return clusters
    smallest = min(np.bincount(sample.groups[own]).min() for own in rows)
    return clusters if smallest < 3 and clusters.count > 1 else None


def record_fit(
    method: Method,
    estimate: Estimate,
    design: Design,
    options: CovarianceOptions,
    tuning: TuningPath | None = None,
) -> Record:
    if not estimate.finite:
        raise EstimationError(
            "An outcome regression predicts infinite values for the other arm. Use fewer terms "
            "or the linear outcome_family."
        )
    basis, count = estimate.sample.basis, len(design.labels.estimand.steps)
    reports, largest = [StepReport()] * count, np.full(count, np.nan)
    sizes = estimate.weighting.effective_sizes
    for j, own in estimate.weighting.steps.items():
        reports[j], largest[j] = own.report, own.weights.max()
    fit = Fit(
        method,
        estimate.means,
        tuple(reports),
        sizes,
        largest,
        tuple(map(basis.term_names, range(len(basis.widths)))),
        tuple(fit_notes(method, estimate, design, sizes)),
        tuning,
    )
    return record_inference(fit, estimate, design, options)


def as_ipw(record: Record) -> Record:
    """The IPW-type estimates from the same weights."""
    method = replace(record.fit.method, estimator="ipw", model=OutcomeModel())
    estimate = replace(record.estimate, estimator="ipw", model=method.model)
    return record_fit(method, estimate, record.design, record.covariance_options, record.fit.tuning)


def record_inference(
    fit: Fit, estimate: Estimate, design: Design, options: CovarianceOptions
) -> Record:
    notes, method = [], fit.method
    paper_holds = method.estimator == "eif" or (
        method.estimator == "ipw" and method.scheme.efficient_without_regressions
    )
    paper_holds &= not design.labels.question.alters
    if options.kind == "eif" and (estimate.response.estimated or not paper_holds):
        options = CovarianceOptions("HC0", options.use_t)
        text = (
            "The 'eif' variance does not hold for this estimator, so the influence function of "
            "its stacked estimating equations (HC0) is used."
        )
        notes.append(Note(text))
    sandwich = Sandwich(estimate, options)
    covariance = sandwich.covariance()
    notes += covariance_notes(covariance, options, estimate, method)
    notes += panel_notes(sandwich, covariance, design.labels)
    inference = Inference(
        options.kind,
        options.use_t,
        options.leverage,
        covariance,
        describe(options, design),
        tuple(notes),
    )
    weights = {j: own.weights for j, own in estimate.weighting.steps.items()}
    rows = RowData(weights, sandwich.influence, options.clusters)
    return Record(design.labels, design, fit, inference, rows, solved=estimate)


def describe(options: CovarianceOptions, design: Design) -> str:
    clusters, name = options.clusters, options.kind
    if name == "eif":
        name = "eif (efficient influence function)"
    if clusters is not None:
        strata = f" in {clusters.n_strata} strata" if clusters.n_strata > 1 else ""
        counts = " by ".join(str(way.count) for way in clusters.ways[:2])
        name = f"cluster ({'CR2' if options.leverage else 'CR1'}), {counts} clusters{strata}"
        fixed, groups = design.labels.fixed_effects, design.sample.groups
        if fixed and groups is not None and np.array_equal(groups, clusters.codes):
            name += f" ({fixed.names[0]})" * (clusters.crossed is None)
    if not options.use_t:
        return f"{name}; normal quantiles"
    return f"{name}; t quantiles" + (", Satterthwaite df" if options.leverage else "")
