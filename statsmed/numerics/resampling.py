"""One replicate of a refitting bootstrap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmed.errors import EstimationError
from statsmed.numerics.linalg import Array, inverse_root
from statsmed.numerics.means import Estimate
from statsmed.numerics.sample import Sample
from statsmed.numerics.units import Clusters
from statsmed.numerics.weighting import Scheme, steps_of


@dataclass(frozen=True)
class Refit:
    """Perturb the sampling weights, smoothly or by resampling, and estimate everything again.

    `unidentified` is the original fit's count of `unidentified_terms`.
    """

    sample: Sample
    scheme: Scheme
    estimator: str
    family: str
    clusters: Clusters | None
    smooth: bool
    unidentified: int = 0

    def __call__(self, rng: np.random.Generator) -> tuple[Array, float] | str:
        """The four means and the largest tolerance used, or the reason that there are none."""
        try:
            chains = self.scheme.weigh(self.sample.reweighted(self._multipliers(rng)))
        except EstimationError as error:
            return str(error).split(". ")[0].rstrip(".") + "."
        estimate = Estimate(chains, self.estimator, self.family)
        if len(estimate.sample) < len(self.sample) and (
            unidentified_terms(estimate) > self.unidentified
        ):
            return "A term of the outcome regressions varied in one arm only."
        if not (np.isfinite(estimate.means).all() and estimate.regressions_converged):
            return "An outcome regression did not converge."
        return estimate.means, max(step.report.tolerance or 0 for step in steps_of(chains))

    def _multipliers(self, rng: np.random.Generator) -> Array:
        n_rows = len(self.sample)
        if self.clusters is not None:
            return self.clusters.draw(rng, self.smooth)
        if self.smooth:
            return rng.standard_exponential(n_rows)
        return np.bincount(rng.integers(n_rows, size=n_rows), minlength=n_rows)


def unidentified_terms(estimate: Estimate) -> int:
    """How many directions an arm's outcome regression must predict along without data.

    Least squares drops them silently, which makes the estimate depend on the terms' coding.
    """
    regressions = estimate.extrapolating_regressions
    if not regressions:
        return 0
    control, treated = regressions
    rank = inverse_root(control.gram + treated.gram).shape[1]
    return 2 * rank - control.root.shape[1] - treated.root.shape[1]
