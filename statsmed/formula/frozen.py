"""A factor on other values of its variables, with the knots and centres that it learned."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmed.data import dtypes
from statsmed.data.dtypes import Levels
from statsmed.data.frames import shape_of
from statsmed.data.rows import Rows
from statsmed.errors import DataError
from statsmed.formula.evaluation import CATEGORICAL_CALL
from statsmed.formula.expressions import Factor
from statsmed.formula.kept import Kept
from statsmed.formula.source import Source
from statsmed.numerics.linalg import Array

_TRIAL_ROWS = 500


class Frozen:
    """The factor's `Kept` code, which must give a row the same value among any others."""

    def __init__(
        self, factor: Factor, known: Array | Levels, source: Source, rows: Rows, use: str
    ) -> None:
        """`known` has the factor's values on `rows`. `use` says which other rows need values."""
        self.factor, self.levels = factor, known.levels if isinstance(known, Levels) else None
        self.inputs = {variable: rows.take(source[variable]) for variable in factor.variables}
        self._kept = Kept(factor, source, rows)
        self._check(known.codes[:, None] if isinstance(known, Levels) else known, use)

    def __call__(self, replaced: Mapping[Hashable, Any], picks: Array) -> Array:
        """Numbers, or one column of codes, for some rows with some variables replaced."""
        inputs = [
            _column(replaced.get(v), own.take(picks, axis=0)) for v, own in self.inputs.items()
        ]
        value = self._kept(inputs)
        if isinstance(value, Exception):
            raise self._undefined(f"{type(value).__name__}: {value}") from value
        value = value.data if isinstance(value, CATEGORICAL_CALL) else value
        if shape_of(value)[:1] != (len(picks),):
            raise self._undefined("it gives no value for each row")
        if isinstance(value, pd.Series | pd.DataFrame) and value.index.is_unique:
            value = value.sort_index()
        if self.levels is None:
            numbers = np.asarray(value, dtype=float).reshape(len(picks), -1)
            if not np.isfinite(numbers).all():
                raise self._undefined("it is infinite or undefined there")
            return numbers
        found = dtypes.as_levels(pd.Series(value), self.factor.name)
        if (found.codes < 0).any() or any(level not in self.levels for level in found.levels):
            raise self._undefined("no row has the level that it takes there")
        return np.array([self.levels.index(level) for level in found.levels])[found.codes, None]

    def _check(self, known: Array, use: str) -> None:
        """The rows at either end, on their own, have other means, ranks and bins than all have."""
        order, noise = np.argsort(known[:, 0], kind="stable"), 1e-9 * np.abs(known).max()
        third = max(len(order) // 3, 2)
        for part in order[:third], order[-third:], order:
            picks = part[:: 1 + len(part) // _TRIAL_ROWS]
            try:
                own = self({}, picks)
                same = own.shape == known[picks].shape and np.allclose(own, known[picks], 0, noise)
            except DataError:
                same = False
            if self.factor.sequential or not same:
                raise DataError(
                    f"The term {self.factor.name} depends on the other rows, so it has no value "
                    f"for {use}. Write its cut points or constants as numbers, as in "
                    "pd.cut(x, [0, 30, 60, 99])."
                )

    def _undefined(self, reason: str) -> DataError:
        splines = " bs() ends with the data, and cr() goes on." * ("bs(" in self.factor.name)
        return DataError(
            f"The term {self.factor.name} cannot be evaluated at the values asked for ({reason})."
            f"{splines} Choose other values, or another term."
        )


def _column(new: Any, own: Any) -> Any:
    """A variable on a fresh index, perhaps with new values, in its own type if that holds them."""
    if not isinstance(own, pd.Series | pd.DataFrame):
        return own
    own = own.reset_index(drop=True)
    if new is None:
        return own
    values = pd.Series(new, own.index, name=own.name)
    whole = own.dtype.kind in "iu" and bool((values % 1 == 0).all())
    if whole or isinstance(own.dtype, pd.CategoricalDtype):
        return values.astype(np.int64 if whole else own.dtype)
    return values
