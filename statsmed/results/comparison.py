"""Several methods on the same rows, side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsmed._options import counted, listed, strict_keywords
from statsmed.analyses.inference import TIDY_COLUMNS
from statsmed.design.record import Labels
from statsmed.errors import Note, OptionError, StatsmedError
from statsmed.estimands.chains import Effect
from statsmed.formula.parser import caller_scope
from statsmed.report import figures, rounding
from statsmed.report.frames import NotedFrame
from statsmed.report.summary import interval_header
from statsmed.report.tables import Cell, Number, Table, fixed, number
from statsmed.results import advice, facts, plots
from statsmed.results.mediation import MediationResults
from statsmed.results.surface import UNLABELLED, Estimated, Parts
from statsmed.storage.saveable import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Key = tuple[str, str]


def _imbalance(tasmd: float) -> Number:
    # Anything smaller is the solver's rounding, which differs between machines.
    return Number(tasmd, "<1e-08") if tasmd < 1e-8 else number(tasmd, 2)


def _alike(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Whether two tidy frames differ by no more than the solvers' rounding."""
    columns, slack = ["estimate", "ci_lower", "ci_upper"], 1e-6 * one["std_err"].max()
    return np.allclose(one[columns], other[columns], rtol=0, atol=slack, equal_nan=True)


def _side_by_side(effects: Sequence[Effect]) -> list[list[str]]:
    """The names of the effects that share a table: a total alone, and others in twos."""
    kinds: dict[tuple[str, str | None, str], list[str]] = {}
    for effect in effects:
        kinds.setdefault((effect.role, effect.block, effect.suffix), []).append(effect.name)
    return [names[j : j + 2] for names in kinds.values() for j in range(0, len(names), 2)]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Estimated, Saveable, saved_as="comparison"):
    """The results of ``model.compare()``.

    ``comparison["cbps", "ipw"]`` is one method's full results, and ``comparison["cbps"]`` is
    those of its first estimator. Iterating gives the (method, estimator) pairs that have results.
    The summary shows methods that give the same numbers once.

    Attributes
    ----------
    results : dict
        MediationResults by (method, estimator).
    failures : dict
        The reason, by (method, estimator), for each that has no results.

    Examples
    --------
    >>> import statsmed
    >>> comparison = statsmed.MinimalWeightsMediation.from_formula(
    ...     "immigr ~ age + educ", statsmed.datasets.load_framing(),
    ...     treatment="treat", mediators="emo").compare(["minimal", "logit"], ["eif"])
    >>> comparison.summary_frame().query("effect == 'NIE1'")[["method", "estimate"]].round(2)
        method  estimate
    4  minimal      0.20
    9    logit      0.19
    """

    _heading = "Causal mediation analysis by several methods"

    results: dict[Key, MediationResults]
    failures: dict[Key, str]
    order: tuple[Key, ...]
    labels: Labels

    def __getitem__(self, key: str | Key) -> MediationResults:
        for candidate in self.order:
            if key in (candidate, candidate[0]):
                if candidate in self.failures:
                    raise StatsmedError(
                        f"{self._name(candidate)} failed. {self.failures[candidate]}"
                    )
                return self.results[candidate]
        raise OptionError(f"{key!r} was not compared. Choose from: {self.order}.")

    def __iter__(self) -> Iterator[Key]:
        return iter(self.results)

    def __contains__(self, key: object) -> bool:
        return any(key in (fitted, fitted[0]) for fitted in self.results)

    def _gist(self) -> str:
        methods = listed(dict.fromkeys(method for method, _ in self.results))
        failed = f"{counted(len(self.failures), 'fit')} failed" * bool(self.failures)
        return "; ".join(filter(None, [methods, failed]))

    @property
    def _members(self) -> dict[Key, MediationResults]:
        return self.results

    @property
    def _failures(self) -> dict[Key, str]:
        return self.failures

    def _name(self, key: Key, named: Mapping[str, str] = UNLABELLED) -> str:
        whole = key[0] if key[1] == "regression" else "{} ({})".format(*key)
        method, estimator = (named.get(name, name) for name in key)
        return named.get(whole, method if key[1] == "regression" else f"{method} ({estimator})")

    def _joined(self, frames: dict[Key, pd.DataFrame]) -> pd.DataFrame:
        blank = pd.DataFrame(index=self.labels.estimand.names, columns=TIDY_COLUMNS, dtype=float)
        frames = dict.fromkeys(self.order, blank) | frames
        return pd.concat(frames, names=["method", "estimator", "effect"]).reset_index()

    def diagnostics(self) -> pd.DataFrame:
        """By method: the worst TASMD, the smallest effective sample size, and any failure."""
        rows = []
        for key in self.order:
            own = self.results[key].diagnostics() if key in self.results else None
            figures = (
                [float("nan")] * 2 if own is None else [own["max_tasmd"].max(), own["ess"].min()]
            )
            rows.append([*key, *figures, self.failures.get(key, "")])
        return NotedFrame(rows, columns=["method", "estimator", "max_tasmd", "min_ess", "failure"])

    def _method_facts(self) -> facts.Lines:
        kinds = dict.fromkeys(each._record.inference.description for each in self.results.values())
        return [["Covariance:", " / ".join(kinds) or "none"]]

    def _parts(self, alpha: float, scale: str) -> Parts:
        # The methods share their formula, so the first that has no learner speaks for it.
        unlearned = [
            each for each in self.results.values() if not each._record.fit.method.model.learns
        ]
        for each in unlearned[:1]:
            yield from advice.formula_notes(each._findings, each._record)
        frames, alike = self._frames(alpha, scale), dict[Key, list[str]]()
        for key, frame in frames.items():
            first = next((other for other in alike if _alike(frames[other], frame)), key)
            alike.setdefault(first, []).append(self._name(key))
        if repeats := [" = ".join(names) for names in alike.values() if len(names) > 1]:
            yield ["Shown once:", "; ".join(repeats)]
        if self.failures:
            yield ["No results:", ", ".join(f"{self._name(key)} failed" for key in self.failures)]
        if frames:
            yield from self._effect_tables({key: frames[key] for key in alike}, alpha)
            meanings = facts.meanings_table(self.labels, self.labels.estimand.names).rows
            yield Table(meanings + self._legend())

    def _effect_tables(self, frames: dict[Key, pd.DataFrame], alpha: float) -> list[Table]:
        limits = pd.concat(frames.values())[["ci_lower", "ci_upper"]].to_numpy()
        digits = rounding.chosen_digits(None, limits)
        plain = digits < 5 and np.nanmax(np.abs(limits)) < 1e6
        weights, tables = self.diagnostics().set_index(["method", "estimator"]), list[Table]()
        for names in _side_by_side(self.labels.estimand.effects):
            header = ["", *(text for name in names for text in (name, *interval_header(alpha)))]
            rows: list[list[Cell]] = []
            for key, frame in frames.items():
                values = frame.loc[names, ["estimate", "ci_lower", "ci_upper"]].to_numpy().ravel()
                cells = [fixed(v, digits + 1) if plain else number(v) for v in values]
                if not tables:
                    worst, size, _ = weights.loc[key]
                    cells += [_imbalance(worst), fixed(size, 1)]
                rows.append([self._name(key), *cells])
            tables.append(Table(rows, header + ["worst TASMD", "smallest ESS"] * (not tables)))
        return tables

    def _legend(self) -> list[list[Cell]]:
        """What each method and estimator stands for, since options can change that."""
        meanings: dict[str, dict[str, None]] = {}
        for (name, _), each in self.results.items():
            meanings.setdefault(name, {})[each._record.fit.method.scheme.describe()] = None
        for (_, name), each in self.results.items():
            meanings.setdefault(name, {})[each._record.fit.method.describe_estimator()] = None
        return [[name, "; ".join(texts)] for name, texts in meanings.items()]

    def _notes(self) -> list[Note]:
        """Each note once, with the methods that it concerns."""
        concerned: dict[Note, list[str]] = {}
        for key, reason in self.failures.items():
            concerned.setdefault(Note(f"failed. {reason}"), []).append(self._name(key))
        for key, each in self.results.items():
            for note in each._record.notes:
                concerned.setdefault(note, []).append(self._name(key))
        return [
            note.prefixed("All: " if len(who) == len(self.order) > 2 else f"{', '.join(who)}: ")
            for note, who in concerned.items()
        ]

    def _series(self, frames: dict[Key, Any], named: Mapping[str, str]) -> dict[Key, Any]:
        if not frames:
            raise StatsmedError("Every method failed, so there is nothing to plot. See summary().")
        return frames

    @strict_keywords
    def plot_balance(
        self,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        max_terms: int | None = figures.MAX_TERMS,
        labels: Mapping[str, str] | None = None,
        effects: str | Sequence[str] | None = None,
        arm: Any = None,
        words: bool = False,
    ) -> Figure:
        """A love plot with a marker for each method, and a panel for each weight vector.

        `ax` is an Axes for each, or one, which then shows each term's worst TASMD.
        The other options are as for `MediationResults.plot_balance`.
        """
        # A method's estimators share its weights.
        fits = {method: each for (method, _), each in self._series(self.results, {}).items()}
        scope = caller_scope(2)
        frames = {method: each._balance_frame(terms, scope) for method, each in fits.items()}
        return plots.plot_balance(frames, self.labels, ax, max_terms, labels, effects, arm, words)
