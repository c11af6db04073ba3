"""The arrays given to a model's constructor, joined in one frame."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import counted
from statsmed.data import dtypes
from statsmed.data.frames import as_frame, as_series, column, shape_of
from statsmed.errors import DataError
from statsmed.formula.limits import MAX_COLUMNS, too_wide

# exog may also hold a constant, the treatment and the sampling weights.
_SPARE_COLUMNS = 3


class Joined:
    """Columns from several arrays, checked to describe the same rows."""

    def __init__(self) -> None:
        self.columns: dict[Hashable, pd.Series] = {}
        self.index: pd.Index | None = None
        self.length: int | None = None
        self._clashes: set[str] = set()
        self._unnamed: set[Hashable] = set()

    def add(self, values: Any, role: str, prefix: str) -> list[Hashable]:
        """Add the columns of `values`; those without a name are `prefix` and a number."""
        if self._is_list_of_columns(values):
            parts = [
                self._add(part, role, f"{prefix}{j}", numbered=False)
                for j, part in enumerate(values, start=1)
            ]
            return list(dict.fromkeys(name for part in parts for name in part))
        return self._add(values, role, prefix, numbered=True)

    def add_one(self, values: Any, role: str, name: str) -> Hashable:
        names = self._add(values, role, name, numbered=False)
        if len(names) != 1:
            raise DataError(f"{role} must be one column, not {len(names)}.")
        return names[0]

    def names_in(self, given: Any) -> list[str] | None:
        """`given` as names of columns, or None if it is data."""
        if isinstance(given, str):
            return [given]
        listlike = isinstance(given, list | tuple | pd.Index) and len(given) != self.length
        return list(given) if listlike and all(isinstance(name, str) for name in given) else None

    def named(self, name: str, available: list[Hashable]) -> Hashable:
        if name in self._clashes:
            raise DataError(f"Several different columns are named {name!r}. Rename them.")
        if name not in available:
            column(pd.DataFrame(columns=available), name, "looked for in exog")
        return name

    def copy_of(self, name: Hashable, among: list[Hashable]) -> Hashable | None:
        """A column that came without a name, and holds the same numbers as `name`."""
        own = self.columns[name]
        if own.dtype.kind not in "biuf":
            return None
        numbers = dtypes.floats(own)
        for other in filter(self._unnamed.__contains__, among):
            values = self.columns[other]
            if values.dtype.kind in "biuf" and all(
                np.array_equal(dtypes.floats(values.iloc[:stop]), numbers[:stop], equal_nan=True)
                for stop in (50, None)
            ):
                return other
        return None

    def frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(self.columns, copy=False)
        if self.index is not None:
            frame.index = self.index
        return frame

    def _is_list_of_columns(self, values: Any) -> bool:
        if not isinstance(values, list | tuple) or len(values) in (0, self.length):
            return False
        return shape_of(values[0]) == (self.length,)

    def _add(self, values: Any, role: str, prefix: str, numbered: bool) -> list[Hashable]:
        table, labelled = _table(values, role)
        if self.length not in (None, len(table)):
            raise DataError(
                f"{role} has {counted(len(table), 'row')}, but endog has {self.length}. Give each "
                "input one row for each observation."
            )
        self.length = len(table)
        if labelled:
            if self.index is not None and not table.index.equals(self.index):
                raise DataError(
                    f"The index of {role} differs from that of the other inputs. Take them all "
                    "from one frame, or pass plain arrays in the same row order."
                )
            self.index = table.index
        names: list[Hashable] = []
        for label, series in table.items():
            if _is_intercept(label, series, role):
                continue
            series = pd.Series(series.array, dtype=series.dtype, copy=False)
            default = f"{prefix}{len(names) + 1}" if numbered else prefix
            name = label if isinstance(label, str) and label else default
            while name in self.columns and not self.columns[name].equals(series):
                self._clashes.add(name)
                name += "_"
            self.columns[name] = series
            if not isinstance(label, str):
                self._unnamed.add(name)
            names.append(name)
        return list(dict.fromkeys(names))


def _is_intercept(label: Any, values: pd.Series, role: str) -> bool:
    """Whether this is a column of ones that was meant as the constant."""
    if isinstance(label, str):
        meant = label.lower().strip("(_)") in ("const", "cons", "intercept")
    else:
        meant = role in ("exog", "outcome_covariates")
    numeric = meant and values.dtype.kind in "iuf"
    return numeric and all((dtypes.floats(values.iloc[:stop]) == 1).all() for stop in (50, None))


def _table(values: Any, role: str) -> tuple[pd.DataFrame, bool]:
    """`values` as a frame, and whether its index is the user's."""
    shape = (0, len(values)) if isinstance(values, Mapping) else shape_of(values)
    if len(shape) not in (1, 2):
        advice = " For a formula, call from_formula." if isinstance(values, str) else ""
        raise DataError(f"{role} must be an array with one row for each observation.{advice}")
    if len(shape) == 1 and not getattr(getattr(values, "dtype", None), "names", None):
        return as_series(values).to_frame(), isinstance(values, pd.Series)
    if shape[1:] > (MAX_COLUMNS + _SPARE_COLUMNS,):
        raise too_wide(shape[1], f"{role} has {counted(shape[0], 'row')} and {shape[1]:,} columns.")
    if isinstance(values, pd.DataFrame):
        return values, True
    if hasattr(values, "toarray"):
        values = values.toarray()
    if len(shape) == 2 and isinstance(values, np.ndarray | list | tuple):
        names = getattr(getattr(values, "design_info", None), "column_names", None)
        return pd.DataFrame(values, columns=names, copy=False), False
    return as_frame(values)
