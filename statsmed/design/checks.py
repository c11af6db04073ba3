"""Faults that show once the terms have values."""

from __future__ import annotations

import numpy as np

from statsmed._options import listed
from statsmed.design.dtypes import Levels
from statsmed.design.expressions import Factor
from statsmed.design.factors import Values
from statsmed.design.formula import variables_of
from statsmed.design.matrices import Column
from statsmed.design.specification import Specification
from statsmed.errors import DataError, DataWarning, Note
from statsmed.estimands import ARM_NAMES
from statsmed.numerics.basis import Basis
from statsmed.numerics.linalg import Array

# Most columns show in this many rows that they are harmless.
_GLANCE = 200


def overlap_faults(
    columns: list[Column], workspace: Array, values: Values, order: Array, n_control: int
) -> list[str]:
    """A sentence for each level found in one arm only, and each term that separates the arms."""
    faults: list[str] = []
    reported: set[Factor] = set()
    for factor in dict.fromkeys(factor for column in columns for factor in column.term):
        coded = values[factor]
        if isinstance(coded, Levels):
            arms = np.split(coded.codes.take(order), [n_control])
            present = [np.bincount(codes, minlength=len(coded.levels)) > 0 for codes in arms]
            for j in np.flatnonzero(present[0] != present[1]):
                reported.add(factor)
                arm = ARM_NAMES[int(present[1][j])]
                faults.append(
                    f"Level {coded.levels[j]!r} of {factor.name} occurs only in the {arm} arm."
                )
    control, treated = workspace[:n_control, 1:], workspace[n_control:, 1:]
    for j in np.flatnonzero(_apart(control[:_GLANCE], treated[:_GLANCE])):
        own = control[:, j], treated[:, j]
        if (
            reported.isdisjoint(columns[j].term)
            and _apart(*own)
            and np.ptp(workspace[:, j + 1]) > 0
        ):
            faults.append(
                f"{columns[j].name} separates the arms: it runs from {own[0].min():g} to "
                f"{own[0].max():g} among controls, and from {own[1].min():g} to {own[1].max():g} "
                "among the treated."
            )
    return faults


def _apart(control: Array, treated: Array) -> Array:
    """Whether the arms' ranges share at most one point."""
    highest_start = np.maximum(control.min(axis=0), treated.min(axis=0))
    return highest_start >= np.minimum(control.max(axis=0), treated.max(axis=0))


def check_outcome(outcome: Array, name: str, columns: list[Column], workspace: Array) -> None:
    if np.ptp(outcome) == 0:
        raise DataError(f"The outcome {name} is {outcome[0]:g} in every row. Check its coding.")
    for j in np.flatnonzero((workspace[:_GLANCE, 1:] == outcome[:_GLANCE, None]).all(axis=0)):
        if np.array_equal(workspace[:, j + 1], outcome):
            raise DataError(f"The term {columns[j].name} equals the outcome {name}. Leave it out.")


def check_arm_sizes(sizes: tuple[int, int], n_columns: int) -> None:
    """`n_columns` counts the constant."""
    if min(sizes) <= n_columns:
        arm = int(np.argmin(sizes))
        raise DataError(
            f"The {ARM_NAMES[arm]} arm has {sizes[arm]} rows, but there are {n_columns - 1} terms "
            f"({n_columns} with the constant). Each arm needs more rows than that: use fewer terms "
            f"or more data. The {ARM_NAMES[1 - arm]} arm has {sizes[1 - arm]} rows."
        )


def mediator_notes(spec: Specification, columns: list[Column], basis: Basis) -> list[Note]:
    """Name the mediators that add nothing to the covariates; refuse if that is all of them."""
    adds = np.abs(basis.loadings[basis.widths[0] :]).max(axis=0, initial=0) > 1e-9
    informative = {name for name, own in zip(basis.names, adds, strict=True) if own}
    terms = {column.term for column in columns if column.name in informative}
    # If m itself adds nothing, its square or its interactions can add only functions of X.
    spent = {
        term[0].variables[0]
        for term in spec.balanced.mediators
        if len(term) == 1 and term[0].code is None and term not in terms
    }
    useful = set(variables_of(terms)) - spent
    idle = [variable for variable in spec.mediator_variables if variable not in useful]
    text = f"The mediator {listed(idle)} is constant or determined by the covariates"
    if basis.widths[0] == basis.widths[1]:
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
