"""Per-row inputs other than terms: treatment, sampling weights, clusters and known scores."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.design import dtypes
from statsmed.design.ambiguous import near_duplicates
from statsmed.design.frames import shape_of
from statsmed.design.record import Design, Rows
from statsmed.errors import DataError, OptionError
from statsmed.numerics.linalg import Array
from statsmed.numerics.units import Clusters


def read_treatment(values: pd.Series, name: Any, treated: Any) -> tuple[Array, tuple[str, str]]:
    """Whether each row is treated, and the labels of the control and the treated level."""
    coded = dtypes.as_levels(values, f"The treatment {name}")
    if len(coded.levels) != 2 or near_duplicates(coded.levels):
        raise DataError(
            f"The treatment {name} must have two distinct levels, but has: {_tally(coded)}. Recode "
            "it, or choose two levels with subset=."
        )
    binary = set(coded.levels) == {0, 1}
    if treated is None and not binary:
        raise DataError(
            f"The treatment {name} is not coded 0/1. Its levels are {_tally(coded)}. Say which is "
            f"the treated one, as in treated={coded.levels[1]!r}."
        )
    treated = 1 if treated is None else treated
    # True equals 1, which in a 1/2 coding may well be the control.
    misread = isinstance(treated, bool | np.bool_) and not binary
    if misread or shape_of(treated) or treated is pd.NA or treated not in coded.levels:
        raise DataError(
            f"treated={treated!r} is not a level of {name}. Choose from: {_tally(coded)}."
        )
    position = coded.levels.index(treated)
    return coded.codes == position, (str(coded.levels[1 - position]), str(coded.levels[position]))


def _tally(coded: dtypes.Levels) -> str:
    shown = zip(coded.levels[:8], np.bincount(coded.codes), strict=False)
    rest = f" and {len(coded.levels) - 8} more" if len(coded.levels) > 8 else ""
    return ", ".join(f"{level!r} ({count} rows)" for level, count in shown) + rest


def describe(given: Any, role: str) -> str:
    return f"{role} {given!r}" if isinstance(given, str) else role


def read_sample_weights(given: Any, rows: Rows, frame: pd.DataFrame) -> Array:
    name = describe(given, "sample_weights")
    weights = dtypes.as_numbers(rows.align(given, "sample_weights", frame), name)
    faults = {"missing": np.isnan(weights), "infinite": np.isinf(weights), "negative": weights < 0}
    for fault, where in faults.items():
        if where.any():
            raise DataError(
                f"{name} is {fault} in {where.sum()} of {len(where)} rows. Give every row a "
                "finite weight of zero or more."
            )
    if not weights.any():
        raise DataError(f"{name} is zero in every row. Give some rows a positive weight.")
    return weights / weights.max()


def read_levels(given: Any, role: str, rows: Rows, frame: pd.DataFrame | None) -> dtypes.Levels:
    values = rows.align(given, role, frame)
    missing = dtypes.is_missing(values)
    if not missing.any():
        coded = dtypes.as_levels(values, describe(given, role))
        # Stata and SPSS write missing text as "", which would become one large cluster.
        if values.dtype.kind in "biuf" or "" not in coded.levels:
            return coded
        missing = coded.codes == coded.levels.index("")
    raise DataError(
        f"{describe(given, role)} is missing in {missing.sum()} of the {len(missing)} rows used. "
        "Fill it in, or leave those rows out with subset=."
    )


def read_clusters(groups: Any, strata: Any, design: Design, frame: pd.DataFrame | None) -> Clusters:
    """Clusters of the sample's rows. A label that recurs in two strata makes two clusters."""
    codes = read_levels(groups, "groups", design.rows, frame).codes
    if strata is None:
        found, codes = np.unique(codes[design.order], return_inverse=True)
        clusters = Clusters(codes, np.zeros(len(found), dtype=int))
    else:
        # Clusters whose rows all have zero weight stay, as in a survey's domain analysis.
        layers, width = read_levels(strata, "strata", design.rows, frame), codes.max() + 1
        found, codes = np.unique(layers.codes.astype(np.int64) * width + codes, return_inverse=True)
        clusters = Clusters(codes[design.order], found // width)
        lonely = [layers.levels[j] for j in np.flatnonzero(np.bincount(clusters.strata) == 1)]
        if lonely:
            raise DataError(
                f"These strata have one cluster only, so no variance: {listed(map(repr, lonely))}. "
                "Merge each with a similar stratum."
            )
    check_clusters(clusters, design)
    return clusters


def check_clusters(clusters: Clusters, design: Design) -> None:
    for arm, level in enumerate(design.labels.levels):
        if np.ptp(clusters.codes[design.sample.rows(arm)]) == 0:
            raise DataError(
                f"All rows with {design.labels.treatment} = {level} lie in one cluster, so no "
                "variance can be estimated. groups must split each arm into two or more clusters."
            )


def read_scores(scores: Any, rows: Rows, frame: pd.DataFrame | None) -> Array:
    """Known P(D = 1 | X) and P(D = 1 | M, X), as two columns over the used rows."""
    if not isinstance(scores, tuple | list) or len(scores) != 2:
        raise OptionError(
            "scores must be a pair (pi, xi): P(treated | X) and P(treated | M, X), each a column "
            "name, an array or a number."
        )
    columns = []
    for given, role in zip(scores, ("the score pi", "the score xi"), strict=True):
        if isinstance(given, float | np.floating):
            given = np.full(rows.n_source, given)
        values = dtypes.as_numbers(rows.align(given, role, frame), describe(given, role))
        outside = ~((values > 0) & (values < 1))
        if outside.any():
            raise DataError(
                f"In {outside.sum()} rows, {describe(given, role)} is missing or not strictly "
                "between 0 and 1. Mend those scores, or leave the rows out with subset=."
            )
        columns.append(values)
    return np.column_stack(columns)
