"""Minimal-dispersion weights."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statsmed.errors import (
    ConvergenceError,
    InfeasibleBalanceError,
    Note,
    OverlapWarning,
    StatsmedError,
)
from statsmed.estimands.estimand import Estimand
from statsmed.numerics.basis import HELD
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample
from statsmed.solver.dispersion import Conjugate, Dispersion, conjugate_of
from statsmed.solver.dual import Dual, NoSolution
from statsmed.solver.feasibility import MARGIN, relaxed
from statsmed.weights.balancing import Balancing
from statsmed.weights.calibration import Calibrated
from statsmed.weights.stable import RULES, is_steady, steady_weights
from statsmed.weights.steps import Scheme, Task, Weighting, Weights

#: One number for all of a step's terms, or numbers by name; an infinite one frees its term.
Tolerance = float | dict[str, float]

#: The usual bar for a standardised difference
SMALL_TOLERANCE = 0.1
_MAX_RELAXATIONS = 60
_RULES = {
    "auto": "automatic tolerance",
    "stable": "stable tolerance",
    "sharp": "sharp tolerance",
    "tune": "tuned tolerances",
}
_REMARKS = {
    None: "Largest tolerances (standard deviations)",
    "tune": "Tuned tolerances (standard deviations)",
    "stable": (
        "Exact balance was infeasible or unsteady, so tolerance='stable' relaxed it (in standard "
        "deviations)"
    ),
    "sharp": (
        "Exact balance would cost precision, so tolerance='sharp' left some to the outcome "
        "regressions (in standard deviations)"
    ),
    "auto": (
        f"Exact balance was infeasible, so tolerance='auto' relaxed it to {MARGIN - 1:.0%} above "
        "the least feasible tolerance (in standard deviations)"
    ),
}


@dataclass(frozen=True)
class MinimalWeights(Scheme):
    """`tolerances` has an entry for each step, or none for exact balance.

    `rule` is "tune", which has chosen these, or one that chooses its own.
    `starts` are the duals of an earlier fit: with them a failure is raised bare, without the
    search for its cause. A `dispersion` of None stands for a user's object that a saved result
    could not keep.
    """

    dispersion: str | Dispersion | None
    nonnegative: bool
    tolerances: tuple[Tolerance, ...] = ()
    rule: str | None = None
    starts: dict[int, Dual | None] | None = None

    efficient_without_regressions = True
    joins_parents = True

    def describe(self) -> str:
        name = self.dispersion if isinstance(self.dispersion, str) else "custom dispersion"
        if self.dispersion not in ("entropy", "hyperbolic"):
            name += ", non-negative" if self.nonnegative else ", of either sign"
        fixed = "approximate balance" if any(self.tolerances) else "exact balance"
        return f"two-step minimal weights ({name}; {_RULES.get(self.rule or '', fixed)})"

    def remarks(self, weighting: Weighting) -> list[Note]:
        used = ", ".join(
            f"{own.task.step.name} {own.report.tolerance:.2g}"
            for own in weighting.steps.values()
            if own.report.tolerance
        )
        text = f"{_REMARKS[self.rule]}: {used}."
        largest = max(own.report.tolerance or 0 for own in weighting.steps.values())
        if self.rule == "auto" and largest > SMALL_TOLERANCE:
            advice = (
                "So the arms do not overlap, and there the estimates rest on the outcome "
                "regression. tolerance='stable' gives steadier weights."
            )
            return [Note(f"{text} {advice}", OverlapWarning)]
        return [Note(text)] if used else []

    def remedy(self, steps: Iterable[Weights] = ()) -> str:
        steady = [own.exact and is_steady(own) for own in steps]
        return "" if self.rule in RULES or (steady and all(steady)) else "tolerance='stable'"

    def fixed_settings(self, terms: list[set[str]]) -> object:
        if self.rule or not any(self.tolerances):
            return None
        by_step = [
            {name: own.get(name, 0.0) if isinstance(own, dict) else own for name in sorted(names)}
            for own, names in zip(self.tolerances, terms, strict=True)
        ]
        return [own for j, own in enumerate(by_step) if own not in by_step[:j]]

    def for_refits(self, weighting: Weighting) -> MinimalWeights:
        starts = {j: own.dual for j, own in weighting.steps.items() if isinstance(own, Calibrated)}
        return replace(self, starts=starts)

    @cached_property
    def conjugate(self) -> Conjugate:
        if self.dispersion is None:
            raise StatsmedError(
                "This needs the weights to be solved again, but a saved result cannot keep your "
                "own Dispersion object. Refit with res.model.fit(dispersion=...)."
            )
        return conjugate_of(self.dispersion, self.nonnegative)

    def solve(self, task: Task) -> Calibrated:
        terms, tolerance = self._constrained(task)
        balancing = Balancing.of(task, self.conjugate, terms)
        if self.rule in RULES:
            return steady_weights(balancing, RULES[self.rule])
        refit = self.starts is not None and self.rule != "auto"
        start = self.starts[task.position] if self.starts and refit else None
        for _ in range(_MAX_RELAXATIONS):
            try:
                return balancing.solve(tolerance, start)
            except NoSolution as failure:
                if refit:
                    raise
                error = balancing.diagnose(failure, tolerance)
            if self.rule != "auto":
                break
            tolerance = relaxed(max(float(tolerance), getattr(error, "least_tolerance", 0)))
        raise error

    def _constrained(self, task: Task) -> tuple[Array | None, Array | float]:
        """The terms that a step holds, unless they are the usual ones, and their tolerances."""
        asked = self.tolerances[task.position] if self.tolerances else 0.0
        if not isinstance(asked, dict):
            return None, asked
        count = task.basis.term_counts[task.step.blocks]
        usual = np.where(task.basis.uses[:count] & HELD, 0.0, np.inf)
        tolerances = np.array(list(map(asked.get, task.basis.names[:count], usual)))
        terms = np.flatnonzero(np.isfinite(tolerances))
        return terms, tolerances[terms]

    def working_tolerance(self, sample: Sample, estimand: Estimand, least: float) -> float | None:
        """A common tolerance that has been tried on all the steps.

        One step's `least` may not do: relaxing a step moves the target of the next.
        """
        tolerance = relaxed(least)
        for _ in range(_MAX_RELAXATIONS):
            common = replace(self, tolerances=(tolerance,) * len(estimand.steps), rule=None)
            try:
                common.weigh(sample, estimand)
            except (InfeasibleBalanceError, ConvergenceError) as later:
                tolerance = relaxed(max(tolerance, getattr(later, "least_tolerance", 0)))
            else:
                return tolerance
        return None
