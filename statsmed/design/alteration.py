"""A basis's terms under each of an estimand's settings, as numbers."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from statsmed._options import listed
from statsmed.data.dtypes import Levels
from statsmed.design.held import Held
from statsmed.design.placement import Placement
from statsmed.design.products import Curve
from statsmed.design.specification import Specification
from statsmed.errors import DataError
from statsmed.estimands.chains import Setting
from statsmed.formula.expressions import Factor
from statsmed.formula.factors import Stored
from statsmed.formula.frozen import Frozen
from statsmed.formula.matrices import Column, fill_columns
from statsmed.numerics.altered import Altered
from statsmed.numerics.basis import Alteration, Basis
from statsmed.numerics.linalg import Array


@dataclass(frozen=True)
class Alterer:
    spec: Specification
    placed: Placement
    held: dict[str, Held]
    curves: dict[Factor, Curve]
    _frozen: dict[Factor, Frozen] = field(default_factory=dict)

    def alter(self, basis: Basis, columns: list[Column], settings: list[Setting]) -> Basis:
        alike: dict[frozenset[Hashable], list[Setting]] = {}
        for setting in settings:
            alike.setdefault(frozenset(self._replaced(setting)), []).append(setting)
        alterations = tuple(self._alteration(columns, *each) for each in alike.items())
        basis = replace(basis, alterations=alterations)
        self._check_redundant(basis, [own for own in columns if own.name in basis.redundant])
        return basis

    def _replaced(self, setting: Setting) -> dict[Hashable, Any]:
        """Each variable's one value, or under a shift its values in the sample's order."""
        found = {}
        for role, position in setting._asdict().items():
            if position is not None:
                own, shifts = self.held[role], role == "dose" and self.spec.asked.shifts
                found[own.variable] = (
                    own.observed + position * own.values[1] if shifts else own.values[position]
                )
        return found

    def _alteration(
        self, columns: list[Column], variables: frozenset[Hashable], settings: list[Setting]
    ) -> Alteration:
        moving = {f for own in columns for f in own.term if variables & set(f.variables)}
        changed = [own for own in columns if moving.intersection(own.term)]
        rest = self._fill(
            [replace(c, parts=tuple(p for p in c.parts if p[0] not in moving)) for c in changed]
        )
        factors = {}
        for setting in settings:
            values = {factor: self._evaluate(factor, self._replaced(setting)) for factor in moving}
            own = np.ones((max(map(len, values.values()), default=1), len(changed)), order="F")
            for target, column in zip(own.T, changed, strict=True):
                for factor, part in column.parts:
                    if factor in moving and isinstance(part, np.ndarray):
                        target *= part[values[factor][:, 0]]
                    elif factor in moving:
                        target *= values[factor][:, part]
            factors[setting] = own
        return Alteration(tuple(own.name for own in changed), rest, factors)

    def _fill(self, columns: list[Column]) -> Array:
        """Nothing reads a mediator's terms in the rows that lack it, but they must be finite."""
        placed = self.placed
        values = fill_columns(columns, placed.values, placed.rows, placed.order)[:, 1:]
        values[:, [not own.parts for own in columns]] = 1
        if not placed.has_mediators.all():
            np.copyto(values, np.nanmean(values, axis=0), where=np.isnan(values))
        return values

    def _evaluate(self, factor: Factor, replaced: dict[Hashable, Any]) -> Array:
        """Numbers or codes, in one row if they are the same in all."""
        placed, known = self.placed, self.placed.values[factor]
        if factor in self.curves:
            return self.curves[factor](np.atleast_1d(replaced[factor.variables[0]]))
        if factor.code is None:
            value = replaced[factor.variables[0]]
            return np.reshape(
                known.levels.index(value) if isinstance(known, Levels) else value, (-1, 1)
            )
        assert not isinstance(known, Stored)
        present = placed.has_mediators | (not self.spec.by_timing(((factor,),))[1])
        if factor not in self._frozen:
            own = (
                replace(known, codes=known.codes[present])
                if isinstance(known, Levels)
                else known[present]
            )
            rows, use = placed.rows.only(present), "a row whose dose, mediator or moderator is set"
            self._frozen[factor] = Frozen(factor, own, self.spec.source, rows, use)
        if all(v in replaced and not np.ndim(replaced[v]) for v in factor.variables):
            return self._frozen[factor](replaced, np.arange(2))[:1]
        # Rows that lack the mediators repeat the first that has them.
        stand_ins = np.where(
            present[placed.order], np.arange(len(present)), present[placed.order].argmax()
        )
        replaced = {v: own[stand_ins] if np.ndim(own) else own for v, own in replaced.items()}
        return self._frozen[factor](replaced, (np.cumsum(present) - 1)[placed.order[stand_ins]])

    def _check_redundant(self, basis: Basis, columns: list[Column]) -> None:
        """A term that the others determine in the data must still follow them under a setting."""
        known = self.placed.has_mediators[self.placed.order]
        for column in columns:
            plain = self._fill([column])[:, 0]
            terms = np.flatnonzero([name == column.name for name in basis.names])
            for own, setting in ((a, key) for a in basis.alterations for key in a.factors):
                wanted = plain
                if column.name in own.names:
                    j = own.names.index(column.name)
                    wanted = own.rest[:, j] * own.factors[setting][:, j]
                implied = Altered(basis, setting).values(terms)[:, 0] if len(terms) else plain
                noise = 1e-6 * np.ptp(plain[known]) + 1e-12 * np.abs(plain[known]).max()
                if np.abs(wanted - implied)[known].max() > noise:
                    raise DataError(
                        f"The data cannot tell what happens when {listed(self._replaced(setting))} "
                        f"is set: the term {column.name} is constant or determined by the others, "
                        "but would not be then. Remove the term that determines it, such as a "
                        "group within which it never varies, or merge rare levels."
                    )
