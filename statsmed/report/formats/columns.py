"""Lining numbers up, and fitting columns on a page of fixed width."""

from __future__ import annotations

import re
from collections.abc import Sequence

from statsmed.report.grid import Cell, Estimate, Number

# Text is wrapped down to this width before a table is continued below.
NARROWEST = 20
GAP = 2


def tails(column: Sequence[Cell]) -> list[int]:
    """The padding on each cell's right that lines the column up."""
    lengths = list(map(_tail, column))
    longest = max((each for each in lengths if each is not None), default=0)
    return [0 if each is None else longest - each for each in lengths]


def _tail(cell: Cell) -> int | None:
    """The characters from a number's decimal point on, or after an estimate."""
    pattern = {Number: r"[-<]?\d+(\.\d+|)", Estimate: r"\(?-?[\d.]+(?![\d.,])(.*)"}.get(type(cell))
    match = re.fullmatch(pattern, str(cell)) if pattern else None
    return len(match[1]) if match else None


def blocks(widths: list[int], n_text: int, room: int) -> list[dict[int, int]]:
    """Widths by column, in blocks that fit and that each repeat the row labels.

    The first `n_text` columns give way first. Numbers are never broken.
    """
    widths, labels = widths.copy(), list(range(n_text if n_text < len(widths) else 1))

    def fits(block: Sequence[int]) -> bool:
        return sum(widths[j] + GAP for j in block) - GAP <= room

    while not fits(range(len(widths))) and max(widths[:n_text], default=0) > NARROWEST:
        widths[widths.index(max(widths[:n_text]))] -= 1
    # From the right, so that the two limits of an interval stay together.
    runs: list[list[int]] = [[]]
    for j in reversed(range(len(labels), len(widths))):
        if runs[0] and not fits([*labels, j, *runs[0]]):
            runs.insert(0, [])
        runs[0].insert(0, j)
    if len(runs) == 2 and len(runs[1]) > 2 and fits(labels + runs[0] + runs[1][:-2]):
        runs = [runs[0] + runs[1][:-2], runs[1][-2:]]
    return [{j: widths[j] for j in labels + run} for run in runs]
