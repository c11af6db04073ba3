"""From a specification to a design: place the rows once, then build every matrix."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from statsmed._options import listed
from statsmed.data.rows import Rows
from statsmed.design import fixed_effects, overlap
from statsmed.design.alteration import Alterer
from statsmed.design.bases import checked_basis
from statsmed.design.follow_up import read_follow_up, with_cox_arms
from statsmed.design.held import completed, copy_notes, read_held, support_notes
from statsmed.design.placement import Placement, evaluate_known, place_rows
from statsmed.design.pooled import sharing_groups
from statsmed.design.products import expanded
from statsmed.design.rare import merge_rare
from statsmed.design.record import Design, Labels, Survival
from statsmed.design.roles import role_notes
from statsmed.design.screening import checks
from statsmed.design.screening.blanks import blank_notes
from statsmed.design.screening.events import event_notes
from statsmed.design.screening.labels import naming, term_label_faults
from statsmed.design.screening.losses import loss_notes
from statsmed.design.screening.regressed import outcome_mediator_notes
from statsmed.design.screening.sentinels import sentinel_notes
from statsmed.design.selection import require_complete
from statsmed.design.specification import Specification
from statsmed.design.survival import CensoredOutcome
from statsmed.design.target import ARM_TARGETS
from statsmed.errors import DataError, DataWarning, Note, OverlapWarning
from statsmed.estimands import estimand_of
from statsmed.estimands.chains import Group
from statsmed.estimands.estimand import Estimand
from statsmed.formula.expressions import Factor
from statsmed.formula.factors import evaluate_outcome
from statsmed.formula.matrices import Column, check_declared_widths, fill_columns, plan_columns
from statsmed.formula.parser import Parser, Terms, term_name, variables_of
from statsmed.formula.source import Source
from statsmed.means.censoring import FollowUp
from statsmed.numerics.linalg import Array
from statsmed.numerics.observed import Whole
from statsmed.numerics.sample import Sample


def build_design(spec: Specification, selected: Array | None = None) -> Design:
    for terms in filter(None, [spec.balanced, spec.regressed]):
        check_declared_widths(terms.all)
    placed, written, notes, alterer = place_rows(spec, selected), spec, list(spec.notes), None
    if placed.absorbed:
        spec = fixed_effects.without_absorbed(spec, placed.absorbed)
    if held := read_held(spec, placed):
        placed = replace(placed, question=completed(placed.question, held, spec.asked.shifts))
        notes += support_notes(held, placed) + copy_notes(held, spec, placed)
        spec, curves = expanded(spec, placed, held)
        alterer = Alterer(spec, placed, held, curves)
    estimand = estimand_of(placed.question)
    if spec.shard is not None:
        spec.shard.merged.update(merge_rare(spec, placed, estimand, held))
    if blocked := tuple(overlap.obstacles(estimand, spec.balanced, placed)):
        estimand = estimand_of(replace(placed.question, obstacles=blocked))
        if not estimand.identified:
            raise DataError(f"{blocked[0][1]} The data identify no effect. Check its coding.")
    in_terms = term_label_faults(spec.outcome.factors, placed.values, spec.source, placed.rows)
    label_faults = (*placed.arms.faults, *in_terms)
    follow_up, survival = None, None
    with naming(label_faults):
        if not isinstance(spec.outcome, CensoredOutcome):
            outcome, outcome_range = _outcome(spec.outcome.factors[0], spec.source, placed)
        else:
            follow_up, survival, remarks = read_follow_up(
                spec.outcome, spec.source, placed, estimand
            )
            outcome, notes = follow_up.values, notes + remarks
            outcome_range = 0.0, 1.0 if follow_up.measure == "risk" else survival.horizon
        basis, columns, faults = checked_basis(
            spec.balanced, estimand, placed, outcome, spec.outcome.name
        )
    notes += [*role_notes(written.balanced), *checks.mediator_notes(spec.balanced, columns, basis)]
    checks.check_blocks(placed.question, basis)
    outcome_basis = basis = alterer.alter(basis, columns, estimand.settings) if alterer else basis
    if spec.regressed is not None:
        outcome_basis, more, further = checked_basis(
            spec.regressed, estimand, placed, outcome, spec.outcome.name
        )
        if alterer:
            outcome_basis = alterer.alter(outcome_basis, more, estimand.settings)
        columns += more
        notes += [
            Note(f"{fault} The outcome regressions extrapolate there.", OverlapWarning)
            for fault in further
            if fault not in faults
        ]
        if outcome_basis.widths[0] == outcome_basis.widths[-1]:
            names = listed(map(term_name, spec.regressed.mediators))
            raise DataError(f"outcome_mediators ({names}) adds nothing to the covariates. Mend it.")
    sample = Sample(
        follow_up or Whole(outcome),
        placed.shares,
        placed.cells,
        basis,
        outcome_basis,
        placed.members,
        placed.groups,
    )

    if follow_up and survival:
        survival = with_cox_arms(survival, sample, follow_up)

    # A category with one level has no columns.
    coded = {column.term for column in columns}
    modelled = spec.balanced.all + (spec.regressed.all if spec.regressed else ())
    empty = tuple(term_name(term) for term in modelled if term not in coded)
    redundant = tuple(dict.fromkeys(basis.redundant + outcome_basis.redundant + empty))
    binary = outcome_range == (0, 1) and bool(((outcome == 0) | (outcome == 1)).all())
    labels = _labels(written, placed, estimand, outcome_range, binary, survival, redundant)
    labels = replace(labels, outcome_sd=sample.outcome_deviation)
    if alterer:
        labels = replace(
            labels, outcome_terms=tuple(map(term_name, (spec.regressed or spec.balanced).all))
        )
    notes += [Note(fault, DataWarning) for fault in label_faults]
    notes += _screen(written, placed, sample, labels)
    notes += fixed_effects.group_notes(labels, sample)
    design = Design(
        sample,
        placed.among_used,
        placed.used.rows,
        labels,
        tuple(dict.fromkeys(notes)),
        tuple(faults),
        {c.name: (term_name(c.term), *map(str, variables_of([c.term]))) for c in columns},
        {str(variable): block for variable, block in spec.balanced.mediator_blocks.items()},
        label_faults,
    )
    return design if placed.fixed is None else sharing_groups(design)


def _outcome(
    factor: Factor, source: Source, placed: Placement
) -> tuple[Array, tuple[float, float]]:
    """The outcome in the sample's order, with zero where it is lost, and its range."""
    known = evaluate_outcome(factor, source, placed.rows.only(placed.has_outcome))
    low, high = float(known.min()), float(known.max())
    if low == high:
        raise DataError(f"The outcome {factor.name} is {low:g} in every row. Check its coding.")
    return placed.arranged(known), (low, high)


def _labels(
    spec: Specification,
    placed: Placement,
    estimand: Estimand,
    outcome_range: tuple[float, float],
    binary: bool,
    survival: Survival | None,
    redundant: tuple[str, ...],
) -> Labels:
    used, arms = placed.used.rows, placed.arms.codes

    def count(codes: Array) -> Array:
        return np.array([np.count_nonzero(codes == arm) for arm in range(len(placed.cells))])

    chosen = arms if used.selected is None else arms[used.selected]
    left = arms[placed.left]
    sizes = count(used.take(arms))
    weights_name = spec.sample_weights if isinstance(spec.sample_weights, str) else "an array"
    return Labels(
        question=estimand.question,
        outcome=spec.outcome.name,
        outcome_range=outcome_range,
        binary=binary,
        survival=survival,
        covariates=tuple(
            term_name(t) for t in spec.balanced.covariates if t not in spec.fixed_effects
        ),
        blocks=tuple(tuple(map(term_name, block)) for block in spec.balanced.blocks),
        outcome_terms=tuple(map(term_name, spec.regressed.all)) if spec.regressed else None,
        redundant=redundant,
        sample_weights=None if spec.sample_weights is None else weights_name,
        equal_weights=spec.sample_weights is None or bool(np.ptp(placed.shares) == 0),
        target=placed.target,
        n_members=len(placed.order) if placed.members is None else int(placed.members.sum()),
        arm_sizes=tuple(sizes.tolist()),
        cells=tuple(map(tuple, placed.cells.tolist())),
        n_weightless=len(used.index) - len(placed.order),
        n_armless=len(used.index) - int(sizes.sum()),
        n_dropped=len(chosen) - len(left) - len(used.index),
        dropped_by_column=tuple(placed.used.dropped.items()),
        dropped_by_arm=tuple((count(chosen) - count(left) - sizes).tolist()),
        fixed_effects=placed.fixed,
    )


def _screen(spec: Specification, placed: Placement, sample: Sample, labels: Labels) -> list[Note]:
    rows, source, factors = placed.rows, spec.source, spec.outcome.factors
    with_mediators = rows.only(placed.has_mediators)
    baseline, later = ([factor for (factor,) in own] for own in spec.by_timing(spec.all_terms))
    baseline += [Factor.of(spec.treatment)] * bool(spec.asked.doses)
    outcome, follow_up = (
        sample.outcome.values,
        sample.outcome if isinstance(sample.outcome, FollowUp) else None,
    )
    if follow_up is not None:
        outcome = (follow_up.parts(follow_up.horizon)[1] != 0) * 1.0
        # A bare status was screened as labels.
        factors = factors if factors[1].code else factors[:1]
    outcomes = {
        labels.arm_labels[arm]: own
        for arm in sorted({step.group.arm for step in labels.estimand.steps})
        if len(own := outcome[sample.rows(Group(arm, "outcome"))])
    }
    notes = [
        # The end of a study is a repeated time far from the others, too.
        *sentinel_notes(factors, source, rows.only(placed.has_outcome), bool(follow_up)),
        *sentinel_notes(baseline, source, rows),
        *sentinel_notes(later, source, with_mediators),
        *event_notes(list(outcomes.values()), labels.outcome, list(outcomes)),
        *outcome_mediator_notes(spec.balanced, spec.regressed, source, with_mediators),
        *(_whole_notes(spec, placed, labels) if source.whole is None else ()),
        *checks.cell_notes(sample, labels.estimand),
    ]
    if spec.n_experiment is not None:
        notes += overlap.second_sample_notes(placed)
    if labels.target is not None and labels.target not in ARM_TARGETS.values():
        notes += checks.target_notes(sample, labels.estimand, labels.target)
    return notes


def _whole_notes(spec: Specification, placed: Placement, labels: Labels) -> list[Note]:
    """What no part of the sample can see: the rows lost, and comparisons that never vary."""
    kept = placed.rows.only(placed.has_outcome)
    blanks = blank_notes(spec.outcome.factors, spec.source, kept, placed.used.partial)
    mended = list(map(str, spec.outcome.variables)) if blanks else []
    return [
        *(checks.constant_comparison_notes(placed.values) if kept.selected is None else ()),
        *blanks,
        *(() if spec.shard else loss_notes(labels, spec.weighable, mended)),
        *placed.arms.notes,
    ]


def for_parts(spec: Specification, design: Design) -> tuple[Specification, list[Note]]:
    """The specification for any part of the design's rows, and the notes that parts would miss.

    Every part takes its terms and its outcome from their values on the whole.
    """
    require_unchanged(spec, design, outcome=True)
    placed = place_rows(spec, design.rows.selected)
    rows, factors = placed.rows, spec.outcome.factors
    with_outcome, with_mediators = rows.only(placed.has_outcome), rows.only(placed.has_mediators)

    def whole(factor: Any) -> Rows:
        if factor in (factors, *factors):
            return with_outcome
        return with_mediators if spec.by_timing(((factor,),))[1] else rows

    source, notes = replace(spec.source, whole=whole), _whole_notes(spec, placed, design.labels)
    if moderator := read_held(spec, placed).get("moderator"):
        spec = replace(spec, asked=replace(spec.asked, moderator_at=moderator.values))
    return replace(spec, source=source), notes


def require_unchanged(spec: Specification, design: Design, outcome: bool = False) -> None:
    """The frame is not copied, so an edit in place would reach whatever reads it again."""

    def arrays(own: Design) -> list[Array]:
        bases = own.sample.basis, own.sample.outcome_basis
        terms = [part for basis in bases for part in (basis.centres, basis.scales, basis.matrix)]
        if outcome:
            parts = vars(own.sample.outcome).values()
            terms += [part for part in parts if isinstance(part, np.ndarray)]
        return [own.rows.positions, own.order, own.sample.population, own.sample.shares, *terms]

    pairs = zip(arrays(build_design(spec, design.rows.selected)), arrays(design), strict=True)
    if not all(new.shape == old.shape and np.allclose(new, old, 1e-9, 1e-12) for new, old in pairs):
        raise DataError(
            "The data were changed in place after the model was built, and this needs them as "
            "they were. Build the model again, from a copy of the data."
        )


def further_terms(
    given: Any, spec: Specification, scope: Any, design: Design
) -> Iterable[tuple[Column, Array]]:
    """Terms that the model does not hold, as columns over the sample's rows."""
    require_unchanged(spec, design)
    parser = Parser(Source(spec.source.frame, whole=spec.source.whole), scope)
    terms, placed = parser.terms(given, "terms"), place_rows(spec, design.rows.selected)
    check_declared_widths(terms)
    if set_ := {own.variable for own in read_held(spec, placed).values()} & set(
        variables_of(terms)
    ):
        raise DataError(
            f"This question sets {listed(set_)}, so further terms cannot use it. Leave it out, or "
            "use terms='quadratic'."
        )
    rows, (baseline, later) = placed.rows, spec.by_timing(terms)
    require_complete(baseline, parser.source, rows)
    require_complete(later, parser.source, rows.only(placed.has_mediators))
    values = evaluate_known(replace(spec, source=parser.source), terms, rows, placed.has_mediators)
    columns, _ = plan_columns(Terms(terms), values)
    for note in parser.notes:
        note.emit()
    # Only rows that lack the mediators hold NaN, and nothing reads them.
    order = np.sort(placed.among_used).searchsorted(design.order)
    filled = np.nan_to_num(fill_columns(columns, values, rows, order), copy=False)
    return zip(columns, filled.T[1:], strict=True)
