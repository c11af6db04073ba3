"""A censored time to an event, for each row of a sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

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
