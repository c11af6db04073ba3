"""From a specification to a design: drop incomplete rows once, then build every matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from statsmed._options import listed
from statsmed.design import checks
from statsmed.design.events import event_notes
from statsmed.design.factors import Values, evaluate_outcome, evaluate_terms
from statsmed.design.formula import Parser, Terms, term_name, variables_of
from statsmed.design.labels import naming, term_label_faults
from statsmed.design.losses import loss_notes
from statsmed.design.matrices import Column, check_declared_widths, fill_columns, plan_columns
from statsmed.design.record import Design, Labels, Rows
from statsmed.design.regressed import outcome_mediator_notes
from statsmed.design.roles import role_notes
from statsmed.design.rows import complete_rows, require_complete
from statsmed.design.sampling import count_arms, read_arms, read_sample_weights
from statsmed.design.sentinels import sentinel_notes
from statsmed.design.source import Source
from statsmed.design.specification import Specification
from statsmed.errors import DataError, DataWarning, Note, OverlapWarning
from statsmed.numerics.basis import Basis, build_basis
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample


def build_design(spec: Specification, selected: Array | None = None) -> Design:
    for terms in filter(None, [spec.balanced, spec.regressed]):
        check_declared_widths(terms.all)
    used, dropped_by_column = complete_rows(spec, selected)
    frame, weights = spec.source.frame, np.ones(len(used.index))
    if spec.sample_weights is not None:
        weights = read_sample_weights(spec.sample_weights, used, frame)
    # Nothing is computed from rows of zero weight.
    has_weight = weights > 0
    rows = used.only(has_weight)
    arm_of, levels = read_arms(
        spec.source[spec.treatment], spec.treatment, spec.treated, used, rows
    )
    arms = [np.flatnonzero(rows.take(arm_of) == arm) for arm in range(len(levels))]
    order, sizes = np.concatenate(arms), (len(arms[0]), len(arms[1]))
    among_used = order if rows is used else np.flatnonzero(has_weight)[order]
    shares = weights[among_used] / weights.sum()
    arm_sizes = count_arms(used.take(arm_of), len(levels))
    chosen_sizes = count_arms(arm_of if selected is None else arm_of[selected], len(levels))
    del arms, weights

    outcome = evaluate_outcome(spec.outcome, spec.source, rows)[order]
    values = evaluate_terms(spec.all_terms, spec.source, rows)
    label_faults = tuple(term_label_faults(spec.outcome, values, spec.source, rows))
    with naming(label_faults):
        basis, columns, overlap = _build(spec, spec.balanced, values, rows, order, sizes, outcome)
    arm_names = [f"{spec.treatment} = {level}" for level in levels]
    notes = [
        *spec.notes,
        *role_notes(spec),
        *checks.mediator_notes(spec, columns, basis),
        *(Note(fault, DataWarning) for fault in label_faults),
        *(checks.constant_comparison_notes(values) if selected is None else ()),
        *sentinel_notes([spec.outcome, *values], spec.source, rows),
        *event_notes(np.split(outcome, np.cumsum(sizes)[:-1]), spec.outcome.name, arm_names),
        *outcome_mediator_notes(spec, rows),
    ]
    outcome_basis = basis
    if spec.regressed is not None:
        outcome_basis, more, faults = _build(
            spec, spec.regressed, values, rows, order, sizes, outcome
        )
        columns += more
        notes += [
            Note(f"{fault} The outcome regressions extrapolate there.", OverlapWarning)
            for fault in faults
            if fault not in overlap
        ]
        if outcome_basis.widths[0] == outcome_basis.widths[1]:
            names = listed(map(term_name, spec.regressed.mediators))
            raise DataError(f"outcome_mediators ({names}) adds nothing to the covariates. Mend it.")

    # A category with one level has no columns.
    coded = {column.term for column in columns}
    empty = tuple(term_name(term) for term in spec.all_terms if term not in coded)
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
        arm_sizes=tuple(arm_sizes.tolist()),
        n_dropped=(len(frame) if selected is None else len(selected)) - len(used.index),
        n_weightless=len(used.index) - len(order),
        redundant=tuple(dict.fromkeys(basis.redundant + outcome_basis.redundant + empty)),
        dropped_by_column=tuple(dropped_by_column.items()),
        dropped_by_arm=tuple((chosen_sizes - arm_sizes).tolist()),
        weightless_by_arm=tuple((arm_sizes - sizes).tolist()),
        n_armless=len(used.index) - int(arm_sizes.sum()),
    )
    notes += loss_notes(spec, labels)
    origins = {c.name: (term_name(c.term), *map(str, variables_of([c.term]))) for c in columns}
    sample = Sample(outcome, shares, sizes[0], basis, outcome_basis)
    mediators = tuple(map(str, spec.mediator_variables))
    remarks = tuple(notes), tuple(overlap)
    return Design(sample, among_used, used, labels, *remarks, origins, mediators, label_faults)


def require_unchanged(spec: Specification, design: Design) -> None:
    """The frame is not copied, so an edit in place would reach whatever reads it again."""

    def arrays(own: Design) -> list[Array]:
        bases = own.sample.basis, own.sample.outcome_basis
        terms = [part for basis in bases for part in (basis.centres, basis.scales, basis.matrix)]
        return [own.rows.positions, own.order, own.sample.shares, *terms]

    pairs = zip(arrays(build_design(spec, design.rows.selected)), arrays(design), strict=True)
    if not all(new.shape == old.shape and np.allclose(new, old, 1e-9, 1e-12) for new, old in pairs):
        raise DataError(
            "The data were changed in place after the model was built, and this needs them as "
            "they were. Build the model again, from a copy of the data."
        )


def further_terms(
    given: Any, spec: Specification, scope: Any, design: Design
) -> tuple[list[Column], Array]:
    """Terms that the model does not hold, as columns over the sample's rows."""
    require_unchanged(spec, design)
    parser = Parser(Source(spec.source.frame), scope)
    terms = parser.terms(given, "terms")
    check_declared_widths(terms)
    has_weight = design.has_weight
    rows, order = design.rows.only(has_weight), np.cumsum(has_weight)[design.order] - 1
    require_complete(terms, parser.source, rows)
    values = evaluate_terms(terms, parser.source, rows)
    columns, _ = plan_columns(Terms(terms, ()), values)
    for note in parser.notes:
        note.emit()
    return columns, fill_columns(columns, values, rows, order)[:, 1:]


def _build(
    spec: Specification,
    terms: Terms,
    values: Values,
    rows: Rows,
    order: Array,
    sizes: tuple[int, int],
    outcome: Array,
) -> tuple[Basis, list[Column], list[str]]:
    columns, n_covariates = plan_columns(terms, values)
    # Duplicates do not count against the rows, so only a hopeless design is refused this early.
    if min(sizes) <= 2 or len(columns) >= len(order):
        checks.check_arm_sizes(sizes, max(len(columns) + 1, 2))
    workspace = fill_columns(columns, values, rows, order)
    checks.check_outcome(outcome, spec.outcome.name, columns, workspace)
    overlap = checks.overlap_faults(columns, workspace, values, order, sizes[0])
    basis = build_basis(workspace, tuple(column.name for column in columns), n_covariates)
    checks.check_arm_sizes(sizes, basis.widths[1])
    return basis, columns, overlap
