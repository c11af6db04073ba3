"""What a weighting scheme is asked and what it answers, and the steps of an estimand in turn."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from statsmed.errors import EstimationError, Note
from statsmed.estimands.chains import AS_IS
from statsmed.estimands.estimand import Estimand, Step
from statsmed.numerics.absorbed import Absorbed
from statsmed.numerics.altered import Altered
from statsmed.numerics.basis import Basis
from statsmed.numerics.linalg import Array, Projection, row_blocks, sweep_blocks
from statsmed.numerics.sample import Sample

#: The sampling weights' share in those of a `local` regression. It keeps every slope defined.
GLOBAL_SHARE = 0.1


@dataclass(frozen=True)
class StepReport:
    """A step's diagnostics; None where one does not apply."""

    iterations: int | None = None
    tolerance: float | None = None
    duality_gap: float | None = None
    j_statistic: float | None = None
    j_df: int | None = None
    clipped: int | None = None
    coefficients: Array | None = None


@dataclass(frozen=True)
class Task:
    """One step on one sample, with the weights of its parents.

    `support` marks those of the step's rows that can have weight, unless all can.
    """

    sample: Sample
    basis: Basis
    estimand: Estimand
    position: int
    parents: tuple[Weights, ...]
    support: Array | None = None

    @property
    def step(self) -> Step:
        return self.estimand.steps[self.position]

    @cached_property
    def rows(self) -> slice:
        return self.sample.rows(self.step.group)

    @cached_property
    def base(self) -> Array:
        base = self.sample.base(self.rows)
        return base if self.support is None else base * self.support / (base @ self.support)

    def narrowed(self) -> Task:
        """For weights that are not negative."""
        if (setting := self.step.settings[0]) == AS_IS:
            return self
        return replace(self, support=self.sample.support(self.rows, self.step.blocks, setting))

    def altered(self, basis: Basis) -> list[Altered | None]:
        """The basis under the setting of each parent, or the population's; None without one."""
        return [None if own == AS_IS else Altered(basis, own) for own in self.step.settings]

    @property
    def columns(self) -> Array:
        """The step's part of the basis, on all rows."""
        return self.basis.columns(self.step.blocks)

    def regression(self, basis: Basis | None = None) -> Projection:
        """On the balanced terms and the `support`; or on a given basis and all the step's rows."""
        if basis is None and self.support is not None:
            return self._supported
        return self.sample.regression(self.rows, self.step.blocks, basis or self.basis)

    @cached_property
    def _supported(self) -> Projection:
        return self.projection(self.base)

    def projection(
        self, weights: Array, span: Array | None = None, basis: Basis | None = None
    ) -> Projection:
        return self.sample.absorbing(
            (basis or self.basis).projection(self.step.blocks, self.rows, weights, span)
        )

    @cached_property
    def groups(self) -> Absorbed | None:
        """The fixed effects, on the step's rows."""
        return self.sample.absorbed and self.sample.absorbed.take(self.rows)

    @cached_property
    def target(self) -> Array:
        return self.target_of(self.basis)

    def target_of(self, basis: Basis) -> Array:
        """The means of the step's columns that its weights aim at."""
        sample, width = self.sample, basis.widths[self.step.blocks]
        sources = [(p.weights, p.task.rows, p.means_of(basis)[:width]) for p in self.parents] or [
            (sample.population, slice(None), sample.population_means(basis))
        ]
        pairs = zip(self.altered(basis), sources, strict=True)
        return self.join([view.sums(*own) if view else own[2] for view, own in pairs], basis)

    def split(self, coefficients: Array, basis: Basis | None = None) -> list[Array]:
        """A combination of the columns, as the part whose target each parent sets."""
        if self.step.shifted is None:
            return [coefficients] * len(self.parents)
        shifted = self._shifted(basis or self.basis) @ coefficients
        return [coefficients - shifted, shifted]

    def join(self, means: Sequence[Array], basis: Basis | None = None) -> Array:
        """The transpose of `split`."""
        if self.step.shifted is None:
            return means[0]
        return means[0] + (means[1] - means[0]) @ self._shifted(basis or self.basis)

    def _shifted(self, basis: Basis) -> Array:
        block = self.step.shifted or 0
        key = ("block", block, basis is self.sample.basis)
        return self.sample.once(key, lambda: basis.block_map(block))


@dataclass
class Tape:
    """Where the steps behind one weighted sum leave its derivative.

    Parts that need a pass over all the rows are left as coefficients, so that sums share it:
    those of the population's means of the covariates, and of the terms' log variances.
    `residuals` keeps, by step, those of the regression that a step's derivative ran.
    """

    influence: Array
    by_population: Array
    by_log_variance: Array
    residuals: dict[int, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Weights(ABC):
    """Weights on a step's rows, which sum to one.

    `projection` is the regression that estimating them amounts to, whose leverages correct
    the variance. `exact` says that they balance the step's terms exactly.
    """

    task: Task
    weights: Array
    projection: Projection
    report: StepReport
    exact: bool

    @cached_property
    def with_outcome_terms(self) -> Projection:
        """`projection`, widened by the terms of the outcome regressions."""
        sample = self.task.sample
        if sample.outcome_basis is sample.basis:
            return self.projection.unrestricted()
        return self.projection.widened(self.task.regression(sample.outcome_basis))

    @cached_property
    def local(self) -> Projection:
        """The outcome regression under these weights, which fits best where they lie.

        Weights leave a spread about a value that a column is set to, and it is only over that
        spread that the regression's curve must be right.
        """
        task, own = self.task, np.maximum(self.weights, 0)
        weights = (1 - GLOBAL_SHARE) * own + GLOBAL_SHARE * task.sample.base(task.rows)
        return task.projection(weights, basis=task.sample.outcome_basis)

    def means_of(self, basis: Basis) -> Array:
        key = ("weighted means", basis is self.task.basis)
        if key not in self._means:
            self._means[key] = self.weights @ basis.matrix[self.task.rows]
        return self._means[key]

    @cached_property
    def _means(self) -> dict[tuple[str, bool], Array]:
        return {}

    @abstractmethod
    def pullback(self, values: Array | None, passed: Array | None, tape: Tape) -> list[Array]:
        """Differentiate ``weights @ values`` by each row's log sampling weight, onto the tape.

        `passed` is how the later step of the chain depends on this one, in the form that this
        method returns for each parent. Either it or `values` is given.
        """


class Scheme(ABC):
    """A way to choose one step's weights."""

    #: Whether the paper's variance also holds for the IPW-type estimator with these weights.
    efficient_without_regressions: ClassVar[bool] = False
    #: Whether a step may take its target from two parents, altered rows or fixed effects.
    joins_parents: ClassVar[bool] = False

    @abstractmethod
    def solve(self, task: Task) -> Weights: ...

    @abstractmethod
    def describe(self) -> str:
        """The method in words, for the summary."""

    def basis(self, sample: Sample) -> Basis:
        return sample.basis

    def remarks(self, weighting: Weighting) -> list[Note]:
        """What the summary should say of these weights."""
        return []

    def fixed_settings(self, terms: list[set[str]]) -> object:
        """What `describe` leaves out, and pooled fits must share on these terms of each step."""
        return None

    def for_refits(self, weighting: Weighting) -> Scheme:
        """This scheme, made quick for samples that differ only in their sampling weights."""
        return self

    def remedy(self, steps: Iterable[Weights] = ()) -> str:
        """What makes weights steadier, unless it is in use or would not change these `steps`."""
        return "minimal weights with tolerance='stable'"

    def take(self, keep: Array) -> Scheme:
        """This scheme for some of the rows."""
        return self

    def for_other_terms(self) -> Scheme:
        return self

    def weigh(self, sample: Sample, estimand: Estimand) -> Weighting:
        return take_steps(self.solve, sample, self.basis(sample), estimand)


@dataclass(frozen=True)
class Weighting:
    """The weights of each step that was taken, by its position."""

    sample: Sample
    basis: Basis
    estimand: Estimand
    steps: dict[int, Weights]

    @property
    def relaxed(self) -> bool:
        """Whether a tolerance has left some imbalance."""
        return any(own.report.tolerance for own in self.steps.values())

    @property
    def effective_sizes(self) -> Array:
        """By step; NaN for one that was not taken."""
        sizes = np.full(len(self.estimand.steps), np.nan)
        sizes[list(self.steps)] = [1 / (own.weights @ own.weights) for own in self.steps.values()]
        return sizes

    def pullback(
        self, sums: Sequence[tuple[int, Mapping[int, Array]] | None], influence: Array | None = None
    ) -> tuple[Array, list[Tape]]:
        """Differentiate sums of ``weights @ values``, each over one step and its lineage.

        A sum is that step's position, and the values by position; None leaves a row of zeros.
        The derivatives are added to `influence`, if that is given.
        """
        sample, basis = self.sample, self.basis
        influence = np.zeros((len(sums), len(sample))) if influence is None else influence
        by_population = np.zeros((len(sums), basis.widths[0]))
        by_variance = np.zeros((len(sums), len(basis.names)))
        tapes = [Tape(*own) for own in zip(influence, by_population, by_variance, strict=True)]
        for own, tape in zip(sums, tapes, strict=True):
            if own is not None:
                self._descend(self.steps[own[0]], own[1], None, tape)
        if by_population.any():
            by_population[:, 0] -= by_population @ sample.population_means(basis)
            columns = basis.columns(0)
            for rows in sweep_blocks(columns):
                moved = by_population @ columns[rows].T
                influence[:, rows] += np.multiply(moved, sample.population[rows], out=moved)
        if by_variance.any():
            _through_variances(sample, by_variance, influence)
        return influence, tapes

    def _descend(
        self, own: Weights, values: Mapping[int, Array], passed: Array | None, tape: Tape
    ) -> None:
        onward = own.pullback(values.get(own.task.position), passed, tape)
        for parent, message, altered in zip(
            own.task.parents, onward, own.task.altered(self.basis), strict=False
        ):
            if altered is None:
                self._descend(parent, values, message, tape)
                continue
            explained, position = altered.times(message, parent.task.rows), parent.task.position
            self._descend(
                parent, {**values, position: explained + values.get(position, 0)}, None, tape
            )


def take_steps(
    solve: Callable[[Task], Weights], sample: Sample, basis: Basis, estimand: Estimand
) -> Weighting:
    if sample.members is not None and not sample.members.any():
        raise EstimationError("The target population has no rows.")
    steps: dict[int, Weights] = {}
    for position in estimand.order:
        step = estimand.steps[position]
        task = Task(sample, basis, estimand, position, tuple(steps[j] for j in step.parents))
        if task.rows.start == task.rows.stop:
            raise EstimationError(f"No rows are left in {step.rows}.")
        if task.groups is not None and not task.groups.covered(task.base):
            raise EstimationError(f"A group of the fixed effects has no rows left in {step.rows}.")
        steps[position] = solve(task)
    return Weighting(sample, basis, estimand, dict(sorted(steps.items())))


def _through_variances(sample: Sample, by_log_variance: Array, influence: Array) -> None:
    """Tolerances count standard deviations, which move with the sampling weights too."""
    means, deviations = sample.term_moments
    for terms, parts in sample.term_rows:
        used = np.arange(len(means))[terms][by_log_variance[:, terms].any(axis=0)]
        loadings = (sample.basis.loadings[:, used] / deviations[used]).T
        loadings[:, 0] -= means[used] / deviations[used]
        slopes = by_log_variance[:, used] / sum(sample.shares[part].sum() for part in parts)
        for part in parts:
            matrix, shares, own = sample.basis.matrix[part], sample.shares[part], influence[:, part]
            for rows in row_blocks(matrix):
                standard = loadings @ matrix[rows].T
                moved = slopes @ np.square(standard, out=standard) - slopes.sum(axis=1)[:, None]
                own[:, rows] += moved * shares[rows]
