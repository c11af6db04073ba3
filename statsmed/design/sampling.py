"""Per-row inputs other than terms: treatment, sampling weights, clusters and known scores."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.design import dtypes
from statsmed.design.ambiguous import near_duplicates
from statsmed.design.frames import shape_of
from statsmed.design.labels import label_faults
from statsmed.design.record import Design, Rows
from statsmed.errors import DataError, DataWarning, OptionError, warn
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


def read_arms(
    column: pd.Series, name: Any, treated: Any, rows: Rows, weighted: Rows
) -> tuple[Array, tuple[str, str]]:
    """The arm of each of the frame's rows, or -1, and the arms' labels.

    The rows that have weight decide what the arms are.
    """
    deciding = weighted
    if weighted is not rows and weighted.take(column).nunique() == 1:
        # An arm without weight is better reported as an arm without rows.
        deciding = rows.only(~rows.take(dtypes.is_missing(column)))
    arms, levels = read_treatment(deciding.take(column), name, treated)
    if deciding.selected is None and deciding.complete is None:
        return arms.astype(np.int8), levels
    codes, found = pd.factorize(column)
    # The last entry is for missing values, whose code is -1.
    arm_of = np.full(len(found) + 1, -1, dtype=np.int8)
    arm_of[deciding.take(codes)] = arms
    return arm_of[codes], levels


def count_arms(arms: Array, n_arms: int) -> Array:
    return np.array([np.count_nonzero(arms == arm) for arm in range(n_arms)])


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


def read_levels(
    given: Any, role: str, design: Design, frame: pd.DataFrame | None, weightless: bool = False
) -> dtypes.Levels:
    """The labels of the used rows, with a warning of any slips among them.

    A row of zero weight has the code -1 if it lacks a label. Unless `weightless` rows count, it
    also has if no other row shares its label.
    """
    name, has_weight = describe(given, role), design.has_weight
    values = design.rows.align(given, role, frame)
    missing = dtypes.is_missing(values)
    coded = dtypes.as_levels(values[~missing] if missing.any() else values, name)
    codes = np.full(len(values), -1)
    codes[~missing] = coded.codes
    is_text = values.dtype.kind not in "biuf"
    # Stata and SPSS write missing text as "", which would become one large cluster.
    if is_text and "" in coded.levels:
        codes[codes == coded.levels.index("")] = -1
    if count := np.count_nonzero((codes < 0) & has_weight):
        raise DataError(
            f"{name} is missing in {count} of the {len(values)} rows used. Fill it in, or leave "
            "those rows out with subset=."
        )
    levels = coded.levels
    if not has_weight.all():
        kept = np.unique(codes[codes >= 0 if weightless else has_weight])
        levels = tuple(levels[j] for j in kept)
        codes = np.where(np.isin(codes, kept), kept.searchsorted(codes), -1)
    for fault in label_faults(name, levels) if is_text else ():
        warn(fault, DataWarning)
    return dtypes.Levels(codes, levels)


def _refuse_several_ways(groups: Any, frame: pd.DataFrame | None, n_rows: int) -> None:
    shape = shape_of(groups)
    listed_columns = (
        isinstance(groups, list | tuple)
        and 1 < len(groups) < n_rows
        and all(
            shape_of(each) or (isinstance(each, str) and (frame is None or each in frame.columns))
            for each in groups
        )
    )
    if listed_columns or (len(shape) == 2 and shape[1] > 1):
        raise DataError(
            "groups must be one column: two-way clustering is not supported. If one grouping lies "
            "within the other, give the coarser. If they cross, give the one by which the "
            "treatment was assigned or the sample drawn."
        )


def read_clusters(groups: Any, strata: Any, design: Design, frame: pd.DataFrame | None) -> Clusters:
    """Clusters of the sample's rows. A label that recurs in two strata makes two clusters."""
    _refuse_several_ways(groups, frame, len(design.order))
    # With strata, clusters whose rows all have zero weight stay, as in a survey's domain analysis.
    units = read_levels(groups, "groups", design, frame, weightless=strata is not None)
    if strata is None:
        clusters = Clusters(units.codes[design.order], np.zeros(len(units.levels), dtype=int))
    else:
        layers, width = read_levels(strata, "strata", design, frame, True), len(units.levels)
        keys = layers.codes * np.int64(width) + units.codes
        found = np.unique(keys[(layers.codes >= 0) & (units.codes >= 0)])
        # A stratum outside the domain adds no variance, so it may have a single cluster.
        sizes = np.bincount(found // width, minlength=len(layers.levels))
        counted = (sizes > 1) | (np.bincount(layers.codes[design.order], minlength=len(sizes)) > 0)
        found = found[counted[found // width]]
        layer_of = (np.cumsum(counted) - 1)[found // width]
        clusters = Clusters(found.searchsorted(keys[design.order]), layer_of)
        lonely = [layers.levels[j] for j in np.flatnonzero(counted & (sizes == 1))]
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


def read_scores(scores: Any, design: Design, frame: pd.DataFrame | None) -> Array:
    """Known P(D = 1 | X) and P(D = 1 | M, X), as two columns over the used rows."""
    if not isinstance(scores, tuple | list) or len(scores) != 2:
        raise OptionError(
            "scores must be a pair (pi, xi): P(treated | X) and P(treated | M, X), each a column "
            "name, an array or a number."
        )
    rows, columns = design.rows, []
    for given, role in zip(scores, ("the score pi", "the score xi"), strict=True):
        if isinstance(given, float | np.floating):
            given = np.full(rows.n_source, given)
        values = dtypes.as_numbers(rows.align(given, role, frame), describe(given, role))
        outside = ~((values > 0) & (values < 1)) & design.has_weight
        if outside.any():
            raise DataError(
                f"In {outside.sum()} rows, {describe(given, role)} is missing or not strictly "
                "between 0 and 1. Mend those scores, or leave the rows out with subset=."
            )
        columns.append(values)
    return np.column_stack(columns)
