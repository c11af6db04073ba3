"""What a fit offers about learners: their predictions and fit, and the test of a formula."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statsmed._options import Seed, strict_keywords
from statsmed.analyses.specification import flexible_less_linear
from statsmed.errors import StatsmedError
from statsmed.estimands.chains import Group
from statsmed.estimands.estimand import Estimand
from statsmed.fitting.learning import Learners
from statsmed.fitting.record import Record
from statsmed.learners.model import Learned
from statsmed.report.tables import Cell, Table, fixed
from statsmed.results.specification import SpecificationTest


class LearningResults:
    """The part of `MediationResults` that concerns learners."""

    _record: Record

    @property
    def _learned(self) -> Learned | None:
        model = self._record.fit.method.model
        return model if isinstance(model, Learned) else None

    @property
    def predictions(self) -> pd.DataFrame | None:
        """Each row's out-of-fold prediction by each regression, averaged over the repeats.

        The columns are the rows of `learner_diagnostics`. None without a learner.
        """
        if self._learned is None:
            return None
        design, values = self._record.design, self._learned.predictions
        values = values[:, : len(self._record.estimand.regressions)]
        frame = pd.DataFrame(design.in_row_order(values), design.rows.index.copy())
        estimand, sample = self._record.estimand, design.sample
        has_mediators = np.zeros(len(sample))
        for arm in range(len(sample.cells)):
            has_mediators[sample.rows(Group(arm, "mediators"))] = 1
        with_mediators, with_weight = design.in_row_order(has_mediators) > 0, design.has_weight
        for column, path in enumerate(estimand.regressions):
            known = with_mediators if path[-1][1] else with_weight
            frame.loc[~known, column] = np.nan
        return frame.set_axis(_names(estimand), axis=1)

    @property
    def folds(self) -> pd.DataFrame | None:
        """Each row's fold, from 0, with a column for each repeat; -1 for a row of no weight."""
        if self._learned is None:
            return None
        design, folds = self._record.design, self._learned.folds
        return pd.DataFrame(
            design.in_row_order(folds + 1).astype(int) - 1, design.rows.index.copy()
        )

    def learner_diagnostics(self) -> pd.DataFrame:
        """For each regression, the share of variance that it explains in rows that it did not see.

        ``r2_learner`` is the learner's, and ``r2_linear`` that of a linear regression on the same
        terms. A learner that does no better shows that the formula was enough.
        """
        learning, estimand = self._learned, self._record.estimand
        if learning is None:
            raise StatsmedError("This fit has no learner. Fit with outcome_learner='auto' first.")
        paths = estimand.regressions
        columns = {
            "response": ["predictions" if path[:-1] else "outcome" for path in paths],
            "rows": [estimand.steps[step].rows for _, step in paths.values()],
            "r2_learner": learning.explained[:, 0],
            "r2_linear": learning.explained[:, 1],
        }
        return pd.DataFrame(columns, _names(estimand))

    def _learner_tables(self) -> list[Table]:
        if self._learned is None:
            return []
        rows: list[list[Cell]] = [
            [str(name), response, fixed(learned, 3), fixed(linear, 3)]
            for name, response, _, learned, linear in self.learner_diagnostics().itertuples()
        ]
        title = (
            "Out-of-fold R squared. The intervals need either the learner or the weights to be "
            "right; if both are wrong, they do not cover."
        )
        return [Table(rows, ["", "response", "learner", "linear"], title)]

    @strict_keywords
    def specification_test(
        self,
        *,
        n_folds: int = 5,
        n_repeats: int = 5,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> SpecificationTest:
        """Test whether the effects move when the "auto" learner replaces the linear regressions.

        The weights stay as they are. The test uses the difference of the two influence functions.
        The arguments are as for `MinimalWeightsMediation.fit`, but the
        seed is fixed unless you give one, and five splits keep the verdict from turning on it.

        Examples
        --------
        >>> import statsmed
        >>> design = statsmed.simulation.smooth(1000)
        >>> design.model(design.sample(0)).fit().specification_test().pvalue < 0.001
        True
        """
        learners = Learners("auto", None, n_folds, n_repeats, rng, n_jobs, progress)
        return SpecificationTest(*flexible_less_linear(self._record, learners), self._record.labels)


def _names(estimand: Estimand) -> list[str]:
    """A regression of the outcome is named for its mean, and a later one for its step too."""
    return [
        estimand.means[mean] + f", step {estimand.steps[step].depth}" * (mean != step)
        for mean, step in estimand.regressions.values()
    ]
