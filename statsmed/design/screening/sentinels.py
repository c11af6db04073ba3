"""Numbers such as -99 that stand for a missing value."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.data import dtypes
from statsmed.data.rows import Rows
from statsmed.errors import DataWarning, Note
from statsmed.formula.evaluation import is_only_categorised
from statsmed.formula.expressions import Factor
from statsmed.formula.source import Source
from statsmed.numerics.linalg import Array

_USUAL_CODE = re.compile(r"-[789]|-?(9+[6-9]|9{2,}\.9+|7{2,}|8{2,}|6{3,})")
_NUMBER = re.compile(r"(?<![\w.])\d+\.?\d*")
# How many times as far from the median as any other value a usual code lies, and any other code.
_FAR, _VERY_FAR = 3, 20
_MOST_CODES = 5
_GLANCE = 1000


def sentinel_notes(
    factors: Iterable[Factor], source: Source, rows: Rows, usual_only: bool = False
) -> list[Note]:
    """Warn of each variable with such a code, unless a term names it or makes it a category."""
    codes_of: dict[Hashable, list[str]] = defaultdict(list)
    for factor in factors:
        if not is_only_categorised(factor.code or ""):
            for variable in factor.variables:
                codes_of[variable].append(factor.code or "")
    notes = []
    for variable, codes in codes_of.items():
        numbers = _numbers(source[variable], rows)
        found = [] if numbers is None else find_sentinels(numbers)
        if numbers is None or not found or (usual_only and not any(map(_is_usual, found))):
            continue
        written = set(map(float, _NUMBER.findall(" ".join(codes))))
        if written.isdisjoint(map(abs, found)):
            others = numbers[~np.isin(numbers, found)]
            counts = listed(f"{_written(code)} in {(numbers == code).sum()} rows" for code in found)
            text = (
                f"{variable} is {counts}, but otherwise runs from {others.min():.4g} to "
                f"{others.max():.4g}. If that is a code for a missing value, replace it with NaN: "
                "it is being used as a number."
            )
            notes.append(Note(text, DataWarning))
    return notes


def coded_levels(codes: Array, levels: tuple[Any, ...]) -> list[Any]:
    """The levels that are such codes. Labels may lie far apart, so only usual codes count."""
    if len(levels) < 3:
        return []
    if set(map(type, levels)) == {int} and not any(map(_is_usual, (min(levels), max(levels)))):
        return []  # This clears many thousand clusters at once.
    held = pd.to_numeric(pd.Series(levels).astype(str), errors="coerce")
    numbers = np.where(np.isinf(numbers := dtypes.floats(held)), np.nan, numbers)
    if np.isnan(numbers).any():
        # Among words, a number has no distance from the others.
        return [levels[j] for j in np.flatnonzero(numbers < 0) if _is_usual(numbers[j])]
    if not (_is_usual(numbers.min()) or _is_usual(numbers.max())):
        return []
    found = list(filter(_is_usual, find_sentinels(numbers[codes[codes >= 0]])))
    return [levels[j] for j in np.flatnonzero(np.isin(numbers, found))]


def _numbers(held: Any, rows: Rows) -> Array | None:
    """The values of a variable, if it is numeric."""
    if not isinstance(held, pd.Series):
        return None
    if isinstance(held.dtype, np.dtype) and held.dtype.kind in "iuf":
        return np.ascontiguousarray(rows.take(held.values))
    if held.dtype == object:
        column = rows.take(held)
        if isinstance(column.iloc[0], str):
            return None
        column = dtypes.plain(column, str(held.name))
        numbers = column.to_numpy() if column.dtype.kind == "f" else None
    else:
        numbers = rows.take(dtypes.floats(held)) if dtypes.is_number_dtype(held) else None
    return None if numbers is None else np.ascontiguousarray(numbers)


def find_sentinels(numbers: Array) -> list[float]:
    """Repeated values at either end that lie farther out than the tail of the others explains."""
    low, high = float(numbers.min()), float(numbers.max())
    if not math.isfinite(high - low):
        numbers = numbers[np.isfinite(numbers)]
        return find_sentinels(numbers) if len(numbers) else []
    found: list[float] = []
    for sign, end in ((-1, low), (1, high)) if high - low > 1 else ():
        if not (_is_usual(end) or _stands_alone(numbers, end, high - low)):
            continue
        # A glance clears nearly every column, and spares sorting it.
        glance = numbers[:: 1 + len(numbers) // _GLANCE]
        if len(glance) == len(numbers) or _beyond(np.append(glance, [end] * 50), sign, True):
            found += _beyond(numbers, sign, False)
    return found


def _stands_alone(numbers: Array, end: float, span: float) -> bool:
    """A quick test that any unusual code passes: whole, repeated, and with no value near it."""
    if (
        end == 0
        or end % 1
        or any(0 < abs(each - end) <= span / 4 for each in numbers[:50].tolist())
    ):
        return False
    return int(np.count_nonzero(numbers == end)) > 1


def _is_usual(value: float) -> bool:
    return abs(value) >= 7 and bool(_USUAL_CODE.fullmatch(_written(value)))


def _written(value: float) -> str:
    # Seven digits, since 99.9 may have been a float32.
    return f"{value:.15g}" if value % 1 == 0 else f"{value:.7g}"


def _beyond(numbers: Array, sign: int, lenient: bool) -> list[float]:
    """The codes at the upper end of ``sign * numbers``. Several may come together, as 98 and 99."""
    values = np.sort(sign * numbers.astype(float))
    stop = len(values)
    codes: list[float] = []
    found: list[float] = []
    while len(codes) < _MOST_CODES:
        code = float(values[stop - 1])
        usual = _is_usual(sign * code)
        if codes and not usual:
            break
        codes.append(sign * code)
        stop = int(values.searchsorted(code))
        others, count = values[:stop], len(values) - stop
        if not stop or others[0] == others[-1]:
            return list(codes) if lenient and stop else found
        only_negative = usual and sign < 0 < code and others[-1] <= 0 and stop > count
        if count > 1 and (only_negative or _is_apart(others, code, count, usual, sign)):
            found = list(codes)
        if not usual:
            break
    return found


def _is_apart(others: Array, code: float, count: int, usual: bool, sign: int) -> bool:
    """`others` are sorted, and `count` rows lie at `code` or above."""
    centre = others[len(others) // 2]
    centre = centre if centre < others[-1] else others[0]
    ratio = (code - centre) / (others[-1] - centre)
    if ratio < (_FAR if usual else _VERY_FAR):
        return False
    # A few fixed values, such as doses, may be spaced in any way.
    if not usual and sign > 0 and np.count_nonzero(np.diff(others)) < 5:
        return False
    # Were the code a cap on a power-law tail, with Hill's index, the gap would seldom be empty.
    tail = others[-20:][others[-20:] > centre] - centre
    index = max(float(np.log(tail / tail[0]).mean()), 0.25)
    return bool(count * np.log(ratio) / index > 8)
