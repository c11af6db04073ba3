"""A variance that a few unseen large outcomes cannot shrink.

A sample that misses the rare large outcomes among its heavily weighted rows has both a low estimate
and a low standard error. A model of the variance by the mean, fitted to all arms together, knows
what those rows could have had.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri, stdtrit

from statsmed.numerics.glm import regress
from statsmed.numerics.linalg import Array, Projection, inverse_root
from statsmed.numerics.sample import Sample

#: Were the floor so many times a standard error, and right, 95% intervals would cover 90% and 81%.
DOUBTFUL, MISLEADING = 1.2, 1.5
#: An outcome of no more skewness than this gets no floor.
SKEWED = 1.0
_POWERS = np.linspace(0, 2, 9)
# In units of the mean, so that one event where the model expects none does not set the scale
_LEAST_MEAN = 0.01
_LEAST_DF = 6
_MANY_ZEROS = 0.2


def shortfall(sample: Sample, outcome: Array, loadings: Array, residuals: Array) -> Array:
    """What to add to a covariance, so that no contrast's noise is less than the model's.

    `loadings` are each mean's on each row's response. `residuals` are the fit's, and NaN
    for a row whose outcome is not used.
    """
    rows = np.flatnonzero(~np.isnan(residuals))
    loadings, squares = loadings[:, rows], residuals[rows] ** 2
    variances = _variances(sample, rows, outcome[rows], residuals[rows])
    if variances is None:
        return np.zeros((len(loadings),) * 2)
    modelled, seen = ((loadings * own) @ loadings.T for own in (variances, squares))
    root = inverse_root(modelled)
    ratios, axes = np.linalg.eigh(root.T @ seen @ root)
    lacking = modelled @ root @ axes * np.sqrt(np.maximum(1 - ratios, 0))
    return lacking @ lacking.T


def _variances(sample: Sample, rows: Array, outcome: Array, residuals: Array) -> Array | None:
    """A power of each row's mean, under a log-linear model; None unless the outcome is skewed."""
    shares = sample.shares[rows] / sample.shares[rows].sum()
    # A skewed term makes the outcome skewed, but not its noise.
    if min(abs(skew := skewness(outcome, shares)), abs(skewness(residuals, shares))) <= SKEWED:
        return None
    size = np.sign(skew) * (outcome - shares @ outcome)
    size = (size - size.min()) / -size.min()
    arms = np.repeat(np.arange(len(sample.cells)), sample.cells.sum(axis=1))[rows]
    terms = np.column_stack(
        [sample.outcome_basis.matrix[rows], arms[:, None] == np.unique(arms)[1:]]
    )
    means = regress(Projection(terms, slice(None), shares), size, "poisson").fitted
    means = np.maximum(means, _LEAST_MEAN)
    errors, shapes = (size - means) ** 2, means ** _POWERS[:, None]
    # Absolute errors choose the power, since squares would turn on the very values that may be
    # missing. But where many outcomes are zero, they follow the mean and not the deviation.
    order = 1.0 if shares @ (size == 0) > _MANY_ZEROS else 0.5
    losses = np.log((errors / shapes) ** order @ shares + 1e-300) / order + np.log(shapes) @ shares
    shape = shapes[losses.argmin()]
    parts = shares * errors / shape + 1e-150
    # The scale is itself uncertain, and more often too low than too high: allow for that as t does.
    allowance = (
        stdtrit(max(2 * parts.sum() ** 2 / (parts @ parts), _LEAST_DF), 0.975) / ndtri(0.975)
    ) ** 2
    # The fit may explain more than this model, or less, so its own residuals set the level.
    return shape * parts.sum() * allowance * (shares @ residuals**2) / (shares @ errors + 1e-150)


def skewness(values: Array, weights: Array) -> float:
    centred = values - weights @ values / weights.sum()
    if not (largest := np.abs(centred).max()) > 0:
        return 0.0
    centred /= largest
    squares = weights * centred**2
    return float(squares @ centred / squares.sum() ** 1.5 * weights.sum() ** 0.5)
