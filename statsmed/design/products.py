"""The terms that a dose, a held mediator and a moderator add to the user's."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from statsmed.design.held import Held, quantiles
from statsmed.design.placement import Placement
from statsmed.design.specification import Specification
from statsmed.formula.expressions import Factor
from statsmed.formula.parser import Term, Terms, distinct_terms, variables_of
from statsmed.numerics.linalg import Array

# The outer knots are far out, since beyond them the curve is straight.
_KNOTS = [0.025, 0.3, 0.7, 0.975]
# With this share of the rows at the lowest dose, the outcome may jump there.
_MASS = 0.1


@dataclass(frozen=True)
class Curve:
    """What a natural cubic spline adds to a line; a jump after `floor`; and perhaps the square."""

    knots: Array
    floor: float | None
    square: bool

    @classmethod
    def of(cls, doses: Array, shares: Array, spline: bool, shifts: bool) -> Curve:
        distinct = np.unique(doses)
        # A dose with few values can tell only so many shapes apart.
        room, above = len(distinct) - 2, doses > distinct[0]
        square = shifts and room > 0
        jumps = spline and not shifts and room > 5 and shares @ ~above > _MASS
        rows = above if jumps else slice(None)
        knots = np.unique(quantiles(doses[rows], shares[rows], _KNOTS))
        if len(knots) < len(_KNOTS):
            knots = distinct if room < 3 else np.quantile(distinct[int(jumps) :], _KNOTS)
        if not spline or (square and room < 3):
            knots = knots[:0]
        return cls(knots, distinct[0] if jumps else None, square)

    def __call__(self, doses: Array) -> Array:
        knots = self.knots
        cubes = [own * own * own for own in (np.maximum(doses - knot, 0) for knot in knots)]
        pairs = zip(cubes[:-1], knots[:-1], strict=True)
        parts = [(own - cubes[-1]) / (knots[-1] - knot) for own, knot in pairs]
        columns = [own - parts[-1] for own in parts[:-1]]
        columns += [doses**2] if self.square else []
        columns += [] if self.floor is None else [doses > self.floor]
        return np.array(columns, dtype=float).reshape(-1, len(doses)).T


def curve_name(dose: Hashable) -> str:
    """No formula can have this term."""
    return f"curve in {dose}"


def expanded(
    spec: Specification, placed: Placement, held: dict[str, Held]
) -> tuple[Specification, dict[Factor, Curve]]:
    """The specification with the further terms, whose values it adds to the placement's.

    Positive weights cannot balance a curve in a column that is set to one value, since they would
    need no spread in it. So they balance its line, and the regressions carry the curve.
    """
    balanced, regressed = _straight(spec.balanced, held), spec.regressed or spec.balanced
    dose, outcome, curves = held.get("dose"), spec.outcome, {}
    products = _with_products(balanced, balanced, held)
    regressed = _with_products(regressed, _straight(regressed, held), held)
    if dose is not None:
        further, shifts = list(spec.asked.dose_terms or ()), spec.asked.shifts
        doses, shares = (spec.shard and spec.shard.doses) or (dose.observed, placed.shares)
        curve = Curve.of(doses, shares, spec.asked.dose_terms is None, shifts)
        if (columns := curve(dose.observed)).size:
            factor = Factor(curve_name(dose.variable), (dose.variable,), "")
            unsorted = np.empty_like(columns)
            unsorted[placed.order] = columns
            placed.values[factor], curves[factor] = unsorted, curve
            further.append((factor,))
        # Predictions at shifted doses hold the dose times the mediators, and so times their causes.
        if shifts:
            covariates = (spec.regressed or spec.balanced).covariates
            further += [(dose.line, *term) for term in covariates]
        regressed = _adding(regressed, further)
        if outcome.terms is not None:
            outcome = replace(outcome, terms=((dose.line,), *outcome.terms))
    own = None if regressed == products else regressed
    return replace(spec, balanced=products, regressed=own, outcome=outcome), curves


def _straight(terms: Terms, held: dict[str, Held]) -> Terms:
    lines: dict[tuple[Hashable, ...], Factor] = {(own.variable,): own.line for own in held.values()}

    def straighten(block: tuple[Term, ...]) -> tuple[Term, ...]:
        return distinct_terms(
            tuple(dict.fromkeys(lines.get(f.variables, f) for f in t)) for t in block
        )

    return Terms(straighten(terms.covariates), tuple(map(straighten, terms.blocks)))


def _with_products(terms: Terms, straight: Terms, held: dict[str, Held]) -> Terms:
    """With each line, and the products of the dose and the moderator with the `straight` terms."""
    lines = [held[role].line for role in ("dose", "moderator") if role in held]
    further: list[Term] = [(own.line,) for own in held.values()]
    further += [tuple(lines)] * (len(lines) == 2)
    later = set(terms.mediator_blocks)
    mediators = [term for term in straight.mediators if later.issuperset(variables_of([term]))]
    return _adding(terms, [*further, *((line, *term) for line in lines for term in mediators)])


def _adding(terms: Terms, further: list[Term]) -> Terms:
    """Each term goes to the block of its latest variable."""
    blocks, homes = [list(own) for own in (terms.covariates, *terms.blocks)], terms.mediator_blocks
    for term in further:
        blocks[max(homes.get(variable, 0) for variable in variables_of([term]))].append(term)
    covariates, *later = map(distinct_terms, blocks)
    return Terms(covariates, tuple(later))
