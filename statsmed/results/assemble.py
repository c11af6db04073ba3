"""From options and an estimate to the records of a result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import check_choice, check_flag, check_keys
from statsmed.design.record import Design
from statsmed.design.sampling import read_clusters
from statsmed.errors import (
    EstimationError,
    Note,
    OptionError,
)
from statsmed.numerics.covariance import COV_TYPES, CovarianceOptions, Sandwich
from statsmed.numerics.means import Estimate
from statsmed.numerics.units import Clusters
from statsmed.numerics.weighting import steps_of
from statsmed.results.fit import Fit, Inference, Method, RowData
from statsmed.results.notes import covariance_notes, fit_notes
from statsmed.schemes.tuning import TuningPath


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
    return Fit(
        method,
        estimate.means,
        tuple(step.report for step in steps),
        sizes,
        np.array([step.weights.max() for step in steps]),
        (basis.term_names(1), basis.term_names(2)),
        tuple(fit_notes(method, estimate, design, sizes)),
        tuning,
    )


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
    notes += covariance_notes(covariance, options, estimate, design)
    inference = Inference(
        options.kind, options.use_t, options.leverage, covariance, _describe(options), tuple(notes)
    )
    weights = tuple(step.weights for step in steps_of(estimate.chains))
    return inference, RowData(weights, sandwich.influence, options.clusters, estimate.sample.scores)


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
