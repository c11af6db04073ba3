"""Target absolute standardised mean differences (TASMD)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from statsmed.estimands import STEPS, mean_index
from statsmed.numerics.basis import Basis
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample

# A term's name, the first step in which it counts, and its values on all rows
TermValues = tuple[str, int, Array]


@dataclass(frozen=True)
class Balance:
    """One entry for each weight vector, by its position in MEANS, and each of its terms."""

    positions: Array
    terms: tuple[str, ...]
    before: Array
    after: Array


def balance(sample: Sample, weights: Sequence[Array], terms: Iterable[TermValues]) -> Balance:
    """Each step's distance from its target, in standard deviations of the arm it weights."""
    entries: list[tuple[int, str, float, float]] = []
    for name, first_step, values in terms:
        centred = values - sample.shares @ values
        negligible = 1e-9 * np.abs(centred).max() + 1e-14 * np.abs(values).max()
        for position, (arm, step) in enumerate(STEPS):
            if step < first_step:
                continue
            own, base = centred[sample.rows(position // 2)], sample.arm_shares[position // 2]
            target = 0 if step == 1 else weights[mean_index(arm, 1)] @ centred[sample.rows(arm)]
            mean = base @ own
            deviation = np.sqrt(base @ (own - mean) ** 2 / (1 - base @ base))
            gaps = np.abs([mean - target, weights[position] @ own - target])
            if deviation > negligible:
                before, after = gaps / deviation
            else:
                before, after = np.where(gaps > negligible, np.inf, 0.0)
            entries.append((position, name, before, after))
    entries.sort(key=lambda entry: entry[0])
    return Balance(
        np.array([entry[0] for entry in entries], dtype=int),
        tuple(entry[1] for entry in entries),
        np.array([entry[2] for entry in entries]),
        np.array([entry[3] for entry in entries]),
    )


def basis_terms(basis: Basis) -> Iterator[TermValues]:
    """The terms less their means, a few at a time so that no second basis is held."""
    for start in range(0, len(basis.names), 8):
        chunk = basis.loadings[:, start : start + 8].T @ basis.matrix.T
        for j, values in enumerate(chunk, start):
            yield basis.names[j], 1 if j < basis.term_counts[0] else 2, values


def quadratic_terms(basis: Basis) -> Iterator[TermValues]:
    """Squares and products of the terms about their means, less those that say nothing new."""
    terms = list(basis_terms(basis))
    for j, (name, step, values) in enumerate(terms):
        ends = np.minimum(values - values.min(), values.max() - values)
        if ends.max() > 1e-9:
            yield f"{name}^2", step, values**2
        for other, other_step, other_values in terms[j + 1 :]:
            # Two dummies of one factor are never both one: their product is already balanced.
            if ((values - values.min()) * (other_values - other_values.min())).max() > 1e-9:
                yield f"{name} * {other}", max(step, other_step), values * other_values
