"""Effects within the levels of a baseline variable, and their differences."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from statsmed._options import listed, strict_keywords, suggestion
from statsmed.analyses import scales
from statsmed.analyses.groups import side_by_side
from statsmed.analyses.inference import joint_test
from statsmed.design.record import Labels
from statsmed.errors import Note, OptionError, concerning
from statsmed.numerics.linalg import Array
from statsmed.report.labels import term_label
from statsmed.report.names import chosen_effects
from statsmed.report.summary import inference_table
from statsmed.report.tables import Cell, Table, fixed, pvalue
from statsmed.results import facts
from statsmed.results.surface import UNLABELLED, Parts
from statsmed.results.writeup.whole import WrittenUp
from statsmed.storage.saveable import Saveable
from statsmed.variance.contrasts import Estimates


@dataclass(frozen=True, repr=False, eq=False)
class GroupResults(WrittenUp, Saveable, saved_as="group results"):
    """The results of ``model.fit_by()``. ``groups[level]`` is one group's full results.

    Iterating gives the levels. The summary adds the differences and the tests of equality.

    Attributes
    ----------
    by : str
    results : dict
        MediationResults by level.

    Examples
    --------
    >>> import statsmed
    >>> groups = statsmed.MinimalWeightsMediation.from_formula(
    ...     "immigr ~ age", statsmed.datasets.load_framing(),
    ...     treatment="treat", mediators="emo").fit_by("gender")
    >>> groups.differences(scale="ratio")[["group", "effect", "estimate"]].head(1).round(2)
      group effect  estimate
    0  male    ATE      0.96
    """

    _heading = "Causal mediation analysis by group"

    by: str
    results: dict[Any, Any]
    covariance: Array
    max_df: float
    labels: Labels
    #: Those about all the rows, which no group can see
    notes: tuple[Note, ...]

    def __getitem__(self, level: Any) -> Any:
        if level not in self.results:
            raise OptionError(
                f"{level!r} is not a level of {self.by}. {suggestion(level, self.results)}"
            )
        return self.results[level]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def _called(self, call: str | None) -> GroupResults:
        """The same, with the call that made the groups in each one's fit."""
        results = {
            level: each._with_fit(call=call and f"{call}[{level!r}]")
            for level, each in self.results.items()
        }
        return replace(self, results=results)

    def _gist(self) -> str:
        return f"by {self.by}: {listed(self.results, 5)}"

    @property
    def _members(self) -> dict[Any, Any]:
        return self.results

    def _name(self, key: Any, named: Mapping[str, str] = UNLABELLED) -> str:
        text = f"{term_label(self.by, named)} = {named.get(str(key), key)}"
        return named.get(f"{self.by} = {key}", text)

    def _joined(self, frames: dict[Any, pd.DataFrame]) -> pd.DataFrame:
        stacked = pd.concat(frames.values()).rename_axis("effect").reset_index()
        stacked.insert(0, "group", [level for level, own in frames.items() for _ in own.index])
        return stacked

    def _series(self, frames: dict[Any, pd.DataFrame], named: Mapping[str, str]) -> dict[Any, Any]:
        titled = {self._name(level, named): frame for level, frame in frames.items()}
        if len(titled) < len(frames):
            raise OptionError("Two groups have the same label. Give each its own in labels=.")
        return titled

    def _linked(self, scale: str) -> Estimates:
        """All the groups' means, on the scale where effects are differences."""
        fits, slopes = [], []
        for level, each in self.results.items():
            with concerning(self._name(level)):
                fits.append(each._linked(scale))
            slopes.append(scales.link(each._estimates.means, scale)[1])
        return side_by_side(fits, self.covariance * np.outer(slopes, slopes), self.max_df)

    def _against(self, reference: Any, effects: Array) -> tuple[Array, list[Any]]:
        """Contrasts of each other group with the reference, and those groups' levels."""
        levels = list(self.results)
        reference = levels[0] if reference is None else reference
        self[reference]
        identity, position = np.eye(len(levels)), levels.index(reference)
        differences = np.delete(identity - identity[position], position, axis=0)
        return np.kron(differences, effects), levels[:position] + levels[position + 1 :]

    @strict_keywords
    def differences(
        self, reference: Any = None, alpha: float = 0.05, *, scale: str = "difference"
    ) -> pd.DataFrame:
        """Each group's effects less the reference's, by default the first level's.

        Long, with columns group, effect, the tidy ones and df. On a ratio scale these are
        ratios of ratios: each group's effects over the reference's.
        """
        estimand, estimates = self.labels.estimand, self._linked(scale)
        contrasts, levels = self._against(reference, estimand.contrasts)
        frames = {
            level: scales.scaled_frame(estimates, own, estimand.names, alpha, scale)
            for level, own in zip(levels, np.split(contrasts, len(levels)), strict=True)
        }
        return self._joined(frames)

    @strict_keywords
    def test_equality(
        self, effects: str | Sequence[str] | None = None, *, scale: str = "difference"
    ) -> ContrastResults:
        """Test that the given effects, by default all, are the same in every group.

        Effects that are equal on one `scale` need not be so on another. With several arms, a
        plain name means that effect of each.
        """
        estimand, own = self.labels.estimand, self._linked(scale)
        effects = self._testable if effects is None else effects
        names = chosen_effects(effects, estimand.names)
        if not names:
            raise OptionError("There is no effect to test. Name at least one in effects.")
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

    def _parts(self, alpha: float, scale: str) -> Parts:
        reference, first = next(iter(self.results.items()))
        differences = self.differences(alpha=alpha, scale=scale)
        for level, each in self.results.items():
            yield each._effects_table(
                alpha, scale, f"{self._name(level)}: {self._group_facts(each)}"
            )
        wording = "Ratio: {} over {}" if scales.is_ratio(scale) else "Difference: {} less {}"
        for level, frame in differences.groupby("group", sort=False):
            title = wording.format(level, reference)
            yield inference_table(frame.set_index("effect"), alpha, frame["df"], title)
        yield self._equality_table(first.use_t, scale)
        yield facts.meanings_table(self.labels)

    def _method_facts(self) -> facts.Lines:
        first = next(iter(self.results.values()))
        lines = facts.method_facts(first._record.fit)
        return [*lines, ["Covariance:", first.cov_type], ["Groups:", self.by]]

    def _group_facts(self, group: Any) -> str:
        own, sizes = group.diagnostics(), facts.arm_counts(group.model.labels)
        worst, size = own["max_tasmd"].max(), own["ess"].min()
        return f"{sizes}; worst TASMD {worst:.3f}, smallest ESS {size:.1f}"

    def _notes(self) -> list[Note]:
        return [*self.notes] + [
            note.prefixed(f"{self._name(level)}: ")
            for level, each in self.results.items()
            for note in each._notes()
        ]

    def _equality_table(self, use_f: bool, scale: str) -> Table:
        rows: list[list[Cell]] = []
        for name, effects in [*((name, name) for name in self._testable), ("all", None)]:
            try:
                test = self.test_equality(effects, scale=scale)
            except OptionError:
                rows.append([name, "too few df", "", ""])
                continue
            df = f"{test.df_num}, {test.df_denom:.1f}" if use_f else str(test.df_denom)
            rows.append([name, fixed(test.statistic, 2), df, pvalue(float(test.pvalue))])
        header = ["", "F" if use_f else "chi2", "df", "p-value"]
        return Table(rows, header, "Tests that the effects are equal in all groups")
