"""Where each row goes: its weight, its arm, and its cell of the sample."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.data import dtypes
from statsmed.data.rows import Rows
from statsmed.design import fixed_effects
from statsmed.design.arms import Arms, read_arms
from statsmed.design.record import FixedEffects
from statsmed.design.sampling import read_sample_weights
from statsmed.design.screening.labels import read_labels
from statsmed.design.selection import Completeness, complete_rows
from statsmed.design.specification import Specification
from statsmed.design.target import read_target
from statsmed.errors import DataError
from statsmed.estimands.chains import Question
from statsmed.formula.expressions import Factor
from statsmed.formula.factors import Values, evaluate_terms, spread_values, values_at
from statsmed.formula.parser import Term, term_name
from statsmed.numerics.linalg import Array

_MAX_LEVELS = 10


@dataclass(frozen=True)
class Placement:
    """`rows` are the used rows that have weight, and the masks and `values` run over them.

    Row i of the sample is row ``order[i]`` of those, and row ``among_used[i]`` of all the used.
    `groups` codes the `absorbed` term in the sample's order. The frame's rows `left` were in groups
    that cannot be compared.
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
    absorbed: Term = ()
    groups: Array | None = None
    fixed: FixedEffects | None = None
    left: Array = field(default_factory=lambda: np.empty(0, dtype=int))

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
    placed = _place(spec, used, weights)
    return _within_groups(spec, placed, weights) if spec.fixed_effects else placed


def _within_groups(spec: Specification, whole: Placement, weights: Array) -> Placement:
    """Place again the rows of the groups that have something to compare."""
    absorbed, codes = fixed_effects.widest(spec, whole.values)
    _refuse_constants(spec, whole)
    comparable, lack = _comparable(spec, whole, codes)
    stays, placed, used = comparable[codes[whole.order]], whole, whole.used
    if not stays.any():
        raise DataError(
            f"All groups of {fixed_effects.name_of(absorbed)} {lack}, so none can be compared "
            "within itself. Use coarser groups or fewer arms, or use them for clusters alone."
        )
    keep = np.ones(len(weights), dtype=bool)
    keep[whole.among_used] = stays
    if not stays.all():
        fewer = used._replace(
            rows=used.rows.only(keep),
            has_mediators=used.has_mediators[keep],
            has_outcome=used.has_outcome[keep],
        )
        placed = _place(spec, fewer, weights[keep])
        _refuse_constants(spec, placed)
    terms = [absorbed, *(term for term in spec.fixed_effects if term != absorbed)]
    by_term = [fixed_effects.codes_of(term, placed.values) for term in terms]
    population = whole.shares * (True if whole.members is None else whole.members)
    fixed = FixedEffects(
        names=tuple(map(fixed_effects.name_of, terms)),
        counts=tuple(int(own.max()) + 1 for own in by_term),
        terms=tuple(map(term_name, terms[1:])),
        n_groups_left=int(np.count_nonzero(~comparable)),
        n_rows_left=int(np.count_nonzero(~stays)),
        share_left=float(population @ ~stays / population.sum()),
        lack=lack,
    )
    groups, left = by_term[0][placed.order], used.rows.positions[~keep]
    return replace(placed, absorbed=absorbed, groups=groups, fixed=fixed, left=left)


def _refuse_constants(spec: Specification, placed: Placement) -> None:
    known = placed.rows.only(placed.has_mediators)
    for term in spec.fixed_effects:
        codes = fixed_effects.codes_of(term, placed.values)
        treatment = placed.rows.take(spec.source[spec.treatment])
        fixed_effects.refuse_constant("treatment", treatment, term, codes)
        for column in map(spec.source.__getitem__, spec.mediator_variables):
            if isinstance(column, pd.Series):
                own = known.take(column), term, codes[placed.has_mediators]
                fixed_effects.refuse_constant("mediator", *own)


def _comparable(spec: Specification, placed: Placement, codes: Array) -> tuple[Array, str]:
    """For each group, whether every step has rows of it; and what the others lack."""
    count, ordered, cells = codes.max() + 1, codes[placed.order], placed.cells
    ends, found = np.cumsum(cells).reshape(cells.shape), np.ones(count, dtype=bool)
    for arm, cell in np.argwhere(cells[: placed.arms.n_compared + 1, 2:]) + np.array([0, 2]):
        own = ordered[ends[arm, cell] - cells[arm, cell] : ends[arm, cell]]
        found &= np.bincount(own, minlength=count) > 0
    lack = "lack an arm" + " at some level of the mediator" * bool(placed.question.levels)
    if spec.asked.doses:
        dose = placed.rows.only(placed.has_outcome).take(spec.source[spec.treatment])
        varying = fixed_effects.varies(dose, codes[placed.has_outcome])
        found &= np.pad(varying, (0, count - len(varying)))
        lack = "have one dose only" + " or lack a level" * bool(placed.question.levels)
    if placed.members is not None:
        inside = np.bincount(ordered, placed.members, count) > 0
        lack += " or have no one of the population" * bool((found & ~inside).any())
        found &= inside
    return found, lack


def _place(spec: Specification, used: Completeness, weights: Array) -> Placement:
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
    # An experiment with surrogates has no outcomes to lose.
    losing = cells[:, :2] * [1, not spec.n_experiment] > 0
    for column, elsewhere in enumerate(spec.shard.losing if spec.shard else ()):
        losing[[arm for arm in elsewhere if arm < len(cells)], column] = True
    question = Question(
        spec.estimand,
        str(spec.treatment),
        arms.labels,
        arms.n_compared,
        spec.block_names,
        levels,
        losing_mediators=tuple(np.flatnonzero(losing[:, 0]).tolist()),
        losing_outcomes=tuple(np.flatnonzero(losing[:, 1]).tolist()),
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
