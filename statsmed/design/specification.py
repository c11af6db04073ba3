"""What the user asked for, from a formula or from arrays."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from statsmed._options import check_choice
from statsmed.design import roles
from statsmed.design.arrays import Joined
from statsmed.design.expressions import Factor
from statsmed.design.formula import Parser, Term, Terms, variables_of
from statsmed.design.frames import as_frame, column, has_column, shape_of
from statsmed.design.source import Source
from statsmed.errors import DataError, Note

_PREFIXES = {"mediators": "m", "outcome_mediators": "outcome_m", "outcome_covariates": "outcome_x"}


@dataclass(frozen=True)
class Specification:
    """`regressed` is None unless the outcome regressions have terms of their own."""

    source: Source
    labelled: bool
    outcome: Factor
    treatment: Hashable
    treated: Any
    balanced: Terms
    regressed: Terms | None
    sample_weights: Any
    missing: str
    notes: tuple[Note, ...]

    @property
    def all_terms(self) -> tuple[Term, ...]:
        return self.balanced.all + (self.regressed.all if self.regressed else ())

    @property
    def mediator_variables(self) -> list[Hashable]:
        """Variables that only the mediator terms use."""
        covariates = set(variables_of(self.balanced.covariates))
        return [v for v in variables_of(self.balanced.mediators) if v not in covariates]


def from_formula(
    formula: str, data: Any, scope: Any, treatment: Any, terms: dict[str, Any], **rest: Any
) -> Specification:
    """`terms` has mediators, outcome_covariates and outcome_mediators as the user gave them."""
    if not isinstance(formula, str):
        raise DataError(
            f"formula must be text such as 'y ~ x1 + x2', not a {type(formula).__name__}. It "
            "comes first, and the data second."
        )
    frame, labelled = as_frame(data)
    if not has_column(frame, treatment) and (treatment is None or shape_of(treatment)):
        raise DataError(
            "treatment must be one column's name, as in treatment='d'. To pass arrays, call the "
            "class itself."
        )
    column(frame, treatment, "treatment")
    parser = Parser(Source(frame), scope)
    outcome, covariates = parser.formula(formula)
    parsed = {role: parser.terms(given, role) for role, given in terms.items() if given is not None}
    return _assemble(parser, labelled, outcome, treatment, covariates, parsed, **rest)


def from_arrays(
    endog: Any, exog: Any, treatment: Any, terms: dict[str, Any], **rest: Any
) -> Specification:
    """Join the arrays in one frame. Names of columns of `exog` may stand in for arrays."""
    joined = Joined()
    outcome = joined.add_one(endog, "endog", "y")
    covariates = joined.add(exog, "exog", "x") if exog is not None else []
    taken: set[Hashable] = set()
    if isinstance(treatment, str):
        taken.add(joined.named(treatment, covariates))
    else:
        treatment = joined.add_one(treatment, "treatment", "treatment")
        # Plain arrays have no names by which to see the treatment in exog.
        treatment = joined.copy_of(treatment, covariates) or treatment
    if isinstance(rest["sample_weights"], str):
        taken.add(joined.named(rest["sample_weights"], covariates))
    parsed: dict[str, tuple[Term, ...]] = {}
    for role, given in terms.items():
        if given is None:
            continue
        names = joined.names_in(given)
        if names is None:
            variables = joined.add(given, role, _PREFIXES[role])
        else:
            variables = [joined.named(name, covariates) for name in dict.fromkeys(names)]
            taken.update(() if role == "outcome_covariates" else variables)
        parsed[role] = tuple((Factor.of(variable),) for variable in variables)
    balanced = tuple((Factor.of(name),) for name in covariates if name not in taken)
    parser, labelled = Parser(Source(joined.frame()), {}), joined.index is not None
    return _assemble(parser, labelled, Factor.of(outcome), treatment, balanced, parsed, **rest)


def _assemble(
    parser: Parser,
    labelled: bool,
    outcome: Factor,
    treatment: Hashable,
    covariates: tuple[Term, ...],
    terms: dict[str, tuple[Term, ...]],
    *,
    treated: Any,
    sample_weights: Any,
    missing: str,
) -> Specification:
    check_choice("missing", missing, ("drop", "raise", "none"))
    notes = list(parser.notes)

    def basis(covariates: tuple[Term, ...], role: str) -> Terms:
        if not terms.get(role):
            raise DataError(f"{role} is empty. Name at least one mediator, as in {role}='m'.")
        own, more = roles.without_implied_covariates(
            Terms(covariates, terms[role]), parser.written.get(role, set())
        )
        notes.extend(more)
        return own

    balanced = basis(covariates, "mediators")
    regressed = Terms(terms.get("outcome_covariates", covariates), balanced.mediators)
    if "outcome_mediators" in terms:
        regressed = basis(regressed.covariates, "outcome_mediators")
    specification = Specification(
        source=parser.source,
        labelled=labelled,
        outcome=outcome,
        treatment=treatment,
        treated=treated,
        balanced=balanced,
        regressed=None if regressed == balanced else regressed,
        sample_weights=sample_weights,
        missing=missing,
        notes=tuple(dict.fromkeys(notes)),
    )
    roles.check_roles(specification)
    return specification
