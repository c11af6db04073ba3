"""What every section of a write-up draws on."""

from __future__ import annotations

import io
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from statsmed.design.record import Labels
from statsmed.errors import OptionError, StatsmedError
from statsmed.estimands.chains import Effect
from statsmed.estimands.estimand import Estimand
from statsmed.fitting.record import Record
from statsmed.report import rounding
from statsmed.report.bibliography import WORKS
from statsmed.report.document import Picture
from statsmed.report.grid import Grid
from statsmed.report.labels import arm_label, term_label
from statsmed.report.tables import pvalue
from statsmed.results import facts
from statsmed.results.words import worded

Found = TypeVar("Found")
#: Beyond so many groups or comparisons, the prose and the figures leave them to the tables.
MOST = 4


def attempt(work: Callable[[], Found]) -> Found | None:
    """None for what does not apply to this result. A wrong option is still an error."""
    try:
        return work()
    except OptionError:
        raise
    except StatsmedError:
        return None


def fits_of(member: Any) -> list[Any]:
    """A pooled result's fits, or else the fit itself."""
    return list(getattr(member, "results", [member]))


def joined(items: Iterable[str], joint: str = "and") -> str:
    *rest, last = list(items) or [""]
    return f"{', '.join(rest)} {joint} {last}" if rest else last


def opened(text: str) -> str:
    return text[:1].upper() + text[1:]


def p_text(value: float) -> str:
    text = pvalue(value).text
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


@dataclass
class Study:
    """`labels` are the user's. `default` says that the user chose no effects."""

    result: Any
    shown: Estimand
    default: bool
    labels: dict[str, str]
    words: bool
    scales: list[str]
    alpha: float
    digits: int | None
    benchmark: Any
    cited: set[str] = field(default_factory=set)
    counts: Counter[str] = field(default_factory=Counter)

    @property
    def about(self) -> Labels:
        return self.result._labels

    @cached_property
    def named(self) -> dict[str, str]:
        return worded(self.labels, self.words, self.shown)

    @cached_property
    def members(self) -> dict[str, Any]:
        """Each group's result by its title; or the one result, with none."""
        result = self.result
        return {result._name(key, self.labels): own for key, own in result._members.items()}

    @property
    def records(self) -> list[Record]:
        """Of every group and imputation. They share their method."""
        return [record for own in self.members.values() for record in own._records]

    @property
    def n_imputations(self) -> int:
        return len(self.records) // len(self.members)

    @property
    def comparisons(self) -> list[list[Effect]]:
        """The effects that are shown, by arm and value of the moderator."""
        found: dict[str, list[Effect]] = {}
        for effect in self.shown.effects:
            found.setdefault(effect.suffix, []).append(effect)
        return list(found.values())

    def name(self, term: str) -> str:
        return term_label(term, self.labels)

    def names(self, terms: Iterable[str]) -> str:
        return joined(dict.fromkeys(map(self.name, terms)))

    @property
    def treatment(self) -> str:
        return self.name(self.about.treatment)

    @property
    def outcome(self) -> str:
        return facts.outcome_label(self.about, self.labels)

    @property
    def mediators(self) -> str:
        question = self.about.question
        if question.kind in ("paths", "interventional"):
            return self.names(question.blocks)
        return self.names(self.about.blocks[-1])

    def arm(self, position: int) -> str:
        """A bare code needs its column's name."""
        level = self.about.levels[position]
        label = arm_label(level, self.labels)
        telling = label != level or (level[:1].isalpha() and level not in ("True", "False"))
        return label if telling else f"{self.treatment} = {level}"

    def place(self, group: str, effect: Effect) -> str:
        """Which group, arm and value of the moderator an effect is for, if there are several."""
        question, parts = self.about.question, [f"for {group}"] * bool(group)
        if question.n_compared > 1:
            parts.append(f"for {self.arm(effect.arm)} against {self.arm(0)}")
        if effect.at is not None:
            value = question.moderator_at[effect.at]
            parts.append(f"with {self.name(question.moderator)} at {self.labels.get(value, value)}")
        return "".join(f"{own}, " for own in parts)

    def decimals(self, frame: pd.DataFrame) -> int:
        return rounding.chosen_digits(self.digits, frame[["ci_lower", "ci_upper"]].to_numpy())

    def stated(
        self, row: Any, digits: int, level: bool = True, unit: str = "", null: float = 0
    ) -> str:
        """As in "0.43 (95% CI 0.19 to 0.68)". A limit gets the digits that tell it from `null`."""

        def limit(value: float) -> str:
            texts = (rounding.rounded(value, digits + more) for more in range(3))
            return next(
                (own for own in texts if own == "n/a" or float(own) != null),
                rounding.rounded(value, digits),
            )

        lower, upper = limit(row["ci_lower"]), limit(row["ci_upper"])
        interval = f"{f'{facts.level(self.alpha)} CI ' * level}{lower}{unit} to {upper}{unit}"
        return rounding.typeset(f"{rounding.rounded(row['estimate'], digits)}{unit} ({interval})")

    def coming(self, kind: str) -> str:
        """The name of the next table or figure."""
        return f"{kind} {self.counts[kind] + 1}"

    def cite(self, *works: str) -> str:
        self.cited.update(WORKS[own] for own in works)
        return f"({'; '.join(works)})"

    def _caption(self, kind: str, text: str) -> str:
        self.counts[kind] += 1
        return f"{kind} {self.counts[kind]}. {text}"

    def table(self, grid: Grid, caption: str) -> Grid:
        return replace(grid, title=self._caption("Table", caption), journal=True)

    def picture(self, figure: Any, caption: str, group: str = "") -> Picture:
        from matplotlib import pyplot

        try:
            figure.savefig(stream := io.BytesIO(), format="png", dpi=170)
        finally:
            pyplot.close(figure)
        caption = self._caption("Figure", f"{caption}{f', for {group}' * bool(group)}")
        return Picture(stream.getvalue(), figure.get_figwidth(), caption)
