"""Rubin's rules for fits to multiply imputed data."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import strict_keywords
from statsmed.errors import DataWarning, Note, StatsmedError
from statsmed.estimands import CONTRASTS, EFFECTS
from statsmed.numerics.linalg import Array
from statsmed.report.summary import Summary, inference_table, meanings_table
from statsmed.report.tables import Cell, Table, fixed
from statsmed.results import diagnostics
from statsmed.results.effects import EffectResults
from statsmed.results.inference import standard_errors
from statsmed.results.mediation import MediationResults


class PooledResults(EffectResults):
    """Effects pooled over imputations, with Barnard-Rubin degrees of freedom.

    Attributes
    ----------
    results : tuple of MediationResults
        The fits that were pooled.
    """

    def __init__(self, results: Sequence[MediationResults]) -> None:
        self.results = tuple(results)
        means = np.array([each._means for each in results])
        within = np.mean([each._covariance for each in results], axis=0)
        total = within + (1 + 1 / len(results)) * np.cov(means.T)
        super().__init__(results[0].model, means.mean(axis=0), total, use_t=True)

    def _pool(self, contrasts: Array) -> tuple[Array, Array, Array, Array]:
        return _rubin(
            (
                contrasts @ each._means,
                standard_errors(contrasts, each._covariance),
                each._df(contrasts),
            )
            for each in self.results
        )

    def _df(self, contrasts: Array) -> Array:
        return self._pool(contrasts)[2]

    def _log_effects(self, scale: str) -> tuple[Array, Array, Array]:
        return _rubin(each._log_effects(scale) for each in self.results)[:3]

    @property
    def cov_type(self) -> str:
        """The covariance within each fit."""
        return self.results[0].cov_type

    @property
    def fraction_missing_info(self) -> pd.Series:
        """For each effect, the share of information lost to the missing values."""
        return pd.Series(self._pool(CONTRASTS)[3], list(EFFECTS))

    @property
    def _notes(self) -> list[Note]:
        notes, first = [], self.results[0]._means
        if all(np.allclose(each._means, first, rtol=1e-12, atol=0) for each in self.results):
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
        facts = diagnostics.data_facts(self.model.labels) + diagnostics.method_facts(first._fit)
        facts.append(["Covariance:", f"{first.cov_type} in each fit; Barnard-Rubin df"])
        facts.append(["Imputations:", str(count)])
        fractions: list[list[Cell]] = [
            ["", *(fixed(value, 3) for value in self.fraction_missing_info)]
        ]
        tables = [
            Table(facts),
            inference_table(self.summary_frame(alpha), alpha, self.df),
            Table(fractions, ["", *EFFECTS], "Fraction of missing information"),
            meanings_table(),
        ]
        notes, noted = self._notes, [each._notes for each in self.results if each._notes]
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
    expected = _identity(fits[0])
    for position, each in enumerate(fits):
        for aspect, value in _identity(each).items():
            if value != expected[aspect]:
                raise StatsmedError(
                    f"These are fits of different models: results 0 and {position} differ in "
                    f"{aspect} ({expected[aspect]!r} and {value!r}). Fit the same model to every "
                    "imputation."
                )
    pooled = PooledResults(fits)
    for note in pooled._notes:
        note.emit()
    return pooled


def _identity(results: MediationResults) -> dict[str, Any]:
    labels, method = results.model.labels, results._fit.method
    return {
        "method": method.scheme.describe(),
        "tolerance": method.scheme.fixed_settings(),
        "estimator": method.describe_estimator(),
        "outcome": labels.outcome,
        "treatment": (labels.treatment, labels.levels),
        "mediators": sorted(labels.mediators),
        "covariates": sorted(labels.covariates),
        "outcome basis": sorted(labels.outcome_terms or ()),
        "sampling weights": labels.sample_weights,
        "covariance": results._inference.description,
        "number of rows": results.nobs,
    }


def _rubin(fits: Iterable[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array, Array]:
    """Estimates, standard errors, degrees of freedom and fractions of missing information."""
    estimates, errors, complete_df = map(np.array, zip(*fits, strict=True))
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    inverse = 1 / complete_df.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = between / total
        # Written in 1 / df, so that normal quantiles give Rubin's large-sample rule.
        observed = inverse * (1 + 3 * inverse) / ((1 + inverse) * (1 - share))
        df = 1 / (share**2 / (count - 1) + observed)
    return estimates.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3)
