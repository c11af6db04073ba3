"""The saved format: each kind of node, and its fields. It names no class and no module.

To change a released entry, raise `VERSION` and add a migration from the version before. The
classes behind the entries are free to change: `bindings` converts between the two.
"""

from __future__ import annotations

VERSION = 3

_MODEL = "labels design formula"
_ENTRIES = {
    # What a user saves
    "minimal model": _MODEL,
    "cbps model": _MODEL,
    "propensity model": _MODEL,
    "regression model": _MODEL,
    "results": "model fit inference rows balance findings",
    "pooled results": "results tests",
    "comparison": "results failures order labels",
    "group results": "by results covariance max_df labels notes",
    "bootstrap results": "method failures draws df fit labels units fit_covariance",
    "sensitivity results": (
        "cf_y cf_d rho scales covariance df strengths fit labels notes changes inference chosen "
        "correlations"
    ),
    "pooled group results": "imputations",
    "pooled sensitivity results": "imputations",
    "screen results": "labels names first second flags originals inference notes",
    # The question and the data. An estimand's means and steps are rebuilt from its question.
    "question": (
        "kind treatment arms n_compared blocks levels losing_mediators losing_outcomes obstacles "
        "dosing replaced moderator moderator_at graded"
    ),
    "labels": (
        "question outcome outcome_range survival covariates blocks outcome_terms redundant "
        "sample_weights equal_weights target n_members arm_sizes cells n_weightless n_armless "
        "n_dropped dropped_by_column dropped_by_arm binary fixed_effects outcome_sd n_shards"
    ),
    "fixed effects": "names counts terms n_groups_left n_rows_left share_left lack shared",
    "design": "sample order rows labels notes overlap origins mediator_blocks label_faults",
    "rows": "index n_source selected complete labelled",
    "sample": "outcome shares cells basis outcome_basis members groups",
    "whole": "values",
    "follow-up": "times status horizon measure basis",
    "survival": "measure horizon elapsed last_time terms counts competing cox_arms",
    "basis": "matrix loadings names centres scales uses widths term_counts redundant alterations",
    "alteration": "names rest factors",
    # The method
    "method": "scheme estimator model augment floor",
    "outcome model": "family",
    "learned": (
        "outcome_learner score_learner n_folds folds predictions explained between curvature"
    ),
    "minimal weights": "dispersion nonnegative tolerances rule",
    "balancing scores": "overidentified weighting",
    "propensity weights": "trim source scores",
    "implied weights": "interaction",
    # What it found
    "fit": (
        "method means reports effective_sizes largest_weights terms notes tuning recipe "
        "call release"
    ),
    "findings": "moved pvalues",
    "recipe": "call options",
    "step report": "iterations tolerance duality_gap j_statistic j_df clipped coefficients",
    "tuning path": "grids criteria",
    "inference": "kind use_t leverage covariance description notes",
    "covariance": "matrix max_df moments saturated contrasts df",
    "variance moments": "mean spread axes",
    "row data": "weights influence clusters",
    "clusters": "codes strata crossed",
    "balance": "positions terms before after correlations",
    "note": "text category",
}
FIELDS = {kind: tuple(fields.split()) for kind, fields in _ENTRIES.items()}
