"""What the user asked for."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from statsmed.design.survival import SurvivalCall
from statsmed.errors import Note
from statsmed.formula.expressions import Factor
from statsmed.formula.parser import Term, Terms, variables_of
from statsmed.formula.source import Source


@dataclass(frozen=True)
class Specification:
    """`regressed` is None unless the outcome regressions have terms of their own.

    With a second sample, the frame's first `n_experiment` rows are the experiment's.
    """

    source: Source
    labelled: bool
    n_experiment: int | None
    outcome: Factor
    survival: SurvivalCall | None
    treatment: Hashable
    balanced: Terms
    regressed: Terms | None
    block_names: tuple[str, ...]
    notes: tuple[Note, ...]
    estimand: str
    treated: Any
    control: Any
    target: Any
    sample_weights: Any
    missing: str

    @property
    def all_terms(self) -> tuple[Term, ...]:
        censoring = self.survival.terms or () if self.survival else ()
        return self.balanced.all + (self.regressed.all if self.regressed else ()) + censoring

    @cached_property
    def mediator_variables(self) -> list[Hashable]:
        """Variables that only the mediator terms use."""
        return list(self.balanced.mediator_blocks)

    def by_timing(self, terms: tuple[Term, ...]) -> tuple[list[Term], list[Term]]:
        """The terms' factors, each as a term: those known at baseline, and those of mediators."""
        later = set(self.mediator_variables)
        if self.regressed is not None:
            later |= set(self.regressed.mediator_blocks) - set(
                variables_of(self.balanced.covariates)
            )
        factors = dict.fromkeys(factor for term in terms for factor in term)
        return (
            [(factor,) for factor in factors if later.isdisjoint(factor.variables)],
            [(factor,) for factor in factors if not later.isdisjoint(factor.variables)],
        )
