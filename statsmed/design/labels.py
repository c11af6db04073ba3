"""The one reader of a column of labels, such as arms, clusters or how follow-up ended."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.data import ambiguous, dtypes
from statsmed.design.screening.sentinels import coded_levels
from statsmed.numerics.linalg import Array


class Labelled(NamedTuple):
    """Each row's position among the levels, or -1; and a sentence for each kind of slip."""

    codes: Array
    levels: tuple[Any, ...]
    faults: list[str]


def read_labels(values: pd.Series, name: str, counting: Array | None = None) -> Labelled:
    """A level that none of the rows `counting` has is taken as missing."""
    missing = dtypes.is_missing(values)
    coded = dtypes.as_levels(values[~missing] if missing.any() else values, name)
    codes, levels = coded.codes, coded.levels
    if missing.any():
        codes = np.full(len(values), -1)
        codes[~missing] = coded.codes
    if counting is not None and not counting.all():
        kept = np.unique(codes[counting & ~missing])
        levels = tuple(levels[j] for j in kept)
        codes = np.where(np.isin(codes, kept), kept.searchsorted(codes), -1)
    twins, blanks = [], coded_levels(codes, levels)
    if values.dtype.kind not in "biuf":
        twins, blanks = ambiguous.near_duplicates(levels), ambiguous.missing_codes(levels) + blanks
    return Labelled(codes, levels, twin_faults(name, twins) + blank_faults(name, blanks))


def twin_faults(name: str, twins: list[Any]) -> list[str]:
    text = (
        f"{name} has labels that differ only in type, case or spaces, and are treated as distinct: "
        f"{_shown(twins)}. Merge them if they mean the same, and rename them if not."
    )
    return [text] if twins else []


def blank_faults(name: str, blanks: list[Any], remedy: str = "rename it") -> list[str]:
    text = (
        f"{name} has the label {_shown(blanks)}, which is treated like any other. If it marks "
        f"missing values, replace it with NaN; if not, {remedy}."
    )
    return [text] if blanks else []


def _shown(levels: list[Any]) -> str:
    return listed(repr(each.item() if isinstance(each, np.generic) else each) for each in levels)
