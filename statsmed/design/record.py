"""What the design layer hands on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import suggestion
from statsmed.errors import DataError, Note
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample


@dataclass(frozen=True)
class Labels:
    """What the summary says about the data. `outcome_terms` is None if they are the balanced."""

    outcome: str
    outcome_range: tuple[float, float]
    treatment: str
    levels: tuple[str, str]
    covariates: tuple[str, ...]
    mediators: tuple[str, ...]
    outcome_terms: tuple[str, ...] | None
    sample_weights: str | None
    arm_sizes: tuple[int, int]
    n_dropped: int
    redundant: tuple[str, ...]


@dataclass(frozen=True)
class Rows:
    """Which of the user's rows are used.

    `selected` has the positions that `subset` chose, and `complete` those among them with no
    missing value; None means all. `labelled` is False if the data came without an index.
    """

    index: pd.Index
    n_source: int
    selected: Array | None
    complete: Array | None
    labelled: bool

    @property
    def positions(self) -> Array:
        return self._complete(np.arange(self.n_source) if self.selected is None else self.selected)

    def _complete(self, values: Any) -> Any:
        return _take(values, self.complete)

    def take(self, values: Any) -> Any:
        """The used rows of something as long as the user's frame."""
        return self._complete(_take(values, self.selected))

    def spread(self, values: Array) -> Array:
        """Undo `take`, with zeros in the rows that are not used."""
        full = np.zeros(self.n_source, dtype=values.dtype)
        full[self.positions] = values
        return full

    def align(self, values: Any, name: str, frame: pd.DataFrame | None) -> pd.Series:
        """A column name, a Series or an array, as one value for each used row."""
        if isinstance(values, str) or np.ndim(values) == 0:
            if frame is None:
                raise DataError(
                    f"{name}={values!r} names a column, but a saved or pickled result does not "
                    "keep your frame. Pass the column itself."
                )
            return self.take(column(frame, values, name))
        if np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = (
                pd.DataFrame(values).iloc[:, 0] if hasattr(values, "iloc") else np.ravel(values)
            )
        if np.ndim(values) != 1:
            raise DataError(f"{name} must be one column; its shape is {np.shape(values)}.")
        if isinstance(values, pd.Series) and self.labelled:
            return self._align_labels(values, name)
        return self._align_positions(pd.Series(values), name)

    def _align_positions(self, values: pd.Series, name: str) -> pd.Series:
        if len(values) == self.n_source:
            return self.take(values)
        if self.selected is not None and len(values) == len(self.selected):
            return self._complete(values)
        if len(values) == len(self.index):
            return values
        raise DataError(
            f"{name} has {len(values)} values, but the data have {self.n_source} rows, of which "
            f"{len(self.index)} are used. Give one value for each row, or a column name."
        )

    def _align_labels(self, values: pd.Series, name: str) -> pd.Series:
        if values.index.equals(self.index):
            return values
        if values.index.is_unique and self.index.is_unique:
            found = values.index.get_indexer(self.index)
            if (found >= 0).all():
                return values.take(found)
        aligned = self._align_positions(values, name)
        if aligned.index.equals(self.index) or values.index.equals(pd.RangeIndex(len(values))):
            return aligned
        raise DataError(
            f"The index of {name} does not match the data's. Give it the same index, or pass "
            "its values as an array in the data's row order."
        )


@dataclass(frozen=True)
class Design:
    """The arrays of an analysis, and what is needed to label its results.

    Row i of `sample` is used row ``order[i]``. `overlap` describes each balanced term on which
    the arms do not overlap. `origins` maps each basis column to its formula term and variables.
    """

    sample: Sample
    order: Array
    rows: Rows
    labels: Labels
    notes: tuple[Note, ...]
    overlap: tuple[str, ...]
    origins: dict[str, tuple[str, ...]]
    mediator_variables: tuple[str, ...]

    def in_row_order(self, values: Array) -> Array:
        """Values of the sample's rows in the user's order; rows of no weight get zero."""
        result = np.zeros((len(self.rows.index), *values.shape[1:]))
        result[self.order] = values
        return result

    def columns_of(self, name: str) -> set[str]:
        """The basis columns that are, belong to the term, or involve the variable, `name`."""
        return {key for key, origin in self.origins.items() if name == key or name in origin}


def _take(values: Any, positions: Array | None) -> Any:
    return values if positions is None else values.take(positions, axis=0)


def column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    if name not in frame.columns:
        raise DataError(f"The data have no column {name!r} ({role}). {suggestion(name, frame)}")
    values = frame[name]
    if values.ndim != 1:
        raise DataError(f"The data have {values.shape[1]} columns named {name!r}. Rename them.")
    return values
