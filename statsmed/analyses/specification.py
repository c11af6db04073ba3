"""How far a flexible outcome regression moves a fit's means."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from statsmed.errors import NotApplicableError
from statsmed.fitting.learning import Learners, learn
from statsmed.fitting.record import Record
from statsmed.means.model import OutcomeModel
from statsmed.numerics.linalg import Array
from statsmed.variance.contrasts import Estimates
from statsmed.variance.covariance import CovarianceOptions, Sandwich

# Where the learner finds a linear fit, the two influence functions cancel. This share of each
# standard error is added, so that a move far too small to matter is never significant.
_FLOOR = 0.05


def flexible_less_linear(record: Record, learners: Learners) -> tuple[Array, Estimates]:
    """The means under the learner, and their differences from the fit's."""
    if record.fit.method.model.learns:
        raise NotApplicableError(
            "This fit has learned its regressions already, as mediate() and outcome_learner do. To "
            "test the formula alone, call res.model.fit().specification_test()."
        )
    if record.fit.method.estimator == "ipw" and not all(
        own.exact for own in record.estimate.weighting.steps.values()
    ):
        raise NotApplicableError(
            "These weights leave imbalance, which moves an IPW-type estimate however right the "
            "formula is. Test the fit with estimator='eif'."
        )
    method, clusters = (
        replace(record.fit.method, estimator="eif", model=OutcomeModel()),
        record.rows.clusters,
    )
    learners.check(method, record.estimand)
    _, flexible = learn(method, record.estimate, learners, clusters)
    options = CovarianceOptions("HC0" if clusters is None else "cluster", False, clusters, False)
    scores = Sandwich(flexible, options).scores() - Sandwich(record.estimate, options).scores()
    own = record.estimates
    covariance = scores @ scores.T + flexible.spread + _FLOOR**2 * own.covariance
    df = np.inf if clusters is None else clusters.degrees_of_freedom
    moved = replace(own, means=flexible.means - own.means, covariance=covariance)
    return flexible.means, replace(moved, df=lambda contrasts: np.full(len(contrasts), df))
