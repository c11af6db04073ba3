"""The lines, curves, surfaces, steps and boxes that the automatic learners choose from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from statsmed.numerics.linalg import Array

LINE, SCORE, FIRST_WAVE = 0, 1, 2
SURFACE_SIDE = 5

_KNOTS = 11
_LARGEST_SCORE = 4.0
_FREQUENCIES = np.arange(1, 13)
# A Matern spectrum: rough shapes are possible, but need more evidence than gentle ones.
_AMPLITUDES = (1 + (_FREQUENCIES / 3) ** 2) ** -1.5
_LINE_REACH = 2.0
_NEGLIGIBLE = 1e-9


class Shapes:
    """Functions of one column each, with mean zero and variance one under the given weights.

    They are the column itself, the normal score of its rank, and waves in that score. The waves
    are orthogonal to the score and to each other, gentlest first; those that a column has too few
    values for are zero. Beyond the rows seen, the line continues for twice their range and the
    rest are flat. Constant columns are left out.

    Attributes
    ----------
    wave_scales, side_scales : ndarray
        By column, the relative prior standard deviations of its shapes in a curve and a surface.
    """

    def __init__(self, x: Array, weights: Array) -> None:
        span = np.ptp(x, axis=0)
        self._varying = span > 1e-13 * np.abs(x).max(axis=0)
        self._low, self._span = x.min(axis=0)[self._varying], span[self._varying]
        lines = self._lines(x)
        n = len(weights)
        places = np.round(n * ndtr(np.linspace(1, -1, _KNOTS) * ndtri(0.5 / n)) - 0.5).astype(int)
        self._knots = [_normal_scores(line, places) for line in np.sort(lines, axis=1)]

        raw = self._raw(lines)
        self._means = (weights @ raw)[:, None, :]
        raw -= self._means
        covariance = raw.transpose(0, 2, 1) @ (raw * weights[:, None])
        self._rotation, self.wave_scales = _orthonormalise(covariance)
        waves = 0.55 * self.wave_scales[:, : SURFACE_SIDE - 1]
        self.side_scales = np.column_stack([np.ones(len(lines)), waves])

    def __call__(self, x: Array, curved: list[int] | slice = slice(None)) -> Array:
        """The values, by column, row and shape. Columns that are not `curved` get only the line."""
        lines = self._lines(x)
        values = np.zeros((*lines.shape, self._rotation.shape[1]))
        values[..., LINE] = (lines - self._means[..., LINE]) * self._rotation[:, [LINE], LINE]
        values[curved] = (self._raw(lines, curved) - self._means[curved]) @ self._rotation[curved]
        return values

    def _lines(self, x: Array) -> Array:
        lines = (x[:, self._varying] - self._low) / self._span
        return np.clip(lines.T, -_LINE_REACH, 1 + _LINE_REACH)

    def _raw(self, lines: Array, columns: list[int] | slice = slice(None)) -> Array:
        found = [np.interp(lines[j], *self._knots[j]) for j in np.arange(len(lines))[columns]]
        lines, scores = lines[columns], np.reshape(found, lines[columns].shape)
        angles = np.pi / 2 * (1 + scores / _LARGEST_SCORE)
        return np.dstack([lines, scores, _AMPLITUDES * np.cos(angles[..., None] * _FREQUENCIES)])


def _normal_scores(ordered: Array, places: Array) -> tuple[Array, Array]:
    knots = np.unique(ordered[places])
    midranks = (ordered.searchsorted(knots) + ordered.searchsorted(knots, "right")) / 2
    return knots, np.clip(ndtri(midranks / len(ordered)), -_LARGEST_SCORE, _LARGEST_SCORE)


def _orthonormalise(covariance: Array) -> tuple[Array, Array]:
    """For each column, the map from raw shapes to final ones, and the waves' relative scales."""
    rotation = np.zeros_like(covariance)
    for shape in (LINE, SCORE):
        rotation[:, shape, shape] = np.maximum(covariance[:, shape, shape], _NEGLIGIBLE) ** -0.5
    with_score = covariance[:, [SCORE], FIRST_WAVE:]
    slopes = with_score * rotation[:, SCORE, SCORE, None, None] ** 2
    left = covariance[:, FIRST_WAVE:, FIRST_WAVE:] - with_score.transpose(0, 2, 1) * slopes
    variances, vectors = (part[..., ::-1] for part in np.linalg.eigh(left))
    present = variances > _NEGLIGIBLE
    scales = np.sqrt(np.maximum(variances, _NEGLIGIBLE))
    waves = vectors * (present / scales)[:, None, :]
    rotation[:, FIRST_WAVE:, FIRST_WAVE:] = waves
    rotation[:, [SCORE], FIRST_WAVE:] = -slopes @ waves
    return rotation, present * scales / scales[:, :1]


@dataclass(frozen=True)
class Term:
    """Features whose coefficients share one prior variance.

    A step or a box has an edge for each of `columns`: the scores at which it is 0 and 1, with a
    ramp between them.
    """

    kind: Literal["lines", "score", "curve", "product", "surface", "step", "box"]
    columns: tuple[int, ...]
    edges: tuple[tuple[float, float], ...] = ()

    def features(self, shapes: Shapes, values: Array) -> Array:
        """One row for each row of `values`, which `shapes` made."""
        columns = list(self.columns)
        if self.kind == "lines":
            return values[columns, :, LINE].T
        if self.kind == "curve":
            return values[columns[0], :, FIRST_WAVE:] * shapes.wave_scales[columns[0]]
        if self.kind == "surface":
            left, right = sides(values, columns) * shapes.side_scales[columns, None]
            return (left[:, :, None] * right[:, None, :]).reshape(len(left), SURFACE_SIDE**2)
        factors = values[columns, :, SCORE]
        if self.edges:
            factors = ramps(factors, self.edges)
        return factors.prod(axis=0, dtype=float)[:, None]


def sides(values: Array, columns: list[int]) -> Array:
    """The shapes whose products make surfaces, the score first."""
    return values[columns, :, SCORE : SCORE + SURFACE_SIDE]


def ramps(scores: Array, edges: ArrayLike) -> Array:
    """How far inside each edge a row is, from 0 to 1. `scores` has a row for each edge."""
    outside, inside = np.transpose(edges)[..., None]
    return np.clip((scores - outside) / (inside - outside), 0, 1)
