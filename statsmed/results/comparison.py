"""Several methods on the same rows, side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statsmed._options import check_alpha, counted, listed, strict_keywords
from statsmed.analyses import scales
from statsmed.analyses.inference import TIDY_COLUMNS
from statsmed.design.record import Labels
from statsmed.errors import Note, OptionError, StatsmedError
from statsmed.estimands.chains import Effect
from statsmed.formula.parser import caller_scope
from statsmed.report import figures, rounding
from statsmed.report.frames import NotedFrame
from statsmed.report.summary import Summary, interval_header
from statsmed.report.tables import Cell, Number, Table, fixed, number
from statsmed.results import diagnostics, facts, plots
from statsmed.results.mediation import MediationResults
from statsmed.results.reporting import Shown
from statsmed.storage.saveable import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Key = tuple[str, str]


def method_label(key: Key, labels: Mapping[str, str] | None = None) -> str:
    method, estimator = ((labels or {}).get(name, name) for name in key)
    return method if key[1] == "regression" else f"{method} ({estimator})"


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
class Comparison(Shown, Saveable, saved_as="comparison"):
    """The results of ``model.compare()``.

    ``comparison["cbps", "ipw"]`` is one method's full results, and ``comparison["cbps"]`` is
    those of its first estimator. Iterating gives the (method, estimator) pairs that have results.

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

    results: dict[Key, MediationResults]
    failures: dict[Key, str]
    order: tuple[Key, ...]
    labels: Labels

    def __getitem__(self, key: str | Key) -> MediationResults:
        for candidate in self.order:
            if key in (candidate, candidate[0]):
                if candidate in self.failures:
                    raise StatsmedError(
                        f"{method_label(candidate)} failed. {self.failures[candidate]}"
                    )
                return self.results[candidate]
        raise OptionError(f"{key!r} was not compared. Choose from: {self.order}.")

    def __iter__(self) -> Iterator[Key]:
        return iter(self.results)

    def __contains__(self, key: object) -> bool:
        return any(key in (fitted, fitted[0]) for fitted in self.results)

    @property
    def _labels(self) -> Labels:
        return self.labels

    def _gist(self) -> str:
        methods = listed(dict.fromkeys(method for method, _ in self.results))
        failed = f"{counted(len(self.failures), 'fit')} failed" * bool(self.failures)
        return "; ".join(filter(None, [methods, failed]))

    def _frames(self, alpha: float, scale: str) -> dict[Key, pd.DataFrame]:
        check_alpha(alpha)
        scales.is_ratio(scale)
        frames = {}
        for key, each in self.results.items():
            with facts.concerning(method_label(key)):
                frames[key] = each.effects(scale, alpha)
        return frames

    @strict_keywords
    def summary_frame(self, alpha: float = 0.05, *, scale: str = "difference") -> pd.DataFrame:
        """Long, with method, estimator, effect and the tidy columns; NaN for a failed method.

        `scale` is as for `MediationResults.effects`.
        """
        blank = pd.DataFrame(index=self.labels.estimand.names, columns=TIDY_COLUMNS, dtype=float)
        frames = dict.fromkeys(self.order, blank) | self._frames(alpha, scale)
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

    @strict_keywords
    def summary(self, alpha: float = 0.05, *, scale: str = "difference") -> Summary:
        """Each effect across the methods, with their balance and effective sample sizes.

        Methods that give the same numbers are shown once.
        """
        frames, repeats = self._distinct(alpha, scale)
        covariances = dict.fromkeys(
            each._record.inference.description for each in self.results.values()
        )
        lines = facts.data_facts(self.labels)
        lines.append(["Covariance:", " / ".join(covariances) or "none"])
        lines += facts.scale_facts(self.labels, scale)
        if repeats:
            lines.append(["Shown once:", "; ".join(repeats)])
        if self.failures:
            lines.append(
                ["No results:", ", ".join(f"{method_label(k)} failed" for k in self.failures)]
            )
        tables = [Table(lines)]
        if frames:
            meanings = facts.meanings_table(self.labels, self.labels.estimand.names).rows
            tables += [*self._effect_tables(frames, alpha), Table(meanings + self._legend())]
        return Summary("Causal mediation analysis by several methods", tables, self._notes())

    def _distinct(self, alpha: float, scale: str) -> tuple[dict[Key, pd.DataFrame], list[str]]:
        """The frames that repeat no earlier one, and words for the others."""
        frames, alike = self._frames(alpha, scale), dict[Key, list[str]]()
        for key, frame in frames.items():
            first = next((other for other in alike if _alike(frames[other], frame)), key)
            alike.setdefault(first, []).append(method_label(key))
        repeats = [" = ".join(names) for names in alike.values() if len(names) > 1]
        return {key: frames[key] for key in alike}, repeats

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
                rows.append([method_label(key), *cells])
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
            concerned.setdefault(Note(f"failed. {reason}"), []).append(method_label(key))
        for key, each in self.results.items():
            for note in each._record.notes:
                concerned.setdefault(note, []).append(method_label(key))
        return [
            note.prefixed("All: " if len(who) == len(self.order) > 2 else f"{', '.join(who)}: ")
            for note, who in concerned.items()
        ]

    def _fitted(self) -> dict[Key, MediationResults]:
        if not self.results:
            raise StatsmedError("Every method failed, so there is nothing to plot. See summary().")
        return self.results

    @strict_keywords
    def plot_effects(
        self,
        ax: Axes | None = None,
        *,
        scale: str = "difference",
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """Plot every method's effects and intervals, and return the figure."""
        self._fitted()
        return plots.plot_effects(self._frames(alpha, scale), self.labels, ax, scale, alpha, labels)

    @strict_keywords
    def plot_balance(
        self,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        max_terms: int | None = figures.MAX_TERMS,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """A love plot with a marker for each method, and a panel for each weight vector.

        `ax` is an Axes for each, or one, which then shows each term's worst TASMD.
        The other options are as for `MediationResults.plot_balance`.
        """
        # A method's estimators share its weights.
        fits, scope = (
            {method: each for (method, _), each in self._fitted().items()},
            caller_scope(2),
        )
        frames = {method: each._balance_frame(terms, scope) for method, each in fits.items()}
        titles = diagnostics.panel_titles(self.labels.estimand)
        return figures.plot_balance(frames, titles, ax, max_terms=max_terms, labels=labels)
