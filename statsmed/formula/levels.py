"""Every level of a category as a term, so that nothing depends on which is the reference."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from statsmed.data.dtypes import Levels
from statsmed.formula.factors import Values
from statsmed.formula.matrices import Column, factor_columns, product_columns
from statsmed.formula.parser import Term, Terms
from statsmed.numerics.basis import CODED, HELD, SHOWN, Basis
from statsmed.numerics.linalg import Array

# Few, so that no second basis is held
_AT_ONCE = 4


def with_all_levels(
    basis: Basis,
    terms: Terms,
    columns: list[Column],
    values: Values,
    fill: Callable[[list[Column], int], Array],
) -> tuple[Basis, list[Column]]:
    """The basis with the terms that its columns imply, and those as columns.

    They are the cells that a coding leaves out, and margins that are no term of the formula, such
    as m in ``m:g``. `fill` gives the values of some columns of a block.
    """
    implied, uses = _implied(terms, columns, values)
    if not uses:
        return basis, []
    located = []
    for block, group in itertools.groupby(implied, key=lambda entry: entry[0]):
        own = [column for _, _, column in group]
        for start in range(0, len(own), _AT_ONCE):
            located.append(basis.locate(fill(own[start : start + _AT_ONCE], block), block))
    centres, scales, loadings = (
        np.concatenate(each, axis=-1) for each in zip(*located, strict=True)
    )
    # A contrast with too few columns does not span its levels, and is held as it is written.
    short = {entry[1] for entry, own in zip(implied, loadings.T, strict=True) if np.isnan(own[0])}
    uses.update({c.name: CODED | HELD | SHOWN for c in columns if c.term in short})
    kept = [j for j, entry in enumerate(implied) if entry[1] not in short and scales[j] > 0]
    # What a term implies goes just before its own columns.
    rank, term_of = {t: j for j, t in enumerate(terms.all)}, {c.name: c.term for c in columns}
    places = [rank[implied[j][1]] for j in kept] + [rank[term_of[name]] for name in basis.names]
    order = np.argsort(places, kind="stable")
    names = [implied[j][2].name for j in kept] + list(basis.names)
    more = np.bincount([implied[j][0] for j in kept], minlength=len(basis.widths)).cumsum()
    fuller = replace(
        basis,
        loadings=np.hstack([loadings[:, kept], basis.loadings])[:, order],
        names=tuple(names[j] for j in order),
        centres=np.append(centres[kept], basis.centres)[order],
        scales=np.append(scales[kept], basis.scales)[order],
        uses=np.array([uses.get(names[j], CODED | HELD | SHOWN) for j in order], dtype=int),
        term_counts=tuple((more + basis.term_counts).tolist()),
    )
    return fuller, [implied[j][2] for j in kept]


def _implied(
    terms: Terms, columns: list[Column], values: Values
) -> tuple[list[tuple[int, Term, Column]], dict[str, int]]:
    """Each implied column with its block and term; and the uses that are not the usual ones."""
    implied, uses = [], {}
    taken, written = {column.name for column in columns}, set(map(frozenset, terms.all))
    for block, own in enumerate([terms.covariates, *terms.blocks]):
        for term in own:
            categories = [factor for factor in term if isinstance(values[factor], Levels)]
            if not categories:
                continue
            coded = {_key(column): column for column in columns if column.term == term}
            cells = {_key(column): column for column in _cells(term, values)}
            uses.update({coded[key].name: CODED for key in coded.keys() - cells.keys()})
            missing = [column for key, column in cells.items() if key not in coded]
            # Of two levels, one mirrors the other, and holding it would count it twice.
            mirror = len(term) == 1 and len(cells) == 2 and len(missing) == 1
            found = [(column, SHOWN if mirror else HELD | SHOWN) for column in missing]
            for size in range(1, len(categories) + 1):
                for left_out in itertools.combinations(categories, size):
                    margin = tuple(factor for factor in term if factor not in left_out)
                    if margin and frozenset(margin) not in written:
                        found += [(column, 0) for column in _cells(margin, values)]
            for column, use in found:
                if column.name not in taken:
                    taken.add(column.name)
                    uses[column.name] = use
                    implied.append((block, term, column))
    return implied, uses if implied else {}


def _cells(term: Term, values: Values) -> Iterator[Column]:
    plain = {
        factor: replace(value, contrast=None)
        if isinstance(value := values[factor], Levels)
        else value
        for factor in term
    }
    return product_columns(term, {factor: factor_columns(factor, True, plain) for factor in term})


def _key(column: Column) -> frozenset[tuple[object, bytes]]:
    """What a column holds, whatever it is called."""
    return frozenset((factor, np.asarray(part, float).tobytes()) for factor, part in column.parts)
