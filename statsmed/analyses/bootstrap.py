"""Bootstrap replicates of a fit's means."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from statsmed._options import Seed, check_choice, check_count, check_range, generator
from statsmed.errors import EstimationError, FailedReplicatesWarning, NotApplicableError, Note
from statsmed.estimands.estimand import Estimand
from statsmed.fitting.record import Fit, Method, Record
from statsmed.means.estimate import Estimate
from statsmed.numerics.linalg import Array, symmetric_root
from statsmed.numerics.sample import Sample
from statsmed.numerics.units import Clusters
from statsmed.parallel import run_replicates

MIN_REPS = 50
METHODS = {
    "multiplier": "normal multipliers on the influence function",
    "exponential": "refits under random positive weights",
    "resample": "refits on resamples",
}


class Replicates(NamedTuple):
    """The means of each replicate that was fitted, and how many failed, by reason."""

    draws: Array
    failures: dict[str, int]
    notes: list[Note]


@dataclass(frozen=True)
class Refit:
    """Perturb the sampling weights, smoothly or by resampling, and estimate everything again.

    `blind_rows` are the original fit's.
    """

    sample: Sample
    estimand: Estimand
    method: Method
    clusters: Clusters | None
    smooth: bool
    blind_rows: frozenset[str]

    def __call__(self, rng: np.random.Generator) -> tuple[Array, float] | str:
        """The means and the largest tolerance used, or the reason that there are none."""
        try:
            sample = self.sample.reweighted(multipliers := self._multipliers(rng))
            estimate = self.method.take(multipliers > 0).estimate(sample, self.estimand)
        except EstimationError as error:
            return str(error).split(". ")[0].rstrip(".") + "."
        if len(sample) < len(self.sample) and not self.blind_rows.issuperset(estimate.blind_rows):
            return "A term of the outcome regressions varied in one arm only."
        if not (estimate.finite and estimate.regressions_converged):
            return "An outcome regression did not converge."
        steps = estimate.weighting.steps.values()
        return estimate.means, max(step.report.tolerance or 0 for step in steps)

    def _multipliers(self, rng: np.random.Generator) -> Array:
        n_rows = len(self.sample)
        if self.clusters is not None:
            return self.clusters.draw(rng, self.smooth)
        if self.smooth:
            return rng.standard_exponential(n_rows)
        return np.bincount(rng.integers(n_rows, size=n_rows), minlength=n_rows)


def replicate(
    record: Record,
    reps: int,
    method: str,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
    max_failed: float,
) -> Replicates:
    check_count("reps", reps, MIN_REPS)
    check_choice("method", method, METHODS)
    check_range("max_failed", max_failed, 0, 1, "[]")
    fit = record.fit
    if method == "multiplier":
        # A sum of scores times normal multipliers is exactly normal with their covariance.
        root = symmetric_root(np.nan_to_num(record.estimates.covariance))
        return Replicates(
            fit.means + generator(rng).standard_normal((reps, len(root))) @ root, {}, []
        )
    if (clusters := record.rows.clusters) is not None and clusters.crossed is not None:
        raise NotApplicableError(
            "Refits draw whole clusters, and under two-way clusters no row has just one. Use "
            "method='multiplier', which follows the two-way covariance."
        )
    estimate = record.estimate
    method_alone = fit.method.take(np.arange(len(estimate.sample)))
    refit = Refit(
        # A fresh copy of the sample leaves its caches behind when it is sent to a worker.
        replace(estimate.sample),
        record.estimand,
        replace(method_alone, scheme=method_alone.scheme.for_refits(estimate.weighting)),
        clusters,
        method == "exponential",
        frozenset(estimate.blind_rows),
    )
    source = generator(rng)
    outcomes = run_replicates(
        refit, reps, rng=source, n_jobs=n_jobs, progress=progress, label="bootstrap"
    )
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    fitted = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    if failures.total() > max_failed * reps or len(fitted) < 0.8 * MIN_REPS:
        smoother = "or method='exponential', which keeps the rows; " * (method == "resample")
        # Relaxed weights would only bias an estimator that does not adjust for imbalance.
        remedy = fit.method.scheme.remedy() * _adjusts(estimate)
        raise EstimationError(
            f"{_count_failures(failures, reps)} The rest would not show the estimator's spread. "
            f"Use method='multiplier', which cannot fail; {smoother}or fit with fewer terms"
            f"{remedy and ' or '}{remedy}."
        )
    notes = _relaxation_notes(fit, _adjusts(estimate), [tolerance for _, tolerance in fitted], reps)
    draws = np.array([means for means, _ in fitted])
    # Refits see neither outcomes that the sample missed, nor the noise of shapes that they keep.
    if _adjusts(estimate) and np.any(estimate.spread):
        draws += source.standard_normal(draws.shape) @ symmetric_root(np.asarray(estimate.spread))
    return Replicates(draws, dict(failures), notes)


def _adjusts(estimate: Estimate) -> bool:
    """Whether each replicate fits regressions again, to make up for its own imbalance."""
    return estimate.estimator != "ipw" and estimate.model.terms(estimate.sample) is not None


def _relaxation_notes(fit: Fit, adjusts: bool, tolerances: list[float], reps: int) -> list[Note]:
    own, rule = (
        max(report.tolerance or 0 for report in fit.reports),
        getattr(fit.method.scheme, "rule", None),
    )
    count = sum(tolerance > own for tolerance in tolerances)
    if not count or (adjusts and rule != "auto"):
        return []
    text = (
        f"{count} of {reps} replicates could not be balanced as tightly as the sample, so "
        f"tolerance={rule!r} relaxed them, by up to {max(tolerances):.2g} standard deviations."
    ) + " That can bias them, and these intervals. Use method='multiplier'." * (not adjusts)
    return [Note(text, FailedReplicatesWarning)]


def _count_failures(failures: dict[str, int], reps: int) -> str:
    commonest = max(failures, key=failures.__getitem__)
    return (
        f"{sum(failures.values())} of {reps} replicates failed. The commonest reason: {commonest}"
    )


def failure_notes(failures: dict[str, int], reps: int) -> list[Note]:
    if not failures:
        return []
    text = f"{_count_failures(failures, reps)} The intervals use the rest, and may be too narrow."
    return [Note(text, FailedReplicatesWarning)]
