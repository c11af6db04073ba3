"""Reading a call, with a formula or with arrays, as a specification."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from statsmed._options import check_choice
from statsmed.data.frames import as_frame, column, has_column, shape_of
from statsmed.design import blocks, fixed_effects, roles, second_sample
from statsmed.design.arrays import Joined
from statsmed.design.asked import HOLDING, Asked, read_asked
from statsmed.design.specification import Specification
from statsmed.design.survival import Surv, outcome_of, parse_surv
from statsmed.errors import DataError, Note, OptionError
from statsmed.estimands import KINDS
from statsmed.formula.expressions import Factor
from statsmed.formula.parser import Parser, Term, Terms, distinct_terms, split_formula
from statsmed.formula.source import Source

_PREFIXES = {
    "mediators": "m",
    "intermediates": "z",
    "outcome_mediators": "outcome_m",
    "outcome_covariates": "outcome_x",
    "censoring": "censoring_x",
}

Reader = Callable[[Any, str], tuple[Term, ...]]


def from_formula(formula: str, data: Any, scope: Any, **call: Any) -> Specification:
    """`call` has the keyword arguments of the model."""
    if not isinstance(formula, str):
        raise DataError(
            f"formula must be text such as 'y ~ x1 + x2', not a {type(formula).__name__}. It "
            "comes first, and the data second."
        )
    _check_question(call)
    (frame, labelled), treatment = as_frame(data), call["treatment"]
    if not has_column(frame, treatment) and (treatment is None or shape_of(treatment)):
        raise DataError(
            "treatment must be one column's name, as in treatment='d'. To pass arrays, call the "
            "class itself."
        )
    column(frame, treatment, "treatment")
    if (moderator := call["moderator"]) is not None:
        if shape_of(moderator):
            raise DataError("moderator must be one column's name, as in moderator='age'.")
        column(frame, moderator, "moderator")
    parser = Parser(Source(second_sample.stacked(frame, call["outcome_data"])), scope)
    formula, after = split_formula(formula)
    code, covariates = parser.formula(formula)
    call["fixed_effects"] = parser.fixed_effects(after)
    outcome = parse_surv(code, parser) or parser.factor(code)
    terms = _read_terms(parser.terms, call)
    return _assemble(parser, frame, labelled, outcome, covariates, terms, call)


def from_arrays(endog: Any, exog: Any, **call: Any) -> Specification:
    """Join the arrays in one frame. Names of columns of `exog` may stand in for arrays."""
    _check_question(call)
    joined, taken = Joined(), set[Hashable]()

    def outcome_column(values: Any, name: str) -> Factor:
        if call["outcome_data"] is None:
            return Factor.of(joined.add_one(values, "endog", name))
        if not isinstance(values, str):
            raise DataError("With outcome_data, endog must name the outcome's column there.")
        return Factor.of(values)

    outcome: Factor | Surv
    if isinstance(endog, Surv):
        time, event = outcome_column(endog.time, "time"), outcome_column(endog.event, "event")
        outcome = replace(endog, time=time, event=event)
    else:
        outcome = outcome_column(endog, "y")
    covariates = joined.add(exog, "exog", "x") if exog is not None else []
    if isinstance(call["treatment"], str):
        taken.add(joined.named(call["treatment"], covariates))
    else:
        treatment = joined.add_one(call["treatment"], "treatment", "treatment")
        # Plain arrays have no names by which to see the treatment in exog.
        call["treatment"] = joined.copy_of(treatment, covariates) or treatment
    if isinstance(call["sample_weights"], str):
        taken.add(joined.named(call["sample_weights"], covariates))
    if isinstance(call["moderator"], str):
        joined.named(call["moderator"], list(joined.columns))
    elif call["moderator"] is not None:
        moderator = joined.add_one(call["moderator"], "moderator", "moderator")
        others = [name for name in joined.columns if name != moderator]
        call["moderator"] = joined.copy_of(moderator, others) or moderator

    def read(given: Any, role: str) -> tuple[Term, ...]:
        if role == "censoring" and isinstance(given, str) and given.strip() == "1":
            return ()
        names, (argument, _, block) = joined.names_in(given), role.partition(" ")
        if names is None:
            variables = joined.add(
                given, role, f"{block}_" if block else _PREFIXES.get(argument, "group")
            )
        else:
            variables = [joined.named(name, covariates) for name in dict.fromkeys(names)]
            taken.update(() if role in ("outcome_covariates", "censoring") else variables)
        return tuple((Factor.of(variable),) for variable in variables)

    groups = () if call["fixed_effects"] is None else read(call["fixed_effects"], "fixed_effects")
    terms, frame = _read_terms(read, call), joined.frame()
    balanced = tuple((Factor.of(name),) for name in covariates if name not in taken)
    parser = Parser(Source(second_sample.stacked(frame, call["outcome_data"])), {})
    labelled = joined.index is not None
    call["fixed_effects"] = tuple((parser.category(factor),) for (factor,) in groups)
    return _assemble(parser, frame, labelled, outcome, balanced, terms, call)


def _check_question(call: dict[str, Any]) -> None:
    kind = call["estimand"]
    check_choice("estimand", kind, KINDS)
    check_choice("missing", call["missing"], ("drop", "weight", "raise", "none"))
    for argument, owner in ("intermediates", "controlled"), ("outcome_data", "surrogate"):
        if call[argument] is not None and kind != owner:
            raise OptionError(
                f"{argument} is for estimand={owner!r}, and estimand is {kind!r}. Choose that, or "
                f"omit {argument}."
            )
    if kind == "surrogate" and call["outcome_data"] is None:
        raise OptionError(
            "estimand='surrogate' needs outcome_data: a second frame with the covariates, the "
            "surrogates (given as mediators) and the long-term outcome."
        )
    own_terms = [a for a in ("outcome_covariates", "outcome_mediators") if call[a] is not None]
    if own_terms and (
        kind == "interventional" or (kind in HOLDING and "outcome_mediators" in own_terms)
    ):
        raise OptionError(
            f"With estimand={kind!r}, the outcome regressions use the balanced mediator terms. "
            f"Omit {own_terms[-1]}, and add any terms to the formula or the blocks."
        )


def _read_terms(read: Reader, call: dict[str, Any]) -> dict[str, blocks.Blocks]:
    """Each argument's blocks of terms, by name."""
    terms = {}
    for role in _PREFIXES:
        if (given := call[role]) is None:
            continue
        if role.endswith("mediators") and call["estimand"] in blocks.IN_BLOCKS:
            terms[role] = blocks.read_blocks(given, role, read)
        else:
            terms[role] = {role: (role, read(given, role))}
    return terms


def _assemble(
    parser: Parser,
    frame: pd.DataFrame,
    labelled: bool,
    outcome: Factor | Surv,
    covariates: tuple[Term, ...],
    terms: dict[str, blocks.Blocks],
    call: dict[str, Any],
) -> Specification:
    asked = read_asked(call)
    if call["dose_terms"] is not None:
        asked = replace(asked, dose_terms=parser.terms(call["dose_terms"], "dose_terms"))
    notes: list[Note] = list(parser.notes)

    def basis(covariates: tuple[Term, ...], named: blocks.Blocks) -> Terms:
        covariates = distinct_terms(call["fixed_effects"] + covariates)
        found = Terms(covariates)
        for role, block in named.values():
            if not block:
                raise DataError(f"{role} is empty. Name at least one mediator, as in 'm'.")
            kept, more = roles.without_implied(found.all, block, parser.written.get(role, set()))
            found = Terms(covariates, (*found.blocks, kept))
            notes.extend(more)
        return found

    named = {**terms.get("intermediates", {}), **terms.get("mediators", {"": ("mediators", ())})}
    balanced = basis(covariates, named)
    if "outcome_covariates" in terms:
        covariates = terms["outcome_covariates"]["outcome_covariates"][1]
    regressed = Terms(distinct_terms(call["fixed_effects"] + covariates), balanced.blocks)
    if "outcome_mediators" in terms:
        regressed = basis(covariates, blocks.matched(terms["outcome_mediators"], named, call))
    names, second = blocks.names_of(named, balanced, call), call["outcome_data"]
    censoring = terms["censoring"]["censoring"][1] if "censoring" in terms else None
    spec = Specification(
        source=parser.source,
        labelled=labelled,
        n_experiment=None if second is None else len(frame),
        outcome=outcome_of(outcome, censoring, call),
        balanced=balanced,
        regressed=None if regressed == balanced else regressed,
        block_names=names,
        asked=asked,
        notes=tuple(dict.fromkeys(notes)),
        **{
            name: call[name]
            for name in (
                "estimand",
                "treatment",
                "treated",
                "control",
                "target",
                "sample_weights",
                "missing",
                "fixed_effects",
            )
        },
    )
    fixed_effects.check_question(spec)
    roles.check_roles(replace(spec, asked=Asked(asked.doses)))
    spec = roles.with_settings(spec)
    for own in filter(None, [spec.balanced, spec.regressed]):
        blocks.check_blocks(own, names, spec.estimand)
    return spec if second is None else second_sample.checked(spec, frame, second)
