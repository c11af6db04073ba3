"""What the user asked for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from statsmed.design.asked import Asked
from statsmed.errors import Note
from statsmed.formula.parser import Term, Terms, variables_of
from statsmed.formula.source import Source
from statsmed.numerics.linalg import Array


@dataclass(frozen=True)
class Outcome:
    """A row has the outcome if it has all `factors`. `terms` model how it is observed."""

    name: str
    factors: Term
    terms: tuple[Term, ...] | None = None

    @property
    def variables(self) -> list[Hashable]:
        return variables_of([self.factors])

    def is_among(self, used: set[Hashable]) -> bool:
        """Whether terms in these variables would adjust for the outcome itself."""
        # A change score, I(after - before), may adjust for `before`.
        return used.issuperset(self.variables)


@dataclass(frozen=True)
class Shard:
    """What a shard takes from the whole frame, so that all shards answer one question.

    `doses` are a pilot sample's, with their shares. `losing` has the arms that lose mediators, and
    those that lose outcomes. Building the design counts in `merged` the rows of each rare level.
    """

    doses: tuple[Array, Array] | None
    losing: tuple[tuple[int, ...], tuple[int, ...]]
    merged: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class Specification:
    """`regressed` is None unless the outcome regressions have terms of their own.

    With a second sample, the frame's first `n_experiment` rows are the experiment's.
    """

    source: Source
    labelled: bool
    n_experiment: int | None
    outcome: Outcome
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
    asked: Asked
    #: They lead the covariates too.
    fixed_effects: tuple[Term, ...] = ()
    shard: Shard | None = None

    @property
    def all_terms(self) -> tuple[Term, ...]:
        regressed = self.regressed.all if self.regressed else ()
        return (
            self.balanced.all
            + regressed
            + (self.outcome.terms or ())
            + (self.asked.dose_terms or ())
        )

    @cached_property
    def mediator_variables(self) -> list[Hashable]:
        """Variables that only the mediator terms use."""
        return list(self.balanced.mediator_blocks)

    @property
    def later_variables(self) -> set[Hashable]:
        """Those that the treatment may change."""
        later = {*self.mediator_variables, *self.outcome.variables}
        return later - set(variables_of(self.balanced.covariates))

    @property
    def weighable(self) -> set[Hashable]:
        """The variables whose gaps missing="weight" would fill, if it is not in use."""
        if self.missing == "weight":
            return set()
        return self.later_variables - set(self.outcome.variables if self.n_experiment else ())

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
