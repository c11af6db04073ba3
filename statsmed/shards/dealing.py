"""Which rows share a shard, and which covariance the shards must give."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import suggestion
from statsmed.design.specification import Specification
from statsmed.errors import DataError, NotApplicableError, OptionError
from statsmed.fitting.notes import FEW_CLUSTERS
from statsmed.formula.evaluation import is_only_categorised
from statsmed.formula.parser import term_name, variables_of
from statsmed.numerics.linalg import Array
from statsmed.shards import frames
from statsmed.shards.frames import KEY

#: The columns that make a label
Way = tuple[Hashable, ...]
# A shard needs many units, so a large one is cut into pieces of about this share of a shard. A
# group with a fixed effect is cut less, since each of its pieces needs every arm.
_CLUSTER_PIECE, _GROUP_PIECE, _LEAST_PIECE = 1 / 5000, 1 / 200, 100


@dataclass(frozen=True)
class Dealing:
    """Rows with one label of the `unit` stay together, unless it is cut into `pieces`, by hash."""

    count: int
    seed: int
    unit: Way
    pieces: pd.Series
    fixed: tuple[Way, ...]
    clusters: tuple[Way, ...]

    def __call__(self, part: pd.DataFrame) -> Array:
        """Each row's lot."""
        lots = frames.mixed(part[KEY].to_numpy(), self.seed)
        if not self.unit:
            return lots
        labels = frames.hashed(part, self.unit)
        pieces = self._pieces_of(labels)
        free = (pieces >= self.count) | part[list(self.unit)].isna().any(axis=1).to_numpy()
        return np.where(free, lots, frames.mixed(labels, lots % pieces, self.seed))

    def is_cut(self, part: pd.DataFrame, way: Way) -> Array:
        """For each row, whether other shards may have rows with its label of `way`."""
        if not set(way) >= set(self.unit):
            return np.ones(len(part), dtype=bool)
        return self._pieces_of(frames.hashed(part, self.unit)) > 1

    def _pieces_of(self, labels: Array) -> Array:
        """By a search of sorted labels, since threads cannot share a pandas index's lookups."""
        known = np.append(self.pieces.index.to_numpy(np.uint64), np.uint64(2**64 - 1))
        counts = np.append(self.pieces.to_numpy(np.uint64), np.uint64(1))
        places = known.searchsorted(labels)
        return np.where(known[places] == labels, counts[places], np.uint64(1))


def fixed_ways(spec: Specification) -> tuple[Way, ...]:
    for term in spec.fixed_effects:
        if not all(is_only_categorised(factor.code or "") for factor in term):
            raise NotApplicableError(
                f"The rows of a Dask frame are dealt by their groups before any term is computed. "
                f"Make the fixed effect {term_name(term)} a column."
            )
    return tuple(tuple(variables_of([term])) for term in spec.fixed_effects)


def cluster_ways(options: Mapping[str, Any], data: Any) -> tuple[Way, ...]:
    keywords = options.get("cov_kwds")
    if options.get("cov_type") != "cluster" or not isinstance(keywords, Mapping):
        return ()
    if keywords.get("strata") is not None:
        raise NotApplicableError(
            "Shards take no strata, since each would need several clusters of every stratum. Omit "
            "them, which as a rule widens the intervals a little."
        )
    groups = keywords.get("groups")
    names = list(groups) if isinstance(groups, list | tuple) else [groups]
    if not (1 <= len(names) <= 2 and all(isinstance(name, str) for name in names)):
        raise OptionError(
            "With a Dask frame, groups must name one of its columns, or be a list of two names."
        )
    for name in names:
        if name not in data.columns:
            advice = suggestion(name, data.columns)
            raise DataError(f"The data have no column {name!r} (groups). {advice}")
    return tuple((name,) for name in dict.fromkeys(names))


def deal(
    data: Any,
    count: int,
    shard_rows: int,
    seed: int,
    fixed: tuple[Way, ...],
    clusters: tuple[Way, ...] | None,
) -> Dealing:
    """The unit is the widest fixed effect, or else way of clustering. None is the default's."""
    piece = max(shard_rows * (_GROUP_PIECE if fixed else _CLUSTER_PIECE), _LEAST_PIECE)
    found = {
        way: frames.large_labels(data, list(way), 2 * piece) for way in fixed or clusters or ()
    }
    unit = max(found, key=lambda way: found[way][0], default=())
    n_labels, sizes = found.get(unit, (0, pd.Series(dtype=int)))
    if clusters is None:
        clusters = (unit,) * int(n_labels >= FEW_CLUSTERS)
    return Dealing(count, seed, unit, (sizes // piece).astype(int).sort_index(), fixed, clusters)
