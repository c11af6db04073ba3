"""Fits to multiply imputed data, pooled."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from statsmed._options import strict_keywords
from statsmed.analyses.pooling import pooled, require_same_model, rubin
from statsmed.errors import DataWarning, Note, StatsmedError
from statsmed.numerics.linalg import Array
from statsmed.report.summary import Summary, inference_table
from statsmed.report.tables import Cell, Table, fixed
from statsmed.results import facts
from statsmed.results.effects import EffectResults
from statsmed.results.mediation import MediationResults
from statsmed.variance.contrasts import Estimates


class PooledResults(EffectResults, saved_as="pooled results"):
    """Effects pooled over imputations, with Barnard-Rubin degrees of freedom.

    Attributes
    ----------
    results : tuple of MediationResults
        The fits that were pooled.
    """

    def __init__(self, results: Sequence[MediationResults]) -> None:
        self.results = tuple(results)
        super().__init__(results[0].model, use_t=True)

    @property
    def _estimates(self) -> Estimates:
        return pooled([each._estimates for each in self.results])

    def _log_effects(self, scale: str) -> tuple[Array, Array, Array]:
        return rubin(each._log_effects(scale) for each in self.results)[:3]

    @property
    def cov_type(self) -> str:
        """The covariance within each fit."""
        return self.results[0].cov_type

    @property
    def fraction_missing_info(self) -> pd.Series:
        """For each effect, the share of information lost to the missing values."""
        fits = (each._estimates.of(self._estimand.contrasts) for each in self.results)
        return pd.Series(rubin(fits)[3], self._estimand.names)

    @property
    def _notes(self) -> list[Note]:
        notes, first = [], self.results[0]._estimates.means
        if all(np.allclose(each._estimates.means, first, 1e-12, 0, True) for each in self.results):
            text = (
                "All the fits are identical, so they carry no imputation variance. Check that each "
                "was fitted to its own copy of a different imputation, and that a variable of the "
                "model was imputed."
            )
            notes.append(Note(text, DataWarning))
        return notes

    @strict_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """The pooled effects, with the fraction of missing information."""
        first, count = self.results[0], len(self.results)
        lines = facts.data_facts(self.model.labels) + facts.method_facts(first._record.fit)
        lines.append(["Covariance:", f"{first.cov_type} in each fit; Barnard-Rubin df"])
        lines.append(["Imputations:", str(count)])
        fractions: list[list[Cell]] = [
            ["", *(fixed(value, 3) for value in self.fraction_missing_info)]
        ]
        tables = [
            Table(lines),
            inference_table(self.summary_frame(alpha), alpha, self.df),
            Table(fractions, ["", *self._estimand.names], "Fraction of missing information"),
            facts.meanings_table(self._labels),
        ]
        notes, noted = self._notes, [r._record.notes for r in self.results if r._record.notes]
        if noted:
            notes += [Note(f"{len(noted)} of the {count} fits have notes. The first:"), *noted[0]]
        return Summary("Causal mediation analysis, pooled over imputations", tables, notes)

    def remove_data(self) -> None:
        """Forget everything about single rows. The fits given to `pool` are not affected."""
        self.results = tuple(copy.copy(each) for each in self.results)
        for each in self.results:
            each.remove_data()
        self.model = self.results[0].model


def pool(results: Iterable[MediationResults]) -> PooledResults:
    """Combine fits of one model to several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results : iterable of MediationResults
        At least two, alike in variables, number of rows, method and covariance.
    """
    fits = list(results) if isinstance(results, Iterable) else [results]
    if len(fits) < 2 or not all(isinstance(each, MediationResults) for each in fits):
        raise StatsmedError(
            "pool needs a list of two or more results of fit(), one per imputation."
        )
    require_same_model([each._record for each in fits])
    combined = PooledResults(fits)
    for note in combined._notes:
        note.emit()
    return combined
