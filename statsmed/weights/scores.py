"""Inverse-probability weights from a score for each step, however that was estimated.

A step's score tells its rows from its parent's, given its terms. If they are among the parent's,
they are weighted by ``1 / p``, and otherwise by ``(1 - p) / p``. That is multiplied by the parent's
own factor, its tilt, which is a function of the terms and so is known for every row.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import expit

from statsmed._options import listed
from statsmed.errors import ConvergenceError, InfeasibleBalanceError, Note, SeparationError
from statsmed.numerics.glm import Regression, regress
from statsmed.numerics.linalg import Array, Projection
from statsmed.solver.gmm import VANISHING
from statsmed.weights.steps import Scheme, StepReport, Tape, Task, Weighting, Weights

_SLIGHT = 0.05


class Score(Protocol):
    """The log odds of being among a step's rows, for every row of the sample."""

    @property
    def index(self) -> Array: ...

    def pullback(self, index_loadings: Array) -> tuple[Array | float, Array | float]:
        """Differentiate ``index_loadings @ index`` by the log sampling weights and the log tilts.

        Both are over the rows of the `Contest`.
        """


@dataclass(frozen=True)
class FixedScore:
    """A score that is not estimated."""

    index: Array

    def pullback(self, index_loadings: Array) -> tuple[float, float]:
        return 0.0, 0.0


@dataclass(frozen=True)
class Contest:
    """The rows that a step's score tells apart."""

    task: Task

    @cached_property
    def own(self) -> Array:
        """The step's rows; only those in the population, if there are any."""
        rows, members = self.task.sample.mask(self.task.rows), self.task.sample.members
        return rows if members is None or not members[self.task.rows].any() else rows & members

    @cached_property
    def parent(self) -> ScoreWeights | None:
        parent = self.task.parents[0] if self.task.parents else None
        assert parent is None or isinstance(parent, ScoreWeights)
        return parent

    @cached_property
    def goal(self) -> Array:
        """The rows that the step's are to resemble."""
        return self.parent.contest.own if self.parent else self.task.sample.population > 0

    @cached_property
    def nested(self) -> bool:
        return bool((self.own & self.goal).any())

    @property
    def idle(self) -> bool:
        return np.array_equal(self.own, self.goal)

    @property
    def nearly_idle(self) -> bool:
        """Whether the goal is the step's rows and a handful more, such as those with no outcome."""
        more, sample = self.goal & ~self.own, self.task.sample
        few = more.sum() <= 2 * self.task.columns.shape[1]
        return self.nested and few and sample.shares @ more <= _SLIGHT * (sample.shares @ self.goal)

    @cached_property
    def centre(self) -> tuple[float, Array | float]:
        """The log odds about which scores are clipped, and their derivative by the log weights.

        Between two samples the odds only reflect their sizes. Elsewhere the centre is even odds.
        """
        if not self.task.step.second_sample:
            return 0.0, 0.0
        own, others = self.shares * self.member, self.shares * (1 - self.member)
        return np.log(own.sum() / others.sum()), own / own.sum() - others / others.sum()

    @cached_property
    def rows(self) -> slice | Array:
        return _compact(self.own | self.goal)

    @cached_property
    def matrix(self) -> Array:
        columns = self.task.columns
        return columns[self.rows] if isinstance(self.rows, slice) else columns.T[:, self.rows].T

    @cached_property
    def member(self) -> Array:
        return self.own[self.rows].astype(float)

    @property
    def members(self) -> slice | Array:
        return _compact(self.own[self.rows])

    @property
    def shares(self) -> Array:
        return self.task.sample.shares[self.rows]

    @property
    def log_tilt(self) -> Array:
        return self.parent.log_tilt if self.parent else np.zeros(len(self.own))

    @property
    def tilt(self) -> Array:
        return np.exp(np.minimum(self.log_tilt[self.rows], 300))

    @cached_property
    def sign(self) -> float:
        """-1 where the control arm is told from later arms: the model is then of treatment."""
        others = self.goal & ~self.own
        control = self.task.sample.arm(0)
        return -1.0 if self.task.step.group.arm == 0 and not others[control].any() else 1.0

    def logit(self) -> Regression:
        """The logit whose index times `sign` is the step's. Mirrored steps share it."""
        event = self.member if self.sign > 0 else 1 - self.member
        marks = np.packbits(self.own | self.goal).tobytes(), np.packbits(event > 0).tobytes()
        least_squares = Projection(self.matrix, slice(None), self.shares)
        logit = self.task.sample.once(
            ("logit", self.task.step.blocks, *marks),
            lambda: regress(least_squares, event, "binomial"),
        )
        if not logit.converged and self._is_separated(logit):
            basis, blocks = self.task.basis, self.task.step.blocks
            sizes = np.abs(basis.standard_coefficients(logit.coefficients, blocks))
            names = basis.term_names(blocks)
            terms = [names[j] for j in np.argsort(-sizes) if sizes[j] > sizes.max() / 10]
            raise SeparationError(
                f"The logit for {self.task.step.description} does not converge, because these "
                f"terms separate the arms: {listed(terms)}. Drop or coarsen them, or keep only "
                "rows that overlap."
            )
        return logit

    def _is_separated(self, logit: Regression) -> bool:
        """Rows unlike the goal merely get no weight. A part of the goal with no like is fatal."""
        if np.abs((self.shares * logit.residuals) @ self.matrix).max() > VANISHING:
            return True
        masses = self.shares * self.tilt * self.goal[self.rows]
        unmatched = (logit.fitted if self.sign > 0 else 1 - logit.fitted) < VANISHING
        return bool(masses @ unmatched > 10 * VANISHING * masses.sum())

    def unfitted(self, index: Array, report: StepReport, exact: bool = False) -> ScoreWeights:
        """Weights from a score that cost no degrees of freedom."""
        task = self.task
        constant = task.projection(task.base, np.eye(task.columns.shape[1], 1))
        return self.weights(FixedScore(index), constant, report, exact)

    def unchanged(self, exact: bool = False) -> ScoreWeights:
        """The weights of an idle step."""
        return self.unfitted(np.full(len(self.own), np.inf), StepReport(), exact)

    def weights(
        self, score: Score, projection: Projection, report: StepReport, exact: bool = False
    ) -> ScoreWeights:
        rows = self.task.rows
        log_tilt = self.log_tilt + (np.logaddexp(0, -score.index) if self.nested else -score.index)
        logs = np.where(self.own[rows], log_tilt[rows], -np.inf)
        weights = self.task.base * np.exp(logs - logs.max())
        weights /= weights.sum()
        return ScoreWeights(self.task, weights, projection, report, exact, self, score, log_tilt)


@dataclass(frozen=True)
class ScoreWeights(Weights):
    """What a step passes to its parent is the derivative by each row's log tilt."""

    contest: Contest
    score: Score
    log_tilt: Array

    def pullback(self, values: Array | None, passed: Array | None, tape: Tape) -> list[Array]:
        by_tilt, rows = np.zeros(len(self.log_tilt)) if passed is None else passed, self.task.rows
        if values is not None:
            direct = self.weights * (values - self.weights @ values)
            tape.influence[rows] += direct
            by_tilt[rows] += direct
        slopes = -expit(-self.score.index) if self.contest.nested else -1.0
        through_score, through_tilt = self.score.pullback(by_tilt * slopes)
        tape.influence[self.contest.rows] += through_score
        by_tilt[self.contest.rows] += through_tilt
        return [by_tilt] * len(self.task.parents)


class ScoreScheme(Scheme):
    """A step that loses only a handful of rows, too few to fit a score to, keeps its weights."""

    @abstractmethod
    def fit_score(self, contest: Contest) -> ScoreWeights: ...

    def solve(self, task: Task) -> ScoreWeights:
        contest = Contest(task)
        try:
            return self.fit_score(contest)
        except (SeparationError, ConvergenceError, InfeasibleBalanceError):
            if not contest.nearly_idle:
                raise
            return contest.unchanged()

    def remarks(self, weighting: Weighting) -> list[Note]:
        return [
            Note(
                f"In {own.task.step.description}, too few rows are left out to fit a score, so it "
                "is taken to be constant. Only the outcome regression adjusts for those rows."
            )
            for own in weighting.steps.values()
            if isinstance(own, ScoreWeights)
            and not own.contest.idle
            and np.isinf(own.score.index).all()
        ]


def _compact(mask: Array) -> slice | Array:
    """A slice where that will do, since it copies nothing."""
    positions = np.flatnonzero(mask)
    start, stop = int(positions[0]), int(positions[-1]) + 1
    return slice(start, stop) if stop - start == len(positions) else positions
