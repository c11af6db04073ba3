"""Outcomes whose variation rests on a few rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from statsmed.errors import DataWarning, Note
from statsmed.numerics.linalg import Array

# Fewer in an arm get a remark. It is a warning at either of the other limits.
_FEW_EVENTS = 10
_VERY_FEW_IN_ARM = 5
_FEW_IN_ALL = 20


def event_notes(by_arm: Sequence[Array], name: str, arms: Sequence[str]) -> list[Note]:
    """Say if an arm has few events, or few non-events. `by_arm` holds each arm's outcomes."""
    sizes = np.array([len(own) for own in by_arm])

    def rows_at(value: float) -> Array:
        return np.array([np.count_nonzero(own == value) for own in by_arm])

    # This clears a continuous outcome at once.
    glance = set(by_arm[0][:: 1 + sizes[0] // 50].tolist())
    if len(glance) > 20 and 0 not in glance:
        return []
    low, high = min(own.min() for own in by_arm), max(own.max() for own in by_arm)
    counts = {f"is {value:g}": rows_at(value) for value in (high, low)}
    if sum(each.sum() for each in counts.values()) < sizes.sum():
        others = sizes - rows_at(0)
        counts = {"differs from zero": others} if 2 * others.sum() < sizes.sum() else {}
    found = [
        f"{what} in {own[arm]} of the {sizes[arm]} rows with {arms[arm]}"
        for what, own in counts.items()
        for arm in np.flatnonzero(own < _FEW_EVENTS).tolist()
    ]
    text = (
        f"The outcome {name} {', and '.join(found)}. With so few events, standard errors are "
        "unreliable and intervals may not cover. Use a commoner outcome or more data, or report "
        "the counts with the estimates."
    )
    grave = any(own.min() <= _VERY_FEW_IN_ARM or own.sum() < _FEW_IN_ALL for own in counts.values())
    return [Note(text, DataWarning if grave else None)] if found else []
