"""The words in which an estimand is written."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

Having = Literal["covariates", "mediators", "outcome"]
Role = Literal[
    "total", "direct", "indirect", "block", "remainder", "controlled", "eliminated", "interaction"
]


class Group(NamedTuple):
    """The rows of one arm that have so much observed, and perhaps one level of the mediator."""

    arm: int
    having: Having
    level: int | None = None


class Setting(NamedTuple):
    """Columns that are replaced in every row, each by the position of its value in the question.

    Under a shift, `dose` is how many times the shift is added.
    """

    dose: int | None = None
    mediator: int | None = None
    moderator: int | None = None


AS_IS = Setting()


class Chain(NamedTuple):
    """Weight `group`, on the covariates and the first `blocks` blocks, to the `parents`.

    Without parents the target is the population. With two, the second sets the target of block
    `shifted` alone. Blocks count from 1, and block 0 is the covariates. The target is taken, and
    the step's regression predicts, on rows altered by `setting`.
    """

    group: Group
    blocks: int = 0
    parents: tuple[Chain, ...] = ()
    shifted: int | None = None
    setting: Setting = AS_IS


class Effect(NamedTuple):
    """A contrast of means. `split` is the arm in whose world it is taken: 0 or 1."""

    name: str
    meaning: str
    role: Role
    means: Mapping[str, float]
    split: int | None = None
    block: str | None = None
    #: What follows the name where there are several comparisons, such as "[age=35][T.b]"
    suffix: str = ""
    #: The arm that is compared with the control, and the position of the moderator's value
    arm: int = 1
    at: int | None = None

    @property
    def stem(self) -> str:
        """The name without its `suffix`."""
        return self.name.removesuffix(self.suffix)


@dataclass(frozen=True)
class Question:
    """What an estimand needs to know of the call and the data.

    `arms` has the control first, then the `n_compared` arms that are set against it. A second
    sample counts as the arm after the last. `levels` are those of a mediator that is held fixed.
    `obstacles` pairs the name of each step that the data cannot take with the reason.

    With `dosing`, all rows form one arm, and `arms` are values that the treatment is set to
    ("doses", or "levels" of a category), or that are added to it ("shift"). A mediator that is
    `replaced` is set to its `levels` too. The `moderator` is set to each of `moderator_at`, which
    are numbers if it is `graded`.
    """

    kind: str
    treatment: str
    arms: tuple[str, ...]
    n_compared: int = 1
    blocks: tuple[str, ...] = ("",)
    levels: tuple[str, ...] = ()
    losing_mediators: tuple[int, ...] = ()
    losing_outcomes: tuple[int, ...] = ()
    obstacles: tuple[tuple[str, str], ...] = ()
    dosing: str = ""
    replaced: bool = False
    moderator: str = ""
    moderator_at: tuple[str, ...] = ()
    graded: bool = False

    @property
    def alters(self) -> bool:
        """Whether some step has a setting."""
        return bool(self.dosing or self.replaced or self.moderator)

    @property
    def has_dose(self) -> bool:
        """Whether the treatment is a quantity, and not a category."""
        return self.dosing in ("doses", "shift")

    def arm_suffix(self, arm: int) -> str:
        """What a name gains where several arms are compared."""
        return f"[T.{self.arms[arm]}]" * (self.n_compared > 1)

    def arm_name(self, arm: int) -> str:
        if self.dosing:
            return "the sample"
        if arm == len(self.arms):
            return "the outcome sample"
        if len(self.arms) == 2:
            return f"the {('control', 'treated')[arm]} arm"
        return f"the arm {self.treatment} = {self.arms[arm]}"

    def is_whole_arm(self, group: Group) -> bool:
        lost = self.losing_mediators + self.losing_outcomes * (group.having == "outcome")
        return group.level is None and (group.having == "covariates" or group.arm not in lost)

    def describe(self, group: Group) -> str:
        arm = self.arm_name(group.arm)
        if group.level is not None:
            return f"the cell of {arm} with {self.blocks[-1]} = {self.levels[group.level]}"
        if self.is_whole_arm(group):
            return arm
        lost = group.having == "outcome" and group.arm in self.losing_outcomes
        known = "an outcome" if lost else "mediators"
        return f"the part of {arm} that has {known}"

    def world(self, arm: int, source: int, blocks: int | None = None) -> Chain:
        """The outcome under `arm`, with the first `blocks` blocks (or all) as under `source`."""
        everything, chain = len(self.blocks), self.start(source)
        if arm != source and blocks not in (None, everything):
            chain = Chain(Group(arm, "mediators"), blocks or 0, (chain,))
        elif arm != source:
            return Chain(Group(arm, "outcome"), everything, (chain,))
        # Only a step on the mediators holds their products with a dose or a moderator.
        if arm in self.losing_outcomes or self.dosing or self.moderator:
            return Chain(Group(arm, "outcome"), everything, (chain,))
        return chain

    def holding(self, arm: int, level: int) -> Chain:
        """The outcome under `arm`, with the mediator, which is the last block, at a level."""
        count, parents = len(self.blocks), (self.start(arm),)
        if self.replaced:
            return Chain(Group(arm, "outcome"), count, parents, setting=Setting(mediator=level))
        return Chain(Group(arm, "outcome", level), count - 1, parents)

    @staticmethod
    def start(arm: int) -> Chain:
        """An arm weighted to the population."""
        return Chain(Group(arm, "mediators"))


Definition = tuple[dict[str, Chain], list[Effect]]


class Kind(NamedTuple):
    """An estimand. `define` gives the means and effects of one arm against the control."""

    define: Callable[[Question, int], Definition]
    #: How to read the means' names
    legend: str
    assumptions: str
    #: Why hidden confounding cannot be bounded, if it cannot
    unbounded: str = ""


def difference(more: str, less: str) -> dict[str, float]:
    return {more: 1.0, less: -1.0}


def total_effect(treated: str, control: str) -> Effect:
    return Effect("ATE", "total effect of the treatment", "total", difference(treated, control))


def held(split: int) -> str:
    return f"with the treatment held {'on' if split else 'off'}"
