"""Several methods on the same rows, side by side."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from statsmed._options import check_alpha, strict_keywords
from statsmed.analyses import ratios
from statsmed.analyses.inference import TIDY_COLUMNS
from statsmed.design.record import Labels
from statsmed.errors import Note, OptionError, StatsmedError
from statsmed.formula.parser import caller_scope
from statsmed.report import figures
from statsmed.report.summary import Summary, interval_table
from statsmed.report.tables import Cell, Number, Table, fixed, number
from statsmed.results import diagnostics, facts
from statsmed.results.mediation import MediationResults
from statsmed.storage.saveable import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Key = tuple[str, str]


def _label(key: Key) -> str:
    return key[0] if key[1] == "regression" else f"{key[0]} ({key[1]})"


def _imbalance(tasmd: float) -> Number:
    # Anything smaller is the solver's rounding, which differs between machines.
    return Number(tasmd, "<1e-08") if tasmd < 1e-8 else number(tasmd, 2)


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Saveable, saved_as="comparison"):
    """The results of ``model.compare()``.

    ``comparison["cbps", "ipw"]`` is one method's full results, and ``comparison["cbps"]`` is
    those of its first estimator. Iterating gives the (method, estimator) pairs that have results.

    Attributes
    ----------
    results : dict
        MediationResults by (method, estimator).
    failures : dict
        The reason, by (method, estimator), for each that has no results.
    """

    results: dict[Key, MediationResults]
    failures: dict[Key, str]
    order: tuple[Key, ...]
    labels: Labels

    def __getitem__(self, key: str | Key) -> MediationResults:
        for candidate in self.order:
            if key in (candidate, candidate[0]):
                if candidate in self.failures:
                    raise StatsmedError(f"{_label(candidate)} failed. {self.failures[candidate]}")
                return self.results[candidate]
        raise OptionError(f"{key!r} was not compared. Choose from: {self.order}.")

    def __iter__(self) -> Iterator[Key]:
        return iter(self.results)

    def __contains__(self, key: object) -> bool:
        return any(key in (fitted, fitted[0]) for fitted in self.results)

    @strict_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Long, with method, estimator, effect and the tidy columns; NaN for a failed method."""
        check_alpha(alpha)
        blank = pd.DataFrame(index=self.labels.estimand.names, columns=TIDY_COLUMNS, dtype=float)
        frames = {
            key: self.results[key].summary_frame(alpha) if key in self.results else blank
            for key in self.order
        }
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
        return pd.DataFrame(
            rows, columns=["method", "estimator", "max_tasmd", "min_ess", "failure"]
        )

    @strict_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """Each effect across the methods, then their balance and effective sample sizes."""
        check_alpha(alpha)
        lines = facts.data_facts(self.labels)
        covariances = dict.fromkeys(
            each._record.inference.description for each in self.results.values()
        )
        tables = [Table([*lines, ["Covariance:", " / ".join(covariances) or "none"]])]
        frames = {_label(key): each.summary_frame(alpha) for key, each in self.results.items()}
        for effect, meaning, *_ in self.labels.estimand.effects if frames else ():
            rows = pd.DataFrame({label: frame.loc[effect] for label, frame in frames.items()}).T
            tables.append(interval_table(rows, alpha, f"{effect}: {meaning}"))
        weights: list[list[Cell]] = [
            [_label(key), "failed", ""]
            if failure
            else [_label(key), _imbalance(worst), fixed(size, 1)]
            for key, (_, _, _, worst, size, failure) in zip(
                self.order, self.diagnostics().itertuples(), strict=True
            )
        ]
        tables.append(Table(weights, ["", "worst TASMD", "smallest effective sample size"]))
        tables += [Table(self._legend())] if self.results else []
        return Summary("Causal mediation analysis by several methods", tables, self._notes())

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
            concerned.setdefault(Note(f"failed. {reason}"), []).append(_label(key))
        for key, each in self.results.items():
            for note in each._record.notes:
                concerned.setdefault(note, []).append(_label(key))
        return [note.prefixed(f"{', '.join(who)}: ") for note, who in concerned.items()]

    def _fitted(self) -> dict[Key, MediationResults]:
        if not self.results:
            raise StatsmedError("Every method failed, so there is nothing to plot. See summary().")
        return self.results

    @strict_keywords
    def plot_effects(
        self, ax: Axes | None = None, *, scale: str = "difference", alpha: float = 0.05
    ) -> Figure:
        """Plot every method's effects and intervals, and return the figure."""
        frames = {key: each.effects(scale, alpha) for key, each in self._fitted().items()}
        label = ratios.axis_label(self.labels.outcome, scale, alpha)
        return figures.plot_effects(frames, label, ax, ratio=scale != "difference")

    @strict_keywords
    def plot_balance(
        self, ax: Axes | Sequence[Axes] | None = None, *, terms: str | Sequence[str] | None = None
    ) -> Figure:
        """A love plot with a marker for each method, and a panel for each weight vector.

        `ax` is an Axes for each, or one, which then shows each term's worst TASMD.
        `terms` is as for `MediationResults.balance`.
        """
        # A method's estimators share its weights.
        fits, scope = (
            {method: each for (method, _), each in self._fitted().items()},
            caller_scope(2),
        )
        frames = {method: each._balance_frame(terms, scope) for method, each in fits.items()}
        return figures.plot_balance(frames, diagnostics.panel_titles(self.labels.estimand), ax)
