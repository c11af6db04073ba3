"""The test of a formula against a flexible outcome regression."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statsmed._options import check_choice, strict_keywords
from statsmed.analyses.inference import joint_test, tidy
from statsmed.design.record import Labels
from statsmed.errors import Note
from statsmed.numerics.linalg import Array
from statsmed.report.tables import Cell, Table, number, pvalue
from statsmed.results.surface import Parts, Shown
from statsmed.variance.contrasts import Estimates, combine


class SpecificationTest(Shown):
    """The result of ``res.specification_test()``: do the effects move under a learner?

    Attributes
    ----------
    pvalue : float
        Of the joint test that no effect moves.
    statistic : float
        Its chi-squared statistic, or F under clusters.
    df : int
        The number of effects that do not follow from the others.
    """

    _heading = "Does a flexible outcome regression move the effects?"

    def __init__(self, flexible: Array, moved: Estimates, labels: Labels) -> None:
        contrasts, self.labels = labels.estimand.contrasts, labels
        self._flexible, self._moved = combine(contrasts, flexible), moved.of(contrasts)
        known = contrasts[~np.isnan(self._flexible)]
        df = moved.df if np.isfinite(self._moved[2]).any() else None
        test = joint_test(known, np.zeros(len(known)), moved.means, moved.covariance, df)
        self.statistic, self.pvalue = float(test.statistic), float(test.pvalue)
        self.df = int(np.linalg.matrix_rank(known))

    @strict_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """By effect: its value as `fitted` and as `flexible`, then the tidy columns of the move."""
        frame = tidy(*self._moved, alpha, self.labels.estimand.names)
        frame.insert(0, "flexible", self._flexible)
        frame.insert(0, "fitted", self._flexible - frame["estimate"])
        return frame

    def _parts(self, alpha: float, scale: str) -> Parts:
        check_choice("scale", scale, ["difference"])
        yield ["Joint test:", self._joint]
        rows: list[list[Cell]] = [
            [str(name), *map(number, row.iloc[:4]), pvalue(row["pvalue"])]
            for name, row in self.summary_frame(alpha).iterrows()
        ]
        yield Table(rows, ["", "fitted", "flexible", "difference", "std err", "p-value"])
        yield Note(
            "The effects move by more than chance, so the formula misses something that matters. "
            "Report fit(outcome_learner='auto'), or add terms and test again."
            if self.pvalue < alpha
            else "The effects do not move by more than chance. That is no proof that the formula "
            "is right, and says nothing of hidden confounding."
        )

    @property
    def _joint(self) -> str:
        return f"{self.statistic:.2f} on {self.df} df, p-value {pvalue(self.pvalue)}"

    def __repr__(self) -> str:
        return f"<SpecificationTest: {self._joint}>"
