"""An estimand's chains as a list of distinct steps, and its effects as a matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from statsmed.errors import DataError
from statsmed.estimands.chains import Chain, Effect, Group, Kind, Question, Role

MAX_ARMS = 20
MAX_STEPS = 64

#: A nested regression: the rows and blocks of each one, from the outcome's to its own
Path = tuple[tuple[Group, int], ...]


@dataclass(frozen=True)
class Step:
    """A `Chain`'s last link, with its parents as positions. `obstacle` says why it is not taken."""

    name: str
    group: Group
    blocks: int
    parents: tuple[int, ...]
    shifted: int | None
    depth: int
    rows: str
    obstacle: str | None
    second_sample: bool

    @property
    def description(self) -> str:
        return f"step {self.depth} for {self.name} (weighting {self.rows})"

    def after(self, path: Path) -> Path:
        """This step's regression of the predictions of `path`, or of the outcome."""
        return (*path, (self.group, self.blocks))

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

    def lineage(self, position: int) -> Iterator[int]:
        """A step, then all that it rests on."""
        yield position
        for parent in self.steps[position].parents:
            yield from self.lineage(parent)

    @cached_property
    def regressions(self) -> dict[Path, tuple[int, int]]:
        """The distinct regressions, each after its response's, with their first mean and step."""
        paths: dict[Path, tuple[int, int]] = {}
        for mean in self.identified:
            path: Path = ()
            for position in self.lineage(mean):
                path = self.steps[position].after(path)
                paths.setdefault(path, (mean, position))
        return paths

    @property
    def plain_chains(self) -> bool:
        return all(len(step.parents) < 2 for step in self.steps)


def assemble(kind: Kind, question: Question) -> Estimand:
    """Join the comparisons of each arm with the control. What they share is kept once."""
    names: dict[Chain, str] = {}
    effects: list[Effect] = []
    for arm in range(1, question.n_compared + 1):
        means, own = kind.define(question, arm)
        suffix = f"[T.{question.arms[arm]}]" * (question.n_compared > 1)
        for name, chain in means.items():
            involved = any(link.group.arm == arm for link in _links(chain))
            names.setdefault(chain, name + suffix * involved)
        for effect in own:
            weights = {names[means[name]]: weight for name, weight in effect.means.items()}
            effects.append(effect._replace(name=effect.name + suffix, means=weights, suffix=suffix))
    mean_names = tuple(names.values())
    for chain, name in list(names.items()):
        for link in _links(chain):
            names.setdefault(link, _link_name(link, name, question))
    if len(names) > MAX_STEPS:
        raise DataError(
            f"This question takes {len(names)} weighting steps, and the limit is {MAX_STEPS}. "
            "Compare one pair of arms at a time with control= and treated=, or merge blocks."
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
    arm = link.group.arm
    return f"M1[T.{question.arms[arm]}]" if arm and question.n_compared > 1 else f"M{arm}"
