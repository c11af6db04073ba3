"""Mediators in named blocks, and the rules that keep each variable in one."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.data.frames import shape_of
from statsmed.errors import DataError
from statsmed.formula.parser import Term, Terms, term_name, variables_of

IN_BLOCKS = ("paths", "interventional")

#: By name: the role under which a block was read, and its terms
Blocks = dict[str, tuple[str, tuple[Term, ...]]]


def read_blocks(given: Any, argument: str, read: Callable[[Any, str], tuple[Term, ...]]) -> Blocks:
    """A dict from name to terms; or a list or table, whose items name themselves."""
    if isinstance(given, pd.DataFrame):
        given = [values for _, values in given.items()]
    elif isinstance(given, np.ndarray) and given.ndim == 2:
        given = list(given.T)
    if not isinstance(given, Mapping | list | tuple | pd.Index) or not len(given):
        raise DataError(
            f"For this estimand, {argument} must be a list of blocks, or a dict from name to "
            "terms, as in ['m1', 'm2 + m3'] or {'mood': 'm1', 'beliefs': 'm2 + m3'}."
        )
    blocks: Blocks = {}
    for position, item in enumerate(given, start=1):
        keyed = isinstance(given, Mapping)
        role = f"{argument} {item if keyed else f'block{position}'}"
        terms = read(given[item] if keyed else item, role)
        name = str(item) if keyed else " + ".join(map(term_name, terms))
        name = item.strip() if isinstance(item, str) and not keyed else name
        if not keyed and shape_of(item) and name.startswith(f"block{position}_"):
            name = f"m{position}"
        if name in blocks:
            raise DataError(f"{name} is given in two blocks of {argument}. Keep it in one.")
        blocks[name] = (role, terms)
    return blocks


def matched(regressed: Blocks, balanced: Blocks, call: dict[str, Any]) -> Blocks:
    """The outcome regressions' blocks, in the order of the balanced ones."""
    keyed = isinstance(call["outcome_mediators"], Mapping) and call["estimand"] in IN_BLOCKS
    if len(regressed) != len(balanced) or (keyed and set(regressed) != set(balanced)):
        raise DataError(
            f"outcome_mediators must have the blocks of mediators: {listed(balanced)}. Give each."
        )
    return {name: regressed[name] for name in balanced} if keyed else regressed


def names_of(blocks: Blocks, terms: Terms, call: dict[str, Any]) -> tuple[str, ...]:
    kind = call["estimand"]
    if call["mediator_at"] is not None:
        own = [str(v) for v, block in terms.mediator_blocks.items() if block == len(terms.blocks)]
        if len(own) > 1:
            earlier = ", or give those that come earlier as intermediates" * (kind == "controlled")
            raise DataError(
                f"estimand={kind!r} holds one mediator fixed, but mediators has {listed(own)}. "
                f"Keep one{earlier}."
            )
        return (*list(blocks)[:-1], "".join(own))
    if kind == "controlled":
        held = terms.blocks[-1]
        if len(held) != 1 or len(held[0]) != 1:
            raise DataError(
                f"estimand='controlled' holds one mediator fixed, but mediators has "
                f"{listed(map(term_name, held))}. Join them in one column of labels, or give those "
                "that come earlier as intermediates."
            )
        return (*list(blocks)[:-1], term_name(held[0]))
    if kind == "interventional" and (len(blocks) < 2 or "remainder" in blocks):
        raise DataError(
            "estimand='interventional' needs two or more blocks, none of them named 'remainder'. "
            "For one block, use estimand='natural'."
        )
    return tuple(blocks) if kind in IN_BLOCKS else ("",)


def check_blocks(terms: Terms, names: tuple[str, ...], kind: str) -> None:
    """A variable belongs to the block in which it stands alone, or else to its first."""
    if len(names) == 1:
        return
    first = terms.mediator_blocks
    used = [
        (block, term, [v for v in variables_of([term]) if v in first])
        for block, own in enumerate(terms.blocks, start=1)
        for term in own
    ]
    homes: dict[Hashable, int] = {}
    for block, _, variables in used:
        if len(variables) == 1 and homes.setdefault(variables[0], block) != block:
            raise DataError(
                f"{variables[0]} is given in two blocks, {names[homes[variables[0]] - 1]} and "
                f"{names[block - 1]}. Keep it in one."
            )
    for block, term, variables in used:
        reached = sorted({homes.get(variable, first[variable]) for variable in variables})
        where = f"The term {term_name(term)}, in the block {names[block - 1]},"
        if kind == "interventional" and reached != [block]:
            raise DataError(
                f"{where} joins the blocks "
                f"{listed(names[j - 1] for j in sorted({block, *reached}))}. Interventional "
                "effects assume that the blocks add up in the outcome. Drop the term, merge "
                "those blocks, or use estimand='paths'."
            )
        if reached[-1] != block:
            which = "a later block" if reached[-1] > block else "only earlier blocks, such as"
            raise DataError(
                f"{where} uses {which} {names[reached[-1] - 1]}. Move the term to that block."
            )
