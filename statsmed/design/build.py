"""From a specification to a design: drop incomplete rows once, then build every matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.design import checks, dtypes
from statsmed.design.factors import Values, evaluate_outcome, evaluate_terms, source_values
from statsmed.design.formula import Parser, term_name, variables_of
from statsmed.design.matrices import Column, fill_columns, plan_columns
from statsmed.design.record import Design, Labels, Rows
from statsmed.design.sampling import read_sample_weights, read_treatment
from statsmed.design.specification import Specification, Terms, role_notes
from statsmed.errors import DataError, Note, OverlapWarning
from statsmed.numerics.basis import Basis, build_basis
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample


def select_rows(frame: pd.DataFrame, subset: Any) -> Array | None:
    """The positions that a boolean mask or a list of index labels chooses."""
    if subset is None:
        return None
    try:
        positions = pd.Series(np.arange(len(frame)), frame.index).loc[subset]
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise DataError(
            f"subset must be one boolean for each row, or labels of the data's index: {error}"
        ) from error
    return np.atleast_1d(np.asarray(positions))


def build_design(spec: Specification, selected: Array | None = None) -> Design:
    rows, frame = _complete_rows(spec, selected), spec.source.frame
    treatment = rows.take(source_values(spec.source, spec.treatment))
    treated, levels = read_treatment(treatment, spec.treatment, spec.treated)
    weights = np.ones(len(treated))
    if spec.sample_weights is not None:
        weights = read_sample_weights(spec.sample_weights, rows, frame)
    arms = [np.flatnonzero((treated == arm) & (weights > 0)) for arm in (False, True)]
    order, sizes = np.concatenate(arms), (len(arms[0]), len(arms[1]))
    shares = weights[order] / weights.sum()
    del arms, weights

    outcome = evaluate_outcome(spec.outcome, spec.source, rows)[order]
    values = evaluate_terms(spec.all_terms, spec.source, rows)
    basis, columns, overlap = _build(spec, spec.balanced, values, order, sizes, outcome)
    notes = (
        role_notes(spec) + checks.mediator_notes(spec, columns, basis) + checks.level_notes(values)
    )
    outcome_basis = basis
    if spec.regressed is not None:
        outcome_basis, more, faults = _build(spec, spec.regressed, values, order, sizes, outcome)
        columns += more
        notes += [
            Note(f"{fault} The outcome regressions extrapolate there.", OverlapWarning)
            for fault in faults
            if fault not in overlap
        ]
        if outcome_basis.widths[0] == outcome_basis.widths[1]:
            names = listed(map(term_name, spec.regressed.mediators))
            raise DataError(f"outcome_mediators ({names}) adds nothing to the covariates. Mend it.")

    weights_name = spec.sample_weights if isinstance(spec.sample_weights, str) else "an array"
    labels = Labels(
        outcome=spec.outcome.name,
        outcome_range=(float(outcome.min()), float(outcome.max())),
        treatment=str(spec.treatment),
        levels=levels,
        covariates=tuple(map(term_name, spec.balanced.covariates)),
        mediators=tuple(map(term_name, spec.balanced.mediators)),
        outcome_terms=tuple(map(term_name, spec.regressed.all)) if spec.regressed else None,
        sample_weights=None if spec.sample_weights is None else weights_name,
        arm_sizes=(int((~treated).sum()), int(treated.sum())),
        n_dropped=(len(frame) if selected is None else len(selected)) - len(treated),
        redundant=tuple(dict.fromkeys(basis.redundant + outcome_basis.redundant)),
    )
    origins = {c.name: (term_name(c.term), *map(str, variables_of([c.term]))) for c in columns}
    sample = Sample(outcome, shares, sizes[0], basis, outcome_basis)
    mediators = tuple(map(str, spec.mediator_variables))
    return Design(sample, order, rows, labels, tuple(notes), tuple(overlap), origins, mediators)


def further_terms(
    given: Any, frame: pd.DataFrame, scope: Any, design: Design
) -> tuple[list[Column], Array]:
    """Terms that the model does not hold, as columns over the sample's rows."""
    parser = Parser(frame, scope)
    terms = parser.terms(given, "terms")
    values = evaluate_terms(terms, parser, design.rows)
    columns, _ = plan_columns(Terms(terms, ()), values)
    return columns, fill_columns(columns, values, design.order)[:, 1:]


def _complete_rows(spec: Specification, selected: Array | None) -> Rows:
    frame = spec.source.frame
    chosen = Rows(frame.index, len(frame), selected, None, spec.labelled)
    counts, incomplete = {}, np.zeros(len(frame) if selected is None else len(selected), dtype=bool)
    for variable in [spec.treatment, *variables_of([(spec.outcome,), *spec.all_terms])]:
        values = source_values(spec.source, variable)
        if isinstance(values, pd.Series):
            missing = chosen.take(dtypes.is_missing(values))
            if missing.any():
                counts[variable] = missing.sum()
                incomplete |= missing
    where = listed((f"{name} ({count} rows)" for name, count in counts.items()), 20)
    if counts and spec.missing != "drop":
        raise DataError(f"Values are missing in {where}. Fill them in, or use missing='drop'.")
    if incomplete.all():
        cause = f"values are missing in {where}" if counts else "the data or the subset are empty"
        raise DataError(f"No complete rows are left: {cause}. Check the columns and rows used.")
    complete = np.flatnonzero(~incomplete) if counts else None
    index = Rows(frame.index, len(frame), selected, complete, spec.labelled).take(frame.index)
    return Rows(index, len(frame), selected, complete, spec.labelled)


def _build(
    spec: Specification,
    terms: Terms,
    values: Values,
    order: Array,
    sizes: tuple[int, int],
    outcome: Array,
) -> tuple[Basis, list[Column], list[str]]:
    columns, n_covariates = plan_columns(terms, values)
    # Duplicates do not count against the rows, so only a hopeless design is refused this early.
    if min(sizes) <= 2 or len(columns) >= len(order):
        checks.check_arm_sizes(sizes, max(len(columns) + 1, 2))
    workspace = fill_columns(columns, values, order)
    checks.check_outcome(outcome, spec.outcome.name, columns, workspace)
    overlap = checks.overlap_faults(columns, workspace, values, order, sizes[0])
    basis = build_basis(workspace, tuple(column.name for column in columns), n_covariates)
    checks.check_arm_sizes(sizes, basis.widths[1])
    return basis, columns, overlap
