"""An estimand's means, and their exact derivatives by each row's log sampling weight."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from statsmed.estimands.chains import AS_IS
from statsmed.estimands.estimand import Path
from statsmed.means.floor import shortfall
from statsmed.means.model import OutcomeModel
from statsmed.numerics.altered import Altered
from statsmed.numerics.basis import Basis
from statsmed.numerics.glm import Regression
from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.observed import Response
from statsmed.numerics.sample import Sample
from statsmed.weights.steps import GLOBAL_SHARE, Tape, Weighting, Weights


@dataclass(frozen=True)
class Noise:
    """The part ``loadings * residuals`` of a mean's influence that a step's regression shrinks."""

    mean: int
    step: int
    rows: slice
    loadings: Array
    residuals: Array


@dataclass(frozen=True)
class Stage:
    """One of a mean's nested averages, with those of the step's parents.

    `values` are the rows' responses less their regression, and None where that is all zero.
    `fitted` is the regression on all rows. The parents' responses come from it.
    """

    step: Weights
    values: Array | None
    fitted: Array | None = None
    regression: Regression | None = None
    parents: tuple[Stage, ...] = ()

    def __iter__(self) -> Iterator[Stage]:
        yield self
        for parent in self.parents:
            yield from parent


@dataclass(frozen=True)
class Estimate:
    """The means under given weights; NaN for one that the data cannot identify.

    `estimator` is "ipw", "eif", or "regression", which uses the outcome regressions alone. With
    `floor`, the variance is no less than a model of the outcome's variance implies.
    """

    weighting: Weighting
    estimator: str
    model: OutcomeModel
    response: Response
    floor: bool = False

    @property
    def sample(self) -> Sample:
        return self.weighting.sample

    def refitted(self) -> Estimate:
        """With the model learned again, for this sample's terms and this response."""
        arguments = self.sample, self.weighting.estimand, self.response.values
        return replace(
            self, model=self.model.refit(*arguments, lambda own: replace(self, model=own).means)
        )

    @cached_property
    def spread(self) -> Array | float:
        """What the covariance of the means has beyond their influence."""
        return self.model.spread + (self.shortfall if self.floor else 0.0)

    @cached_property
    def shortfall(self) -> Array:
        """The covariance that a sample lacks if it missed a skewed outcome's rare large values."""
        loadings, residuals = (
            np.zeros((len(self.means), len(self.sample))),
            np.full(len(self.sample), np.nan),
        )
        parts = (part for part in self.noise if part.step == part.mean)
        # Where several regressions share rows, the one with the most terms leaves the noise.
        for part in sorted(parts, key=lambda part: self.weighting.estimand.steps[part.step].blocks):
            loadings[part.mean, part.rows] = part.loadings
            residuals[part.rows] = part.residuals * self.projections[part.step].corrections[0]
        return shortfall(self.sample, self.response.seen, loadings, residuals)

    @cached_property
    def means(self) -> Array:
        means = np.full(len(self.weighting.estimand.means), np.nan)
        for mean, last in self.stages.items():
            means[mean] = sum(map(self._average, last))
        return means

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.means[list(self.stages)]).all())

    @property
    def _terms(self) -> Basis | None:
        """The IPW-type estimator regresses only for the paper's variance, on the balanced terms."""
        return self.sample.basis if self.estimator == "ipw" else self.model.terms(self.sample)

    @property
    def regressions_converged(self) -> bool:
        fits = [stage.regression for last in self.stages.values() for stage in last]
        return all(fit.converged for fit in fits if fit is not None)

    @property
    def influence(self) -> Array:
        """Derivatives of the means by each row's log sampling weight, with a row for each mean."""
        return self._derivatives[0]

    def regressions(self, mean: int) -> Stage:
        """A mean's last stage with its regressions, even if they cancel in the estimate."""
        last = self.stages[mean]
        return last if self.regressed else self._regress(last.step, self.response.values)

    def paper_influence(self) -> Array:
        """The efficient influence function at the fitted weights and regressions, over n."""
        influence = np.zeros((len(self.means), len(self.sample)))
        for mean in self.stages:
            for stage in self.regressions(mean):
                influence[mean, stage.step.task.rows] += stage.step.weights * stage.values
                if not stage.parents:
                    influence[mean] += self.sample.population * stage.fitted
            influence[mean] -= self.sample.population * self.means[mean]
        return influence

    @cached_property
    def projections(self) -> dict[int, Projection]:
        """For each step, the regression on all the terms that were fitted to its rows."""
        widened = self.estimator == "eif" and self.regressed and self._terms is not None
        steps = self.weighting.steps.items()
        if self.local and len(self._fitted_bases) == 1:
            return {j: own.local for j, own in steps}
        if self.local:
            return {
                j: own.task.projection(own.local.weights).widened(own.local) for j, own in steps
            }
        return {j: own.with_outcome_terms if widened else own.projection for j, own in steps}

    @property
    def local(self) -> bool:
        """Whether the outcome regressions take the steps' weights."""
        alters = self.weighting.estimand.question.alters
        return alters and self.estimator == "eif" and self.regressed

    @cached_property
    def _fitted_bases(self) -> list[Basis]:
        """Those whose columns make up `projections`, where steps have settings."""
        balanced, regressed = self.weighting.basis, self.sample.outcome_basis
        if not self.local:
            return [balanced]
        return [regressed] if set(regressed.names) >= set(balanced.names) else [balanced, regressed]

    @cached_property
    def noise(self) -> list[Noise]:
        parts: list[Noise] = []
        _, tapes, loadings = self._derivatives
        same = all(self.projections[j] is own.projection for j, own in self.weighting.steps.items())
        for mean, last in self.stages.items():
            # The weights' derivative may just have run the same regressions.
            residuals = tapes[mean].residuals
            if self.local and self.model.family == "gaussian" and len(self._fitted_bases) == 1:
                residuals = {s.step.task.position: np.asarray(s.values) for s in last}
            elif not (same and residuals):
                residuals.update(self._residuals(last, 0.0))
            for task in (stage.step.task for stage in last):
                step = task.position
                parts.append(Noise(mean, step, task.rows, loadings[mean][step], residuals[step]))
        return parts

    def _residuals(self, stage: Stage, explained: Array | float) -> Iterator[tuple[int, Array]]:
        task = stage.step.task
        projection = self.projections[task.position]
        values = np.asarray(explained) if stage.values is None else stage.values + explained
        coefficients = projection.coefficients(values)
        yield task.position, projection.residuals(values, coefficients)
        parts, bases = task.split(coefficients, self._fitted_bases[-1]), self._fitted_bases
        for parent, part, setting in zip(stage.parents, parts, task.step.settings, strict=False):
            rows = parent.step.task.rows
            if setting == AS_IS:
                yield from self._residuals(parent, projection.matrix[rows] @ part)
                continue
            pieces = zip(bases, np.split(part, [bases[0].widths[task.step.blocks]]), strict=False)
            explained = sum(Altered(basis, setting).times(own, rows) for basis, own in pieces)
            yield from self._residuals(parent, explained)

    @cached_property
    def regressed(self) -> bool:
        """Whether the outcome regressions matter: linear ones cancel under exact balance."""
        if self.estimator == "ipw":
            return False
        return not self.model.linear or (
            self.estimator == "eif" and not self._balances_outcome_basis
        )

    @property
    def _balances_outcome_basis(self) -> bool:
        exact = all(own.exact for own in self.weighting.steps.values())
        return exact and self.sample.outcome_basis is self.sample.basis

    @property
    def blind_rows(self) -> list[str]:
        """The groups whose outcome regression must predict along a term that they never vary in."""
        basis, tasks = self._terms, (s.task for s in self.weighting.steps.values())
        if self.estimator == "ipw" or self._balances_outcome_basis or basis is None:
            return []
        blind = (t.step.rows for t in tasks if not t.regression(basis).reaches(t.target_of(basis)))
        return list(dict.fromkeys(blind))

    @property
    def _weighted(self) -> bool:
        return not (self.regressed and self.estimator == "regression")

    @cached_property
    def stages(self) -> dict[int, Stage]:
        """For each mean that is identified, its last stage, which averages the outcome itself."""
        build = self._regress if self.regressed else _unregressed
        steps, outcome = self.weighting.steps, self.response.values
        return {mean: build(steps[mean], outcome) for mean in self.weighting.estimand.identified}

    def _regress(self, step: Weights, response: Array, path: Path = ()) -> Stage:
        task, path = step.task, step.task.step.after(path)
        terms, local = self._terms, step.local if self.local else None
        fitted, residuals, regression = self.model.predict(task, response, path, terms, local)
        responses = [fitted] * len(task.parents)
        if len(task.parents) > 1 and regression is not None:
            parts = zip(task.step.settings, task.split(regression.coefficients, terms), strict=True)
            responses = [Altered(terms or task.basis, own).times(part) for own, part in parts]
            responses[0] += 0 if regression.offsets is None else regression.offsets
        parents = tuple(map(partial(self._regress, path=path), task.parents, responses))
        return Stage(step, residuals, fitted, regression, parents)

    def _average(self, stage: Stage) -> float:
        total = 0.0
        if stage.fitted is not None and not stage.parents:
            total += self.sample.population @ stage.fitted
        if stage.values is not None and self._weighted:
            total += stage.step.weights @ stage.values
        return total

    @cached_property
    def _derivatives(self) -> tuple[Array, list[Tape], dict[int, dict[int, Array]]]:
        """The influence, the weights' tapes, and each mean's loadings on each step's responses."""
        sums: list[tuple[int, dict[int, Array]] | None] = [None] * len(self.means)
        influence = np.zeros((len(sums), len(self.sample)))
        loadings: dict[int, dict[int, Array]] = {mean: {} for mean in self.stages}
        for mean, last in self.stages.items():
            values = {s.step.task.position: s.values for s in last if s.values is not None}
            self._through_regressions(last, influence[mean], loadings[mean], values)
            sums[mean] = (mean, values) if self._weighted else None
            task = last.step.task
            self.response.pullback(
                task.step.group.arm, task.rows, loadings[mean][mean], influence[mean]
            )
        return *self.weighting.pullback(sums, influence), loadings

    def _through_regressions(
        self, stage: Stage, influence: Array, found: dict[int, Array], values: dict[int, Array]
    ) -> None:
        """Add the regressions' share of the influence, and find the loadings, outermost first.

        `values` are the derivatives by each step's weights, to which a local regression adds.
        """
        for parent in stage.parents:
            self._through_regressions(parent, influence, found, values)
        task, regression, population = stage.step.task, stage.regression, self.sample.population
        weights = stage.step.weights if self._weighted else np.zeros(len(stage.step.weights))
        if stage.fitted is not None and not stage.parents:
            influence += population * (stage.fitted - population @ stage.fitted)
        if regression is not None:
            # A parent's responses are this stage's fitted values.
            sources = [(p.task.rows, found[p.task.position]) for p in task.parents]
            pairs = zip(
                sources or [(slice(None), population)],
                task.altered(self._terms or task.basis),
                strict=True,
            )
            gradient = task.join([regression.gradient(*own, at) for own, at in pairs], self._terms)
            implied = regression.response_loadings(
                gradient - regression.gradient(task.rows, weights)
            )
            pulls = implied * regression.residuals
            if self.local:
                by_weight, base = pulls / regression.shares, self.sample.base(task.rows)
                pulls = GLOBAL_SHARE * base * (by_weight - base @ by_weight)
                values[task.position] = stage.values + (1 - GLOBAL_SHARE) * by_weight * (
                    weights > 0
                )
            influence[task.rows] += pulls
            weights = weights + implied
        found[task.position] = weights


def _unregressed(step: Weights, response: Array | None) -> Stage:
    parents = tuple(_unregressed(parent, None) for parent in step.task.parents)
    return Stage(step, None if response is None else response[step.task.rows], parents=parents)
