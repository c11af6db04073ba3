"""What every kind of result shows, from the frames, facts, tables and notes that it supplies."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from statsmed._options import check_alpha, check_flag, strict_keywords
from statsmed.analyses import scales
from statsmed.design.record import Labels
from statsmed.errors import Note, concerning
from statsmed.estimands.estimand import Estimand
from statsmed.report import figures
from statsmed.report.summary import Summary
from statsmed.report.tables import Cell, Table
from statsmed.results import choosing, facts, plots
from statsmed.results.words import worded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A summary's tables, its notes, and further lines for the facts at its head, in any mixture
Parts = Iterator[Table | Note | list[Cell]]
UNLABELLED: Mapping[str, str] = {}


class Shown:
    """Prints as one line, and has a summary, which a notebook shows."""

    _heading: ClassVar[str]
    labels: Labels

    @property
    def _labels(self) -> Labels:
        return self.labels

    def _gist(self) -> str:
        raise NotImplementedError

    def _method_facts(self) -> facts.Lines:
        return []

    def _parts(self, alpha: float, scale: str) -> Parts:
        raise NotImplementedError

    def _notes(self) -> list[Note]:
        """Those that hold at any level and on any scale."""
        return []

    def _closing(self) -> str:
        return ""

    def __repr__(self) -> str:
        return facts.headline(self, self._labels, self._gist())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @strict_keywords
    def summary(
        self, alpha: float = 0.05, *, title: str | None = None, scale: str = "difference"
    ) -> Summary:
        """The whole result on one page: the data and the method, then its tables and notes.

        `scale` is as for `MediationResults.effects`.
        """
        check_alpha(alpha)
        parts, about = list(self._parts(alpha, scale)), self._labels
        lines = facts.data_facts(about) + self._method_facts() + facts.scale_facts(about, scale)
        lines += [part for part in parts if isinstance(part, list)]
        tables = [Table(lines), *(part for part in parts if isinstance(part, Table))]
        notes = [part for part in parts if isinstance(part, Note)] + self._notes()
        return Summary(title or self._heading, tables, notes, self._closing())


class Estimated(Shown):
    """Has the effects of one fit, or of several."""

    @property
    def _members(self) -> Mapping[Any, Any]:
        """The results that each have one set of effects."""
        return {"": self}

    def _name(self, key: Any, named: Mapping[str, str] = UNLABELLED) -> str:
        """A member's title, in the user's labels. A result alone has none."""
        return ""

    def _keys(self) -> list[str]:
        """What else labels may name: groups and methods."""
        return [
            str(part)
            for key in self._members
            for part in (key if isinstance(key, tuple) else [key])
        ]

    @property
    def _failures(self) -> Mapping[Any, str]:
        """Why some members have no results."""
        return {}

    def _frames(
        self, alpha: float, scale: str, shown: Estimand | None = None
    ) -> dict[Any, pd.DataFrame]:
        check_alpha(alpha)
        scales.is_ratio(scale)
        frames = {}
        for key, each in self._members.items():
            with concerning(name) if (name := self._name(key)) else nullcontext():
                frames[key] = each._frame(shown or each._estimand, alpha, scale)
        return frames

    def _joined(self, frames: dict[Any, pd.DataFrame]) -> pd.DataFrame:
        return frames[""]

    def _series(self, frames: dict[Any, pd.DataFrame], named: Mapping[str, str]) -> dict[Any, Any]:
        """The frames by what a legend says of them."""
        return frames

    @strict_keywords
    def summary_frame(self, alpha: float = 0.05, *, scale: str = "difference") -> pd.DataFrame:
        """The effects, with columns estimate, std_err, statistic, pvalue, ci_lower, ci_upper.

        For groups it is long, and starts with the columns group and effect. For a comparison it
        starts with method, estimator and effect, and has NaN for a method that failed.
        `scale` is as for `MediationResults.effects`.
        """
        return self._joined(self._frames(alpha, scale))

    @strict_keywords
    def plot_effects(
        self,
        ax: Axes | None = None,
        *,
        scale: str = "difference",
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        effects: str | Sequence[str] | None = None,
        arm: Any = None,
        words: bool = False,
        unidentified: bool = True,
        xlabel: str | None = None,
    ) -> Figure:
        """Plot the effects with their intervals, by group or method if any, and return the figure.

        `labels`, `effects`, `arm`, `words` and `unidentified` are as for `statsmed.table`.
        """
        check_flag("unidentified", unidentified)
        shown = choosing.choose(self._labels.estimand, effects, arm)
        named = facts.read_labels(labels, self._labels, groups=self._keys())
        frames = self._frames(alpha, scale, shown)
        if not unidentified:
            frames = {key: own.dropna(subset="estimate") for key, own in frames.items()}
            known = [name for own in frames.values() for name in own.index]
            shown = choosing.choose(self._labels.estimand, known, None) if frames else shown
        series, named = self._series(frames, named), worded(named, words, shown)
        axis = plots.with_interval(self._labels, scale, alpha, named) if xlabel is None else xlabel
        return figures.plot_effects(
            series, str(axis), ax, ratio=scales.is_ratio(scale), labels=named
        )
