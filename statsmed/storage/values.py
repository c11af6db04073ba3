"""Arrays, indexes and index labels as plain values, without numpy's or pandas' pickles."""

from __future__ import annotations

import contextlib
import datetime
import decimal
import re
import uuid
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from statsmed.errors import StatsmedError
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
# pandas 2.1's names for the lengths of periods, which pandas 3 no longer reads
_PERIODS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def array_to_plain(array: Array) -> dict[str, Any]:
    if array.dtype.hasobject:
        raise StatsmedError("An array of objects has no saved form. Save summary_frame() instead.")
    order = "F" if array.ndim > 1 and array.strides[0] < array.strides[1] else "C"
    data = array.tobytes("F" if order == "F" else "C")
    return {"dtype": array.dtype.str, "shape": list(array.shape), "order": order, "data": data}


def array_from_plain(plain: dict[str, Any]) -> Array:
    flat = np.frombuffer(plain["data"], np.dtype(plain["dtype"]))
    return flat.reshape(plain["shape"], order=plain["order"]).copy(order="K")


def label_to_plain(label: Any) -> Any:
    """A row's or group's label: text, or else its kind and value. An unknown kind becomes text."""
    if type(label) is str:
        return label
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    elif isinstance(label, np.timedelta64 | datetime.timedelta):
        label = pd.Timedelta(label)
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
        return ["period", [label.ordinal, _period_length(label.freqstr)]]
    if isinstance(label, int | str):
        # A member of an enumeration that is equal to its value
        return ["plain", int(label) if isinstance(label, int) else str.__str__(label)]
    kinds = (kind for kind, (base, _) in _TEXT_LABELS.items() if isinstance(label, base))
    return [next(kinds, "plain"), str(label)]


def _period_length(name: str) -> str:
    return re.sub(r"(?<![A-Za-z-])[A-Z](?![A-Za-z])", lambda m: _PERIODS.get(m[0], m[0]), name)


def keys_to_plain(keys: Collection[Any]) -> list[Any]:
    plain = list(map(label_to_plain, keys))
    if len(set(map(label_from_plain, plain))) < len(keys):
        raise StatsmedError(
            "Two groups' labels are objects that print alike, and only their text can be saved. "
            "Group by text or numbers."
        )
    return plain


def label_from_plain(plain: Any) -> Any:
    if isinstance(plain, str):
        return plain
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
        index = index.remove_unused_levels()
        levels, codes = map(index_to_plain, index.levels), map(array_to_plain, index.codes)
        return plain | {"levels": list(levels), "codes": list(codes)}
    if isinstance(index, pd.CategoricalIndex):
        plain |= {"categories": index_to_plain(index.categories), "ordered": bool(index.ordered)}
        return plain | {"codes": array_to_plain(index.codes)}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        plain["frequency"] = index.freqstr
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
        offset = None if zone else index.tz.utcoffset(None)
        zone = zone or (offset or datetime.timedelta()).total_seconds()
        return plain | {"array": array_to_plain(index.tz_convert(None).to_numpy()), "zone": zone}
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return plain | {"array": array_to_plain(index.to_numpy())}
    return plain | {"labels": [label_to_plain(label) for label in index], "dtype": str(index.dtype)}


@contextlib.contextmanager
def _if_understood() -> Iterator[None]:
    """A dtype or a frequency may need a package, or a release of pandas, that is not installed."""
    unknown = (TypeError, ValueError, ImportError, NotImplementedError)
    with warnings.catch_warnings(), contextlib.suppress(*unknown):
        warnings.simplefilter("ignore")
        yield


def index_from_plain(plain: dict[str, Any]) -> pd.Index:
    if "range" in plain:
        index = pd.RangeIndex(*plain["range"])
    elif "levels" in plain:
        levels, parts = (
            map(index_from_plain, plain["levels"]),
            map(array_from_plain, plain["codes"]),
        )
        index = pd.MultiIndex(list(levels), list(parts))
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
        index = pd.Index(labels, dtype=object, tupleize_cols=False)
        with _if_understood():
            # Before pandas 3, "str" is no dtype, and would turn a missing label into text.
            if plain["dtype"] != "str" or pd.Index([""]).dtype == "str":
                index = pd.Index(labels, dtype=plain["dtype"], tupleize_cols=False)
    if plain.get("frequency"):
        with _if_understood():
            index = type(index)(index, freq=plain["frequency"])
    return index.set_names([label_from_plain(name) for name in plain["names"]])
