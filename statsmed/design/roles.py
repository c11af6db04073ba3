"""Checks that each variable has one role: outcome, treatment, covariate or mediator."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace

from statsmed._options import listed
from statsmed.data.dtypes import quoted
from statsmed.design.fixed_effects import name_of
from statsmed.design.specification import Specification
from statsmed.errors import DataError, DataWarning, Note
from statsmed.formula.expressions import Factor
from statsmed.formula.parser import Term, Terms, term_name, variables_of


def without_implied(
    earlier: tuple[Term, ...], block: tuple[Term, ...], written: set[frozenset[Factor]]
) -> tuple[tuple[Term, ...], list[Note]]:
    """Read the mediator terms ``m * x`` as ``m + m:x`` if x is among the `earlier` terms."""
    known, baseline = set(map(frozenset, earlier)), set(variables_of(earlier))
    real = [term for term in block if not baseline.issuperset(variables_of([term]))]
    moderators = set(variables_of(real))
    implied = [
        term
        for term in block
        if frozenset(term) in known
        and frozenset(term) not in written
        and moderators.issuperset(variables_of([term]))
    ]
    text = (
        f"{listed(map(term_name, implied))}: among both the covariates and the mediator terms, "
        "and taken as baseline covariates, or as terms of the earlier block that has them."
    )
    return tuple(term for term in block if term not in set(implied)), [Note(text)] * bool(implied)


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
        if spec.asked.doses:
            fault = (
                f"The dose {spec.treatment!r} is among the terms; its shape belongs in dose_terms"
            )
        raise _wrong_call(spec, fault)
    if spec.outcome.is_among(used):
        fault = f"The outcome {spec.outcome.name!r} is among the terms"
        raise _wrong_call(spec, fault)
    covariates = set(variables_of(term for basis in bases for term in basis.covariates))
    for basis in bases:
        strays = [term for term in basis.mediators if covariates.issuperset(variables_of([term]))]
        if strays:
            fault = (
                f"The mediator term {term_name(strays[0])!r} uses only covariates. If it is a "
                "baseline term, write it in the formula alone"
            )
            raise _wrong_call(spec, fault)


def with_settings(spec: Specification) -> Specification:
    """Check the roles of the dose's terms and of the moderator, which becomes a covariate."""
    moderator, regressed = spec.asked.moderator, spec.regressed
    if moderator is not None and moderator in {spec.treatment, *spec.later_variables}:
        raise DataError(
            f"The moderator {moderator} is the treatment, a mediator or the outcome. Choose a "
            "variable that was fixed before the treatment; if this one was, put it in the formula."
        )

    def including(terms: Terms) -> Terms:
        if moderator is None or moderator in variables_of(terms.covariates):
            return terms
        return replace(terms, covariates=(*terms.covariates, (Factor.of(moderator),)))

    spec = replace(
        spec, balanced=including(spec.balanced), regressed=regressed and including(regressed)
    )
    known = {spec.treatment, *variables_of((spec.regressed or spec.balanced).all)}
    for term in spec.asked.dose_terms or ():
        if spec.treatment not in (own := variables_of([term])) or not known.issuperset(own):
            raise DataError(
                f"Each of dose_terms must use the dose {spec.treatment}, and beside it only the "
                f"model's covariates and mediators. Mend {term_name(term)}."
            )
    return spec


def _wrong_call(spec: Specification, fault: str) -> DataError:
    """The error offers a call with every role put right, not only the one in `fault`."""

    def code(terms: Iterable[Term]) -> str:
        return " + ".join(
            ":".join(f.name if f.code else quoted(f.variables[0]) for f in term) for term in terms
        )

    def without(terms: tuple[Term, ...], variables: set[Hashable]) -> list[Term]:
        return [term for term in terms if variables.isdisjoint(variables_of([term]))]

    bases, barred = [spec.balanced, spec.regressed or spec.balanced], {spec.treatment}
    if spec.outcome.is_among(set(variables_of(spec.all_terms))):
        barred.update(spec.outcome.variables)
    mediators = [without(basis.mediators, barred) for basis in bases]
    baseline = bases[0].covariates + bases[1].covariates
    # The simplest terms first: once m has left the formula, m:x is no reason for x to leave.
    for term in sorted(mediators[0] + mediators[1], key=lambda term: len(variables_of([term]))):
        if set(variables_of(without(baseline, barred))).issuperset(variables_of([term])):
            barred.update(variables_of([term]))
    covariates = [
        code(t for t in without(basis.covariates, barred) if t not in spec.fixed_effects) or "1"
        for basis in bases
    ]
    groups = " + ".join(map(name_of, without(spec.fixed_effects, barred)))
    options = {
        "treatment": spec.treatment,
        "mediators": code(mediators[0]) or "...",
        "treated": spec.treated,
        "control": spec.control,
        "target": spec.target if isinstance(spec.target, str) and spec.target != "all" else None,
        "missing": "weight" if spec.missing == "weight" else None,
        "outcome_covariates": covariates[1] if covariates[1] != covariates[0] else None,
        "outcome_mediators": code(mediators[1]) or None if mediators[1] != mediators[0] else None,
        "sample_weights": spec.sample_weights if isinstance(spec.sample_weights, str) else None,
    }
    formula = f"{code([spec.outcome.factors])} ~ {covariates[0]}" + f" | {groups}" * bool(groups)
    keywords = ", ".join(f"{key}={value!r}" for key, value in options.items() if value is not None)
    call = f"from_formula({formula!r}, data, {keywords})"
    if spec.estimand != "natural" or len(spec.outcome.factors) > 1:
        call = f"write ~ {covariates[0]}, and keep the treatment and outcome out of all other terms"
    return DataError(
        f"{fault}. The formula (or exog) and outcome_covariates take baseline covariates only; "
        f"the treatment and the mediators have their own arguments: {call}. Keep any other "
        "arguments, such as subset, as they are."
    )


def role_notes(balanced: Terms) -> list[Note]:
    """Warn of a covariate that became a mediator by being left out of the formula."""
    mediators = set(balanced.mediator_blocks)
    alone = [
        own
        for term in balanced.mediators
        for factor in term
        if (own := mediators & set(factor.variables)) == mediators & set(variables_of([term]))
    ]
    only_interacted = [v for v in balanced.mediator_blocks if not any(v in own for own in alone)]
    if not only_interacted:
        return []
    text = (
        f"{listed(only_interacted)}: used only in interactions among the mediator terms, so "
        "treated as a mediator. A baseline covariate belongs in the formula too."
    )
    return [Note(text, DataWarning)]
