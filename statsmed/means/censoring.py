"""A censored time to an event, and the response that makes up for the censoring."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from statsmed._options import counted, listed
from statsmed.errors import DataWarning, EffectiveSampleSizeWarning, Note
from statsmed.estimands.chains import Group
from statsmed.estimands.estimand import Estimand
from statsmed.means.augmented import Augmented
from statsmed.means.cox import CoxModel, RiskSets, fit_cox
from statsmed.numerics.basis import Basis
from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.sample import Sample

CENSORED, EVENT, COMPETING = 0, 1, 2
_MUCH_CENSORING = 0.1
_SLIM_CHANCE, _NO_CHANCE = 0.05, 0.005


@dataclass(frozen=True)
class FollowUp:
    """`measure` is "risk" or "rmst". `basis` has censoring's own terms, if it has any."""

    times: Array
    status: Array
    horizon: float
    measure: str
    basis: Basis | None

    @property
    def values(self) -> Array:
        return np.add(*self.parts(self.horizon))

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

    def response(self, sample: Sample, estimand: Estimand, augment: bool) -> Censoring:
        models, causes, weights = {}, {}, np.ones(len(sample))
        for arm in sorted({estimand.steps[mean].group.arm for mean in estimand.identified}):
            rows = sample.rows(Group(arm, "outcome"))
            if (leaves := self.status[rows] == CENSORED).any():
                terms = (self.basis or sample.basis).projection(-1, rows, sample.base(rows))
                models[arm] = fit_cox(RiskSets.of(self.times[rows], leaves, self.horizon), terms)
                weights[rows] = np.exp(np.minimum(models[arm].log_weights, 300))
                if augment and (self.status[rows] == EVENT).any():
                    causes[arm] = self._event_models(sample, rows, terms)
        return Censoring(self, sample, estimand, models, causes, weights, self.horizon)

    def _event_models(
        self, sample: Sample, rows: slice, censoring: Projection
    ) -> tuple[CoxModel, ...]:
        """On the outcome's terms, and on those that censoring depends on."""
        terms = sample.regression(rows, sample.basis.n_blocks, sample.outcome_basis).plain
        if (self.basis or sample.basis) is not sample.outcome_basis and censoring.matrix.shape[
            1
        ] > 1:
            terms = terms.widened(censoring)
        return tuple(
            fit_cox(RiskSets.of(self.times[rows], leaves, self.horizon, True), terms, or_plain=True)
            for cause in (EVENT, COMPETING)
            if (leaves := self.status[rows] == cause).any()
        )


@dataclass(frozen=True)
class Censoring:
    """Each event by `time` stands in for the rows like it that were censored before.

    `models` are those of the arms that have censored rows, and `weights` the inverse probabilities.
    An arm that has models of the `causes` of an event gets the doubly robust outcome instead.
    """

    follow_up: FollowUp
    sample: Sample
    estimand: Estimand
    models: dict[int, CoxModel]
    causes: dict[int, tuple[CoxModel, ...]]
    weights: Array
    time: float

    @property
    def estimated(self) -> bool:
        return bool(self.models)

    @cached_property
    def _parts(self) -> tuple[float, Array]:
        return self.follow_up.parts(self.time)

    @cached_property
    def _augmented(self) -> dict[int, Augmented]:
        part, lost = self._parts[1], self.follow_up.measure == "rmst"
        return {
            arm: Augmented(self.models[arm], causes, part[self._rows(arm)], self.time, lost)
            for arm, causes in self.causes.items()
        }

    @cached_property
    def values(self) -> Array:
        values = self._parts[1] * self.weights
        for arm, own in self._augmented.items():
            values[self._rows(arm)] = own.values
        return values + self._parts[0]

    @property
    def seen(self) -> Array:
        return np.add(*self._parts)

    @property
    def excess(self) -> Array:
        part = self.values - self._parts[0]
        # A risk is its own square, for which the doubly robust outcome then serves.
        squares = part if self.follow_up.measure == "risk" else self._parts[1] ** 2 * self.weights
        return part**2 - squares

    def at(self, time: float) -> Censoring:
        """These models serve until the horizon, and a later time gets new ones."""
        if time <= self.follow_up.horizon:
            return replace(self, time=time)
        return replace(self.follow_up, horizon=time).response(
            self.sample, self.estimand, bool(self.causes)
        )

    def pullback(self, arm: int, rows: slice, loadings: Array, influence: Array) -> None:
        if (model := self.models.get(arm)) is None:
            return
        whole = self._rows(arm)
        if rows != whole:
            loadings = np.pad(loadings, (rows.start - whole.start, whole.stop - rows.stop))
        if arm in self.causes:
            influence[whole] += self._augmented[arm].pullback(loadings)
            return
        by_log = loadings * self._parts[1][whole] * self.weights[whole]
        by_time = model.sets.staying(by_log * model.hazards)
        influence[whole] += model.pullback(by_log * model.log_weights, by_time)

    def _rows(self, arm: int) -> slice:
        return self.sample.rows(Group(arm, "outcome"))

    def notes(self) -> list[Note]:
        notes = []
        for arm, model in self.models.items():
            name, rows = self.estimand.question.arm_name(arm), self._rows(arm)
            times, status = self.follow_up.times[rows], self.follow_up.status[rows]
            lost = (status == CENSORED) & (times < self.time)
            if lost.any() and model.matrix.shape[1] > 1 and not model.span.shape[1]:
                text = (
                    f"With {counted(int(lost.sum()), 'row')} censored before the horizon in "
                    f"{name}, too few for the terms, censoring there is taken to depend on none. "
                    "Give fewer with censoring=."
                )
                notes.append(Note(text, DataWarning if lost.mean() > _MUCH_CENSORING else None))
            notes += self._extreme_notes(arm, (status == EVENT) & (times <= self.time))
        return notes

    def _extreme_notes(self, arm: int, events: Array) -> list[Note]:
        model, weights = self.models[arm], self.weights[self._rows(arm)] * events
        doomed, hopeless = (
            model.shares @ (model.chances < own) for own in (_SLIM_CHANCE, _NO_CHANCE)
        )
        # The share of the events that is missed, against half their count's relative error
        missed = hopeless > 0.5 / np.sqrt(max(events.sum(), 1))
        if (
            not missed
            and max(doomed, (model.shares * weights * (weights > 10)).max()) <= _SLIM_CHANCE
        ):
            return []
        text = (
            f"Censoring weights are extreme in {self.estimand.question.arm_name(arm)}: they reach "
            f"{weights.max():.3g}, and {doomed:.0%} of its rows have under a {_SLIM_CHANCE:.0%} "
            f"chance of being followed to the horizon. {self._consequence} Choose an earlier "
            "horizon."
        )
        if model.span.shape[1]:
            basis, logs = self.follow_up.basis or self.sample.basis, np.log(model.hazards + 1e-300)
            slopes = basis.projection(-1, self._rows(arm), model.shares).coefficients(logs)
            sizes = np.abs(basis.standard_coefficients(slopes, -1))
            terms = listed(compress(basis.term_names(-1), sizes > sizes.max() / 2), 4)
            text += (
                f" Censoring depends most on {terms}. If that only sets the length of follow-up, "
                "as a date of entry does, and has no bearing on the event, give censoring= the "
                "other terms, or '1' for none."
            )
        return [Note(text, EffectiveSampleSizeWarning)]

    @property
    def _consequence(self) -> str:
        if self.causes:
            return "There the estimates rest on a Cox model for the event."
        wrong = (
            "risks come out too low"
            if self.follow_up.measure == "risk"
            else "mean times come out too long"
        )
        return f"Their later events are seldom or never seen, so the {wrong}."


def as_recorded(horizons: list[float], times: Array) -> list[float]:
    """A horizon that some time equals but for rounding, or for single precision, is that time."""
    ordered, found = np.sort(times), []
    for horizon in horizons:
        # Clipped, since a larger number has no single precision form.
        forms = np.array([horizon, np.float32(min(horizon, 1e38))])
        nearest = ordered[ordered.searchsorted(forms * (1 + 1e-12), "right") - 1]
        found.append(float(max(nearest[np.isclose(nearest, forms, 1e-12, 0)], default=horizon)))
    return found
