"""What a fit offers about a censored outcome: its curve, and the counts behind it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from statsmed._options import check_choice, strict_keywords
from statsmed.analyses.along import effects_along
from statsmed.analyses.curve import curve
from statsmed.errors import OptionError
from statsmed.fitting.record import Record
from statsmed.report.figures.curves import plot_curves
from statsmed.report.frames import NotedFrame
from statsmed.report.names import chosen_effects
from statsmed.report.tables import Cell, Table, fixed
from statsmed.results import facts
from statsmed.results.along import plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class TimeResults:
    """The part of `MediationResults` that concerns a censored outcome."""

    _record: Record

    @strict_keywords
    def curve(
        self, times: Any = None, alpha: float = 0.05, *, along: str | None = None
    ) -> pd.DataFrame:
        """The means and the effects at other horizons, without solving for the weights again.

        Up to the fit's horizon, the censoring model is the fit's. Each later time gets its own.
        Along a dose or a moderator, it has the effects at the question's values, and the first
        column is named for that.

        Parameters
        ----------
        times : array_like, optional
            By default, 50 evenly spaced times up to the horizon.
        alpha : float
        along : {"time", "dose", "moderator"}, optional
            By default, the first of these that the question has.

        Returns
        -------
        DataFrame
            Long, with columns time, effect (the means, then the effects) and the tidy ones.
            ``ci_lower`` and ``ci_upper`` hold at each time on its own; ``band_lower`` and
            ``band_upper`` hold at once at all the times that have them. Where an arm has had too
            few events for an honest interval or band there is none, and ``note`` says so.

        Examples
        --------
        >>> import statsmed
        >>> design = statsmed.simulation.censored(500)
        >>> res = design.model(design.sample(0)).fit()
        >>> res.curve([0.5, 1.0]).query("effect == 'ATE'")["time"].tolist()
        [0.5, 1.0]
        """
        if (along := self._along(along, times)) != "time":
            return effects_along(self._record.estimates, self._record.estimand, along, alpha)
        return NotedFrame(curve(self._record, times, alpha))

    @strict_keywords
    def plot_curve(
        self,
        times: Any = None,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        effects: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
        along: str | None = None,
    ) -> Figure:
        """Plot the means over time, then each effect with its intervals, and return the figure.

        Parameters
        ----------
        times : array_like, optional
            As for `curve`.
        ax : Axes or list of Axes, optional
            One for the means and one for each effect; or a single one, for the means alone.
        effects : str or list of str, optional
            All by default. With several arms, a plain name means that effect of each.
        labels : dict, optional
            Your names for means and effects.
        alpha : float
        along : {"time", "dose", "moderator"}, optional
            As for `curve`. Along a dose or a moderator there is no panel of means.
        """
        if (along := self._along(along, times)) != "time":
            return plot(
                self._record.estimates, self._record.labels, along, ax, effects, labels, alpha
            )
        estimand, survival = self._record.estimand, self._record.labels.survival
        names = chosen_effects(effects or estimand.names, estimand.names)
        labels = facts.read_labels(labels, self._record.labels)
        frame = self.curve(times, alpha)
        assert survival is not None
        if survival.elapsed:
            frame["time"] /= pd.Timedelta(days=1)
        measure = "Risk" if survival.measure == "risk" else "Restricted mean time"
        axes = "Days" if survival.elapsed else "Time", measure, facts.level(alpha)
        return plot_curves(frame, estimand.means, names, *axes, ax, labels=labels)

    def _along(self, along: str | None, times: Any) -> str:
        labels = self._record.labels
        has = {
            "time": labels.survival,
            "dose": labels.question.dosing == "doses",
            "moderator": labels.question.moderator,
        }
        along = along or next((name for name, own in has.items() if own), "time")
        check_choice("along", along, has)
        if along != "time" and times is not None:
            raise OptionError(
                f"A curve along the {along} has the question's own values. Omit times."
            )
        return along

    def _follow_up_tables(self) -> list[Table]:
        labels = self._record.labels
        if labels.survival is None:
            return []
        header = ["events", "competing", "censored", "at risk"]
        shown = [j for j in range(4) if j != 1 or any(own[1] for own in labels.survival.counts)]
        rows: list[list[Cell]] = [
            [arm, *(fixed(counts[j], 0) for j in shown)]
            for arm, counts in zip(labels.arm_labels, labels.survival.counts, strict=True)
            if any(counts)
        ]
        title = "Follow-up until the horizon, and the rows still at risk then"
        if labels.question.losing_mediators:
            title += " (complete rows)"
        return [Table(rows, ["", *(header[j] for j in shown)], title)]
