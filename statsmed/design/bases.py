"""From terms to a basis on the sample's rows, checked against what each step needs."""

from __future__ import annotations

from dataclasses import replace

from statsmed.design import fixed_effects, overlap
from statsmed.design.placement import Placement
from statsmed.design.screening import checks
from statsmed.estimands.estimand import Estimand
from statsmed.formula.levels import with_all_levels
from statsmed.formula.matrices import Column, check_declared_widths, fill_columns, plan_columns
from statsmed.formula.parser import Term, Terms, variables_of
from statsmed.numerics.basis import Basis, build_basis
from statsmed.numerics.linalg import Array


def checked_basis(
    terms: Terms, estimand: Estimand, placed: Placement, outcome: Array, name: str
) -> tuple[Basis, list[Column], list[str]]:
    """The basis, its columns, and where the steps' rows do not overlap on them."""
    columns, counts = plan_columns(terms, placed.values)
    # Duplicates do not count against the rows, so only a hopeless design is refused this early.
    sizes = [placed.cells[estimand.steps[j].group.arm, 1:].sum() for j in estimand.order]
    if min(sizes) <= 2 or len(columns) >= len(placed.order):
        checks.check_sizes(estimand, placed.cells, [max(count + 1, 2) for count in counts])
    workspace = _fill(columns, counts[0], placed)
    checks.check_outcome(outcome, name, columns, workspace)
    faults = overlap.overlap_faults(estimand, terms, columns, workspace, placed)
    basis = build_basis(workspace, tuple(column.name for column in columns), counts)
    if placed.groups is not None:
        basis = _unabsorbed(basis, columns, estimand, placed)
    checks.check_sizes(estimand, placed.cells, basis.widths)

    def fill(own: list[Column], block: int) -> Array:
        return _fill(own, 0 if block else len(own), placed)[:, 1:]

    basis, implied = with_all_levels(basis, terms, columns, placed.values, fill)
    return basis, columns + implied, faults


def _unabsorbed(
    basis: Basis, columns: list[Column], estimand: Estimand, placed: Placement
) -> Basis:
    """Without the terms that the fixed effects determine, which join the redundant ones."""
    assert placed.groups is not None and placed.fixed is not None
    question, known = estimand.question, placed.has_mediators[placed.order]
    set_ = {question.moderator, question.treatment}
    set_ |= {question.blocks[-1]} if question.replaced else set()
    while True:
        absorbed, involved = fixed_effects.absorbed_terms(basis, placed.groups, known)
        if not absorbed:
            return basis
        used = variables_of(column.term for column in columns if column.name in involved)
        if unknown := set_.intersection(map(str, used)):
            raise fixed_effects.unset(unknown, placed.fixed.names[0])
        gone = {*basis.redundant, *absorbed}
        basis = basis.without(absorbed)
        basis = replace(basis, redundant=tuple(own.name for own in columns if own.name in gone))


def plain_basis(terms: tuple[Term, ...], placed: Placement) -> Basis:
    """Of terms that no step balances."""
    check_declared_widths(terms)
    columns, counts = plan_columns(Terms(terms), placed.values)
    return build_basis(_fill(columns, 0, placed), tuple(column.name for column in columns), counts)


def _fill(columns: list[Column], n_baseline: int, placed: Placement) -> Array:
    """Rows that lack the mediators get the others' means, which keeps every linear relation."""
    workspace = fill_columns(columns, placed.values, placed.rows, placed.order)
    if not placed.has_mediators.all():
        later, known = workspace[:, 1 + n_baseline :], placed.has_mediators[placed.order]
        later[~known] = later[known].mean(axis=0)
    return workspace
