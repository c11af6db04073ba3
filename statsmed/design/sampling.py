"""Per-row inputs other than terms and arms: sampling weights, clusters and known scores."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import counted, listed
from statsmed.data import dtypes
from statsmed.data.frames import has_column, shape_of
from statsmed.data.rows import Rows
from statsmed.design.record import Design
from statsmed.design.screening.labels import Labelled, read_labels
from statsmed.errors import DataError, OptionError
from statsmed.numerics.linalg import Array
from statsmed.numerics.units import Clusters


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
) -> Labelled:
    """The labels of the used rows, all of which need one if they have weight.

    A row of zero weight has the code -1 if it lacks a label. Unless `weightless` rows count, it
    also has if no other row shares its label.
    """
    name, has_weight = describe(given, role), design.has_weight
    values = design.rows.align(given, role, frame)
    counting = None if weightless else has_weight
    coded = read_labels(values, name, counting)
    # Stata and SPSS write missing text as "", which would become one large cluster.
    if coded.faults and "" in coded.levels:
        coded = read_labels(values.mask(coded.codes == coded.levels.index("")), name, counting)
    if count := np.count_nonzero((coded.codes < 0) & has_weight):
        remedy = "Fill it in, or leave those rows out with subset=."
        if len(design.labels.cells) > len(design.labels.question.arms):
            remedy = (
                "It must be a full column of both data and outcome_data. In a frame without "
                "clusters, give each row a label of its own, and all rows one new stratum if any."
            )
        raise DataError(f"{name} is missing in {count} of the {len(values)} rows used. {remedy}")
    return coded


def _ways(groups: Any, frame: pd.DataFrame | None, n_rows: int) -> list[Any]:
    """The columns of labels that `groups` holds."""
    shape = shape_of(groups)
    if isinstance(groups, list | tuple) and 0 < len(groups) < n_rows:
        # Any longer list of text is likelier to be labels of the wrong length.
        named = len(groups) <= 2 or frame is None
        if all(
            shape_of(each) or (isinstance(each, str) and (named or has_column(frame, each)))
            for each in groups
        ):
            return list(groups)
    if len(shape) == 2 and shape[1] > 1:
        if isinstance(groups, pd.DataFrame):
            return [column for _, column in groups.items()]
        return list(np.asarray(groups).T)
    return [groups]


def _read_two_ways(
    ways: list[Any], strata: Any, design: Design, frame: pd.DataFrame | None
) -> tuple[Clusters, tuple[str, ...]]:
    if len(ways) > 2:
        raise DataError(
            f"groups has {len(ways)} columns, and clusters may run in one or two ways. Leave out "
            "any grouping that lies within another."
        )
    if strata is not None:
        raise OptionError(
            "strata go with one way of clustering, that in which the sample was drawn. Omit them, "
            "or give groups that column alone."
        )
    first, second = (read_levels(own, "groups", design, frame) for own in ways)
    clusters = Clusters.of(first.codes[design.order], second.codes[design.order])
    check_clusters(clusters, design)
    return clusters, (*first.faults, *second.faults)


def read_clusters(
    groups: Any, strata: Any, design: Design, frame: pd.DataFrame | None
) -> tuple[Clusters, tuple[str, ...]]:
    """Clusters of the sample's rows. A label that recurs in two strata makes two clusters."""
    groups, *others = ways = _ways(groups, frame, len(design.order))
    if others:
        return _read_two_ways(ways, strata, design, frame)
    # With strata, clusters whose rows all have zero weight stay, as in a survey's domain analysis.
    units = read_levels(groups, "groups", design, frame, weightless=strata is not None)
    faults = units.faults
    if strata is None:
        clusters = Clusters(units.codes[design.order], np.zeros(len(units.levels), dtype=int))
    else:
        layers = read_levels(strata, "strata", design, frame, True)
        faults, width = faults + layers.faults, len(units.levels)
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
                "Merge each with a similar stratum." + "".join(f" {fault}" for fault in faults)
            )
    check_clusters(clusters, design)
    return clusters, tuple(faults)


def check_clusters(clusters: Clusters, design: Design) -> None:
    labels = design.labels
    for group in dict.fromkeys(labels.estimand.steps[j].group for j in labels.estimand.order):
        if any(np.ptp(way.codes[design.sample.rows(group)]) == 0 for way in clusters.ways[:2]):
            rows = f"with {labels.arm_labels[group.arm]}"
            if not labels.question.is_whole_arm(group):
                rows = f"in {labels.question.describe(group)}"
            raise DataError(
                f"All rows {rows} lie in one cluster, so no variance can be estimated. groups must "
                "split each arm into two or more clusters."
            )


def read_scores(scores: Any, design: Design, frame: pd.DataFrame | None) -> Array:
    """Known P(D = 1 | X) and P(D = 1 | M, X), as two columns over the used rows."""
    if not isinstance(scores, tuple | list) or len(scores) != 2:
        raise OptionError(
            "scores must be a pair (pi, xi): P(treated | X) and P(treated | M, X), each a column "
            "name, an array or a number."
        )
    question, steps = design.labels.question, design.labels.estimand.steps
    if (
        len(design.labels.arm_sizes) != 2
        or len(question.blocks) > 1
        or design.labels.target not in (None, "the treated", "the controls")
        or not all(question.is_whole_arm(step.group) for step in steps)
    ):
        raise OptionError(
            "Known scores cover two arms, one block of mediators and complete rows, and this "
            "question needs others too. Omit scores, so that they are all estimated."
        )
    rows, columns = design.rows, []
    for given, role in zip(scores, ("the score pi", "the score xi"), strict=True):
        if isinstance(given, float | np.floating):
            given = np.full(rows.n_source, given)
        values = dtypes.as_numbers(rows.align(given, role, frame), describe(given, role))
        outside = ~((values > 0) & (values < 1)) & design.has_weight
        if outside.any():
            raise DataError(
                f"In {counted(int(outside.sum()), 'row')}, {describe(given, role)} is missing or "
                "not strictly between 0 and 1. Mend those scores, or leave the rows out with "
                "subset=."
            )
        columns.append(values)
    return np.column_stack(columns)
