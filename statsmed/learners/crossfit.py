"""Out-of-fold predictions of an estimand's nested regressions, and of its steps' scores."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import logit
from sklearn.model_selection import StratifiedKFold

from statsmed._options import Seed, counted
from statsmed.errors import DataError, EstimationError, OptionError
from statsmed.estimands.chains import AS_IS, Setting
from statsmed.estimands.estimand import Estimand, Path, unaltered
from statsmed.learners.adapter import Learner
from statsmed.numerics.absorbed import Within, per
from statsmed.numerics.altered import Altered
from statsmed.numerics.basis import HELD, Basis
from statsmed.numerics.glm import regress
from statsmed.numerics.linalg import SATURATED, Array, Projection
from statsmed.numerics.sample import Sample
from statsmed.numerics.units import Clusters
from statsmed.parallel import run_numbered

# An effect averages a learner's noise away, but not its bias, so "auto" shrinks shapes less.
_LIGHT_PENALTY = 1 / 16


def assign_folds(
    sample: Sample, clusters: Clusters | None, n_folds: int, rng: np.random.Generator
) -> Array:
    """Folds of rows or whole clusters, stratified by the cell that most of a unit's rows are in."""
    cells = np.repeat(np.arange(sample.cells.size), sample.cells.ravel())
    units, strata = np.arange(len(sample)), cells
    if clusters is not None:
        found, units = np.unique(clusters.codes, return_inverse=True)
        counts = np.zeros((len(found), sample.cells.size))
        np.add.at(counts, (units, cells), 1)
        strata = counts.argmax(axis=1)
    sizes = np.bincount(strata)
    strata = np.where(sizes[strata] < n_folds, sizes.argmax(), strata)
    if len(strata) < n_folds:
        raise DataError(
            f"{n_folds} folds need as many rows or clusters, and there are {len(strata)}. Lower "
            "n_folds."
        )
    splitter = StratifiedKFold(n_folds, shuffle=True, random_state=int(rng.integers(2**31)))
    folds = np.empty(len(strata), dtype=np.int32)
    for fold, (_, held_out) in enumerate(splitter.split(strata, strata)):
        folds[held_out] = fold
    return folds[units]


class Predictions(NamedTuple):
    """The learner's, a linear regression's of the same responses, and each step's log odds.

    `curvature` is what the terms cannot express of the learner's, for every row, if it is wanted.
    """

    learned: Array
    linear: Array
    log_odds: Array
    curvature: Array


@dataclass(frozen=True)
class CrossFit:
    """Called with a number, it fits that fold of that repeat, and predicts the fold's own rows.

    `later` fits the regressions whose response is a prediction. `contests` has, by step, masks of
    the rows that its score is fitted to and of its own. `folds` has a column for each repeat.
    """

    sample: Sample
    estimand: Estimand
    outcome: Array
    folds: Array
    n_folds: int
    first: Learner
    later: Learner
    refit_linear: bool = False
    scorer: Learner | None = None
    contests: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        sample: Sample,
        estimand: Estimand,
        outcome: Array,
        folds: Array,
        n_folds: int,
        given: Any,
        refit_linear: bool,
    ) -> CrossFit:
        weighted = bool(np.ptp(sample.shares))
        first = later = Learner.of(given, "outcome_learner", weighted)
        if first.classifies:
            later = Learner.of("auto", "outcome_learner", weighted)
            if not np.isin(outcome, (0, 1)).all():
                raise OptionError(
                    f"{first.name} is a classifier, and needs an uncensored outcome of 0 and 1. "
                    "Give outcome_learner a regressor, or 'auto'."
                )
        for own in (first, later) if refit_linear else ():
            if own.name == "auto":
                own.estimator.set_params(penalty=_LIGHT_PENALTY)
        # A fresh copy of the sample leaves its caches behind when it is sent to a worker.
        return cls(replace(sample), estimand, outcome, folds, n_folds, first, later, refit_linear)

    def run(
        self, rng: Seed, n_jobs: int | None = None, progress: bool | None = None
    ) -> Predictions:
        """Each array is by repeat, row, and regression or step; the curvature by fold too."""
        repeats, count = self.folds.shape[1], self.n_folds * self.folds.shape[1]
        parts = run_numbered(self, count, rng=rng, n_jobs=n_jobs, progress=progress, label="folds")
        found = [np.empty((*self.folds.T.shape, part.shape[1])) for part in parts[0][:3]]
        for number, own in enumerate(parts):
            repeat, fold = divmod(number, self.n_folds)
            for whole, part in zip(found, own, strict=False):
                whole[repeat, self.folds[:, repeat] == fold] = part
        curvature = np.array(np.split(np.array([own.curvature for own in parts]), repeats))
        for by_fold, folds in (
            zip(curvature, self.folds.T, strict=True) if self.refit_linear else ()
        ):
            by_fold *= self._borne_out(by_fold[folds, np.arange(len(folds))])
        return Predictions(found[0], found[1], found[2], curvature)

    def _borne_out(self, held_out: Array) -> Array:
        """How much to keep of each curvature, by its slope in the rows that it did not see.

        From a slope of one half it lowers their errors, and is kept but for the slope's noise. A
        shape that one large outcome suggested is thus dropped.
        """
        responses, kept = {cast(Path, ()): self.outcome}, np.zeros(held_out.shape[1])
        for j, path in enumerate(self.estimand.regressions):
            rows, response = self.sample.rows(path[-1][0]), responses[path[:-1]]
            plain = self.sample.regression(rows, path[-1][1], self.sample.outcome_basis)
            shape, left = (
                regress(plain, own[rows], "gaussian").residuals
                for own in (held_out[:, j], response)
            )
            pulls, size = plain.weights * shape, plain.weights @ shape**2
            if size > 1e-20 * (plain.weights @ response[rows] ** 2) and pulls @ left > 0:
                slope = pulls @ left / size
                noise = np.sum((pulls * (left - slope * shape)) ** 2) / (pulls @ left) ** 2
                kept[j] = min(2 * slope, 1) * max(1 - noise, 0)
            straight = regress(plain, (response - kept[j] * held_out[:, j])[rows], "gaussian")
            for column, own, altered in self._versions(path):
                kept[column] = kept[j]
                responses[own] = kept[j] * held_out[:, column] + altered.times(
                    straight.coefficients
                )
        return kept

    def _versions(self, path: Path) -> list[tuple[int, Path, Altered]]:
        """A regression's predictions: for the rows as they are, and then under each setting."""
        return [
            (column, own, Altered(self.sample.outcome_basis, own[-1][2]))
            for column, own in enumerate(self.estimand.predictions)
            if unaltered(own) == path
        ]

    def explained(self, found: Predictions) -> Array:
        """Each regression's out-of-fold R squared, and a linear one's for the same response."""
        paths, shares = self.estimand.predictions, []
        for column, path in enumerate(self.estimand.regressions):
            rows = self.sample.rows(path[-1][0])
            base, response = self.sample.base(rows), self.outcome[None, rows]
            response = found.learned[:, rows, paths.index(path[:-1])] if path[:-1] else response
            variance = ((response - (response @ base)[:, None]) ** 2 @ base).mean()
            errors = [((response - own[:, rows, column]) ** 2 @ base).mean() for own in found[:2]]
            shares.append([1 - error / variance if variance > 0 else np.nan for error in errors])
        return np.array(shares)

    def __call__(self, number: int, rng: np.random.Generator) -> Predictions:
        repeat, fold = divmod(number, self.n_folds)
        sample, held_out = self.sample, self.folds[:, repeat] == fold
        where = f"fold {fold + 1}" + f" of repeat {repeat + 1}" * (self.folds.shape[1] > 1)
        paths, steps = self.estimand.regressions, self.estimand.steps
        learned, linear = np.zeros((2, int(held_out.sum()), len(self.estimand.predictions)))
        curvature = np.zeros((len(sample) * self.refit_linear, learned.shape[1]))
        responses: dict[Path, Array] = {(): self.outcome}
        for column, (path, (_, position)) in enumerate(paths.items()):
            step, response = steps[position], responses[path[:-1]]
            rows = sample.rows(step.group)
            training, wanted = sample.mask(rows) & ~held_out, held_out | self.refit_linear
            # Later regressions of this fold are fitted to this fold's own predictions.
            for other in paths:
                wanted[sample.rows(other[-1][0])] |= other[:-1] == path
            learner, task = self.later if path[:-1] else self.first, f"{where}, for {step.rows}"
            features, versions = self._regressors[step.blocks], self._versions(path)
            if len(versions) > 1:
                more = (_features(sample.outcome_basis, own.setting) for *_, own in versions[1:])
                features = np.vstack([features, *(own[step.blocks] for own in more)])
                wanted = np.ones(len(features), dtype=bool)
            weights = (sample.shares * training)[rows]
            plain = sample.outcome_basis.projection(step.blocks, rows, weights)
            if sample.groups is not None and training.any():
                plain = sample.absorbing(plain)
                response, training = _without_groups(plain, response, training)
            # With next to nothing to learn from, the linear regression is left to do it all.
            found = np.zeros(len(features))
            if not self.refit_linear or training.sum() > 1:
                found = self._predict(learner, features, response, training, wanted, rng, task)
            linear[:, column] = plain.matrix[held_out] @ plain.coefficients(response[rows])
            slopes = plain.coefficients(found[rows])
            for (place, version, altered), values in zip(
                versions, found.reshape(-1, len(sample)), strict=True
            ):
                responses[version], learned[:, place] = values, values[held_out]
                if self.refit_linear:
                    curvature[:, place] = values - altered.times(slopes)
        log_odds, known = np.zeros((len(learned), len(steps))), dict[bytes, Array]()
        for position, (rows_fitted, own) in self.contests.items():
            assert self.scorer is not None
            # Mirrored steps share one fit, of not being like the first row.
            event, step = (own != own[rows_fitted.argmax()]) & rows_fitted, steps[position]
            if (key := bytes([step.blocks]) + rows_fitted.tobytes() + event.tobytes()) not in known:
                task, training = f"{where}, for the score of {step.name}", rows_fitted & ~held_out
                features = self._scored[step.blocks]
                chances = self._predict(
                    self.scorer, features, event * 1.0, training, held_out, rng, task
                )
                known[key] = logit(np.clip(chances[held_out], 1e-15, 1 - 1e-15))
            log_odds[:, position] = -known[key] if own[rows_fitted.argmax()] else known[key]
        return Predictions(learned, linear, log_odds, curvature)

    def _predict(
        self,
        learner: Learner,
        features: Array,
        response: Array,
        training: Array,
        wanted: Array,
        rng: np.random.Generator,
        task: str,
    ) -> Array:
        if (count := int(training.sum())) < 2:
            raise EstimationError(
                f"In {task}, {counted(count, 'row')} would be left to learn from. Raise n_folds, "
                "or use more clusters."
            )
        predictions, seed = np.zeros(len(features)), int(rng.integers(2**31))
        x, y, weights = (
            features[: len(training)][training],
            response[training],
            self.sample.shares[training],
        )
        try:
            predictions[wanted] = learner.predict(x, y, weights, features[wanted], seed)
        except Exception as error:  # The caller's own estimator may raise anything.
            raise EstimationError(
                f"The learner {learner.name} failed in {task} ({type(error).__name__}: {error}). "
                "Mend it, or use 'auto'."
            ) from error
        if not np.isfinite(predictions).all():
            raise EstimationError(
                f"The learner {learner.name} predicted NaN or infinity in {task}. Mend it, or use "
                "'auto'."
            )
        return predictions

    @cached_property
    def _regressors(self) -> list[Array]:
        return _features(self.sample.outcome_basis)

    @cached_property
    def _scored(self) -> list[Array]:
        shared = self.sample.outcome_basis is self.sample.basis
        return self._regressors if shared else _features(self.sample.basis)


def _without_groups(within: Projection, response: Array, training: Array) -> tuple[Array, Array]:
    """Each response less the effect that its group's other rows show, and the rows that have any.

    An effect fitted to the row itself would take part of the shape with it.
    """
    assert isinstance(within, Within)
    rows, held, response, training = within.rows, within.held(), response.copy(), training.copy()
    coefficients = within.coefficients(response[rows])
    residuals = within.residuals(response[rows], coefficients)
    training[rows] &= held < SATURATED
    response[rows] = within.matrix[rows] @ coefficients + per(
        residuals, (1 - held) * training[rows]
    )
    return response, training


def _features(basis: Basis, setting: Setting = AS_IS) -> list[Array]:
    """The terms up to each block, in their own units, with a dummy for every level."""
    terms = basis.select(-1, HELD)
    values = basis.values(terms) if setting == AS_IS else Altered(basis, setting).values(terms)
    for column, scale in zip(values.T, basis.scales[terms], strict=True):
        # The basis leaves rounding error, in which a tree would find splits.
        np.round(column, 9 - int(np.floor(np.log10(scale))), out=column)
    return [values[:, : np.searchsorted(terms, count)] for count in basis.term_counts]
