"""One replicate of a refitting bootstrap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmed.errors import EstimationError
from statsmed.numerics.linalg import Array
from statsmed.numerics.means import Estimate
from statsmed.numerics.sample import Sample
from statsmed.numerics.units import Clusters
from statsmed.numerics.weighting import Scheme


@dataclass(frozen=True)
class Refit:
    """Perturb the sampling weights, smoothly or by resampling, and estimate everything again."""

    sample: Sample
    scheme: Scheme
    estimator: str
    family: str
    clusters: Clusters | None
    smooth: bool

    def __call__(self, rng: np.random.Generator) -> Array | str:
        """The four means, or the reason that there are none."""
        try:
            chains = self.scheme.weigh(self.sample.reweighted(self._multipliers(rng)))
        except EstimationError as error:
            return str(error).split(". ")[0].rstrip(".") + "."
        estimate = Estimate(chains, self.estimator, self.family)
        if not (np.isfinite(estimate.means).all() and estimate.regressions_converged):
            return "An outcome regression did not converge."
        return estimate.means

    def _multipliers(self, rng: np.random.Generator) -> Array:
        n_rows = len(self.sample)
        if self.clusters is not None:
            return self.clusters.draw(rng, self.smooth)
        if self.smooth:
            return rng.standard_exponential(n_rows)
        return np.bincount(rng.integers(n_rows, size=n_rows), minlength=n_rows)
