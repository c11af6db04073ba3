"""What a weighting scheme hands to the estimators."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from statsmed.errors import Note
from statsmed.estimands import STEPS
from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.sample import Sample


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
class Step:
    """Weights on one arm, which sum to one.

    `projection` is the regression that estimating them amounts to, whose leverages correct
    the variance. `exact` says that they balance the whole basis exactly.
    """

    weights: Array
    projection: Projection
    report: StepReport
    exact: bool = False


@dataclass(frozen=True)
class Chain(ABC):
    """Both steps for one arm: `first` weights that arm, and `second` the other."""

    sample: Sample
    arm: int
    first: Step
    second: Step

    @abstractmethod
    def pullback(self, first_values: Array, second_values: Array | None = None) -> Array:
        """Differentiate ``first.weights @ first_values + second.weights @ second_values``.

        The derivative is by the log sampling weight of every row, with the values held fixed.
        """


Chains = tuple[Chain, Chain]


def steps_of(chains: Chains) -> list[Step]:
    """The four steps, in the order of the means."""
    return [chains[arm].first if step == 1 else chains[arm].second for arm, step in STEPS]


class Scheme(ABC):
    """A way to choose weights."""

    #: Whether the paper's variance also holds for the IPW-type estimator with these weights.
    efficient_without_regressions: ClassVar[bool] = False

    @abstractmethod
    def weigh(self, sample: Sample) -> Chains:
        """The chain that starts from the controls, and the one that starts from the treated."""

    @abstractmethod
    def describe(self) -> str:
        """The method in words, for the summary."""

    def remarks(self, chains: Chains) -> list[Note]:
        """What the summary should say of these weights."""
        return []

    def fixed_settings(self) -> list[object]:
        """Settings that `describe` leaves out, and that fits must share to be pooled."""
        return []

    def for_refits(self, chains: Chains) -> Scheme:
        """This scheme, made quick for samples that differ only in their sampling weights."""
        return self
