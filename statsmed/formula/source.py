"""The frame, and what formulas use of the caller's scope."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from statsmed.data.frames import column
from statsmed.data.rows import Rows
from statsmed.errors import DataError
from statsmed.numerics.linalg import Array

Computed = TypeVar("Computed")


class Piloted(NamedTuple):
    """What a factor learns its knots and centres from, and its levels if it has a few."""

    inputs: list[Any]
    levels: tuple[Any, ...]


@dataclass
class Source:
    """Where variables get their values.

    `variables` holds the columns met so far, and the caller's arrays with one entry for each
    row, which lose rows as the frame does. `names` are the other objects used, such as functions.

    If a model is built on a part of a sample, `whole` gives for each factor the rows on which the
    whole sample computes it, so that medians, bins and knots are the same in every part.
    A shard cannot see the whole, so its factors learn from a `pilot` sample of it.
    """

    frame: pd.DataFrame
    variables: dict[Hashable, Any] = field(default_factory=dict)
    names: dict[str, Any] = field(default_factory=dict)
    whole: Callable[[Any], Rows] | None = None
    pilot: dict[Any, Piloted] = field(default_factory=dict)
    _computed: dict[Hashable, tuple[Any, Array]] = field(default_factory=dict, init=False)

    def once(
        self, factor: Hashable, rows: Rows, compute: Callable[[Rows], Computed]
    ) -> tuple[Computed, Array | slice]:
        """What `compute` gives on the whole sample, and where `rows` are in that."""
        if self.whole is None:
            return compute(rows), slice(None)
        if factor not in self._computed:
            whole = self.whole(factor)
            self._computed[factor] = compute(whole), whole.spread(1 + np.arange(len(whole.index)))
        value, places = self._computed[factor]
        if not (picks := rows.take(places)).all():
            raise DataError("A term has no value in some rows. Make it a column of the data.")
        return value, picks - 1

    def __getitem__(self, variable: Hashable) -> Any:
        if variable not in self.variables:
            self.variables[variable] = column(self.frame, variable, "used in a term")
        return self.variables[variable]

    def is_per_row(self, value: Any) -> bool:
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
        return isinstance(shape, tuple) and len(shape) in (1, 2) and shape[0] == len(self.frame)

    def adopt(self, name: str, value: Any) -> Hashable:
        """Make a variable of the caller's array. ``data.x`` is the column x, and has its role."""
        if isinstance(value, pd.Series | pd.DataFrame):
            if not value.index.equals(self.frame.index):
                raise DataError(
                    f"{name} has another index than the data. Make it a column of the data."
                )
            own = self.frame.get(value.name) if isinstance(value, pd.Series) else None
            if own is not None and value.equals(own):
                return value.name
        elif isinstance(value, list) and not np.ndim(value[0]):
            value = pd.Series(value, self.frame.index)
        else:
            value = value if isinstance(value, np.ndarray | pd.Categorical) else np.asarray(value)
            if value.ndim == 1:
                value = pd.Series(value, self.frame.index)
            elif value.dtype.kind in "biuf":
                value = np.ma.filled(value.astype(float, copy=False), np.nan)
        self.variables[name] = value
        return name
