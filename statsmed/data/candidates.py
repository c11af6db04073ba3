"""Many candidate mediators, read a few columns at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from statsmed._options import counted
from statsmed.data import dtypes
from statsmed.data.frames import as_frame, as_series, column, shape_of
from statsmed.data.rows import Rows
from statsmed.errors import DataError
from statsmed.numerics.linalg import Array


@dataclass(frozen=True)
class Candidates:
    """The `columns` of a frame or matrix. `places` has the position there of each used row."""

    table: Any
    columns: Array
    names: pd.Index
    places: Array
    in_data: bool

    def read(self, which: Array | slice, rows: Array | slice) -> tuple[Array, Array]:
        """Some candidates on some used rows, as floats; and which are not numbers, and so NaN."""
        columns, places = self.columns[which], self.places[rows]
        readable = np.ones(len(columns), dtype=bool)
        run = slice(columns[0], columns[-1] + 1) if (np.diff(columns) == 1).all() else columns
        if not isinstance(self.table, pd.DataFrame):
            part = self.table[:, run]
            part = part.toarray() if sparse.issparse(part) else part
            return np.asarray(part[places], dtype=float), ~readable
        part = self.table.iloc[:, run]
        if all(isinstance(own, np.dtype) and own.kind in "biuf" for own in set(part.dtypes)):
            return part.to_numpy(float)[places], ~readable
        values = np.full((len(places), len(columns)), np.nan)
        for j, (name, own) in enumerate(part.items()):
            try:
                values[:, j] = dtypes.as_numbers(as_series(own).take(places), str(name))
            except DataError:
                readable[j] = False
        return values, ~readable


def read_candidates(given: Any, frame: pd.DataFrame, rows: Rows) -> Candidates:
    """`given` names columns of the `frame`, or is a table beside it."""
    if isinstance(given, pd.Series | np.ndarray) and given.ndim == 1 and given.dtype.kind == "f":
        given = given.to_frame() if isinstance(given, pd.Series) else given[:, None]
    if len(shape_of(given)) == 2 or isinstance(given, dict):
        found = _from_table(given, frame, rows)
    else:
        names = pd.Index([*given] if np.iterable(given) and not isinstance(given, str) else [given])
        for absent in names[~names.isin(frame.columns)][:1]:
            column(frame, absent, "mediators")
        columns = frame.columns.get_indexer_for(names)
        found = Candidates(frame, columns, frame.columns[columns], rows.positions, True)
    if not len(found.names):
        raise DataError("mediators is empty. Give a list of columns, or a table of candidates.")
    return replace(found, names=_distinct(found.names))


def _distinct(names: pd.Index) -> pd.Index:
    """A name that recurs, as a gene's does for its probes, is numbered from its second use."""
    if names.is_unique:
        return names
    uses = names.to_series().groupby(names.to_list(), dropna=False).cumcount()
    return _distinct(
        pd.Index([f"{n} ({k + 1})" if k else n for n, k in zip(names, uses, strict=True)])
    )


def _from_table(given: Any, frame: pd.DataFrame, rows: Rows) -> Candidates:
    table, labelled = given, False
    if sparse.issparse(given):
        table = sparse.csc_array(given)
    elif np.ma.isMaskedArray(given):
        table = np.ma.filled(given.astype(float), np.nan)
    elif not (isinstance(given, np.ndarray) and given.dtype.kind in "biuf"):
        table, labelled = as_frame(given)
    length, width = table.shape
    if width == rows.n_source != length and not (labelled and rows.index.isin(table.index).all()):
        raise DataError(
            f"mediators has {counted(length, 'row')}, and a column for each row of the data. "
            "Transpose it, so that each candidate is a column."
        )
    names = table.columns if isinstance(table, pd.DataFrame) else pd.RangeIndex(width)
    if not (labelled and rows.labelled) or table.index.equals(frame.index):
        places = rows.align(np.arange(length), "mediators", frame).to_numpy()
    elif (places := rows.find_in(table.index)) is None:
        raise DataError(
            "The index of mediators does not match the data's: it must have each row's label "
            "once. Give it the same index, or pass its values as an array in the data's row order."
        )
    return Candidates(table, np.arange(width), names, places, False)
