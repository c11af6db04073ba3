"""Tables of any library as pandas frames, and their columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import suggestion
from statsmed.errors import DataError


def as_frame(data: Any) -> tuple[pd.DataFrame, bool]:
    """The data as a frame of our own, and whether its index is the user's."""
    if isinstance(data, pd.DataFrame):
        if data.columns.nlevels > 1:
            raise DataError("The data's columns have several levels. Give each a single name.")
        return data.copy(deep=False), True
    try:
        if isinstance(data, Mapping):
            return _from_mapping(data)
        if _is_polars(data) and hasattr(data, "get_columns"):
            # polars converts to pandas only through pyarrow, which may be absent.
            columns = {each.name: as_series(each) for each in data.get_columns()}
            return pd.DataFrame(columns, copy=False), False
        if hasattr(data, "to_pandas"):
            return pd.DataFrame(data.to_pandas()), False
        if isinstance(data, np.ndarray | list):
            return pd.DataFrame(data), False
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(
            f"data must be a frame, or a dict of columns of one length: {error}."
        ) from error
    raise DataError(
        f"data must be a pandas or polars frame, or a dict of columns, not a "
        f"{type(data).__name__}. Read or collect it into one first."
    )


def _from_mapping(data: Mapping[Any, Any]) -> tuple[pd.DataFrame, bool]:
    indexes = [each.index for each in data.values() if isinstance(each, pd.Series)]
    if len(indexes) < len(data) and not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(
            "The Series in data have different indexes, so the rows of its plain arrays cannot "
            "be matched to them. Put the columns in one frame."
        )
    return pd.DataFrame(dict(data)), bool(indexes)


def is_dask(value: Any) -> bool:
    return hasattr(value, "map_partitions") and hasattr(type(value), "__dask_graph__")


def _is_polars(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def as_series(values: Any) -> pd.Series:
    """One-dimensional values as a Series."""
    if isinstance(values, pd.Series):
        # pandas cannot take rows of big-endian numbers, as SAS and FITS files hold.
        swapped = isinstance(values.dtype, np.dtype) and not values.dtype.isnative
        return values.astype(values.dtype.newbyteorder("=")) if swapped else values
    if not _is_polars(values):
        if hasattr(values, "to_pandas"):
            return values.to_pandas()
        return as_series(pd.Series(values, copy=False))
    kind, array = type(values.dtype).__name__, values.to_numpy()
    if kind in ("Enum", "Categorical"):
        levels = values.dtype.categories.to_list() if kind == "Enum" else None
        array = pd.Categorical(array, categories=levels)
    elif array.ndim > 1 or (values.dtype.is_integer() and array.dtype.kind == "f"):
        # Whole numbers with nulls: floats would merge long identifiers.
        large = array.ndim > 1 or (np.abs(array) >= 2**53).any()
        array = pd.Series(values.to_list(), dtype=object) if large else array
    return pd.Series(array, name=values.name, copy=False)


def shape_of(values: Any) -> tuple[int, ...]:
    """Like np.shape, but () for a ragged list."""
    try:
        return tuple(np.shape(values))
    except ValueError:
        return ()


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    try:
        return name in frame.columns
    except TypeError:
        return False


def missing_column_advice(frame: pd.DataFrame, name: Any) -> str:
    if isinstance(name, str) and name in frame.index.names:
        return "It is in the index: make it a column with reset_index()."
    return suggestion(name, frame)


def column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    if not has_column(frame, name):
        shown = repr(name) if name is None or np.isscalar(name) else f"<{type(name).__name__}>"
        raise DataError(
            f"The data have no column {shown} ({role}). {missing_column_advice(frame, name)}"
        )
    values = frame[name]
    if values.ndim != 1:
        raise DataError(f"The data have {values.shape[1]} columns named {name!r}. Rename them.")
    return as_series(values)
