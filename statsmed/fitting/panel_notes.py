"""What a fit says about its covariance under fixed effects, and under two-way clusters."""

from __future__ import annotations

from itertools import compress

import numpy as np

from statsmed._options import listed
from statsmed.design.record import Labels
from statsmed.errors import DataWarning, Note
from statsmed.numerics.units import lies_within
from statsmed.variance.contrasts import standard_errors
from statsmed.variance.covariance import Covariance, Sandwich

# The share of the noise that may go missing without harm to an interval
_SLIGHT = 0.05


def panel_notes(sandwich: Sandwich, covariance: Covariance, labels: Labels) -> list[Note]:
    return _small_group_notes(sandwich, labels) + _two_way_notes(sandwich, covariance, labels)


def _small_group_notes(sandwich: Sandwich, labels: Labels) -> list[Note]:
    """A group's effect takes noise from its rows, which only a cluster that holds it all sees."""
    sample, clusters = sandwich.estimate.sample, sandwich.options.clusters
    if sample.absorbed is None or labels.fixed_effects is None:
        return []
    if clusters and any(lies_within(sample.absorbed.codes, own.codes) for own in clusters.ways):
        return []
    lost = 0.0
    for own in sandwich.estimate.weighting.steps.values():
        sizes = np.maximum(sample.absorbed.take(own.task.rows).total(own.weights != 0), 1)
        missed = sizes == 1 if sandwich.corrected else 1 / sizes
        lost = max(lost, float(sample.absorbed.shares @ missed))
    name = labels.fixed_effects.names[0]
    text = (
        f"The groups of {name} have so few rows in an arm that their effects take up noise which "
        f"this covariance misses, so the intervals are too narrow. Cluster by {name}, as fit() "
        "does by default."
    )
    return [Note(text, DataWarning)] * bool(lost > _SLIGHT)


def _two_way_notes(sandwich: Sandwich, covariance: Covariance, labels: Labels) -> list[Note]:
    if not sandwich.ways:
        return []
    contrasts, names = labels.estimand.contrasts, labels.estimand.names
    first, second, cells = (((contrasts @ own.scores()) ** 2).sum(axis=1) for own in sandwich.ways)
    used = standard_errors(contrasts, covariance.matrix - sandwich.estimate.spread) ** 2
    known, notes = ~covariance.around(sandwich.estimate.means).imprecise(contrasts), []
    if raised := listed(compress(names, known & (used > 1.02 * (first + second - cells)))):
        text = (
            "The two-way covariance gave a combination of the effects a negative variance, which "
            f"was replaced by the mean of the two ways'. That widens the intervals for {raised}."
        )
        notes.append(Note(text))
    if small := listed(compress(names, known & (used < np.maximum(first, second) / 4))):
        text = (
            f"The two-way standard error of {small} is under half of that by one way alone, which "
            "is mostly chance. Report the larger, from get_robustcov_results."
        )
        notes.append(Note(text, DataWarning))
    return notes
