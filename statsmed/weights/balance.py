"""Target absolute standardised mean differences (TASMD), and those that are cause for alarm."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from statsmed.estimands.chains import AS_IS, Setting
from statsmed.estimands.estimand import Estimand
from statsmed.numerics.absorbed import per
from statsmed.numerics.altered import Altered
from statsmed.numerics.basis import SHOWN, Basis
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample
from statsmed.weights.steps import Weighting, Weights

#: Twice the usual bar for a standardised difference
LARGE_IMBALANCE = 0.2
# The chance that any term of a fit is called imbalanced by bad luck
_FALSE_ALARMS = 0.01


class TermValues(NamedTuple):
    """`blocks` are those whose mediators it uses. `under` gives its values under a setting."""

    name: str
    blocks: frozenset[int]
    values: Array
    under: Callable[[Setting], Array] | None = None

    def at(self, setting: Setting) -> Array:
        return self.values if self.under is None or setting == AS_IS else self.under(setting)


@dataclass(frozen=True)
class Balance:
    """One entry for each step, by its position, and each of its terms.

    For a dose, `correlations` has each term's with it, before and after weighting.
    """

    positions: Array
    terms: tuple[str, ...]
    before: Array
    after: Array
    correlations: Array | None = None


def balance(
    sample: Sample, estimand: Estimand, weights: Mapping[int, Array], terms: Iterable[TermValues]
) -> Balance:
    """Each step's distance from its target, in standard deviations of the rows that it weights."""
    entries: list[tuple[int, str, float, float, list[float]]] = []
    rows = [sample.rows(step.group) for step in estimand.steps]
    correlators = _correlators(sample, estimand, weights)
    centred, scratch = np.empty((2, len(sample)))
    for term in terms:
        name, blocks, values, _ = term
        centre, last = sample.population @ values, max(blocks, default=0)
        ends = np.array([values.min(), values.max()])
        negligible = 1e-9 * np.abs(ends - centre).max() + 1e-14 * np.abs(ends).max()
        np.subtract(values, centre, out=centred)
        for position, own in weights.items():
            step, target = estimand.steps[position], np.zeros(())
            # A product of blocks with different parents has no target.
            if last > step.blocks or (step.shifted in blocks and len(blocks) > 1):
                continue
            setting = step.settings[last == step.shifted]
            if step.parents or setting != AS_IS:
                goal = centred if (moved := term.at(setting)) is values else moved - centre
                parent = step.parent_of(last) if step.parents else None
                target = (
                    sample.population @ goal
                    if parent is None
                    else weights[parent] @ goal[rows[parent]]
                )
            part, base = centred[rows[position]], sample.base(rows[position])
            gaps = np.abs([base @ part - target, own @ part - target])
            deviation = _deviation(part, base, scratch[: len(part)])
            if deviation > negligible:
                before, after = gaps / deviation
            else:
                before, after = np.where(gaps > negligible, np.inf, 0.0)
            correlations = [each(part) for each in correlators.get(position, ())]
            entries.append((position, name, before, after, correlations))
    entries.sort(key=lambda entry: entry[0])
    return Balance(
        np.array([entry[0] for entry in entries], dtype=int),
        tuple(entry[1] for entry in entries),
        np.array([entry[2] for entry in entries]),
        np.array([entry[3] for entry in entries]),
        np.array([entry[4] for entry in entries]).reshape(-1, 2) if correlators else None,
    )


def summarised(
    own: Balance,
    sample: Sample,
    estimand: Estimand,
    weights: Mapping[int, Array],
    absorbed: str,
    coded: Mapping[str, str],
) -> Balance:
    """With one entry for each fixed effect and step, which has the largest among its groups.

    `absorbed` names the sample's groups, and `coded` gives the name for each term that codes one.
    """
    assert sample.absorbed is not None
    entries: dict[tuple[int, str], Array] = {}
    for position, solved in weights.items():
        rows = sample.rows(estimand.steps[position].group)
        groups, base = sample.absorbed.take(rows), sample.base(rows)
        before, after = groups.total(base), groups.total(solved)
        deviations = np.sqrt(np.maximum(before * (1 - before), 0) / (1 - base @ base))
        gaps = [per(np.abs(each - groups.shares), deviations).max() for each in (before, after)]
        entries[position, absorbed] = np.array([*gaps, np.nan, np.nan])
    correlations = np.zeros((len(own.terms), 2)) if own.correlations is None else own.correlations
    table = np.column_stack([own.before, own.after, correlations])
    for position, term, values in zip(own.positions.tolist(), own.terms, table, strict=True):
        key = position, coded.get(term, term)
        values[2:] *= np.nan if term in coded else 1
        entries[key] = np.maximum(entries.get(key, values), values)
    keys = sorted(entries, key=lambda key: key[0])
    table = np.array([entries[key] for key in keys])
    return Balance(
        np.array([position for position, _ in keys]),
        tuple(term for _, term in keys),
        table[:, 0],
        table[:, 1],
        None if own.correlations is None else table[:, 2:],
    )


def _correlators(
    sample: Sample, estimand: Estimand, weights: Mapping[int, Array]
) -> dict[int, list[Callable[[Array], float]]]:
    """By step, what gives a term's correlation with the dose, before and after weighting."""
    question, basis = estimand.question, sample.basis
    if not question.has_dose:
        return {}
    dose = basis.matrix @ basis.loadings[:, basis.names.index(question.treatment)]

    def correlator(rows: slice, own: Array) -> Callable[[Array], float]:
        centred = dose[rows] - own @ dose[rows]
        pulls = own * centred
        variance = pulls @ centred

        def correlation(values: Array) -> float:
            square = own @ values**2
            spread = square - (own @ values) ** 2
            # Weights on one dose alone leave nothing to correlate, and signed ones no variance.
            if variance < 1e-12 or spread <= 1e-12 * abs(square):
                return np.nan
            return float(pulls @ values / np.sqrt(variance * spread))

        return correlation

    rows = {j: sample.rows(estimand.steps[j].group) for j in weights}
    return {
        j: [correlator(rows[j], own) for own in (sample.base(rows[j]), weights[j])] for j in rows
    }


def _deviation(values: Array, base: Array, scratch: Array) -> float:
    np.subtract(values, base @ values, out=scratch)
    return np.sqrt(base @ np.square(scratch, out=scratch) / (1 - base @ base))


def basis_terms(basis: Basis) -> Iterator[TermValues]:
    """The terms less their means, a few at a time so that no second basis is held."""
    shown, altered = basis.select(-1, SHOWN), cache(partial(Altered, basis))

    def under(term: int, values: Array, setting: Setting) -> Array:
        own = altered(setting)
        return own.times(basis.loadings[:, term]) if term in own.changed else values

    for start in range(0, len(shown), 8):
        chunk = shown[start : start + 8]
        for j, values in zip(chunk, basis.loadings[:, chunk].T @ basis.matrix.T, strict=True):
            blocks = frozenset({int(basis.term_blocks[j])} - {0})
            yield TermValues(basis.names[j], blocks, values, partial(under, j, values))


def quadratic_terms(basis: Basis) -> Iterator[TermValues]:
    """Squares and products of the coded terms about their means, less those that add nothing."""
    coded = set(basis.term_names(-1))
    terms = [term for term in basis_terms(basis) if term[0] in coded]

    def product(name: str, one: TermValues, other: TermValues) -> TermValues:
        blocks, values = one.blocks | other.blocks, one.values * other.values
        return TermValues(name, blocks, values, lambda setting: one.at(setting) * other.at(setting))

    for j, term in enumerate(terms):
        values = term.values
        ends = np.minimum(values - values.min(), values.max() - values)
        if ends.max() > 1e-9:
            yield product(f"{term.name}^2", term, term)
        for other in terms[j + 1 :]:
            # Two dummies of one factor are never both one: their product is already balanced.
            if ((values - values.min()) * (other.values - other.values.min())).max() > 1e-9:
                yield product(f"{term.name} * {other.name}", term, other)


def real_imbalances(weighting: Weighting) -> list[tuple[float, str, str]]:
    """TASMD, term and step, worst first, wherever imbalance is both large and beyond chance."""
    basis, found = weighting.basis, []
    inexact = [own for own in weighting.steps.values() if not own.exact]
    # A regression that reaches a dose inside the data interpolates, whatever the weights leave.
    shown = [
        np.setdiff1d(basis.select(step.blocks, SHOWN), Altered(basis, step.settings[0]).changed)
        for step in (own.task.step for own in inexact)
    ]
    critical = -ndtri(_FALSE_ALARMS / 2 / max(sum(map(len, shown)), 1))
    for own, terms in zip(inexact, shown, strict=True):
        task = own.task
        loadings = basis.term_loadings(task.step.blocks, terms)
        gaps = np.abs((own.means_of(basis)[: len(loadings)] - task.target) @ loadings)
        products = task.regression().plain.gram @ loadings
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
