"""Target absolute standardised mean differences (TASMD), and those that are cause for alarm."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from statsmed.estimands.estimand import Estimand
from statsmed.numerics.basis import SHOWN, Basis
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample
from statsmed.weights.steps import Weighting, Weights

# A term's name, the blocks whose mediators it uses, and its values on all rows
TermValues = tuple[str, frozenset[int], Array]

#: Twice the usual bar for a standardised difference
LARGE_IMBALANCE = 0.2
# The chance that any term of a fit is called imbalanced by bad luck
_FALSE_ALARMS = 0.01


@dataclass(frozen=True)
class Balance:
    """One entry for each step, by its position, and each of its terms."""

    positions: Array
    terms: tuple[str, ...]
    before: Array
    after: Array


def balance(
    sample: Sample, estimand: Estimand, weights: Mapping[int, Array], terms: Iterable[TermValues]
) -> Balance:
    """Each step's distance from its target, in standard deviations of the rows that it weights."""
    entries: list[tuple[int, str, float, float]] = []
    rows = [sample.rows(step.group) for step in estimand.steps]
    for name, blocks, values in terms:
        centred, last = values - sample.population @ values, max(blocks, default=0)
        negligible = 1e-9 * np.abs(centred).max() + 1e-14 * np.abs(values).max()
        for position, own in weights.items():
            step, target = estimand.steps[position], 0.0
            # A product of blocks with different parents has no target.
            if last > step.blocks or (step.shifted in blocks and len(blocks) > 1):
                continue
            if step.parents:
                target = weights[step.parent_of(last)] @ centred[rows[step.parent_of(last)]]
            part, base = centred[rows[position]], sample.base(rows[position])
            gaps = np.abs([base @ part - target, own @ part - target])
            deviation = _deviation(part, base)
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


def _deviation(values: Array, base: Array) -> float:
    return np.sqrt(base @ (values - base @ values) ** 2 / (1 - base @ base))


def basis_terms(basis: Basis) -> Iterator[TermValues]:
    """The terms less their means, a few at a time so that no second basis is held."""
    shown = basis.select(-1, SHOWN)
    for start in range(0, len(shown), 8):
        chunk = shown[start : start + 8]
        for j, values in zip(chunk, basis.loadings[:, chunk].T @ basis.matrix.T, strict=True):
            yield basis.names[j], frozenset({int(basis.term_blocks[j])} - {0}), values


def quadratic_terms(basis: Basis) -> Iterator[TermValues]:
    """Squares and products of the coded terms about their means, less those that add nothing."""
    coded = set(basis.term_names(-1))
    terms = [term for term in basis_terms(basis) if term[0] in coded]
    for j, (name, blocks, values) in enumerate(terms):
        ends = np.minimum(values - values.min(), values.max() - values)
        if ends.max() > 1e-9:
            yield f"{name}^2", blocks, values**2
        for other, other_blocks, other_values in terms[j + 1 :]:
            # Two dummies of one factor are never both one: their product is already balanced.
            if ((values - values.min()) * (other_values - other_values.min())).max() > 1e-9:
                yield f"{name} * {other}", blocks | other_blocks, values * other_values


def real_imbalances(weighting: Weighting) -> list[tuple[float, str, str]]:
    """TASMD, term and step, worst first, wherever imbalance is both large and beyond chance."""
    basis, found = weighting.basis, []
    inexact = [own for own in weighting.steps.values() if not own.exact]
    shown = [basis.select(own.task.step.blocks, SHOWN) for own in inexact]
    critical = -ndtri(_FALSE_ALARMS / 2 / max(sum(map(len, shown)), 1))
    for own, terms in zip(inexact, shown, strict=True):
        task = own.task
        loadings = basis.term_loadings(task.step.blocks, terms)
        gaps = np.abs((own.means_of(basis)[: len(loadings)] - task.target) @ loadings)
        products = task.regression().gram @ loadings
        variances = np.maximum((loadings * products).sum(axis=0) - products[0] ** 2, 0)
        deviations = np.sqrt(variances / (1 - task.base @ task.base))
        for j in np.flatnonzero(gaps > np.maximum(LARGE_IMBALANCE * deviations, 1e-6)):
            if gaps[j] > critical * _chance(own, terms[j]):
                size = gaps[j] / deviations[j] if deviations[j] > 1e-6 else np.inf
                found.append((float(size), basis.names[terms[j]], task.step.name))
    return sorted(found, key=lambda entry: -entry[0])


def _chance(own: Weights, term: int) -> float:
    """The standard error of a term's gap: that of these weights, or of none if that is more."""
    task = own.task
    values = task.basis.matrix @ task.basis.loadings[:, term]

    def variance(part: Array, *choices: Array) -> float:
        return max(((weights * (part - weights @ part)) ** 2).sum() for weights in choices)

    total = variance(values[task.rows], own.weights, task.base)
    if not task.parents:
        return np.sqrt(total + variance(values, task.sample.population))
    parent = task.parents[int(task.basis.term_blocks[term] == task.step.shifted)]
    return np.sqrt(total + variance(values[parent.task.rows], parent.weights))
