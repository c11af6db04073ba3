"""Fits, groups and sensitivity bounds of multiply imputed data, pooled by Rubin's rules."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from statsmed._options import counted
from statsmed.analyses.pooling import pooled, rubin
from statsmed.errors import DataWarning, Note, StatsmedError
from statsmed.fitting.record import Record
from statsmed.numerics.linalg import Array
from statsmed.report.tables import Cell, Table, fixed
from statsmed.results import advice, facts
from statsmed.results.effects import EffectResults
from statsmed.results.groups import GroupResults
from statsmed.results.links import LinkResults
from statsmed.results.mediation import MediationResults
from statsmed.results.sensitivity import SensitivityResults
from statsmed.results.surface import Parts, Shown
from statsmed.results.writeup.whole import WrittenUp
from statsmed.storage.saveable import Saveable
from statsmed.variance.contrasts import Estimates

Result = TypeVar("Result", bound=Saveable)


def identical_notes(means: Sequence[Array]) -> list[Note]:
    if not all(np.allclose(each, means[0], 1e-12, 0, True) for each in means):
        return []
    text = (
        "All the fits are identical, so they carry no imputation variance. Check that each was "
        "fitted to its own copy of a different imputation, and that a variable of the model was "
        "imputed."
    )
    return [Note(text, DataWarning)]


def _first_notes(notes: Sequence[Sequence[Note]]) -> list[Note]:
    noted = [own for own in notes if own]
    if not noted:
        return []
    verb = "has" if len(noted) == 1 else "have"
    return [Note(f"{len(noted)} of the {len(notes)} fits {verb} notes. The first:"), *noted[0]]


def _without_data(results: Sequence[Result]) -> tuple[Result, ...]:
    copies = tuple(map(copy.copy, results))
    for each in copies:
        each.remove_data()
    return copies


class _Pooled(Shown):
    """What pooling adds to any kind of result."""

    imputations: Sequence[Any]

    @property
    def _imputations(self) -> Sequence[Any]:
        return self.imputations

    def _linked(self, scale: str) -> Estimates:
        return pooled([each._linked(scale) for each in self._imputations])

    def _gist(self) -> str:
        return f"{len(self._imputations)} imputations; {super()._gist()}"

    def _warnings(self) -> list[Note]:
        return identical_notes([each._linked("difference").means for each in self._imputations])

    def _notes(self) -> list[Note]:
        return self._warnings() + _first_notes([each._notes() for each in self._imputations])


class PooledResults(_Pooled, LinkResults, EffectResults, WrittenUp, saved_as="pooled results"):
    """Effects pooled over imputations, with Barnard-Rubin degrees of freedom.

    Ratios are pooled on the log scale.

    Attributes
    ----------
    results : tuple of MediationResults
        The fits that were pooled.
    """

    _heading = "Causal mediation analysis, pooled over imputations"

    def __init__(
        self, results: Sequence[MediationResults], tests: dict[str, float] | None = None
    ) -> None:
        self.results, self._tested = tuple(results), tests
        super().__init__(results[0].model, use_t=True)

    def _saved(self) -> dict[str, Any]:
        return {"results": self.results, "tests": self._tests}

    @property
    def _tests(self) -> dict[str, float]:
        """The summary's test of mediation. It needs the rows, so it is kept when they go."""
        if self._tested is None:
            self._tested = {}
            if all(each._record.fit.recipe is not None for each in self.results):
                with contextlib.suppress(StatsmedError, np.linalg.LinAlgError):
                    self._tested = self.test_mediation()["pvalue"].to_dict()
        return self._tested

    @property
    def _estimates(self) -> Estimates:
        return self._linked("difference")

    @property
    def _imputations(self) -> Sequence[MediationResults]:
        return self.results

    @property
    def _records(self) -> list[Record]:
        return [each._record for each in self.results]

    @property
    def nobs(self) -> int:
        """The number of rows used; on average, for a group whose members were imputed."""
        return round(sum(each.nobs for each in self.results) / len(self.results))

    @property
    def cov_type(self) -> str:
        """The covariance within each fit."""
        return self.results[0].cov_type

    @property
    def fraction_missing_info(self) -> pd.Series:
        """For each effect, the share of information lost to the missing values."""
        return self._fractions("difference")

    def _fractions(self, scale: str) -> pd.Series:
        fits = (each._linked(scale).of(self._estimand.contrasts) for each in self.results)
        return pd.Series(rubin(fits)[3], self._estimand.names)

    def sensitivity(self, *args: Any, **options: Any) -> PooledSensitivityResults:
        """`MediationResults.sensitivity` of every fit, pooled."""
        bounds = [each.sensitivity(*args, **options) for each in self.results]
        return PooledSensitivityResults._restored(bounds)

    def _method_facts(self) -> facts.Lines:
        return [
            *facts.method_facts(self.results[0]._record.fit),
            ["Covariance:", f"{self.cov_type} in each fit; Barnard-Rubin df"],
            ["Imputations:", str(len(self.results))],
        ]

    def _parts(self, alpha: float, scale: str) -> Parts:
        yield self._effects_table(alpha, scale)
        yield from advice.test_tables(self._tests)
        fractions: list[list[Cell]] = [["", *(fixed(value, 3) for value in self._fractions(scale))]]
        yield Table(fractions, ["", *self._estimand.names], "Fraction of missing information")
        yield facts.meanings_table(self._labels)

    def _source(self) -> str:
        return f"Pooled over {len(self.results)} imputations by Rubin's rules."

    def _closing(self) -> str:
        return self.results[0]._closing()

    def remove_data(self) -> None:
        """Forget everything about single rows. The fits given to `pool` are not affected."""
        self._tested, self.results = self._tests, _without_data(self.results)
        self.model = self.results[0].model


@dataclass(frozen=True, repr=False, eq=False)
class PooledGroupResults(_Pooled, GroupResults, saved_as="pooled group results"):
    """Effects by group, and their differences, pooled. ``groups[level]`` is a `PooledResults`.

    Attributes
    ----------
    imputations : tuple of GroupResults
        The results that were pooled.
    """

    imputations: tuple[GroupResults, ...]

    @classmethod
    def _restored(cls, imputations: Sequence[GroupResults]) -> PooledGroupResults:
        first = imputations[0]
        results = {level: PooledResults([each[level] for each in imputations]) for level in first}
        covariance = pooled([each._linked("difference") for each in imputations]).covariance
        own = first.by, results, covariance, first.max_df, first.labels, first.notes
        return cls(*own, tuple(imputations))

    def _method_facts(self) -> facts.Lines:
        return [*next(iter(self.results.values()))._method_facts(), ["Groups:", self.by]]

    def _group_facts(self, group: PooledResults) -> str:
        varying = len({each.nobs for each in group.results}) > 1
        size = counted(group.nobs, "row") + " on average" * varying
        fraction = group.fraction_missing_info.max()
        return f"{size}; fraction of missing information up to {fraction:.3f}"

    def remove_data(self) -> None:
        """Forget everything about single rows. The results given to `pool` are not affected."""
        vars(self).update(vars(self._restored(_without_data(self.imputations))))


@dataclass(frozen=True, repr=False, eq=False)
class PooledSensitivityResults(_Pooled, SensitivityResults, saved_as="pooled sensitivity results"):
    """Bounds pooled over imputations. A benchmark's strengths and changes are their averages.

    Attributes
    ----------
    imputations : tuple of SensitivityResults
        The results that were pooled.
    """

    imputations: tuple[SensitivityResults, ...]

    @classmethod
    def _restored(cls, imputations: Sequence[SensitivityResults]) -> PooledSensitivityResults:
        def mean(values: Any) -> Array:
            return np.mean(list(values), axis=0)

        first, means = imputations[0], [each.fit.means for each in imputations]
        own = {field.name: getattr(first, field.name) for field in fields(first)}
        own.update(
            fit=replace(first.fit, means=mean(means)),
            scales=mean(each.scales for each in imputations),
            strengths={n: mean(each.strengths[n] for each in imputations) for n in first.strengths},
            correlations={
                n: mean(each.correlations[n] for each in imputations)
                for n in first.correlations
                if all(n in each.correlations for each in imputations)
            },
            notes=(*identical_notes(means), *_first_notes([each.notes for each in imputations])),
        )
        return cls(**own, imputations=tuple(imputations))

    def _moved(self, shift: Array | float, scale: str) -> tuple[Array, Array, Array]:
        with np.errstate(invalid="ignore"):
            return rubin(each._moved(shift, scale) for each in self.imputations)[:3]

    def _change(self, name: str, scale: str) -> Array:
        return np.mean([each._change(name, scale) for each in self.imputations], axis=0)

    def _method_facts(self) -> facts.Lines:
        return [*super()._method_facts(), ["Imputations:", str(len(self.imputations))]]

    def _warnings(self) -> list[Note]:
        return identical_notes([each.fit.means for each in self.imputations])
