"""Effects within the levels of a baseline variable, and their differences."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from statsmed._options import check_choice, strict_keywords, suggestion
from statsmed.analyses import ratios
from statsmed.analyses.groups import side_by_side
from statsmed.analyses.inference import joint_test, tidy
from statsmed.design.record import Labels
from statsmed.errors import Note, OptionError
from statsmed.numerics.linalg import Array
from statsmed.report import figures
from statsmed.report.summary import Summary, inference_table
from statsmed.report.tables import Cell, Table, fixed, pvalue
from statsmed.results import facts
from statsmed.results.mediation import MediationResults
from statsmed.storage.saveable import Saveable
from statsmed.variance.contrasts import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class GroupResults(Saveable, saved_as="group results"):
    """The results of ``model.fit_by()``. ``groups[level]`` is one group's full results.

    Iterating gives the levels.

    Attributes
    ----------
    by : str
    results : dict
        MediationResults by level.
    """

    by: str
    results: dict[Any, MediationResults]
    covariance: Array
    max_df: float
    labels: Labels

    def __getitem__(self, level: Any) -> MediationResults:
        if level not in self.results:
            raise OptionError(
                f"{level!r} is not a level of {self.by}. {suggestion(level, self.results)}"
            )
        return self.results[level]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    @property
    def _estimates(self) -> Estimates:
        fits = [each._estimates for each in self.results.values()]
        return side_by_side(fits, self.covariance, self.max_df)

    def _against(self, reference: Any, effects: Array) -> tuple[Array, list[Any]]:
        """Contrasts of each other group with the reference, and those groups' levels."""
        levels = list(self.results)
        reference = levels[0] if reference is None else reference
        self[reference]
        identity, position = np.eye(len(levels)), levels.index(reference)
        differences = np.delete(identity - identity[position], position, axis=0)
        return np.kron(differences, effects), levels[:position] + levels[position + 1 :]

    @strict_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Long, with columns group, effect and the tidy ones."""
        return _stacked({level: each.summary_frame(alpha) for level, each in self.results.items()})

    @strict_keywords
    def differences(self, reference: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each group's effects less the reference's, by default the first level's.

        Long, with columns group, effect, the tidy ones and df.
        """
        estimand = self.labels.estimand
        contrasts, levels = self._against(reference, estimand.contrasts)
        frames = {}
        for level, own in zip(levels, np.split(contrasts, len(levels)), strict=True):
            values, errors, df = self._estimates.of(own)
            frames[level] = tidy(values, errors, df, alpha, estimand.names).assign(df=df)
        return _stacked(frames)

    @strict_keywords
    def test_equality(self, effects: str | Sequence[str] | None = None) -> ContrastResults:
        """Test that the given effects, by default all, are the same in every group."""
        estimand, own = self.labels.estimand, self._estimates
        effects = self._testable if effects is None else effects
        names = [effects] if isinstance(effects, str) else list(effects) or [""]
        for name in names:
            check_choice("effects", name, estimand.names)
        contrasts, _ = self._against(None, np.array(list(map(estimand.contrast, names))))
        df = own.df if next(iter(self.results.values())).use_t else None
        return joint_test(contrasts, np.zeros(len(contrasts)), own.means, own.covariance, df)

    @property
    def _testable(self) -> list[str]:
        """The effects that every group identifies, and that are not zero by construction."""
        varying = pd.concat(
            [(each.bse > 0) & (each.params != 0) for each in self.results.values()], axis=1
        ).all(axis=1)
        return list(varying.index[varying])

    @strict_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects by group, their differences, and the tests of equality."""
        reference, first = next(iter(self.results.items()))
        lines = facts.data_facts(self.labels) + facts.method_facts(first._record.fit)
        tables = [Table([*lines, ["Covariance:", first.cov_type], ["Groups:", self.by]])]
        notes: list[Note | str] = []
        for level, each in self.results.items():
            own, sizes = each.diagnostics(), facts.arm_counts(each.model.labels)
            title = (
                f"{self.by} = {level}: {sizes}; worst TASMD "
                f"{own['max_tasmd'].max():.3f}, smallest ESS {own['ess'].min():.1f}"
            )
            tables.append(inference_table(each.summary_frame(alpha), alpha, each.df, title))
            notes += [n.prefixed(f"{self.by} = {level}: ") for n in each._record.notes]
        for level, frame in self.differences(alpha=alpha).groupby("group", sort=False):
            title = f"Difference: {level} less {reference}"
            tables.append(inference_table(frame.set_index("effect"), alpha, frame["df"], title))
        tables += [self._equality_table(first.use_t), facts.meanings_table(self.labels)]
        return Summary("Causal mediation analysis by group", tables, notes)

    def _equality_table(self, use_f: bool) -> Table:
        rows: list[list[Cell]] = []
        for name, effects in [*((name, name) for name in self._testable), ("all", None)]:
            try:
                test = self.test_equality(effects)
            except OptionError:
                rows.append([name, "too few df", "", ""])
                continue
            df = f"{test.df_num}, {test.df_denom:.1f}" if use_f else str(test.df_denom)
            rows.append([name, fixed(test.statistic, 2), df, pvalue(float(test.pvalue))])
        header = ["", "F" if use_f else "chi2", "df", "p-value"]
        return Table(rows, header, "Tests that the effects are equal in all groups")

    @strict_keywords
    def plot_effects(
        self, ax: Axes | None = None, *, scale: str = "difference", alpha: float = 0.05
    ) -> Figure:
        """Plot each group's effects and intervals, and return the figure."""
        frames = {
            f"{self.by} = {k}": each.effects(scale, alpha) for k, each in self.results.items()
        }
        label = ratios.axis_label(self.labels.outcome, scale, alpha)
        return figures.plot_effects(frames, label, ax, ratio=scale != "difference")


def _stacked(frames: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    stacked = pd.concat(frames.values()).rename_axis("effect").reset_index()
    stacked.insert(0, "group", [level for level, frame in frames.items() for _ in frame.index])
    return stacked
