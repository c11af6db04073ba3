"""Checks that each variable has one role: outcome, treatment, covariate or mediator."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

from statsmed._options import listed
from statsmed.design.dtypes import quoted
from statsmed.design.expressions import Factor
from statsmed.design.formula import Term, Terms, term_name, variables_of
from statsmed.errors import DataError, DataWarning, Note

if TYPE_CHECKING:
    from statsmed.design.specification import Specification


def without_implied_covariates(
    terms: Terms, written: set[frozenset[Factor]]
) -> tuple[Terms, list[Note]]:
    """Read the mediator terms ``m * x`` as ``m + m:x`` if x is among the covariates."""
    covariates, baseline = (
        set(map(frozenset, terms.covariates)),
        set(variables_of(terms.covariates)),
    )
    real = [term for term in terms.mediators if not baseline.issuperset(variables_of([term]))]
    moderators = set(variables_of(real))
    implied = [
        term
        for term in terms.mediators
        if frozenset(term) in covariates
        and frozenset(term) not in written
        and moderators.issuperset(variables_of([term]))
    ]
    if not implied:
        return terms, []
    text = (
        f"{listed(map(term_name, implied))}: among both the covariates and the mediator terms, "
        "and taken as baseline covariates."
    )
    kept = tuple(term for term in terms.mediators if term not in set(implied))
    return Terms(terms.covariates, kept), [Note(text)]


def check_roles(spec: Specification) -> None:
    bases = [spec.balanced, *([spec.regressed] if spec.regressed else [])]
    used = set(variables_of(spec.all_terms))
    if spec.treatment in spec.outcome.variables:
        raise DataError(
            f"The treatment {spec.treatment!r} is in the outcome {spec.outcome.name}. Put only "
            "the outcome left of '~' (or in endog)."
        )
    if spec.treatment in used:
        fault = (
            f"The treatment {spec.treatment!r} is among the terms, which are all fitted within "
            "each arm and so already interact with it"
        )
        raise _wrong_call(spec, fault, [spec.treatment])
    # A change score, I(after - before), may adjust for `before`.
    if used.issuperset(spec.outcome.variables):
        fault = f"The outcome {spec.outcome.name!r} is among the terms"
        raise _wrong_call(spec, fault, list(spec.outcome.variables))
    covariates = set(variables_of(term for basis in bases for term in basis.covariates))
    for basis in bases:
        strays = [term for term in basis.mediators if covariates.issuperset(variables_of([term]))]
        if strays:
            fault = (
                f"The mediator term {term_name(strays[0])!r} uses only covariates. If it is a "
                "baseline term, write it in the formula alone"
            )
            raise _wrong_call(spec, fault, variables_of(strays), mediator=True)


def _wrong_call(
    spec: Specification, fault: str, misplaced: list[Hashable], mediator: bool = False
) -> DataError:
    def code(term: Term) -> str:
        return ":".join(f.name if f.code else quoted(f.variables[0]) for f in term)

    def without(terms: tuple[Term, ...]) -> str:
        kept = [term for term in terms if set(misplaced).isdisjoint(variables_of([term]))]
        return " + ".join(map(code, kept))

    mediators = " + ".join(map(code, spec.balanced.mediators))
    mediators = mediators if mediator else without(spec.balanced.mediators) or "..."
    formula = f"{code((spec.outcome,))} ~ {without(spec.balanced.covariates) or 1}"
    return DataError(
        f"{fault}. The formula (or exog) and outcome_covariates take baseline covariates only; "
        f"the treatment and the mediators have their own arguments: from_formula({formula!r}, "
        f"data, treatment={spec.treatment!r}, mediators={mediators!r})."
    )


def role_notes(spec: Specification) -> list[Note]:
    """Warn of a covariate that became a mediator by being left out of the formula."""
    mediators = set(spec.mediator_variables)
    alone = [
        own
        for term in spec.balanced.mediators
        for factor in term
        if (own := mediators & set(factor.variables)) == mediators & set(variables_of([term]))
    ]
    only_interacted = [v for v in spec.mediator_variables if not any(v in own for own in alone)]
    if not only_interacted:
        return []
    text = (
        f"{listed(only_interacted)}: used only in interactions among the mediator terms, so "
        "treated as a mediator. A baseline covariate belongs in the formula too."
    )
    return [Note(text, DataWarning)]
