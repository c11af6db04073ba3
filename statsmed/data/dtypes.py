"""Columns of any dtype as floats, booleans or levels."""

from __future__ import annotations

import keyword
import numbers
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from patsy.util import SortAnythingKey

from statsmed._options import listed
from statsmed.errors import DataError
from statsmed.numerics.linalg import Array

NUMBER_TEXT = re.compile(
    r"\s*[-+\u2212]?[$€£]?\s*[.,]?\d[\d.,' \xa0]*(e[-+]?\d+)?\s*[%€]?\s*", re.I
)
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal")


@dataclass(frozen=True)
class Levels:
    """A categorical variable: each row's position among the levels that occur."""

    codes: Array
    levels: tuple[Any, ...]
    contrast: Any = None


def is_number_dtype(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf" or (
        values.dtype.kind == "O" and types.is_numeric_dtype(values.dtype)
    )


def is_categorical(values: pd.Series) -> bool:
    """Whether the dtype is pandas' category or Arrow's dictionary."""
    return isinstance(values.dtype, pd.CategoricalDtype) or str(values.dtype).startswith("dict")


def floats(values: pd.Series) -> Array:
    """Numbers as float64 with NaN for the missing; float64 is not copied."""
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy(dtype=float)
    return values.to_numpy(dtype=float, na_value=np.nan)


def is_missing(values: pd.Series) -> Array:
    # Nullable and Arrow floats can hold a NaN that isna() does not see.
    if values.dtype.kind == "f":
        return np.isnan(floats(values))
    return np.asarray(pd.isna(values.array))


def plain(values: pd.Series, name: str) -> pd.Series:
    """Values as float64 or bool where they are such, so that arithmetic cannot overflow."""
    if values.dtype == np.float64 or is_categorical(values):
        return values
    kind = types.infer_dtype(values) if values.dtype == object else ""
    if values.dtype.kind == "c" or kind == "complex":
        raise DataError(f"{name} holds complex numbers. Use their real part or modulus.")
    if is_number_dtype(values):
        return pd.Series(floats(values), values.index, name=values.name, copy=False)
    boolean = values.dtype.kind == "b" or kind == "boolean"
    if not (boolean or kind in _NUMBER_KINDS or (kind.startswith("mixed") and _all_real(values))):
        return values
    missing = is_missing(values)
    if missing.any():
        converted = np.full(len(values), np.nan)
        converted[~missing] = values[~missing].to_numpy(dtype=float)
    else:
        converted = values.to_numpy(dtype=bool if boolean else float)
    return pd.Series(converted, values.index, name=values.name, copy=False)


def _all_real(values: pd.Series) -> bool:
    kinds = set(map(type, values.dropna().to_numpy()))
    return all(issubclass(kind, numbers.Real | Decimal | np.bool_) for kind in kinds)


def as_numbers(values: pd.Series, name: str, alternative: str = "") -> Array:
    """Values that must be numbers, with NaN for the missing."""
    values = plain(values.astype(object) if is_categorical(values) else values, name)
    if values.dtype.kind in "fb":
        return floats(values)
    present = values[~is_missing(values)]
    if not len(present):
        return np.full(len(values), np.nan)
    if strays := stray_cells(present):
        raise DataError(
            f"{name} must be numeric, but holds {strays}. Mend that; or, if it marks a missing "
            "value, use pd.to_numeric(..., errors='coerce')."
        )
    examples = listed(dict.fromkeys(map(repr, present.head(100).tolist())), 3)
    raise DataError(
        f"{name} must be numeric or boolean, but holds {examples}. Convert it with "
        f"pd.to_numeric{alternative}."
    )


def stray_cells(values: pd.Series) -> str:
    """The cells that are no numbers, each with its first row, in a column of numbers."""
    cells = values[~is_missing(values)].astype(object)
    texts = cells.astype(str)
    unread = pd.to_numeric(texts, errors="coerce").isna().to_numpy()
    # "1,200" is hard to read, but the "-" beside it is no number at all.
    foreign = unread.copy()
    foreign[unread] = [not NUMBER_TEXT.fullmatch(text) for text in texts[unread]]
    stray = foreign if foreign.any() else unread
    if not stray.any():
        stray = np.array([isinstance(cell, str) for cell in cells], dtype=bool)
    first = cells[stray][~texts[stray].duplicated().to_numpy()]
    # One mark may fill most rows, as "-" does where it stands for zero.
    if 2 * stray.sum() > len(cells) and (not foreign.any() or len(first) > texts[~stray].nunique()):
        return ""
    return listed((f"{cell!r} in row {row!r}" for row, cell in first.items()), 3)


def as_levels(values: pd.Series, name: str) -> Levels:
    """Levels of complete values, in the categories' order or else sorted.

    Whole floats become integers.
    """
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        codes, found = pd.factorize(values.to_numpy(), sort=True)
        levels = found.tolist()
        return Levels(codes, tuple(map(_simple, levels) if found.dtype.kind == "f" else levels))
    ordered = isinstance(values.dtype, pd.CategoricalDtype)
    if is_categorical(values) and not ordered:
        # Arrow's factorize keeps the dictionary's unused entries.
        values = values.astype(object)
    try:
        codes, found = pd.factorize(values, sort=ordered)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"{name} holds lists or the like. Give single values.") from error
    levels = found.tolist()
    if not ordered:
        try:
            order = sorted(range(len(levels)), key=levels.__getitem__)
        except TypeError:
            order = sorted(range(len(levels)), key=lambda j: SortAnythingKey(levels[j]))
        codes, levels = np.argsort(order)[codes], [levels[j] for j in order]
    return Levels(codes, tuple(map(_simple, levels)))


def _simple(level: Any) -> Any:
    level = level.item() if isinstance(level, np.number | np.bool_ | np.str_) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def quoted(name: Any) -> str:
    """A column's name as a formula needs it."""
    safe = isinstance(name, str) and name.isascii() and name.isidentifier()
    return name if safe and not keyword.iskeyword(name) else f"Q({_simple(name)!r})"
