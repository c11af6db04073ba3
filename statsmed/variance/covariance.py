"""Covariances of the means, from the influence of independent rows or clusters."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from statsmed.means.estimate import Estimate
from statsmed.numerics.linalg import Array, vector_blocks
from statsmed.numerics.units import Clusters
from statsmed.variance.contrasts import Estimates, combine
from statsmed.variance.leverage import cluster_factors, stratified_factors
from statsmed.variance.satterthwaite import RowMoments, VarianceMoments
from statsmed.variance.two_way import combined

COV_TYPES = ("eif", "HC0", "HC2", "HC3", "cluster")
_REMEMBERED = 1000

#: By step: a factor for each row, or under strata for each cluster; and the saturated units
Factors = dict[int, tuple[Array, int]]


@dataclass(frozen=True)
class CovarianceOptions:
    """`leverage` asks a clustered covariance for CR2 in place of CR1.

    `label_faults` describes slips among the labels of the clusters and strata.
    """

    kind: str
    use_t: bool
    clusters: Clusters | None = None
    leverage: bool = True
    label_faults: tuple[str, ...] = ()


@dataclass(frozen=True)
class Covariance:
    """A covariance of the means, with the degrees of freedom of any contrast.

    `saturated` counts the rows or clusters that a regression fits perfectly. `known` remembers
    degrees of freedom by contrast, since each takes a pass over the rows. Without `moments`, all
    others have `max_df`.
    """

    matrix: Array
    max_df: float = np.inf
    moments: RowMoments | VarianceMoments | None = None
    saturated: int = 0
    known: dict[tuple[float, ...], float] = field(default_factory=dict)

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        unknown = combine(contrasts, 0 * self.matrix.diagonal())
        keys = _directions(contrasts)
        if self.moments is None:
            return unknown + np.array([self.known.get(key, self.max_df) for key in keys])
        found = {key: self.known.get(key) for key in keys}
        if new := [key for key, value in found.items() if value is None]:
            df = self.moments.degrees_of_freedom(np.nan_to_num(new))
            fresh = dict(zip(new, np.clip(df, 1, self.max_df).tolist(), strict=True))
            found.update(fresh)
            self.known.update(fresh if len(self.known) < _REMEMBERED else {})
        return unknown + np.array([found[key] for key in keys], dtype=float)

    def around(self, means: Array) -> Estimates:
        return Estimates(means, self.matrix, self.degrees_of_freedom)

    def without_rows(self, named: Array) -> Covariance:
        """The same, with the `named` contrasts' degrees of freedom kept to the last digit."""
        if self.moments is None:
            return self
        own = self.knowing(named, self.degrees_of_freedom(named))
        return replace(own, moments=self.moments.without_rows(self.matrix))

    def knowing(self, contrasts: Array, df: Array) -> Covariance:
        return replace(self, known=dict(zip(_directions(contrasts), df.tolist(), strict=True)))


def _directions(contrasts: Array) -> list[tuple[float, ...]]:
    """A contrast's degrees of freedom do not depend on its sign or scale."""
    leading = contrasts[np.arange(len(contrasts)), (contrasts != 0).argmax(axis=1)]
    return list(map(tuple, (contrasts / np.where(leading == 0, 1, leading)[:, None]).tolist()))


@dataclass(frozen=True)
class Sandwich:
    """An estimate's influence, corrected and summed as the options ask.

    A copy for another outcome under the same weights shares the `leverages`, which are by step,
    and for two-way clusters by way.
    """

    estimate: Estimate
    options: CovarianceOptions
    leverages: dict[int, Factors] = field(default_factory=dict)
    way: int = 0

    @cached_property
    def influence(self) -> Array:
        if self.options.kind == "eif":
            return self.estimate.paper_influence()
        return self.estimate.influence

    @property
    def corrected(self) -> bool:
        if self.options.kind == "cluster":
            return self.options.leverage
        return self.options.kind in ("HC2", "HC3")

    @property
    def _stratified(self) -> bool:
        return self.options.clusters is not None and self.options.clusters.n_strata > 1

    @property
    def _factors(self) -> Factors:
        clusters, found = self.options.clusters, self.leverages.setdefault(self.way, {})
        factors = stratified_factors if self._stratified else cluster_factors
        for step, each in () if found else self.estimate.projections.items():
            found[step] = each.corrections if clusters is None else factors(each, clusters)
        return found

    @property
    def ways(self) -> list[Sandwich]:
        """For two-way clusters, a one-way sandwich for each of their `ways`."""
        if (clusters := self.options.clusters) is None or clusters.crossed is None:
            return []
        return [
            replace(self, options=replace(self.options, clusters=own), way=j)
            for j, own in enumerate(clusters.ways)
        ]

    def scores(self, further: Array | None = None) -> Array:
        """One column for each independent unit; ``scores @ scores.T`` is the covariance.

        `further` holds the influence of more statistics, whose rows follow the means'.
        """
        if self.ways:
            # Apart, so that further statistics leave the means' covariance as it is
            count, by_way = len(self.influence), [way.scores(further) for way in self.ways]
            blocks = [slice(count), slice(count, None)][: 1 + (further is not None)]
            return np.vstack([combined(*(own[rows] for own in by_way)) for rows in blocks])
        clusters, parts = self.options.clusters, self.estimate.noise if self.corrected else []
        inflation = 1.0 if clusters is None else np.sqrt(clusters.count / (clusters.count - 1))
        scores = inflation * (
            self.influence if further is None else np.vstack([self.influence, further])
        )
        for part in () if self._stratified else parts:
            factors, own = self._factors[part.step][0], scores[part.mean, part.rows]
            for rows in vector_blocks(own):
                factor = factors[rows] ** 2 if self.options.kind == "HC3" else factors[rows]
                own[rows] += (factor - inflation) * part.loadings[rows] * part.residuals[rows]
        if clusters is None:
            return scores
        scores = clusters.centre(clusters.total(scores))
        for part in parts if self._stratified else ():
            totals = clusters.centre(clusters.total([part.loadings * part.residuals], part.rows))
            scores[part.mean] += (self._factors[part.step][0] - 1) * inflation * totals[0]
        return scores

    def covariance(self, scores: Array | None = None) -> Covariance:
        """`scores` spares working them out again."""
        scores = self.scores() if scores is None else scores
        matrix, unknown = scores @ scores.T + self.estimate.spread, np.isnan(self.estimate.means)
        matrix[unknown] = matrix[:, unknown] = np.nan
        del scores
        # The way with fewer clusters sets the degrees of freedom.
        return (self.ways or [self])[0]._with_freedom(matrix)

    def _with_freedom(self, matrix: Array) -> Covariance:
        clusters = self.options.clusters
        saturated = max(count for _, count in self._factors.values()) if self.corrected else 0
        if not self.options.use_t:
            return Covariance(matrix, saturated=saturated)
        max_df = len(self.estimate.sample) - 1 if clusters is None else clusters.degrees_of_freedom
        if clusters is not None and not self.options.leverage:
            return Covariance(matrix, max_df)
        factors = {step: factor for step, (factor, _) in self._factors.items()}
        if clusters is not None and self._stratified:
            projections = self.estimate.projections
            factors = {j: own[clusters.codes[projections[j].rows]] for j, own in factors.items()}
        return Covariance(matrix, max_df, RowMoments(self.estimate, factors, clusters), saturated)
