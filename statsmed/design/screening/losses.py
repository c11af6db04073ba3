"""Rows lost to missing values: how many by arm, and whether that is cause for a warning."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import numpy as np
from scipy import stats

from statsmed._options import counted, listed
from statsmed.design.record import Labels
from statsmed.errors import DataWarning, Note

_MANY = 0.2
_UNEVEN = 0.05
_CHANCE = 0.005


def loss_notes(labels: Labels, later: Collection[Hashable]) -> list[Note]:
    """`later` are the variables whose gaps weights could fill. Rows of no weight do not count."""
    if not labels.n_dropped:
        return []
    lost = np.array(labels.dropped_by_arm)
    sizes = lost + np.sum(labels.cells, axis=1)
    total = int((sizes - lost).sum()) + labels.n_dropped
    # A second sample is no arm.
    uneven = _is_uneven(lost[: len(labels.levels)], sizes[: len(labels.levels)])
    if not uneven and labels.n_dropped < _MANY * total:
        return []
    columns = listed(
        f"{name} ({counted(count, 'row')})" for name, count in labels.dropped_by_column
    )
    by_arm = ", ".join(
        f"{count} of {size} ({count / size:.0%}) with {arm}"
        for count, size, arm in zip(lost, sizes, labels.arm_labels, strict=True)
    )
    is_later = {name in map(str, later) for name, _ in labels.dropped_by_column}
    remedies = {
        True: "missing='weight' keeps the rows that lack only the outcome or mediators, taken as "
        "missing at random.",
        False: "For missing covariates or treatment, use multiple imputation and statsmed.pool.",
    }
    text = (
        f"{labels.n_dropped} of {total} rows were dropped for missing values in {columns}: "
        f"{by_arm}. {'The arms differ in this by more than chance. ' if uneven else ''}The "
        "estimates describe the complete rows, and may be biased even for them. "
    )
    return [Note(text + " ".join(remedies[key] for key in sorted(is_later)[::-1]), DataWarning)]


def _is_uneven(lost: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether some arm lost a clearly larger share than the others, by Fisher's exact test."""
    excess = lost / sizes - (lost.sum() - lost) / (sizes.sum() - sizes)
    return any(
        stats.hypergeom.sf(lost[arm] - 1, sizes.sum(), lost.sum(), sizes[arm]) < _CHANCE / len(lost)
        for arm in np.flatnonzero(excess >= _UNEVEN)
    )
