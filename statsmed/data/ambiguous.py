"""Columns that would be read as something they probably are not."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from typing import Any

import pandas as pd
from pandas.api import types

from statsmed._options import is_number, listed
from statsmed.data import dtypes
from statsmed.data.dtypes import Levels
from statsmed.errors import DataError
from statsmed.numerics.linalg import Array

_MAX_IMPLICIT_LEVELS = 100
_MAX_PARTLY_LABELLED = 20
_TIME_KINDS = ("datetime64", "datetime", "date", "time", "timedelta64", "timedelta", "period")
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]+)?")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_TEXT = re.compile(
    rf"\s*(\d{{1,4}}[-/]\d{{1,2}}[-/]\d{{1,4}}|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}"
    rf"|{_MONTH}\.? \d\d?,? \d{{4}})([ T].*)?",
    re.I,
)
_MISSING_TEXT = re.compile(r"\s*(|\.[a-z]?|NA|na|N/A|n/a|#N/A|nan|NaN|<NA>|NULL|null)\s*")
_MARK = re.compile(r"\s*[-\u2010-\u2015\u2212_?*/.]+\s*")
_IDENTIFIER_NAME = re.compile(
    r".*[a-z](ID|Id)|(?i:(.*[_. ])?id|(case|resp|p|u|hh|sub|subj|user|person)id|identifier|seqn"
    r"|subject|respondent|participant|rownames|unnamed: 0)"
)


def implicit_levels(values: pd.Series, name: str, code: str, made_text: bool = False) -> Levels:
    """The levels of a term not wrapped in C(), unless it looks like something else.

    A term that `made_text` out of numbers, such as ``code.astype(str)``, is meant as labels.
    """
    wrap = f"If it really is categorical, write C({code}) in a formula, or pass its dummies."
    dates = (
        f"{name} holds dates or times. Turn it into a number, such as days since a start. {wrap}"
    )
    if values.dtype.kind in "mM":
        raise DataError(dates)
    coded = dtypes.as_levels(values, name)
    n_levels = len(coded.levels)
    sample = coded.levels[:: 1 + n_levels // 1000]
    if types.infer_dtype(sample) in _TIME_KINDS:
        raise DataError(dates)
    # Stata and SPSS make a category of an age if one value, such as "89 or older", has a label.
    partly_labelled = _MAX_PARTLY_LABELLED < sum(map(is_number, coded.levels)) < n_levels
    too_many = n_levels > _MAX_IMPLICIT_LEVELS or n_levels > max(10, len(values) / 3)
    has_strays = too_many and dtypes.stray_cells(values)
    if partly_labelled or has_strays or not (made_text or dtypes.is_categorical(values)):
        texts = [_text(level) for level in sample]
        if 2 * sum(bool(_DATE_TEXT.fullmatch(text)) for text in texts) > len(texts):
            raise DataError(dates)
        if are_numbers_as_text(sample):
            examples = dtypes.stray_cells(values) or listed(map(repr, texts[:4]))
            raise DataError(
                f"{name} holds numbers as text or mixed with text, such as {examples}. Clean it "
                f"and convert it with pd.to_numeric. {wrap}"
            )
    if too_many:
        raise DataError(
            f"{name} has {n_levels} levels in {len(values)} rows, like an identifier. Leave it "
            f"out or coarsen it. {wrap}"
        )
    return coded


def are_numbers_as_text(levels: tuple[Any, ...]) -> bool:
    odd = tuple(level for level in levels if not dtypes.NUMBER_TEXT.fullmatch(_text(level)))
    return len(odd) < len(levels) and len(odd) - len(missing_codes(odd)) <= len(levels) - len(odd)


def has_identifier_name(name: str) -> bool:
    return bool(_IDENTIFIER_NAME.fullmatch(name))


def refuse_numeric_identifier(values: Array, name: str) -> None:
    if (values % 1 == 0).all() and pd.Series(values).is_unique:
        raise DataError(
            f"{name} looks like an identifier: a different whole number in every row. Leave it "
            f"out. If it really is a covariate, rename it or write I({dtypes.quoted(name)})."
        )


def spellings(levels: tuple[Any, ...]) -> list[list[Any]]:
    """Each group of levels that differ only in type, case or spaces."""
    if not any(isinstance(level, str | bytes) for level in levels):
        return []
    numbers = {level for level in levels if not isinstance(level, str) and is_number(level)}
    groups = defaultdict(list)
    for level in levels:
        key: Any = " ".join(unicodedata.normalize("NFC", _text(level)).casefold().split())
        # As text, 1.1 and 1.10 may be two codes. Beside the number 1.1 they are not.
        if numbers and is_number(level):
            key = level
        elif numbers and _PLAIN_NUMBER.fullmatch(key):
            value = float(key) if "." in key else int(key)
            key = value if value in numbers else key
        groups[key].append(level)
    return [group for group in groups.values() if len(group) > 1]


def near_duplicates(levels: tuple[Any, ...]) -> list[Any]:
    return [level for group in spellings(levels) for level in group]


def missing_codes(levels: tuple[Any, ...]) -> list[Any]:
    """Levels that are how other programs write a missing value."""
    if set(map(type, levels)) == {int}:
        return []  # This clears many thousand groups at once.
    codes = [level for level in levels if _MISSING_TEXT.fullmatch(_text(level))]
    marks = [level for level in levels if _MARK.fullmatch(_text(level)) and level not in codes]
    if not marks:
        return codes
    # Beside "+" a dash is a test's result. Among numbers it is an empty cell.
    rest = [level for level in levels if level not in codes + marks]
    numeric = rest and all(dtypes.NUMBER_TEXT.fullmatch(_text(level)) for level in rest)
    return codes + marks if numeric else codes


def _text(level: Any) -> str:
    return level.decode("latin-1") if isinstance(level, bytes) else str(level)
