"""What the design layer hands on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsmed.data.rows import Rows
from statsmed.errors import NotApplicableError, Note, StatsmedError
from statsmed.estimands import estimand_of
from statsmed.estimands.chains import Group, Question
from statsmed.estimands.estimand import Estimand
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample, group_rows


@dataclass(frozen=True)
class Survival:
    """What the summary says about a censored outcome.

    Times are in days if they were `elapsed` time differences. All arms are followed up to
    `last_time`. `terms` are censoring's, unless they are the balanced ones. `counts` has, by arm,
    the events, competing events and censored rows up to the horizon, and the rows still at risk.
    `competing` are the levels taken as competing events. `cox_arms` are the arms whose censoring
    is modelled on the terms; None if that is not known.
    """

    measure: str
    horizon: float
    elapsed: bool
    last_time: float
    terms: tuple[str, ...] | None
    counts: tuple[tuple[int, ...], ...]
    competing: tuple[str, ...]
    cox_arms: tuple[int, ...] | None = None


@dataclass(frozen=True)
class FixedEffects:
    """The absorbed one is first, and `terms` are the others' in the basis.

    The groups that left did so for the `lack` that follows their name in a sentence, and had
    `share_left` of the population. The arms have the same effects if these are `shared`.
    """

    names: tuple[str, ...]
    counts: tuple[int, ...]
    terms: tuple[str, ...]
    n_groups_left: int
    n_rows_left: int
    share_left: float
    lack: str
    shared: bool = False


@dataclass(frozen=True)
class Labels:
    """What the summary says about the data. `outcome_terms` is None if they are the balanced.

    `arm_sizes` include the rows of zero weight, but for the `n_armless` whose treatment is missing
    or is no arm's. `cells` are the sample's. A dropped row counts under each column that it lacks.
    `target` describes the population, of `n_members` rows, unless that is everyone. The outcome is
    `binary` if it is 0 or 1 in every row.
    """

    question: Question
    outcome: str
    outcome_range: tuple[float, float]
    binary: bool
    survival: Survival | None
    covariates: tuple[str, ...]
    blocks: tuple[tuple[str, ...], ...]
    outcome_terms: tuple[str, ...] | None
    redundant: tuple[str, ...]
    sample_weights: str | None
    equal_weights: bool
    target: str | None
    n_members: int
    arm_sizes: tuple[int, ...]
    cells: tuple[tuple[int, ...], ...]
    n_weightless: int
    n_armless: int
    n_dropped: int
    dropped_by_column: tuple[tuple[str, int], ...]
    dropped_by_arm: tuple[int, ...]
    fixed_effects: FixedEffects | None = None
    #: None in files before version 3
    outcome_sd: float | None = None
    n_shards: int = 1

    @cached_property
    def estimand(self) -> Estimand:
        return estimand_of(self.question)

    @property
    def measure(self) -> str | None:
        return self.survival.measure if self.survival else None

    @property
    def treatment(self) -> str:
        return self.question.treatment

    @property
    def levels(self) -> tuple[str, ...]:
        return self.question.arms

    @property
    def arm_labels(self) -> list[str]:
        if self.question.has_dose:
            return [f"any {self.treatment}"]
        arms = [f"{self.treatment} = {level}" for level in self.levels]
        return [*arms, "outcome_data"][: len(self.arm_sizes)]

    @property
    def mediators(self) -> tuple[str, ...]:
        return sum(self.blocks, ())

    @property
    def nobs(self) -> int:
        return sum(self.arm_sizes) + self.n_armless

    def without_rows(self, remedy: str) -> StatsmedError:
        """The error for whatever needs rows that are not at hand."""
        if self.n_shards == 1:
            return StatsmedError(f"This needs the rows, which remove_data removed. {remedy}")
        return NotApplicableError(
            f"This needs all the rows in memory, and they are in {self.n_shards} shards of a Dask "
            "frame. Fit a sample that fits in memory, such as data.sample(frac=0.01).compute(). To "
            "compare methods or groups, fit each on its own and give them to statsmed.table."
        )

    def size(self, group: Group) -> int:
        one_arm = bool(self.question.dosing)
        if self.question.is_whole_arm(group):
            return sum(self.arm_sizes) if one_arm else self.arm_sizes[group.arm]
        rows = group_rows(np.array([np.sum(self.cells, axis=0)] if one_arm else self.cells), group)
        return rows.stop - rows.start


@dataclass(frozen=True)
class Design:
    """The arrays of an analysis, and what is needed to label its results.

    Row i of `sample` is used row ``order[i]``. `overlap` describes each balanced term on which
    the arms do not overlap. `origins` maps each basis column to its formula term and variables,
    and `mediator_blocks` each mediator variable to its block, from 1.
    `label_faults` describes labels that are probably slips; they are among the notes too.
    """

    sample: Sample
    order: Array
    rows: Rows
    labels: Labels
    notes: tuple[Note, ...]
    overlap: tuple[str, ...]
    origins: dict[str, tuple[str, ...]]
    mediator_blocks: dict[str, int]
    label_faults: tuple[str, ...]

    @property
    def has_weight(self) -> Array:
        """A mask over the used rows."""
        mask = np.zeros(len(self.rows.index), dtype=bool)
        mask[self.order] = True
        return mask

    def in_row_order(self, values: Array) -> Array:
        """Values of the sample's rows in the user's order; rows of no weight get zero."""
        result = np.zeros((len(self.rows.index), *values.shape[1:]))
        result[self.order] = values
        return result

    def treatment_terms(self) -> Array:
        """Where all rows form one arm: the dose, or a column for each arm but the control."""
        basis, alone = self.sample.basis, (self.labels.treatment,)
        own = [j for j, name in enumerate(basis.names) if self.origins[name][1:] == alone]
        return basis.values(np.array(own))

    def columns_of(self, name: str) -> set[str]:
        """The basis columns that are, belong to the term, or involve the variable, `name`."""
        return {key for key, origin in self.origins.items() if name == key or name in origin}
