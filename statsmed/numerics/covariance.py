"""Covariances of the means, from the influence of independent rows or clusters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsmed.numerics.leverage import cluster_factors, row_factors
from statsmed.numerics.linalg import Array, vector_blocks
from statsmed.numerics.means import Estimate
from statsmed.numerics.satterthwaite import VarianceMoments, variance_moments
from statsmed.numerics.units import Clusters

COV_TYPES = ("eif", "HC0", "HC2", "HC3", "cluster")


@dataclass(frozen=True)
class CovarianceOptions:
    """`leverage` asks a clustered covariance for CR2 in place of CR1."""

    kind: str
    use_t: bool
    clusters: Clusters | None = None
    leverage: bool = True


@dataclass(frozen=True)
class Covariance:
    """A covariance of the means, with the degrees of freedom of any contrast.

    `saturated` counts the rows or clusters that a regression fits perfectly.
    """

    matrix: Array
    max_df: float = np.inf
    moments: VarianceMoments | None = None
    saturated: int = 0

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        if self.moments is None:
            return np.full(len(contrasts), self.max_df)
        return np.clip(self.moments.degrees_of_freedom(contrasts), 1, self.max_df)


@dataclass(frozen=True)
class Sandwich:
    """An estimate's influence, corrected and summed as the options ask."""

    estimate: Estimate
    options: CovarianceOptions

    @cached_property
    def influence(self) -> Array:
        if self.options.kind == "eif":
            return self.estimate.paper_influence()
        return self.estimate.influence

    @property
    def _corrected(self) -> bool:
        if self.options.kind == "cluster":
            return self.options.leverage
        return self.options.kind in ("HC2", "HC3")

    @cached_property
    def _factors(self) -> list[tuple[Array, int]]:
        clusters, projections = self.options.clusters, self.estimate.projections
        if clusters is None:
            return [row_factors(each, root=self.options.kind != "HC3") for each in projections]
        return [cluster_factors(each, clusters) for each in projections]

    def scores(self, further: Array | None = None) -> Array:
        """One column for each independent unit; ``scores @ scores.T`` is the covariance.

        `further` holds the influence of more statistics, whose rows follow the four means'.
        """
        clusters = self.options.clusters
        inflation = 1.0 if clusters is None else np.sqrt(clusters.count / (clusters.count - 1))
        scores = inflation * (
            self.influence if further is None else np.vstack([self.influence, further])
        )
        if self._corrected:
            for part in self.estimate.noise:
                factors = self._factors[part.step][0]
                own = scores[part.mean, self.estimate.sample.rows(part.arm)]
                for rows in vector_blocks(own):
                    own[rows] += (
                        (factors[rows] - inflation) * part.loadings[rows] * part.residuals[rows]
                    )
        return scores if clusters is None else clusters.centre(clusters.total(scores))

    def covariance(self) -> Covariance:
        scores, clusters = self.scores(), self.options.clusters
        matrix = scores @ scores.T
        del scores
        saturated = max(count for _, count in self._factors) if self._corrected else 0
        if not self.options.use_t:
            return Covariance(matrix, saturated=saturated)
        max_df = len(self.estimate.sample) - 1 if clusters is None else clusters.degrees_of_freedom
        if clusters is not None and not self.options.leverage:
            return Covariance(matrix, max_df)
        factors = [factor for factor, _ in self._factors]
        if self.options.kind == "HC3":
            factors = [np.sqrt(factor) for factor in factors]
        moments = variance_moments(self.estimate, matrix, factors, clusters)
        return Covariance(matrix, max_df, moments, saturated)
