"""Columns of any dtype as floats, booleans or levels, refusing those that are ambiguous."""

from __future__ import annotations

import keyword
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from statsmed._options import listed
from statsmed.errors import DataError
from statsmed.numerics.linalg import Array

_MAX_IMPLICIT_LEVELS = 100
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal")
_TIME_KINDS = ("datetime64", "datetime", "date", "time", "timedelta64", "timedelta", "period")
_NUMBER_TEXT = re.compile(
    r"\s*[-+\u2212]?[$€£]?\s*[.,]?\d[\d.,' \xa0]*(e[-+]?\d+)?\s*[%€]?\s*", re.I
)
_DATE_TEXT = re.compile(r"\s*\d{1,4}[-/]\d{1,2}[-/]\d{1,4}([ T].*)?")
_IDENTIFIER_NAME = re.compile(r"(.*[_. ])?(id|ID|Id)|.*[a-z](ID|Id)|(case|resp|p)id")


@dataclass(frozen=True)
class Levels:
    """A categorical variable: each row's position among the levels that occur."""

    codes: Array
    levels: tuple[Any, ...]
    contrast: Any = None


def as_frame(data: Any) -> tuple[pd.DataFrame, bool]:
    """The data as a frame of our own, and whether its index is the user's."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False), True
    try:
        if hasattr(data, "to_dict") and hasattr(data, "schema"):
            # polars converts to pandas only through pyarrow, which may be absent.
            return pd.DataFrame({name: _from_polars(data[name]) for name in data.columns}), False
        if hasattr(data, "to_pandas"):
            return data.to_pandas(), False
        frame = pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"data must be a frame, or a dict of columns of one length: {error}"
        ) from error
    labelled = isinstance(data, dict) and any(isinstance(v, pd.Series) for v in data.values())
    return frame, labelled


def _from_polars(values: Any) -> Any:
    if hasattr(values.dtype, "categories") and type(values.dtype).__name__ == "Enum":
        return pd.Categorical(values.to_list(), categories=values.dtype.categories.to_list())
    return values.to_numpy()


def _is_number_dtype(values: pd.Series) -> bool:
    return types.is_numeric_dtype(values) and not types.is_bool_dtype(values)


def is_missing(values: pd.Series) -> Array:
    # Nullable and Arrow floats can hold a NaN that isna() does not see.
    if values.dtype.kind == "f":
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return np.asarray(values.isna())


def plain(values: pd.Series, name: str) -> pd.Series:
    """Complete values as float64 or bool where they are such, so arithmetic cannot overflow."""
    if values.dtype == np.float64 or isinstance(values.dtype, pd.CategoricalDtype):
        return values
    if values.dtype.kind == "c":
        raise DataError(f"{name} holds complex numbers. Use their real part or modulus.")
    kind = types.infer_dtype(values) if values.dtype == object else None
    if types.is_bool_dtype(values.dtype) or kind == "boolean":
        return pd.Series(values.to_numpy(dtype=bool), values.index)
    if _is_number_dtype(values) or kind in _NUMBER_KINDS:
        return pd.Series(values.to_numpy(dtype=float), values.index)
    return values


def as_numbers(values: pd.Series, name: str) -> Array:
    """Values that must be numbers, with NaN for the missing."""
    missing = is_missing(values)
    present = values[~missing] if missing.any() else values
    if isinstance(present.dtype, pd.CategoricalDtype):
        present = present.astype(object)
    present = plain(present, name)
    if len(present) and present.dtype.kind not in "fb":
        examples = listed(map(repr, present.drop_duplicates().head(3).tolist()))
        raise DataError(
            f"{name} must be numeric or boolean, but holds {examples}. Convert it with "
            "pd.to_numeric, or compare it to a level, as in I(y == 'yes')."
        )
    numbers = np.full(len(values), np.nan)
    numbers[~missing] = present.to_numpy(dtype=float)
    return numbers


def as_levels(values: pd.Series) -> Levels:
    """Levels in the categories' order, or else sorted. Whole floats become integers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, found = pd.factorize(values, sort=True)
        levels = list(found)
    else:
        try:
            codes, found = pd.factorize(values)
        except TypeError as error:
            raise DataError(
                f"{values.name} holds lists or the like. Give single values."
            ) from error
        levels = found.tolist()
        mixed = len({isinstance(level, str) for level in levels}) > 1
        order = sorted(range(len(levels)), key=lambda j: str(levels[j]) if mixed else levels[j])
        codes = np.append(np.argsort(order), -1)[codes]
        levels = [levels[j] for j in order]
    return Levels(codes, tuple(_simple(level) for level in levels))


def _simple(level: Any) -> Any:
    level = level.item() if isinstance(level, np.number | np.bool_ | np.str_) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def implicit_levels(values: pd.Series, name: str) -> Levels:
    """The levels of a term not wrapped in C(), unless it looks like something else."""
    wrap = f"If it really is categorical, write C({quoted(name)})."
    dates = (
        f"{name} holds dates or times. Turn it into a number, such as days since a start. {wrap}"
    )
    if values.dtype.kind in "mM":
        raise DataError(dates)
    coded = as_levels(values)
    sample = coded.levels[:: 1 + len(coded.levels) // 1000]
    if types.infer_dtype(sample) in _TIME_KINDS:
        raise DataError(dates)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        texts = [str(level) for level in sample]
        if 2 * sum(bool(_DATE_TEXT.fullmatch(text)) for text in texts) > len(texts):
            raise DataError(dates)
        odd = [text for text in texts if not _NUMBER_TEXT.fullmatch(text)]
        if 2 * len(odd) <= len(texts):
            examples = listed(map(repr, [*odd[:2], *(t for t in texts if t not in odd)][:4]))
            raise DataError(
                f"{name} holds numbers as text, such as {examples}. Clean it and convert it with "
                f"pd.to_numeric. {wrap}"
            )
    n_levels = len(coded.levels)
    if n_levels > _MAX_IMPLICIT_LEVELS or n_levels > max(10, len(values) / 3):
        raise DataError(
            f"{name} has {n_levels} levels in {len(values)} rows, like an identifier. Leave it "
            f"out or coarsen it. {wrap}"
        )
    return coded


def refuse_numeric_identifier(values: Array, name: str) -> None:
    if _IDENTIFIER_NAME.fullmatch(name) and (values % 1 == 0).all() and pd.Series(values).is_unique:
        raise DataError(
            f"{name} looks like an identifier: a different whole number in every row. Leave it "
            f"out. If it really is a covariate, write I({quoted(name)})."
        )


def near_duplicates(levels: tuple[Any, ...]) -> list[Any]:
    """Levels that differ from another only in case or surrounding space."""
    keys = pd.Index([str(level).strip().casefold() for level in levels])
    return [level for level, twin in zip(levels, keys.duplicated(keep=False), strict=True) if twin]


def quoted(name: Any) -> str:
    """A column's name as a formula needs it."""
    safe = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    return name if safe else f"Q({name!r})"
