"""Faults that show once the terms have values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from statsmed._options import counted, listed
from statsmed.data.dtypes import Levels
from statsmed.errors import DataError, DataWarning, Note
from statsmed.estimands.chains import Question
from statsmed.estimands.estimand import Estimand
from statsmed.formula.factors import Values
from statsmed.formula.matrices import Column
from statsmed.formula.parser import Terms, variables_of
from statsmed.numerics.basis import Basis
from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.sample import Sample, group_rows

# Most columns show in this many rows that they are harmless.
_GLANCE = 200
# Standard errors that chance seldom reaches
_EVIDENT = 3.3

_SPARE_ROWS = 10


def check_outcome(outcome: Array, name: str, columns: list[Column], workspace: Array) -> None:
    for j in np.flatnonzero((workspace[:_GLANCE, 1:] == outcome[:_GLANCE, None]).all(axis=0)):
        if np.array_equal(workspace[:, j + 1], outcome):
            raise DataError(f"The term {columns[j].name} equals the outcome {name}. Leave it out.")


def check_sizes(estimand: Estimand, cells: Array, widths: Sequence[int]) -> None:
    """Each step needs more rows than it has columns, with the constant, up to its block."""

    def size(position: int) -> int:
        rows = group_rows(cells, estimand.steps[position].group)
        return rows.stop - rows.start

    worst = min(estimand.order, key=lambda j: size(j) - widths[estimand.steps[j].blocks])
    step, count = estimand.steps[worst], size(worst)
    if count <= (width := widths[step.blocks]):
        others = "".join(
            f" {sentence(estimand.question.arm_name(arm))} has {counted(int(own.sum()), 'row')}."
            for arm, own in enumerate(cells)
            if arm != step.group.arm and len(cells) <= 3
        )
        raise DataError(
            f"{sentence(step.rows)} has {counted(count, 'row')}, but there are {width - 1} terms "
            f"({width} with the constant). It needs more rows than that: use fewer terms or "
            f"more data.{others}"
        )


def cell_notes(sample: Sample, estimand: Estimand) -> list[Note]:
    """Warn of each level of a mediator that few rows of an arm have."""
    notes = []
    for step in (estimand.steps[j] for j in estimand.order):
        size, width = len(sample.shares[sample.rows(step.group)]), sample.basis.widths[step.blocks]
        if step.group.level is not None and size < width + _SPARE_ROWS:
            text = (
                f"{sentence(step.rows)} has only {size} rows for {counted(width - 1, 'term')}, so "
                "the effects at that level are unsteady. Merge it with another."
            )
            notes.append(Note(text, DataWarning))
    return notes


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def check_blocks(question: Question, basis: Basis) -> None:
    """Refuse a block that earlier ones determine; if blocks have no order, even in part."""
    for block, name in enumerate(question.blocks, start=1):
        added = basis.widths[block] - basis.widths[block - 1]
        own = basis.loadings[basis.widths[0] :, basis.term_blocks == block]
        if question.kind == "interventional" and 0 < added < np.linalg.matrix_rank(own, tol=1e-8):
            added = 0
        if not added:
            raise DataError(
                f"The block {name} is constant, or the covariates and other blocks determine it, "
                "so it has no effect of its own. Check its coding, or merge the blocks."
            )


def target_notes(sample: Sample, estimand: Estimand, name: str) -> list[Note]:
    """Warn if being in the population bears on the outcome in a way that the covariates miss."""
    assert sample.members is not None
    groups = (step.group._replace(having="outcome", level=None) for step in estimand.steps)
    for rows in map(sample.rows, dict.fromkeys(groups)):
        base = sample.base(rows)
        covariates = sample.absorbing(Projection(sample.basis.columns(0), rows, base))
        inside, outcome = (
            covariates.residuals(values, covariates.coefficients(values))
            for values in (sample.members[rows] * 1.0, sample.outcome.values[rows])
        )
        products = base * inside * outcome
        if base @ inside**2 > 1e-10 and products.sum() ** 2 > _EVIDENT**2 * (products @ products):
            text = (
                f"The outcome differs between {name} and others with the same covariate terms. "
                "Those others stand in for them, so the effects may not be theirs. Add what "
                "defines the population to the formula, or use subset=."
            )
            return [Note(text, DataWarning)]
    return []


def mediator_notes(balanced: Terms, columns: list[Column], basis: Basis) -> list[Note]:
    """Name the mediators that add nothing to the covariates; refuse if that is all of them."""
    adds = np.abs(basis.loadings[basis.widths[0] :]).max(axis=0, initial=0) > 1e-9
    informative = {name for name, own in zip(basis.names, adds, strict=True) if own}
    terms = {column.term for column in columns if column.name in informative}
    # If m itself adds nothing, its square or its interactions can add only functions of X.
    spent = {
        term[0].variables[0]
        for term in balanced.mediators
        if len(term) == 1 and term[0].code is None and term not in terms
    }
    useful = set(variables_of(terms)) - spent
    idle = [variable for variable in balanced.mediator_blocks if variable not in useful]
    text = f"The mediator {listed(idle)} is constant or determined by the covariates"
    if basis.widths[0] == basis.widths[-1]:
        raise DataError(
            f"{text}, so no effect can run through it. Check its coding, or remove the covariate "
            "that determines it."
        )
    return [Note(f"{text}, so no effect runs through it.", DataWarning)] if idle else []


def constant_comparison_notes(values: Values) -> list[Note]:
    """Warn of a comparison that is the same in every row. In a subset or a group it may well be."""
    return [
        Note(
            f"{factor.name} is {coded.levels[0]} in every row, and adjusts for nothing. Check "
            "the spelling and the type of what it compares.",
            DataWarning,
        )
        for factor, coded in values.items()
        if isinstance(coded, Levels) and len(coded.levels) == 1
        if factor.code and not factor.code.startswith("C(") and not factor.filled
    ]
