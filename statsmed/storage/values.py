"""Arrays, indexes and index labels as plain values, without numpy's or pandas' pickles."""

from __future__ import annotations

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from statsmed.numerics.linalg import Array

# Labels that are kept as text, each with its reader. A subclass comes before its base.
_TEXT_LABELS: dict[str, tuple[type, Callable[[str], Any]]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


def array_to_plain(array: Array) -> dict[str, Any]:
    order = "F" if array.ndim > 1 and array.strides[0] < array.strides[1] else "C"
    data = array.tobytes("F" if order == "F" else "C")
    return {"dtype": array.dtype.str, "shape": list(array.shape), "order": order, "data": data}


def array_from_plain(plain: dict[str, Any]) -> Array:
    flat = np.frombuffer(plain["data"], np.dtype(plain["dtype"]))
    return flat.reshape(plain["shape"], order=plain["order"]).copy(order="K")


def label_to_plain(label: Any) -> list[Any]:
    """A label of a row or a group, as its kind and value. An unknown kind becomes text."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if label is None or type(label) in (bool, int, float, str, bytes):
        return ["plain", label]
    if label is pd.NA or label is pd.NaT:
        return ["NA" if label is pd.NA else "NaT", None]
    if isinstance(label, tuple):
        return ["tuple", [label_to_plain(part) for part in label]]
    if isinstance(label, pd.Interval):
        return ["interval", label_to_plain((label.left, label.right, label.closed))]
    if isinstance(label, pd.Period):
        return ["period", [label.ordinal, label.freqstr]]
    kinds = (kind for kind, (base, _) in _TEXT_LABELS.items() if isinstance(label, base))
    return [next(kinds, "plain"), str(label)]


def label_from_plain(plain: list[Any]) -> Any:
    kind, value = plain
    if kind == "tuple":
        return tuple(map(label_from_plain, value))
    if kind == "interval":
        return pd.Interval(*label_from_plain(value))
    if kind == "period":
        return pd.Period(ordinal=value[0], freq=value[1])
    if kind in _TEXT_LABELS:
        return _TEXT_LABELS[kind][1](value)
    return {"plain": value, "NA": pd.NA, "NaT": pd.NaT}[kind]


def index_to_plain(index: pd.Index) -> dict[str, Any]:
    plain: dict[str, Any] = {"names": [label_to_plain(name) for name in index.names]}
    if isinstance(index, pd.RangeIndex):
        return plain | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        return plain | {
            "levels": [index_to_plain(index.get_level_values(j)) for j in range(index.nlevels)]
        }
    if isinstance(index, pd.CategoricalIndex):
        codes, categories = array_to_plain(index.codes), index_to_plain(index.categories)
        return plain | {"categories": categories, "codes": codes, "ordered": bool(index.ordered)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
        offset = None if zone else index.tz.utcoffset(None)
        zone = zone or (offset or datetime.timedelta()).total_seconds()
        return plain | {"array": array_to_plain(index.tz_convert(None).to_numpy()), "zone": zone}
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return plain | {"array": array_to_plain(index.to_numpy())}
    return plain | {"labels": [label_to_plain(label) for label in index], "dtype": str(index.dtype)}


def index_from_plain(plain: dict[str, Any]) -> pd.Index:
    if "range" in plain:
        index = pd.RangeIndex(*plain["range"])
    elif "levels" in plain:
        index = pd.MultiIndex.from_arrays([index_from_plain(level) for level in plain["levels"]])
    elif "categories" in plain:
        codes, categories = array_from_plain(plain["codes"]), index_from_plain(plain["categories"])
        index = pd.CategoricalIndex(pd.Categorical.from_codes(codes, categories, plain["ordered"]))
    elif "array" in plain:
        index = pd.Index(array_from_plain(plain["array"]))
        zone = plain.get("zone")
        if isinstance(zone, float):
            zone = datetime.timezone(datetime.timedelta(seconds=zone))
        index = index if zone is None else index.tz_localize("UTC").tz_convert(zone)
    else:
        labels = [label_from_plain(label) for label in plain["labels"]]
        try:
            index = pd.Index(labels, dtype=plain["dtype"], tupleize_cols=False)
        except (TypeError, ValueError, ImportError, NotImplementedError):
            # The dtype may need a package, or a release of pandas, that is not installed.
            index = pd.Index(labels, dtype=object, tupleize_cols=False)
    return index.set_names([label_from_plain(name) for name in plain["names"]])
