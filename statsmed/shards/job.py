"""Fitting one shard, and the little that is kept of that."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmed.analyses import splits
from statsmed.data import dtypes
from statsmed.design.build import build_design
from statsmed.design.record import Labels
from statsmed.design.specification import Specification
from statsmed.estimands.estimand import Estimand
from statsmed.fitting.record import Findings, Fit, Inference, Record
from statsmed.numerics.linalg import Array
from statsmed.numerics.units import Clusters
from statsmed.results.mediation import MediationResults
from statsmed.shards import frames
from statsmed.shards.dealing import Dealing, Way
from statsmed.shards.faults import on, traced
from statsmed.shards.frames import KEY, PARTITION
from statsmed.variance.covariance import Covariance, Sandwich
from statsmed.weights.balance import Balance

_SKETCH_ROWS, _EXTREMES = 20_000, 10


class Tally(NamedTuple):
    """Of one way's labels: the number that are whole in the shard, and their scores' products.

    The others' scores are kept by hash, to be added to those in other shards.
    """

    whole: int
    products: Array
    cut: pd.DataFrame


@dataclass(frozen=True)
class Part:
    """`mass` is the population's total sampling weight. `df` is for the `named_contrasts`.

    `spread` is the covariance that the `scores`, by way, do not give. `groups` are by fixed effect,
    and `offered` has the hashes of the absorbed groups that were cut, whether used or not.
    """

    labels: Labels
    fit: Fit
    inference: Inference
    balance: Balance
    findings: Findings | None
    mass: float
    df: Array
    spread: Array
    scores: list[Tally]
    groups: dict[Way, Tally]
    offered: Array
    merged: Counter[str]
    sketches: dict[int, tuple[Array, Array]]


def named_contrasts(estimand: Estimand) -> Array:
    views = splits.views(estimand)
    return np.vstack([*(view.contrasts for view in views), np.eye(len(estimand.means))])


@dataclass(frozen=True)
class Job:
    """`kind` is the model's class."""

    kind: Any
    spec: Specification
    options: dict[str, Any]
    dealing: Dealing

    def __call__(self, shard: pd.DataFrame, number: int) -> Part:
        results, frame, merged = self._fit(shard, number)[:3]
        record, dealing = results._record, self.dealing
        design, covariance = record.design, record.inference.covariance
        ways = [*dealing.clusters, *[sum(dealing.clusters, ())] * (len(dealing.clusters) > 1)]
        columns = list(dict.fromkeys(sum([*ways, *dealing.fixed], ())))
        rows = frame[columns].take(design.rows.positions[design.order])
        cut = frame[dealing.is_cut(frame, dealing.unit)] if dealing.fixed else None
        return Part(
            labels=record.labels,
            fit=record.fit.without_rows(),
            inference=replace(
                record.inference, covariance=Covariance(covariance.matrix, covariance.max_df)
            ),
            balance=record.balance,
            # The check of the formula reads only a sample of the rows in any case.
            findings=results._findings if number == 0 else None,
            mass=self._mass(record, frame),
            df=covariance.degrees_of_freedom(named_contrasts(record.estimand)),
            spread=0 * covariance.matrix + record.estimate.spread if ways else covariance.matrix,
            scores=[self._tally(rows, way, record) for way in ways],
            groups={way: self._tally(rows, way) for way in dealing.fixed},
            offered=np.empty(0) if cut is None else pd.unique(frames.hashed(cut, dealing.unit)),
            merged=merged,
            sketches={j: self._sketch(own) for j, own in record.rows.weights.items()},
        )

    def weights(self, total: float, shard: pd.DataFrame, number: int) -> pd.DataFrame:
        """By position in the shard, and scaled to its share of the `total` mass."""
        results, frame, _, order = self._fit(shard, number)
        weights = results.weights * (self._mass(results._record, frame) / total)
        return weights.set_axis(order[results._record.design.rows.positions])

    def _fit(
        self, shard: pd.DataFrame, number: int
    ) -> tuple[MediationResults, pd.DataFrame, Counter[str], Array]:
        # A shuffle hands over the rows in any order, and a learner's folds follow their order.
        order = np.argsort(shard[KEY].to_numpy())
        keys = shard[KEY].to_numpy()[order]
        if (keys[1:] == keys[:-1]).any():
            order = np.lexsort((shard[PARTITION], shard[KEY]))
        frame, options = shard.take(order), dict(self.options)
        names = [
            way[0] if len(way) == 1 else "^".join(map(str, way)) for way in self.dealing.clusters
        ]
        for name, way in zip(names, self.dealing.clusters, strict=True):
            if len(way) > 1:
                frame[name] = frames.hashed(frame, way)
        if names:
            keywords = {**(options.get("cov_kwds") or {}), "groups": names}
            options |= {"cov_type": "cluster", "cov_kwds": keywords}
        assert self.spec.shard is not None
        merged = Counter[str]()
        spec = replace(on(self.spec, frame), shard=replace(self.spec.shard, merged=merged))
        advice = "If the data as a whole have no such fault, raise shard_rows."
        with traced(spec, f"shard {number + 1} of {self.dealing.count}", advice, names):
            design = build_design(spec)
            model = self.kind._from_design(design.labels, design, spec)
            model._warning_prefix = None
            return model.fit(**options), frame, merged, order

    def _mass(self, record: Record, frame: pd.DataFrame) -> float:
        design, name = record.design, self.spec.sample_weights
        members = design.sample.members
        rows = design.order if members is None else design.order[members]
        if name is None:
            return float(len(rows))
        return float(dtypes.as_numbers(design.rows.take(frame[name]), name)[rows].sum())

    def _tally(self, rows: pd.DataFrame, way: Way, record: Record | None = None) -> Tally:
        codes, labels = pd.factorize(frames.hashed(rows, way))
        cut = np.bincount(codes, self.dealing.is_cut(rows, way)) > 0
        scores = np.empty((0, len(labels)))
        if record is not None:
            options = replace(record.covariance_options, clusters=Clusters.of(codes))
            scores = np.nan_to_num(Sandwich(record.estimate, options).scores())
        whole = scores[:, ~cut]
        return Tally(whole.shape[1], whole @ whole.T, pd.DataFrame(scores.T[cut], labels[cut]))

    def _sketch(self, weights: Array) -> tuple[Array, Array]:
        """Evenly spaced quantiles, and the extremes."""
        ordered = np.sort(weights)
        stride = 1 + len(ordered) * self.dealing.count // _SKETCH_ROWS
        extremes = np.append(ordered[:_EXTREMES], ordered[-_EXTREMES:])
        return ordered[stride // 2 :: stride].copy(), extremes
