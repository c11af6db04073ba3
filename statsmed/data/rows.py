"""Which of the user's rows are used, and other inputs matched to them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import counted
from statsmed.data.frames import as_series, column, shape_of
from statsmed.errors import DataError
from statsmed.numerics.linalg import Array


@dataclass(frozen=True)
class Rows:
    """Which of the user's rows are used.

    `selected` has the positions that `subset` chose, and `complete` those among them with no
    missing value or no weight; None means all. `labelled` is False if the data came without an
    index.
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

    def only(self, keep: Array) -> Rows:
        """The used rows where the mask `keep` holds."""
        if keep.all():
            return self
        places = np.flatnonzero(keep)
        complete = places if self.complete is None else self.complete[places]
        return replace(self, index=self.index.take(places), complete=complete)

    def spread(self, values: Array) -> Array:
        """Undo `take`, with zeros in the rows that are not used."""
        full = np.zeros(self.n_source, dtype=values.dtype)
        full[self.positions] = values
        return full

    def find_in(self, labels: pd.Index) -> Array | None:
        """Where each used row's label is in `labels`; None unless each is there exactly once."""
        return _find(self.index, labels)

    def align(self, values: Any, name: str, frame: pd.DataFrame | None) -> pd.Series:
        """A column name, a Series or an array, as one value for each used row."""
        shape = shape_of(values)
        if not shape:
            if frame is None:
                raise DataError(
                    f"{name}={values!r} names a column, but a saved or pickled result does not "
                    "keep your frame. Pass the column itself."
                )
            return self.take(column(frame, values, name))
        if shape[1:] == (1,):
            values = values.iloc[:, 0] if hasattr(values, "iloc") else np.ravel(values)
        elif len(shape) != 1:
            raise DataError(f"{name} must be one column; its shape is {shape}.")
        if isinstance(values, pd.Series) and self.labelled:
            return self._align_labels(as_series(values), name, frame)
        return self._align_positions(as_series(values), name)

    def _align_positions(self, values: pd.Series, name: str) -> pd.Series:
        if len(values) == self.n_source:
            return self.take(values)
        if self.selected is not None and len(values) == len(self.selected):
            return self._complete(values)
        if len(values) == len(self.index):
            return values
        raise DataError(
            f"{name} has {counted(len(values), 'value')}, but the data have {self.n_source} rows, "
            f"of which {len(self.index)} are used. Give one value for each row, or a column name."
        )

    def _align_labels(self, values: pd.Series, name: str, frame: pd.DataFrame | None) -> pd.Series:
        if values.index.equals(self.index):
            return values
        fresh, found = values.index.equals(pd.RangeIndex(len(values))), self.find_in(values.index)
        if found is None:
            aligned = self._align_positions(values, name)
            if fresh or aligned.index.equals(self.index):
                return aligned
        elif not fresh or len(values) != self.n_source or np.array_equal(found, self.positions):
            return values.take(found)
        elif frame is not None:
            # 0, 1, ... may hold the used rows' labels by chance, as when the frame's run from 1.
            by_label = _find(frame.index, values.index) is not None
            return values.take(found) if by_label else self.take(values)
        raise DataError(
            f"The index of {name} does not match the data's. Give it the same index, or pass "
            "its values as an array in the data's row order."
        )


def _take(values: Any, positions: Array | None) -> Any:
    return values if positions is None else values.take(positions, axis=0)


def _find(wanted: pd.Index, labels: pd.Index) -> Array | None:
    if not (wanted.is_unique and labels.is_unique and wanted.nlevels == labels.nlevels):
        return None
    found = labels.get_indexer(wanted)
    return found if (found >= 0).all() else None
