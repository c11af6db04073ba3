"""Two-step minimal-dispersion weights."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from statsmed.errors import (
    ConvergenceError,
    InfeasibleBalanceError,
    Note,
    OverlapWarning,
    StatsmedError,
)
from statsmed.estimands import MEANS, STEPS, mean_index
from statsmed.numerics.dispersion import Conjugate, Dispersion, conjugate_of
from statsmed.numerics.feasibility import MARGIN, relaxed
from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.sample import Sample
from statsmed.numerics.solver import Dual, NoSolution, Solution
from statsmed.numerics.weighting import Chains, Scheme, Step, StepReport, steps_of
from statsmed.schemes.balancing import BalancingStep
from statsmed.schemes.calibration import Bounds, CalibratedChain

_MAX_RELAXATIONS = 60
# The usual bar for a standardised difference
_NOTABLE_IMBALANCE = 0.1


@dataclass(frozen=True)
class _MinimalChain(CalibratedChain):
    duals: tuple[Dual, ...] = ()


@dataclass(frozen=True)
class MinimalWeights(Scheme):
    """`tolerances` has a mapping from term to number for each of the four weight vectors.

    With `auto`, a step that is infeasible is relaxed. `starts` are the duals of an earlier
    fit: with them a failure is raised bare, without the search for its cause. A `dispersion`
    of None stands for a user's object that a saved result could not keep.
    """

    dispersion: str | Dispersion | None
    nonnegative: bool
    tolerances: tuple[dict[str, float], ...] = ({}, {}, {}, {})
    auto: bool = False
    tuned: bool = False
    starts: tuple[Dual, ...] | None = None

    efficient_without_regressions = True

    def describe(self) -> str:
        name = self.dispersion if isinstance(self.dispersion, str) else "custom dispersion"
        if self.dispersion != "entropy":
            name += ", non-negative" if self.nonnegative else ", of either sign"
        if self.auto or self.tuned:
            balance = "automatic tolerance" if self.auto else "tuned tolerances"
        else:
            balance = "approximate balance" if any(self.tolerances) else "exact balance"
        return f"two-step minimal weights ({name}; {balance})"

    def remarks(self, chains: Chains) -> list[Note]:
        sizes = [step.report.tolerance or 0 for step in steps_of(chains)]
        used = ", ".join(
            f"{name} {size:.2g}" for name, size in zip(MEANS, sizes, strict=True) if size
        )
        if not used:
            return []
        if not self.auto:
            kind = "Tuned" if self.tuned else "Largest"
            return [Note(f"{kind} tolerances (standard deviations): {used}.")]
        text = (
            f"Exact balance was infeasible, so tolerance='auto' relaxed it to {MARGIN - 1:.0%} "
            f"above the least feasible tolerance (in standard deviations): {used}."
        )
        if max(sizes) <= _NOTABLE_IMBALANCE:
            return [Note(text)]
        advice = (
            "That much imbalance means that the arms do not overlap, and can bias the estimates."
        )
        return [Note(f"{text} {advice}", OverlapWarning)]

    def fixed_settings(self) -> list[object]:
        return [] if self.tuned else [sorted(set(each.values())) for each in self.tolerances]

    def for_refits(self, chains: Chains) -> MinimalWeights:
        duals = [chain.duals for chain in chains if isinstance(chain, _MinimalChain)]
        return replace(self, starts=tuple(duals[arm][step - 1] for arm, step in STEPS))

    def conjugate(self) -> Conjugate:
        if self.dispersion is None:
            raise StatsmedError(
                "This needs the weights to be solved again, but a saved result cannot keep your "
                "own Dispersion object. Refit with res.model.fit(dispersion=...)."
            )
        return conjugate_of(self.dispersion, self.nonnegative)

    def uniform(self, sample: Sample, tolerances: list[float]) -> MinimalWeights:
        """This scheme with one tolerance for all the terms of each weight vector."""
        mappings = tuple(
            dict.fromkeys(sample.basis.term_names(step) if value else (), value)
            for value, (_, step) in zip(tolerances, STEPS, strict=True)
        )
        return replace(self, tolerances=mappings)

    def weigh(self, sample: Sample) -> Chains:
        try:
            return self._chains(sample)
        except InfeasibleBalanceError as error:
            raise self.with_remedy(sample, error) from None

    def with_remedy(self, sample: Sample, error: InfeasibleBalanceError) -> InfeasibleBalanceError:
        """Add a tolerance that has been tried on all four steps.

        One step's least tolerance may not do: relaxing step 1 moves the target of step 2.
        """
        tolerance = relaxed(error.least_tolerance or 0)
        for _ in range(_MAX_RELAXATIONS):
            try:
                self.uniform(sample, [tolerance] * 4)._chains(sample)
            except (InfeasibleBalanceError, ConvergenceError) as later:
                tolerance = relaxed(max(tolerance, getattr(later, "least_tolerance", 0)))
            else:
                error.tolerance = tolerance
                remedy = (
                    f"Use tolerance={tolerance:g}, which works in all four steps, or "
                    "tolerance='auto', or drop or coarsen those terms."
                )
                error.args = (f"{error} {remedy}",)
                break
        return error

    def _chains(self, sample: Sample) -> Chains:
        conjugate = self.conjugate()
        return self._chain(sample, 0, conjugate), self._chain(sample, 1, conjugate)

    def _chain(self, sample: Sample, arm: int, conjugate: Conjugate) -> _MinimalChain:
        task = BalancingStep.first(sample, arm, conjugate)
        first, first_bounds, first_dual = self._step(task)
        second, second_bounds, second_dual = self._step(task.following(first.weights))
        bounds, duals = (first_bounds, second_bounds), (first_dual, second_dual)
        return _MinimalChain(sample, arm, first, second, bounds, duals)

    def _step(self, task: BalancingStep) -> tuple[Step, Bounds | None, Dual]:
        position, basis = mean_index(task.arm, task.step), task.sample.basis
        asked = self.tolerances[position]
        tolerances = np.zeros(task.n_terms)
        if asked:
            tolerances[:] = [asked.get(name, 0.0) for name in basis.term_names(task.step)]
        start = None if self.starts is None else self.starts[position]
        for _ in range(_MAX_RELAXATIONS):
            problem = task.problem(tolerances)
            try:
                solution = problem.solve(None if self.auto else start)
                break
            except NoSolution as failure:
                if self.starts is not None and not self.auto:
                    raise
                error = task.diagnose(failure, tolerances)
            if not self.auto:
                raise error
            tolerances[:] = relaxed(max(tolerances.max(), getattr(error, "least_tolerance", 0)))
        else:
            raise error
        span = problem.constraints.binding(solution.dual.multipliers)
        projection = Projection(basis.columns(task.step), task.rows, solution.curvature, span)
        report = StepReport(
            solution.iterations, float(tolerances.max(initial=0)), float(solution.duality_gap)
        )
        step = Step(solution.weights, projection, report, exact=span is None)
        return step, None if span is None else _bounds(solution, tolerances), solution.dual


def _bounds(solution: Solution, tolerances: Array) -> Bounds:
    multipliers = solution.dual.multipliers
    terms = np.flatnonzero(tolerances)[multipliers != 0]
    return Bounds(terms, -np.sign(multipliers[multipliers != 0]) * tolerances[terms])
