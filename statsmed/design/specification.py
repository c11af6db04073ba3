"""What the user asked for, from a formula or from arrays, with each variable in one role."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import check_choice, listed
from statsmed.design.dtypes import as_frame
from statsmed.design.formula import Factor, Parser, Term, term_name, variables_of
from statsmed.design.record import column
from statsmed.errors import DataError, DataWarning, Note


@dataclass(frozen=True)
class Terms:
    """The terms of C(X), and those added to it to make B(M, X)."""

    covariates: tuple[Term, ...]
    mediators: tuple[Term, ...]

    @property
    def all(self) -> tuple[Term, ...]:
        return self.covariates + self.mediators


@dataclass(frozen=True)
class Specification:
    """`source` holds the frame and the caller's objects that the terms use."""

    source: Parser
    labelled: bool
    outcome: Factor
    treatment: Hashable
    treated: Any
    balanced: Terms
    regressed: Terms | None
    sample_weights: Any
    missing: str

    @property
    def all_terms(self) -> tuple[Term, ...]:
        return self.balanced.all + (self.regressed.all if self.regressed else ())

    @property
    def mediator_variables(self) -> list[Hashable]:
        """Variables that only the mediator terms use."""
        covariates = variables_of(self.balanced.covariates)
        return [v for v in variables_of(self.balanced.mediators) if v not in covariates]


def from_formula(
    formula: str, data: Any, scope: Any, treatment: Any, terms: dict[str, Any], **rest: Any
) -> Specification:
    """`terms` has mediators, outcome_covariates and outcome_mediators as the user gave them."""
    frame, labelled = as_frame(data)
    if not isinstance(treatment, Hashable):
        raise DataError("treatment must be a column name. To pass arrays, call the class itself.")
    column(frame, treatment, "treatment")
    parser = Parser(frame, scope)
    outcome, covariates = parser.formula(formula)
    parsed = {role: parser.terms(given, role) for role, given in terms.items() if given is not None}
    parser.scope = {}
    return _assemble(parser, labelled, outcome, treatment, covariates, parsed, **rest)


def from_arrays(
    endog: Any, exog: Any, treatment: Any, terms: dict[str, Any], **rest: Any
) -> Specification:
    """Join the arrays in one frame. Names of columns of `exog` may stand in for arrays."""
    joined = _Joined()
    outcome = joined.add_one(endog, "endog", "y")
    covariates = joined.add(exog, "exog", "x") if exog is not None else []
    is_name = isinstance(treatment, str)
    treatment = (
        joined.named(treatment, covariates)
        if is_name
        else (joined.add_one(treatment, "treatment", "treatment"))
    )
    taken = {treatment} if is_name else set()
    parsed: dict[str, tuple[Term, ...]] = {}
    for role, given in terms.items():
        names = [given] if isinstance(given, str) else given
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            names = [joined.named(name, covariates) for name in names]
            taken.update(() if role == "outcome_covariates" else names)
        elif given is not None:
            prefix = {"mediators": "m", "outcome_mediators": "outcome_m"}.get(role, "outcome_x")
            names = joined.add(given, role, prefix)
        if names is not None:
            parsed[role] = tuple((Factor.of(name),) for name in names)
    if isinstance(rest["sample_weights"], str):
        taken.add(rest["sample_weights"])
    balanced = tuple((Factor.of(name),) for name in covariates if name not in taken)
    parser, labelled = Parser(joined.frame(), {}), joined.index is not None
    return _assemble(parser, labelled, Factor.of(outcome), treatment, balanced, parsed, **rest)


class _Joined:
    """Columns from several arrays, checked to describe the same rows."""

    def __init__(self) -> None:
        self.columns: dict[Hashable, Any] = {}
        self.index: pd.Index | None = None
        self.length: int | None = None

    def add(self, values: Any, role: str, prefix: str) -> list[Hashable]:
        table = self._table(values, role)
        if self.length not in (None, len(table)):
            raise DataError(f"{role} has {len(table)} rows, but endog has {self.length}.")
        self.length = len(table)
        if isinstance(values, pd.Series | pd.DataFrame):
            if self.index is not None and not table.index.equals(self.index):
                raise DataError(
                    f"The index of {role} differs from that of the other inputs. Take them all "
                    "from one frame, or pass plain arrays in the same row order."
                )
            self.index = table.index
        names: list[Hashable] = []
        for j, (label, series) in enumerate(table.items(), start=1):
            default = prefix if role in ("endog", "treatment") else f"{prefix}{j}"
            name = label if isinstance(label, str) and label else default
            series = series.reset_index(drop=True)
            while name in self.columns and not self.columns[name].equals(series):
                name += "_"
            self.columns[name] = series
            names.append(name)
        return list(dict.fromkeys(names))

    def add_one(self, values: Any, role: str, name: str) -> Hashable:
        names = self.add(values, role, name)
        if len(names) != 1:
            raise DataError(f"{role} must be one column, not {len(names)}.")
        return names[0]

    def named(self, name: str, available: list[Hashable]) -> Hashable:
        column(pd.DataFrame(columns=available), name, "looked for in exog")
        return name

    def frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(self.columns, copy=False)
        if self.index is not None:
            frame.index = self.index
        return frame

    @staticmethod
    def _table(values: Any, role: str) -> pd.DataFrame:
        if hasattr(values, "schema") or isinstance(values, dict):
            return as_frame(values)[0]
        if np.ndim(values) not in (1, 2):
            raise DataError(f"{role} must be an array with one row for each observation.")
        if np.ndim(values) == 1:
            return pd.Series(values).to_frame()
        return pd.DataFrame(values, copy=False)


def _assemble(
    source: Parser,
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
    for role in ("mediators", "outcome_mediators"):
        if not terms.get(role, role != "mediators"):
            raise DataError(f"{role} is empty. Name at least one mediator, as in {role}='m'.")
    balanced = Terms(covariates, terms["mediators"])
    regressed = Terms(
        terms.get("outcome_covariates", covariates),
        terms.get("outcome_mediators", balanced.mediators),
    )
    own_basis = None if regressed == balanced else regressed
    specification = Specification(
        source, labelled, outcome, treatment, treated, balanced, own_basis, sample_weights, missing
    )
    _check_roles(specification)
    return specification


def _check_roles(spec: Specification) -> None:
    bases = [spec.balanced, *([spec.regressed] if spec.regressed else [])]
    used = set(variables_of(spec.all_terms))
    if spec.treatment in used or spec.treatment in spec.outcome.variables:
        raise _wrong_call(
            spec, f"The treatment {spec.treatment!r} is among the terms", [spec.treatment]
        )
    # A change score, I(after - before), may adjust for `before`.
    if used.issuperset(spec.outcome.variables):
        fault = f"The outcome {spec.outcome.name!r} is among the terms"
        raise _wrong_call(spec, fault, list(spec.outcome.variables))
    covariates = set(variables_of(term for basis in bases for term in basis.covariates))
    for basis in bases:
        for term in basis.mediators:
            variables = variables_of([term])
            if covariates.issuperset(variables):
                fault = f"The mediator term {term_name(term)!r} uses only covariates"
                raise _wrong_call(spec, fault, variables, mediator=True)


def _wrong_call(
    spec: Specification, fault: str, misplaced: list[Hashable], mediator: bool = False
) -> DataError:
    def without(terms: tuple[Term, ...]) -> str:
        kept = [term for term in terms if set(misplaced).isdisjoint(variables_of([term]))]
        return " + ".join(map(term_name, kept))

    mediators = " + ".join(map(term_name, spec.balanced.mediators))
    mediators = mediators if mediator else without(spec.balanced.mediators) or "..."
    formula = f"{spec.outcome.name} ~ {without(spec.balanced.covariates) or 1}"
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
