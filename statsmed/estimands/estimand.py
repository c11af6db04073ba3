"""An estimand's chains as a list of distinct steps, and its effects as a matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from statsmed.errors import DataError
from statsmed.estimands.chains import AS_IS, Chain, Effect, Group, Kind, Question, Role, Setting

MAX_ARMS = 20
#: A curve of 20 doses takes 78. Each dose has one step more than an arm has.
MAX_STEPS = 96
_MAX_STEPS_IN_ARMS = 64

#: A nested regression: the rows and blocks of each one, from the outcome's to its own, and the
#: setting under which each predicts
Path = tuple[tuple[Group, int, Setting], ...]


@dataclass(frozen=True)
class Step:
    """A `Chain`'s last link, with its parents as positions. `obstacle` says why it is not taken.

    `settings` has one for each parent's rows, or one for the population.
    """

    name: str
    group: Group
    blocks: int
    parents: tuple[int, ...]
    shifted: int | None
    depth: int
    rows: str
    obstacle: str | None
    second_sample: bool
    settings: tuple[Setting, ...]

    @property
    def description(self) -> str:
        return f"step {self.depth} for {self.name} (weighting {self.rows})"

    def after(self, path: Path) -> Path:
        """This step's regression of the predictions of `path`, or of the outcome."""
        return (*path, (self.group, self.blocks, self.settings[0]))

    def parent_of(self, block: int) -> int:
        """The step that sets the target of a block's terms."""
        return self.parents[block == self.shifted]


@dataclass(frozen=True, eq=False)
class Estimand:
    """Mean j is the outcome under step j. Steps that only lead to others follow the means'."""

    kind: Kind
    question: Question
    steps: tuple[Step, ...]
    means: tuple[str, ...]
    effects: tuple[Effect, ...]

    @property
    def names(self) -> list[str]:
        return [effect.name for effect in self.effects]

    @property
    def step_names(self) -> list[str]:
        return [step.name for step in self.steps]

    @cached_property
    def contrasts(self) -> NDArray[Any]:
        matrix = np.array([[e.means.get(mean, 0.0) for mean in self.means] for e in self.effects])
        matrix.flags.writeable = False
        return matrix

    def contrast(self, name: str) -> NDArray[Any]:
        return self.contrasts[self.names.index(name)]

    def having(self, *roles: Role) -> list[Effect]:
        return [effect for effect in self.effects if effect.role in roles]

    @cached_property
    def order(self) -> tuple[int, ...]:
        """The steps that are taken, chain by chain, and each after its parents."""

        def root(position: int) -> int:
            return max(map(root, self.steps[position].parents), default=position)

        taken = [j for j, step in enumerate(self.steps) if step.obstacle is None]
        return tuple(sorted(taken, key=lambda j: (root(j), self.steps[j].depth)))

    @cached_property
    def identified(self) -> list[int]:
        """The means that the data can estimate."""
        return [j for j in range(len(self.means)) if self.steps[j].obstacle is None]

    @cached_property
    def first_steps(self) -> dict[int, int]:
        """By arm or dose, the position of the step that weights it to the population."""
        return {
            self.steps[j].settings[0].dose or self.steps[j].group.arm: j
            for j in self.order
            if not self.steps[j].parents
        }

    @cached_property
    def without_later_steps(self) -> Estimand:
        """Each of the `first_steps` as a mean, for a response that is a mediator."""
        steps = tuple(replace(s, obstacle="later") if s.parents else s for s in self.steps)
        return replace(self, steps=steps, means=tuple(self.step_names), effects=())

    def lineage(self, position: int) -> Iterator[int]:
        """A step, then all that it rests on."""
        yield position
        for parent in self.steps[position].parents:
            yield from self.lineage(parent)

    def _paths(self) -> Iterator[tuple[Path, int, int]]:
        for mean in self.identified:
            path: Path = ()
            for position in self.lineage(mean):
                path = self.steps[position].after(path)
                yield path, mean, position

    @cached_property
    def regressions(self) -> dict[Path, tuple[int, int]]:
        """The distinct regressions, each after its response's, with their first mean and step."""
        paths: dict[Path, tuple[int, int]] = {}
        for path, mean, position in self._paths():
            paths.setdefault(unaltered(path), (mean, position))
        return paths

    @cached_property
    def predictions(self) -> list[Path]:
        """The `regressions` on the rows as they are, and then on each set of altered rows."""
        return list(dict.fromkeys([*self.regressions, *(path for path, *_ in self._paths())]))

    @cached_property
    def settings(self) -> list[Setting]:
        found = dict.fromkeys(setting for step in self.steps for setting in step.settings)
        return [setting for setting in found if setting != AS_IS]

    @property
    def plain_chains(self) -> bool:
        return all(len(step.parents) < 2 for step in self.steps)


def unaltered(path: Path) -> Path:
    """The same regression, predicting for the rows as they are."""
    return (*path[:-1], (*path[-1][:2], AS_IS))


def assemble(kind: Kind, question: Question) -> Estimand:
    """Join the comparisons of each arm with the control. What they share is kept once."""
    names: dict[Chain, str] = {}
    effects: list[Effect] = []
    values = range(len(question.moderator_at)) if question.moderator else [None]
    for at, arm in product(values, range(1, question.n_compared + 1)):
        means, own = kind.define(question, arm)
        where, which = _suffixes(question, at, arm)
        named = {}
        for name, chain in means.items():
            involved = any(link.group.arm == arm for link in _links(chain))
            named[name] = names.setdefault(
                _placed(chain, question, at), name + where + which * involved
            )
        for effect in own:
            weights = {named[name]: weight for name, weight in effect.means.items()}
            suffix = where + which
            effects.append(
                effect._replace(
                    name=effect.name + suffix, means=weights, suffix=suffix, arm=arm, at=at
                )
            )
    mean_names = tuple(names.values())
    for chain, name in list(names.items()):
        for link in _links(chain):
            names.setdefault(link, _link_name(link, name, question))
    if len(names) > (limit := MAX_STEPS if question.alters else _MAX_STEPS_IN_ARMS):
        remedy = "Compare one pair of arms at a time with control= and treated="
        raise DataError(
            f"This question takes {len(names)} weighting steps, and the limit is {limit}. "
            f"{'Ask for fewer doses or values at a time' if question.alters else remedy}, or merge "
            "blocks."
        )
    chains, obstacles = list(names), dict(question.obstacles)
    steps = tuple(
        Step(
            name,
            chain.group,
            chain.blocks,
            tuple(map(chains.index, chain.parents)),
            chain.shifted,
            _depth(chain),
            question.describe(chain.group),
            next(filter(None, (obstacles.get(names[link]) for link in _links(chain))), None),
            chain.group.arm == len(question.arms),
            _settings(chain, question),
        )
        for chain, name in names.items()
    )
    return Estimand(kind, question, steps, mean_names, tuple(effects))


def _links(chain: Chain) -> Iterator[Chain]:
    yield chain
    for parent in chain.parents:
        yield from _links(parent)


def _depth(chain: Chain) -> int:
    return 1 + max(map(_depth, chain.parents), default=0)


def _link_name(link: Chain, mean: str, question: Question) -> str:
    """A first step that is no mean of the outcome still gives an arm's mediators."""
    if link.parents:
        return f"{mean}, step {_depth(link)}"
    arm = link.setting.dose or link.group.arm
    where, which = _suffixes(question, link.setting.moderator, arm)
    return f"M1{where}{which}" if arm else f"M0{where}"


def _suffixes(question: Question, at: int | None, arm: int) -> tuple[str, str]:
    where = "" if at is None else f"[{question.moderator}={question.moderator_at[at]}]"
    return where, question.arm_suffix(arm)


def _placed(chain: Chain, question: Question, at: int | None) -> Chain:
    """The chain at a value of the moderator; and for a dose, with settings in place of arms."""
    group, setting = chain.group, chain.setting._replace(moderator=at)
    if question.dosing:
        group, setting = group._replace(arm=0), setting._replace(dose=group.arm)
    parents = tuple(_placed(parent, question, at) for parent in chain.parents)
    return chain._replace(group=group, parents=parents, setting=setting)


def _settings(chain: Chain, question: Question) -> tuple[Setting, ...]:
    """A parent's weights have moved the doses already, so a shift adds only the rest."""
    moved = [parent.setting.dose or 0 for parent in chain.parents] or [0]
    if question.dosing != "shift":
        return (chain.setting,) * len(moved)
    dose = chain.setting.dose or 0
    return tuple(chain.setting._replace(dose=dose - own or None) for own in moved)
