"""How the outcome is observed. `Whole` is the plain case, and a censored time is another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from statsmed.errors import Note
from statsmed.estimands.estimand import Estimand
from statsmed.numerics.linalg import Array


class Response(Protocol):
    """What the estimators average in place of the outcome. It is `estimated` if a model made it."""

    @property
    def values(self) -> Array: ...

    @property
    def seen(self) -> Array:
        """The outcome as it was seen."""

    @property
    def excess(self) -> Array | float:
        """What the squares of `values` have on average beyond those of the whole outcome."""

    @property
    def estimated(self) -> bool: ...

    def pullback(self, arm: int, rows: slice, loadings: Array, influence: Array) -> None:
        """Add the derivative of ``loadings @ values[rows]``, for rows of one arm."""

    def notes(self) -> list[Note]: ...


class Observed(Protocol):
    """`values` are the outcomes as they would be if all had been seen to the end."""

    @property
    def values(self) -> Array: ...

    def take(self, keep: Array) -> Observed: ...

    def response(self, sample: Any, estimand: Estimand, augment: bool) -> Response:
        """`sample` is the `Sample` that holds it. `augment` asks for a doubly robust response."""


@dataclass(frozen=True)
class Whole:
    """An outcome that is its own response; or another's, held fixed, with its `excess`."""

    values: Array
    excess: Array | float = 0.0
    estimated = False

    @property
    def seen(self) -> Array:
        return self.values

    def take(self, keep: Array) -> Whole:
        return Whole(
            self.values[keep], self.excess if isinstance(self.excess, float) else self.excess[keep]
        )

    def response(self, sample: Any, estimand: Estimand, augment: bool) -> Whole:
        return self

    def pullback(self, arm: int, rows: slice, loadings: Array, influence: Array) -> None:
        pass

    def notes(self) -> list[Note]:
        return []
