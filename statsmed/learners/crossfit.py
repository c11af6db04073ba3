"""Out-of-fold predictions of an estimand's nested regressions, and of its steps' scores."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logit
from sklearn.model_selection import StratifiedKFold

from statsmed._options import counted
from statsmed.errors import DataError, EstimationError
from statsmed.estimands.estimand import Estimand
from statsmed.learners.adapter import Learner
from statsmed.means.learned import Path, regression_paths
from statsmed.numerics.basis import HELD, Basis
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample
from statsmed.numerics.units import Clusters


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
    scorer: Learner | None
    contests: dict[int, tuple[Array, Array]]

    def __call__(self, number: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """The learner's predictions, a linear regression's of the same responses, and log odds."""
        repeat, fold = divmod(number, self.n_folds)
        sample, held_out = self.sample, self.folds[:, repeat] == fold
        where = f"fold {fold + 1}" + f" of repeat {repeat + 1}" * (self.folds.shape[1] > 1)
        paths, steps = regression_paths(self.estimand), self.estimand.steps
        learned, linear = np.zeros((2, int(held_out.sum()), len(paths)))
        responses: dict[Path, Array] = {(): self.outcome}
        for column, (path, (_, position)) in enumerate(paths.items()):
            step, response = steps[position], responses[path[:-1]]
            rows = sample.rows(step.group)
            training, wanted = sample.mask(rows) & ~held_out, held_out.copy()
            # Later regressions of this fold are fitted to this fold's own predictions.
            for other in paths:
                wanted[sample.rows(other[-1][0])] |= other[:-1] == path
            learner, task = self.later if path[:-1] else self.first, f"{where}, for {step.rows}"
            features = self._regressors[step.blocks]
            responses[path] = self._predict(
                learner, features, response, training, wanted, rng, task
            )
            learned[:, column] = responses[path][held_out]
            weights = (sample.shares * training)[rows]
            plain = sample.outcome_basis.projection(step.blocks, rows, weights)
            linear[:, column] = plain.matrix[held_out] @ plain.coefficients(response[rows])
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
        return learned, linear, log_odds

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
        predictions, seed = np.zeros(len(response)), int(rng.integers(2**31))
        x, y, weights = features[training], response[training], self.sample.shares[training]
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


def _features(basis: Basis) -> list[Array]:
    """The terms up to each block, in their own units, with a dummy for every level."""
    terms = basis.select(-1, HELD)
    values = basis.values(terms)
    for column, scale in zip(values.T, basis.scales[terms], strict=True):
        # The basis leaves rounding error, in which a tree would find splits.
        np.round(column, 9 - int(np.floor(np.log10(scale))), out=column)
    return [values[:, : np.searchsorted(terms, count)] for count in basis.term_counts]
