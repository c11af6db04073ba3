"""A censored time to an event, for each row of a sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from statsmed.numerics.basis import Basis
from statsmed.numerics.linalg import Array

CENSORED, EVENT, COMPETING = 0, 1, 2


@dataclass(frozen=True)
class FollowUp:
    """`measure` is "risk" or "rmst". `basis` has censoring's own terms, if it has any."""

    times: Array
    status: Array
    horizon: float
    measure: str
    basis: Basis | None

    def take(self, keep: Array) -> FollowUp:
        basis = None if self.basis is None else self.basis.take(keep)
        return replace(self, times=self.times[keep], status=self.status[keep], basis=basis)

    def parts(self, horizon: float) -> tuple[float, Array]:
        """The outcome as a constant, plus a part that only an event by the horizon makes non-zero.

        A restricted mean is the horizon less the time lost.
        """
        happened = (self.status == EVENT) & (self.times <= horizon)
        if self.measure == "risk":
            return 0.0, happened.astype(float)
        return horizon, happened * (self.times - horizon)


def as_recorded(horizons: list[float], times: Array) -> list[float]:
    """A horizon that some time equals but for rounding, or for single precision, is that time."""
    ordered, found = np.sort(times), []
    for horizon in horizons:
        # Clipped, since a larger number has no single precision form.
        forms = np.array([horizon, np.float32(min(horizon, 1e38))])
        nearest = ordered[ordered.searchsorted(forms * (1 + 1e-12), "right") - 1]
        found.append(float(max(nearest[np.isclose(nearest, forms, 1e-12, 0)], default=horizon)))
    return found
