"""Where each row goes: its weight, its arm, and its cell of the sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.data import dtypes
from statsmed.data.rows import Rows
from statsmed.design.arms import Arms, read_arms
from statsmed.design.sampling import read_sample_weights
from statsmed.design.screening.labels import read_labels
from statsmed.design.selection import Completeness, complete_rows
from statsmed.design.specification import Specification
from statsmed.design.target import read_target
from statsmed.errors import DataError
from statsmed.estimands.chains import Question
from statsmed.formula.expressions import Factor
from statsmed.formula.factors import Values, evaluate_terms, spread_values, values_at
from statsmed.formula.parser import Term
from statsmed.numerics.linalg import Array

_MAX_LEVELS = 10


@dataclass(frozen=True)
class Placement:
    """`rows` are the used rows that have weight, and the masks and `values` run over them.

    Row i of the sample is row ``order[i]`` of those, and row ``among_used[i]`` of all the used.
    """

    used: Completeness
    arms: Arms
    rows: Rows
    has_mediators: Array
    has_outcome: Array
    values: Values
    order: Array
    among_used: Array
    shares: Array
    cells: Array
    members: Array | None
    target: str | None
    question: Question

    def arranged(self, known: Array) -> Array:
        """Values of the rows that have the outcome, in the sample's order, with zero elsewhere."""
        if len(known) == len(self.order):
            return known[self.order]
        values = np.zeros(len(self.order), dtype=known.dtype)
        values[self.has_outcome] = known
        return values[self.order]


def place_rows(spec: Specification, selected: Array | None) -> Placement:
    used = complete_rows(spec, selected)
    weights = np.ones(len(used.rows.index))
    if spec.sample_weights is not None:
        weights = read_sample_weights(spec.sample_weights, used.rows, spec.source.frame)
    # Nothing is computed from rows of zero weight.
    has_weight = weights > 0
    rows = used.rows.only(has_weight)
    kept = slice(None) if rows is used.rows else has_weight
    has_mediators, has_outcome = used.has_mediators[kept], used.has_outcome[kept]
    for present, what in (has_mediators, "the mediators"), (has_outcome, "the outcome"):
        if not present.any():
            gaps = f", since values are missing in {listed(used.dropped)}" * bool(used.dropped)
            raise DataError(
                f"No row that is used has {what}{gaps}. Check the columns and rows used."
            )
    treatment = spec.source[spec.treatment]
    if spec.asked.doses:
        arms = Arms(np.zeros(len(treatment), dtype=np.int8), ("",), 0, [], [])
    else:
        arms = read_arms(treatment, spec.control, spec.treated, used.rows, rows, spec.n_experiment)
    values = evaluate_known(spec, spec.all_terms, rows, has_mediators)

    arm_of, levels = rows.take(arms.codes), tuple[str, ...]()
    stage = has_mediators.astype(np.uint8) + has_outcome
    if spec.estimand == "controlled" and not spec.asked.mediator_at:
        held = _held_levels(spec.balanced.blocks[-1][0][0], values, rows, has_mediators)
        stage, levels = stage + held.codes * has_outcome, tuple(map(str, held.levels))
    shape = len(arms.labels) + (spec.n_experiment is not None), 2 + max(len(levels), 1)
    keys = (arm_of.astype(np.uint8) * np.uint8(shape[1]) + stage).astype(np.uint8)
    order = np.argsort(keys, kind="stable")
    cells = np.diff(np.searchsorted(keys[order], np.arange(np.prod(shape) + 1, dtype=np.uint8)))
    cells = cells.reshape(shape)
    among_used = order if rows is used.rows else np.flatnonzero(has_weight)[order]
    arm_by_row = np.repeat(np.arange(len(cells), dtype=np.int8), cells.sum(axis=1))
    members, target = read_target(
        spec.target,
        spec.source.frame,
        spec.later_variables,
        arms,
        used.rows,
        among_used,
        arm_by_row,
    )
    question = Question(
        spec.estimand,
        str(spec.treatment),
        arms.labels,
        arms.n_compared,
        spec.block_names,
        levels,
        losing_mediators=tuple(np.flatnonzero(cells[:, 0]).tolist()),
        # An experiment with surrogates has no outcomes to lose.
        losing_outcomes=() if spec.n_experiment else tuple(np.flatnonzero(cells[:, 1]).tolist()),
    )
    shares = weights if spec.sample_weights is None else weights[among_used]
    return Placement(
        used, arms, rows, has_mediators, has_outcome, values, order, among_used,
        shares / shares.sum(), cells, members, target, question,
    )  # fmt: skip


def evaluate_known(
    spec: Specification, terms: tuple[Term, ...], rows: Rows, has_mediators: Array
) -> Values:
    """The terms' factors. Those of mediators learn their knots and levels where they are known."""
    if has_mediators.all():
        return evaluate_terms(terms, spec.source, rows)
    baseline, later = spec.by_timing(terms)
    known = evaluate_terms(later, spec.source, rows.only(has_mediators))
    return evaluate_terms(baseline, spec.source, rows) | spread_values(known, has_mediators)


def _held_levels(factor: Factor, values: Values, rows: Rows, known: Array) -> dtypes.Levels:
    """Make a category of the mediator that is held fixed."""
    coded = values[factor]
    if not isinstance(coded, dtypes.Levels):
        numbers = values_at(coded, rows, np.where(known, np.arange(len(known)), known.argmax()))
        if numbers.size != len(known):
            raise DataError(f"The mediator {factor.name} has several columns. Give one, of levels.")
        codes, levels, _ = read_labels(pd.Series(numbers.ravel()), factor.name)
        # The terms are screened together, this one among them.
        coded = values[factor] = dtypes.Levels(codes, levels)
    if len(coded.levels) > _MAX_LEVELS:
        raise DataError(
            f"The mediator {factor.name} has {len(coded.levels)} values, and a controlled effect "
            f"needs rows at each, so at most {_MAX_LEVELS}. Choose values to hold it at with "
            "mediator_at=, cut it into a few levels with pd.cut or pd.qcut, or use "
            "estimand='natural'."
        )
    return coded
