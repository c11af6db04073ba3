"""Fixed effects: which factor is absorbed, which groups can be compared, and which terms remain."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmed._options import counted, listed
from statsmed.data import dtypes
from statsmed.design.record import Labels
from statsmed.design.specification import Specification
from statsmed.errors import DataError, DataWarning, NotApplicableError, Note
from statsmed.estimands.estimand import Estimand
from statsmed.formula.factors import Values
from statsmed.formula.parser import Term, Terms, variables_of
from statsmed.numerics.absorbed import Absorbed
from statsmed.numerics.basis import Basis
from statsmed.numerics.linalg import Array, Projection, cholesky
from statsmed.numerics.sample import Sample
from statsmed.numerics.units import renumbered

# A column with less of its variance left within the groups is absorbed.
_LEFT = 1e-10
# From this share of the population on, those who stay may well differ from everyone.
_LARGE_PART = 0.2
_SPARE_SHARE, _SPARE_PER_TERM = 0.2, 10


class Grouping(NamedTuple):
    """The absorbed term, with its codes on the rows that have weight."""

    term: Term
    codes: Array


def name_of(term: Term) -> str:
    return "^".join(factor.name.removeprefix("C(").removesuffix(")") for factor in term)


def codes_of(term: Term, values: Values) -> Array:
    codes = np.zeros(1, dtype=np.int64)
    for coded in map(values.__getitem__, term):
        assert isinstance(coded, dtypes.Levels)
        codes = renumbered(codes * len(coded.levels) + coded.codes)
    return codes


def widest(spec: Specification, values: Values) -> Grouping:
    found = (Grouping(term, codes_of(term, values)) for term in spec.fixed_effects)
    return max(found, key=lambda own: own.codes.max())


def check_question(spec: Specification) -> None:
    if not spec.fixed_effects:
        return
    coded = "If the groups are few, write them as + C(group)."
    if spec.estimand == "surrogate":
        raise NotApplicableError(
            "estimand='surrogate' takes no fixed effects, since each group would have to be in "
            f"both samples. {coded}"
        )
    if spec.asked.shifts:
        raise NotApplicableError(
            "shift= takes no fixed effects: its regressions need the dose times every covariate, "
            f"and so a slope for each group. Use doses=(low, high). {coded}"
        )
    if (moderator := spec.asked.moderator) in variables_of(spec.fixed_effects):
        raise DataError(f"The moderator {moderator} is a fixed effect. Use fit_by({moderator!r}).")


def varies(column: pd.Series, codes: Array) -> Array:
    """For each group, whether the column has more than one value in it."""
    values = column.to_numpy() if column.dtype.kind in "biuf" else pd.factorize(column)[0]
    some = np.zeros(codes.max() + 1, dtype=values.dtype)
    some[codes] = values
    return np.bincount(codes, some[codes] != values) > 0


def refuse_constant(role: str, column: pd.Series, term: Term, codes: Array) -> None:
    if not varies(column, codes).any():
        name = name_of(term)
        raise DataError(
            f"The {role} {column.name} is constant within every group of {name}, so their fixed "
            f"effects leave nothing to compare. Take {name} out from after the '|' (or out of "
            f"fixed_effects), and use it for clusters alone: cluster={name!r} in mediate(), or "
            f"cov_type='cluster', cov_kwds={{'groups': {name!r}}} in fit()."
        )


def without_absorbed(spec: Specification, term: Term) -> Specification:
    def rest(terms: Terms) -> Terms:
        return replace(terms, covariates=tuple(own for own in terms.covariates if own != term))

    regressed = spec.regressed and rest(spec.regressed)
    return replace(spec, balanced=rest(spec.balanced), regressed=regressed)


def absorbed_terms(basis: Basis, codes: Array, known: Array) -> tuple[set[str], set[str]]:
    """The terms that the groups and earlier terms determine; and those with all that take part.

    `known` marks the rows that have the mediators.
    """
    groups, leading = Absorbed(codes, np.bincount(codes) / len(codes)), basis.pivots[0]

    def scatter(rows: Array) -> Array:
        return groups.within(Projection(basis.matrix, slice(None), rows / rows.sum())).scatter

    everyone = scatter(np.ones(len(codes)))
    later = everyone if known.all() else scatter(known)
    if cholesky(later[1:, 1:] - _LEFT * np.eye(len(leading))) is not None:
        return set(), set()
    kept, absorbed, involved = list[int](), set[str](), set[str]()
    for j in range(1, len(later)):
        own, direction = everyone if j < basis.widths[0] else later, np.eye(len(later))[j]
        direction[kept] = -np.linalg.lstsq(own[np.ix_(kept, kept)], own[kept, j], rcond=1e-13)[0]
        if direction @ own @ direction > _LEFT:
            kept.append(j)
            continue
        absorbed.add(basis.names[leading[j - 1]])
        slopes = np.abs(basis.pivots[2] @ direction)[1:]
        involved.update(basis.names[term] for term in leading[slopes > 1e-6 * slopes.max()])
    return absorbed, involved


def spare_rows(sample: Sample, estimand: Estimand) -> tuple[int, int, int]:
    """For the step with the fewest: rows beyond one for each group, all its rows, and its terms."""
    assert sample.groups is not None
    count, found = int(sample.groups.max()) + 1, []
    for step in (estimand.steps[j] for j in estimand.order):
        rows, width = sample.rows(step.group), sample.outcome_basis.widths[step.blocks]
        size = rows.stop - rows.start
        found.append((size - count, size, max(width, sample.basis.widths[step.blocks]) - 1))
    return min(found, key=lambda own: own[0] - own[2])


def group_notes(labels: Labels, sample: Sample) -> list[Note]:
    if (own := labels.fixed_effects) is None:
        return []
    name, notes = own.names[0], []
    if own.share_left > _LARGE_PART:
        text = (
            f"{counted(own.n_groups_left, 'group')} of {name}, with {own.share_left:.0%} of the "
            f"population, {own.lack} and were left out. The effects describe the other groups, "
            f"which may differ. For everyone, drop these fixed effects and cluster by {name}, "
            "which leaves the groups' confounding in."
        )
        notes.append(Note(text, DataWarning))
    spare, size, width = spare_rows(sample, labels.estimand)
    if width < spare < min(_SPARE_SHARE * size, _SPARE_PER_TERM * width):
        text = (
            f"Few groups of {name} have more than one row of an arm, so its slopes rest on "
            f"{counted(spare, 'row')}. RegressionMediation.fit(interaction=False) shares the "
            "slopes and the fixed effects between the arms."
        )
        notes.append(Note(text, DataWarning))
    survival = labels.survival
    if survival and survival.terms is None and any(counts[2] for counts in survival.counts):
        text = (
            f"The model of censoring has no effect for each group of {name}, so the estimates are "
            "biased if some groups lose rows sooner than the terms explain. To accept that, name "
            "the terms in censoring=."
        )
        notes.append(Note(text, DataWarning))
    return notes


def unset(variables: set[str], name: str) -> DataError:
    return DataError(
        f"The data cannot tell what happens when {listed(sorted(variables))} is set: a term that "
        f"uses it is determined by the fixed effects of {name} and the other terms. Drop those "
        f"effects and cluster by {name}; or for a moderator, use fit_by()."
    )
