"""What a fit offers about a censored outcome: its curve, and the counts behind it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from statsmed._options import check_choice, strict_keywords
from statsmed.analyses.along import effects_along
from statsmed.analyses.curve import curve
from statsmed.errors import OptionError
from statsmed.fitting.record import Record
from statsmed.report.figures.curves import plot_curves
from statsmed.report.frames import NotedFrame
from statsmed.report.labels import arm_label, effect_label
from statsmed.report.names import ARM
from statsmed.report.tables import Cell, Table, fixed
from statsmed.results import choosing, facts
from statsmed.results.along import plot, read_choice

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
        arm: Any = None,
        words: bool = False,
        unidentified: bool | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> Figure:
        """Plot the means over time, then the effects with their intervals, and return the figure.

        Parameters
        ----------
        times : array_like, optional
            As for `curve`.
        ax : Axes or list of Axes, optional
            One for the means and one for each effect, which are then all shown by default; or a
            single one, for the means alone.
        effects : str or list of str, optional
            Each gets a panel. By default there are three, for the total, direct and indirect
            effects, and arms share them.
        labels : dict, optional
            Your names for means, effects, arms and variables. The key "time_unit" names the unit.
        alpha : float
        along : {"time", "dose", "moderator"}, optional
            As for `curve`. Along a dose or a moderator there is no panel of means.
        arm, words, unidentified
            As for `statsmed.table`. By default, an unidentified effect is shown only if named.
        xlabel, ylabel : str, optional
            Over time, `ylabel` is that of the means.
        """
        about, estimates = self._record.labels, self._record.estimates
        shown, named = read_choice(estimates, about, ax, effects, arm, labels, words, unidentified)
        if (along := self._along(along, times)) != "time":
            return plot(estimates, about, shown, along, ax, named, alpha, (xlabel, ylabel))
        if not set(shown.names) <= set(about.estimand.names):
            raise OptionError(
                "A curve over time has no averages. Choose NDE0 and NIE1, or the like."
            )
        frame, survival = self.curve(times, alpha), about.survival
        assert survival is not None
        unit = "days" if survival.elapsed else named.get(facts.TIME_UNIT)
        if survival.elapsed:
            frame["time"] /= pd.Timedelta(days=1)
        time = f"Time ({unit})" if unit else named.get(facts.time_and_event(about)[0], "Time")
        measure = "Restricted mean time" + f" ({unit})" * bool(unit)
        measure = ylabel or ("Risk" if survival.measure == "risk" else measure)
        axes = xlabel or time, measure, f"Difference in {measure[0].lower()}{measure[1:]}"
        means, panels = list(shown.means), dict[str, dict[str, str]]()
        usual = effects is None and ax is None
        for effect in shown.effects:
            title = effect_label(ARM.sub("", effect.name) if usual else effect.name, named)
            own = arm_label(about.levels[effect.arm], named)
            taken = title in panels and (own in panels[title] or not usual)
            panels.setdefault(f"{title} ({effect.name})" if taken else title, {})[own] = effect.name
        if usual or arm is not None:
            several = len({own.arm for own in shown.effects}) > 1
            main = (
                replace(shown, effects=tuple(shown.having("total"))) if usual and several else shown
            )
            means = [means[j] for j in choosing.means_behind(main if main.effects else shown)]
        return plot_curves(frame, means, panels, axes, facts.level(alpha), ax, labels=named)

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
