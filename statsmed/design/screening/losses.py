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


def loss_notes(
    labels: Labels, later: Collection[Hashable], mended: Collection[str] = ()
) -> list[Note]:
    """Weights could fill the gaps in `later`, and another note has the remedy for `mended`.

    Rows of zero weight are neither lost nor kept.
    """
    if not labels.n_dropped:
        return []
    lost = np.array(labels.dropped_by_arm)
    sizes = lost + np.sum(labels.cells, axis=1)
    total = int((sizes - lost).sum()) + labels.n_dropped
    # A second sample is no arm.
    uneven = losing_more(lost[: len(labels.levels)], sizes[: len(labels.levels)])
    if not uneven and labels.n_dropped < _MANY * total:
        return []
    columns = listed(
        f"{name} ({counted(count, 'row')})" for name, count in labels.dropped_by_column
    )
    by_arm = [
        f"{count} of {size} ({count / size:.0%}) with {arm}"
        for count, size, arm in zip(lost, sizes, labels.arm_labels, strict=True)
        if lost.any()
    ]
    if armless := labels.n_dropped - lost.sum():
        by_arm.append(f"{armless} in no arm")
    # Weights cannot stand in for the rows of a second sample.
    weighable = set(map(str, later)) if lost[: len(labels.levels)].any() else set()
    names = [name for name, _ in labels.dropped_by_column if name not in mended]
    remedies = [
        "missing='weight' keeps the rows that lack only the outcome or mediators, taken as "
        "missing at random."
    ] * any(name in weighable for name in names)
    if others := [name for name in names if name not in weighable]:
        remedies.append(f"For {listed(others)}, use multiple imputation and statsmed.pool.")
    text = (
        f"{labels.n_dropped} of {total} rows were dropped for missing values in {columns}: "
        f"{', '.join(by_arm)}. {'The arms differ in this by more than chance. ' * bool(uneven)}"
        "The estimates describe the complete rows, and may be biased even for them."
    )
    return [Note(" ".join([text, *remedies]), DataWarning)]


def losing_more(lost: np.ndarray, sizes: np.ndarray) -> list[int]:
    """The groups that lost a clearly larger share than the others, by Fisher's exact test."""
    if len(lost) < 2:
        return []
    excess = lost / sizes - (lost.sum() - lost) / (sizes.sum() - sizes)
    chances = stats.hypergeom.sf(lost - 1, sizes.sum(), lost.sum(), sizes) if lost.any() else 1
    return np.flatnonzero((excess >= _UNEVEN) & (chances < _CHANCE / len(lost))).tolist()
