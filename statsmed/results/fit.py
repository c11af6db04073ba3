"""The numbers of one fit, which are also what is saved."""

from __future__ import annotations

from dataclasses import dataclass

from statsmed.errors import Note
from statsmed.numerics.covariance import Covariance
from statsmed.numerics.linalg import Array
from statsmed.numerics.means import Estimate
from statsmed.numerics.sample import Sample
from statsmed.numerics.units import Clusters
from statsmed.numerics.weighting import Scheme, StepReport
from statsmed.schemes.tuning import TuningPath


@dataclass(frozen=True)
class Method:
    scheme: Scheme
    estimator: str
    family: str

    def estimate(self, sample: Sample) -> Estimate:
        return Estimate(self.scheme.weigh(sample), self.estimator, self.family)

    def describe_estimator(self) -> str:
        regressions = {"gaussian": "linear", "binomial": "logistic", "poisson": "Poisson"}
        fitted = f"{regressions[self.family]} outcome regressions"
        return {"eif": f"EIF-type, with {fitted}", "ipw": "IPW-type"}.get(self.estimator, fitted)


@dataclass(frozen=True)
class Fit:
    """What does not depend on the covariance. Sequences of four follow MEANS."""

    method: Method
    means: Array
    reports: tuple[StepReport, ...]
    effective_sizes: Array
    largest_weights: Array
    terms: tuple[tuple[str, ...], tuple[str, ...]]
    notes: tuple[Note, ...]
    tuning: TuningPath | None


@dataclass(frozen=True)
class Inference:
    kind: str
    use_t: bool
    leverage: bool
    covariance: Covariance
    description: str
    notes: tuple[Note, ...]


@dataclass(frozen=True)
class RowData:
    """What `remove_data` removes, in the sample's row order."""

    weights: tuple[Array, ...]
    influence: Array
    clusters: Clusters | None
    scores: Array | None
