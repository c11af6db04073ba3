"""Hessians of the dual for successive steps: cheap ones while they make progress, else exact.

A subsample can miss a rare category. Gradients always use every row, so a poor Hessian costs
time and never accuracy.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statsmed.numerics.linalg import Array, gram

# Below this many multiplications, an exact Hessian is cheaper than any shortcut.
_CHEAP_HESSIAN = 2e7
_SUBSAMPLE_ROWS_PER_COLUMN = 250
_LONGEST_STRIDE = 24
# Runs of rows are far quicker to gather than single ones.
_RUN = 32


def _is_costly(matrix: Array) -> bool:
    return matrix.size * matrix.shape[1] > _CHEAP_HESSIAN


class Subsample(NamedTuple):
    rows: Array
    matrix: Array

    @classmethod
    def of(cls, matrix: Array) -> Subsample | None:
        """Evenly spaced rows; None if the matrix is too small for that to pay."""
        n_rows, width = matrix.shape
        stride = min(n_rows // (_SUBSAMPLE_ROWS_PER_COLUMN * width), _LONGEST_STRIDE)
        if stride <= 2 or not _is_costly(matrix):
            return None
        length = n_rows - n_rows % (_RUN * stride)

        def runs(values: Array) -> Array:
            spaced = values[:, :length].reshape(len(values), -1, _RUN * stride)[:, :, :_RUN]
            return spaced.reshape(len(values), -1)

        return cls(runs(np.arange(length)[None])[0], runs(matrix.T).T)


class Hessians:
    def __init__(
        self, matrix: Array, subsample: Subsample | None, exact: Callable[[Array], Array]
    ) -> None:
        self.matrix, self.subsample, self.exact = matrix, subsample, exact
        self.shortcuts = _is_costly(matrix)
        self.slow_steps = 0
        self.last: tuple[Array, Array, Array] | None = None

    def distrust(self) -> bool:
        """Give up all shortcuts; tell whether any was in use."""
        in_use, self.shortcuts, self.subsample = self.shortcuts, False, None
        return in_use

    def at(
        self, coefficients: Array, gap: Array, curvature: Array, violation: float, previous: float
    ) -> Array:
        # One slow step is usual far from the solution; a second casts doubt on the subsample.
        if violation > 0.7 * previous:
            self.slow_steps += 1
            self.subsample = self.subsample if self.slow_steps == 1 else None
        if self.shortcuts and self.last is not None and violation < min(previous / 3, 0.02):
            hessian = _bfgs(self.last[0], coefficients - self.last[1], gap - self.last[2])
        else:
            if self.subsample is None:
                hessian = self.exact(curvature)
            else:
                rows, part = self.subsample
                hessian = gram(part, curvature[rows]) * (len(self.matrix) / len(rows))
            # Damping bounds the step along a direction in which the arm does not vary.
            damping = (1e-14 + 1e-7 * min(violation, 1.0)) * max(hessian.diagonal().max(), 1e-3)
            hessian.ravel()[:: len(hessian) + 1] += damping
        self.last = (hessian, coefficients, gap)
        return hessian


def _bfgs(hessian: Array, step: Array, change: Array) -> Array:
    expected = hessian @ step
    if change @ step <= 1e-3 * (expected @ step):
        return hessian
    return (
        hessian
        + np.outer(change, change) / (change @ step)
        - np.outer(expected, expected) / (expected @ step)
    )
